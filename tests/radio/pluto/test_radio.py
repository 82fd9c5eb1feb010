"""The driver, through the real pyadi-iio and libiio, against the emulator."""

import math
import threading
import warnings
import weakref

import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning, RadioError
from jtr.phy.burst import modulate
from jtr.phy.frame import Frame
from jtr.radio.pluto.device import DROPPED_BLOCKS, STAMP_INTERVAL, Device
from jtr.radio.pluto.radio import PlutoRadio
from support.pluto import BLOCK, emulator, listen, profile, wait_for

pytestmark = pytest.mark.libiio
both_firmwares = pytest.mark.parametrize("firmware", ["stock", "timestamp"])
BURST = modulate(Frame(7, 1, b""))


def on_medium(emulated):
    """Return a list that collects the samples of whatever the first radio radiates from now on."""
    radiated = []
    core = emulated.plutos[0].tx
    radiate = core._radiate

    def tapped(samples, start):
        radiated.append(samples)
        radiate(samples, start)

    core._radiate = tapped
    if core.queue is not None:
        core.queue._radiate = tapped
    return radiated


@both_firmwares
def test_the_firmware_is_recognised_and_a_burst_is_heard_where_it_was_put(firmware):
    with emulator(firmware) as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        radio.transmit(BURST, 50_001)
        (arrival,) = listen(radio, 10)
    assert radio.firmware == firmware
    assert arrival.frame.sender == 7
    assert 0 < arrival.index - 50_001 < (60 if firmware == "timestamp" else 3400 + BLOCK // 5)  # filters; USB both ways


def test_insisting_on_stamps_that_are_not_there_is_an_error():
    with emulator("stock") as emulated:
        with pytest.raises(RadioError, match="no advancing stamps"):
            PlutoRadio(emulated.uris[0], profile(firmware="timestamp"))
        assert emulated.plutos[0].rx.registers[STAMP_INTERVAL] == 0


@pytest.mark.parametrize(("found", "left"), [(0, 0), (1920, 1920), (1921, 1921), (BLOCK, 0)])
@pytest.mark.parametrize("wanted", ["stock", "timestamp"])
def test_registers_are_restored_unless_a_killed_run_left_them(wanted, found, left):
    with emulator("timestamp") as emulated:
        pluto = emulated.plutos[0]
        pluto.rx.registers[STAMP_INTERVAL] = pluto.tx.registers[STAMP_INTERVAL] = found
        with PlutoRadio(emulated.uris[0], profile(firmware=wanted)) as radio:
            assert np.abs(radio.receive().samples).max() < 0.01  # noise, with no stamp in it
            assert pluto.tx.registers[STAMP_INTERVAL] == (BLOCK if wanted == "timestamp" else 0) + found % 2
        assert pluto.rx.registers[STAMP_INTERVAL] == pluto.tx.registers[STAMP_INTERVAL] == left
        assert pluto.rx.kernel_buffers == 4


def test_what_the_last_user_left_is_undone_and_closing_silences_the_radio():
    with emulator() as emulated:
        pluto = emulated.plutos[0]
        pluto.settings.tone_scales[0].write("0.5")
        pluto.settings.tx_powerdown.write("1")
        with PlutoRadio(emulated.uris[0], profile()) as radio:
            radio.transmit(BURST, 0)
            assert len(listen(radio, 5)) == 1
            assert pluto.is_transmitting
        assert not pluto.is_transmitting
        assert pluto.settings.tx_gain.value == -89.75
        assert radio.receive() is None


@pytest.mark.parametrize("leakage_dbfs", [-35, -6, 25])
def test_the_gain_is_found_that_keeps_the_own_burst_from_clipping(leakage_dbfs):
    nodes = [{"leakage_dbfs": leakage_dbfs}, {}]
    with emulator(nodes=nodes) as emulated, PlutoRadio(emulated.uris[0], profile(headroom_db=10)) as radio:
        radio.transmit(BURST, 0)
        peak = max(np.abs(radio.receive().samples).max() for _ in range(4))
    assert radio.rx_gain_db == pytest.approx(40 - 10 - leakage_dbfs, abs=1.5)
    assert radio.own_level_dbfs == pytest.approx(-10, abs=1.5)
    assert 0.15 < peak < 0.5


def test_a_radio_that_cannot_hear_itself_says_so():
    with emulator(nodes=[{"transmits": False}, {}]) as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        assert math.isnan(radio.own_level_dbfs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"carrier_hz": 5_800_000_000}, "carrier_hz is 5800000000, but this radio takes 325000000 to 3800000000"),
        ({"rx_gain_db": 75}, "rx_gain_db is 75.0, but this radio takes -3 to 71"),
    ],
)
def test_a_setting_beyond_this_radio_gives_its_range(change, message):
    with emulator() as emulated, pytest.raises(RadioError, match=message):
        PlutoRadio(emulated.uris[0], profile(**change))


