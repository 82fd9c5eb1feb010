"""`jtr node` on emulated Plutos; in a process of its own wherever the way it ends is what matters."""

import re
import signal
import socket
import sys
import threading

import pytest

from jtr.log.reader import read_log
from jtr.log.stamp_file import read_stamps
from jtr.net.fusion import Fusion
from support.pluto import JTR, RANGE_M, emulator, make_repeatable, process, profile_file, wait_for

pytestmark = pytest.mark.libiio

# Loads the real binding with no library behind it.
WITHOUT_LIBIIO = "import ctypes.util as u; u.find_library = lambda _: None; from jtr.cli.main import main; main()"

# Ends with both buffers open, and the radio in a reference cycle.
SCRIPT = """
import signal, sys
from jtr.radio.pluto.profile import load_profile
from jtr.radio.pluto.radio import PlutoRadio
radio = PlutoRadio(sys.argv[1], load_profile(sys.argv[2]))
radio.cycle = radio
radio.transmit([0.5] * 100, 0)
blocks = [radio.receive() for _ in range(4)]
if sys.argv[3] == "exception":
    raise RuntimeError
if sys.argv[3] == "interrupt":
    signal.default_int_handler(signal.SIGINT, None)
"""


def node(tmp_path, *uris, **changes):
    words = [word for uri in uris for word in ("--uri", uri)]
    return ["node", "--profile", profile_file(tmp_path, **changes), *words, "--out", tmp_path / "run"]


def is_silenced(pluto):
    return not pluto.is_transmitting and pluto.settings.tx_gain.value == -89.75


def assert_one_message(started, words):
    errors = [line for line in started.communicate()[1].splitlines() if " firmware); writing " not in line]
    assert started.returncode == 1
    assert len(errors) == 1 and errors[0].startswith("Error: ") and words in errors[0], errors


def test_two_radios_on_one_host_show_their_calibrated_range_and_a_recording_replays(jtr, tmp_path, monkeypatch):
    def shown_m(*options):
        output = jtr(*node(tmp_path, *emulated.uris), "--duration", 1, *options).stdout
        return float(re.findall(r"n0 - n1\s+([\d.]+)", output)[-1])

    log, delays = tmp_path / "run" / "log-001.csv", tmp_path / "delays.toml"
    with emulator(every_node={"leakage_delay_s": 20e-9}) as emulated:
        make_repeatable(monkeypatch, emulated)
        assert shown_m("--record") == pytest.approx(RANGE_M - 6.0, abs=0.5)
        jtr("calibrate", log, "--distance", "n0", "n1", RANGE_M, "--out", delays)
        assert shown_m("--calibration", delays) == pytest.approx(RANGE_M, abs=0.5)
    assert len(read_log(log)) > 25
    stem = tmp_path / "run" / "n1-001"
    jtr("detect", f"{stem}.sigmf-meta", "--stamps", tmp_path / "replayed.csv")
    replayed, live = (path.read_text() for path in (tmp_path / "replayed.csv", stem.with_suffix(".stamps.csv")))
    assert sorted(replayed.splitlines()) == sorted(live.splitlines())


def test_reading_goes_on_while_the_estimator_is_stuck(jtr, tmp_path, monkeypatch):
    push, stamp_log = Fusion.push, tmp_path / "run" / "n0-001.stamps.csv"

    def stuck_push(self, stamps):
        wait_for(lambda: stamp_log.read_text().count("\n") > 8)
        push(self, stamps)

    monkeypatch.setattr(Fusion, "push", stuck_push)
    with emulator() as emulated:
        jtr(*node(tmp_path, emulated.uris[0]), "--duration", 0.7)
    assert len({stamp.segment for stamp in read_stamps(stamp_log)}) == 1


def test_an_error_in_the_estimator_stops_the_transmitter(jtr, tmp_path, monkeypatch):
    def failing_push(self, stamps):
        wait_for(lambda: emulated.plutos[0].is_transmitting)
        raise ZeroDivisionError

    monkeypatch.setattr(Fusion, "push", failing_push)
    with emulator() as emulated:
        with pytest.raises(ZeroDivisionError):
            jtr(*node(tmp_path, emulated.uris[0]))
        assert is_silenced(emulated.plutos[0])
        assert not [thread for thread in threading.enumerate() if thread.name.startswith("pluto")]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_stops_the_transmitter_and_ends_the_run_in_good_order(tmp_path, number):
    stamp_log = tmp_path / "run" / "n0-001.stamps.csv"
    with emulator("timestamp") as emulated, process(*JTR, *node(tmp_path, emulated.uris[0])) as started:
        wait_for(lambda: stamp_log.exists() and stamp_log.read_text().count("\n") > 2)
        started.send_signal(number)
        output, errors = started.communicate()
        assert started.returncode == 0, errors
        assert is_silenced(emulated.plutos[0])
    assert "start another node" in output


@pytest.mark.parametrize(
    ("ending", "codes"), [("normal", [0]), ("exception", [1]), ("interrupt", [-signal.SIGINT, 130])]
)
def test_a_script_that_never_closes_its_radio_ends_without_a_crash(tmp_path, ending, codes):
    """Reported as analogdevicesinc/pyadi-iio#315: a segmentation fault on exit after transmitting."""
    with emulator() as emulated:
        with process(sys.executable, "-c", SCRIPT, emulated.uris[0], profile_file(tmp_path), ending) as started:
            started.communicate()
        assert started.returncode in codes
        assert is_silenced(emulated.plutos[0])


def test_a_missing_libiio_gives_one_message(tmp_path):
    with emulator() as emulated, process(sys.executable, "-c", WITHOUT_LIBIIO, *node(tmp_path, emulated.uris[0])) as p:
        assert_one_message(p, "apt install libiio0")


def test_a_refused_connection_gives_one_message_and_leaves_no_files(tmp_path):
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        with process(*JTR, *node(tmp_path, f"ip:127.0.0.1:{bound.getsockname()[1]}")) as started:
            assert_one_message(started, "Connection refused")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("while_streaming", [False, True])
def test_a_silent_radio_gives_one_message(tmp_path, while_streaming):
    with emulator() as emulated:
        pluto = emulated.plutos[0]
        pluto.silent = not while_streaming
        with process(*JTR, *node(tmp_path, emulated.uris[0], timeout_s=2, reconnect_s=0)) as started:
            wait_for(lambda: pluto.silent or emulated.time_s > 0.4 or started.poll())
            pluto.silent = True
            assert_one_message(started, "the radio does not answer")
        wait_for(lambda: not pluto.is_transmitting)


def test_a_setting_out_of_range_gives_one_message(tmp_path):
    with emulator() as emulated, process(*JTR, *node(tmp_path, emulated.uris[0], carrier_hz=144_000_000)) as started:
        assert_one_message(started, "this radio takes 325000000 to 3800000000")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (("--node-id", 3), "one --node-id for each radio"),
        (("--node-id", 3, "--node-id", 3), "given twice"),
        (("--keys", "k"), "--publish"),
        (("--publish", "ipc://x"), "not an address"),
        (("--duration", "nan"), "above 0"),
        (("--publish", "127.0.0.1:0", "--keys", "no-such-keys"), "holds no key"),
        (("--out", __file__), "it is a file"),
        (("--out", f"{__file__}/run"), "cannot write in the folder"),
    ],
)
def test_a_mistaken_option_is_refused_before_any_radio_transmits(jtr, tmp_path, extra, message):
    with emulator() as emulated:
        assert message in jtr(*node(tmp_path, *emulated.uris), *extra, fails=True).stderr
        assert emulated.time_s == 0