def test_a_second_user_is_turned_away_before_it_changes_anything():
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        radio.receive()
        with pytest.raises(RadioError, match="another program is using the radio"):
            PlutoRadio(emulated.uris[0], profile(carrier_hz=915_000_000))
        radio.transmit(BURST, 0)
        assert len(listen(radio, 8)) == 1


@pytest.mark.parametrize("burst", [np.zeros(6000), np.zeros((2, 8)), [np.nan]])
def test_a_burst_that_cannot_be_sent_is_refused(burst):
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile()) as radio, pytest.raises(InputError):
        radio.transmit(burst, 0)


def test_a_flagged_overflow_opens_a_segment_at_the_very_gap():
    """A burst on either side: the count of the second is trusted only in a new segment."""
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile(kernel_buffers=4)) as radio:
        radio.receive()
        first_stream = emulated.plutos[0].rx.stream_start
        emulated.plutos[0].stall(5)
        segments = [radio.receive().segment for _ in range(8)]
        assert emulated.plutos[0].rx.stream_start > first_stream  # so nothing of the old queue can follow
    assert segments.count(0) <= 2  # those read ahead of the stall
    assert segments[-1] == radio.counts.overflows == 1


def test_an_overflow_during_the_callers_pause_is_seen_even_if_the_next_read_erases_the_flag():
    settings = profile(kernel_buffers=4)
    with (
        emulator(patience_s=0.2) as emulated,
        PlutoRadio(emulated.uris[0], settings) as paused,
        PlutoRadio(emulated.uris[1], settings) as other,
    ):
        emulated.plutos[0].stall(0, erase_flag=True)
        paused.receive()
        wait_for(lambda: emulated.plutos[0].rx.queue.filling_from >= emulated.plutos[0].rx.stream_start + 4 * BLOCK)
        for _ in range(12):
            other.receive()
        other.close()
        assert [paused.receive().segment for _ in range(4)] == [0, 0, 1, 1]


def test_timestamp_firmware_tells_the_exact_length_of_a_gap():
    with emulator("timestamp") as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        blocks = [radio.receive()]
        emulated.plutos[0].lose_samples(37)
        blocks += [radio.receive() for _ in range(6)]
    assert sorted(np.diff([block.start for block in blocks])) == [BLOCK] * 5 + [BLOCK + 37]
    assert {block.segment for block in blocks} == {0}
    assert radio.counts.lost_samples == 37


def test_a_stamp_that_runs_backwards_is_counted_and_opens_a_segment():
    with emulator("timestamp") as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        radio.receive()
        with emulated._testbed.time.lock:
            emulated.plutos[0].rx._counter_origin += 1 << 22
        assert [radio.receive().segment for _ in range(5)][-1] == 1
    assert (radio.counts.overflows, radio.counts.lost_samples) == (1, 0)


@both_firmwares
def test_a_rebooted_radio_is_set_up_again_in_a_new_segment(firmware):
    with emulator(firmware) as emulated, PlutoRadio(emulated.uris[0], profile(reconnect_s=100)) as radio:
        before = radio.receive()
        with pytest.warns(JtrWarning, match="is back"):
            emulated.plutos[0].reboot()
            after = [radio.receive() for _ in range(5)][-1]
        radio.transmit(BURST, after.start + 6 * BLOCK)
        (arrival,) = listen(radio, 8)
    assert (after.segment, radio.counts.reconnections) == (before.segment + 1, 1)
    assert after.start > before.start
    assert not arrival.clipped


def test_a_radio_that_is_gone_for_good_raises_in_the_caller():
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile(reconnect_s=0)) as radio:
        radio.receive()
        emulated.plutos[0].reboot()
        with pytest.raises(RadioError, match="could not"):
            for _ in range(5):
                radio.receive()


def test_a_flag_that_never_clears_is_an_error_and_no_hang(monkeypatch):
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile(reconnect_s=0.2)) as radio:
        monkeypatch.setattr(Device, "overflowed", lambda _: True)
        with warnings.catch_warnings(), pytest.raises(RadioError, match="every block overflows"):
            warnings.simplefilter("ignore", JtrWarning)
            radio.receive()


def test_closing_frees_the_libiio_context():
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        context = weakref.ref(radio._device._sdr.ctx)
        radio.transmit(BURST, 0)
        listen(radio, 3)
    assert context() is None


def test_closing_from_another_thread_ends_the_stream():
    with emulator() as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        radio.receive()
        closer = threading.Thread(target=radio.close)
        closer.start()
        while radio.receive():
            pass
        closer.join()
        assert emulated.plutos[0].rx.queue is None


@both_firmwares
def test_one_short_burst_goes_out_once_and_whole(firmware):
    """Reported as pothosware/SoapyPlutoSDR#6: a write shorter than the buffer was mishandled."""
    short = (0.7 * np.exp(1j * np.arange(357))).astype(np.complex64)
    with emulator(firmware) as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        radiated = on_medium(emulated)
        radio.transmit(short, 4 * BLOCK - 100)
        heard = np.concatenate([radio.receive().samples for _ in range(20)])
    (sent,) = radiated
    assert np.abs(sent - short).max() < 1e-3
    assert np.sum(np.abs(heard) > np.abs(heard).max() / 2) == pytest.approx(357, abs=2)
    assert radio.counts.unsent_bursts == 0


@both_firmwares
@pytest.mark.parametrize("blocks", [0, 1, 3, 12])
def test_a_burst_sent_just_before_closing_goes_out_or_is_reported(firmware, blocks):
    """Reported as jocover/SoapyPlutoSDR#6: the buffer was destroyed before it had drained."""
    with emulator(firmware) as emulated:
        with PlutoRadio(emulated.uris[0], profile()) as radio:
            radiated = on_medium(emulated)
            radio.transmit(BURST, 3 * BLOCK)
            for _ in range(blocks):
                radio.receive()
        assert radiated or radio.counts.unsent_bursts == 1
        assert blocks < 12 or (len(radiated), radio.counts.unsent_bursts) == (1, 0)


def test_bursts_outside_the_fpgas_window_wait_for_it_and_a_dropped_one_has_no_departure():
    """Reported as pgreenland/plutosdr-fw#4: the FPGA drops what is late or over eight blocks ahead."""
    with emulator("timestamp") as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        now = radio.receive().start + BLOCK
        radio.transmit(modulate(Frame(7, 1, b"")), now - 1)
        radio.transmit(modulate(Frame(7, 2, b"")), now + 12 * BLOCK)
        late, distant = listen(radio, 15)
        assert late.index > now and radio.counts.late_bursts == 1
        assert distant.index - (now + 12 * BLOCK) < 60
        assert emulated.plutos[0].tx.registers[DROPPED_BLOCKS] == 0

        emulated.plutos[0].tx.stall_blocks = 5
        radio.transmit(modulate(Frame(7, 3, b"")), now + 20 * BLOCK)
        assert listen(radio, 15) == []
        assert radio.counts.unsent_bursts == 1
