"""The emulator as a user's own pyadi-iio script meets it."""

import contextlib
import errno
import socket
import time
from xml.etree import ElementTree

import numpy as np
import pytest

from jtr.errors import InputError
from jtr.phy.burst import modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from jtr.sim.emulator.server import PlutoEmulator
from support.pluto import BLOCK, CARRIER_HZ, RATE_HZ, emulator

pytestmark = pytest.mark.libiio
STATUS, DROPPED, INTERVAL = 0x80000088, 0x800000B8, 0x800000BC
BURST = modulate(Frame(3, 4, b"")) * 2**15


@contextlib.contextmanager
def pluto(uri, samples=BLOCK):
    import adi

    sdr = adi.Pluto(uri)
    sdr.ctx.set_timeout(100_000)
    sdr.sample_rate, sdr.rx_lo, sdr.tx_lo, sdr.rx_buffer_size = RATE_HZ, CARRIER_HZ, CARRIER_HZ, samples
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0 = "manual", 40, -30
    try:
        yield sdr
    finally:
        sdr.rx_destroy_buffer()
        sdr.tx_destroy_buffer()


def arrivals(blocks):
    timestamper = Timestamper(RATE_HZ, CARRIER_HZ)
    return timestamper.push(np.concatenate(blocks) / 2048) + timestamper.flush()


def stamp_of(block):
    return int(block[:2].astype(np.complex64).view(np.float32).astype("<i2").view("<u8")[0])


def stamped(stamp, samples):
    head = np.array([stamp], dtype="<u8").view("<i2").astype(np.float32).view(np.complex64)
    return np.concatenate([head, samples, np.zeros(BLOCK - len(samples))])


def names(xml):
    """Return everything that a context description names, with the value if it has one."""
    found, keys = {}, ("name", "format", "filename")
    for device in ElementTree.fromstring(xml).iter("device"):
        for child in device:
            place = (device.get("id"), device.get("name"), child.tag, *map(child.get, ("id", "type", "name")))
            found[place] = None
            found.update({(*place, *map(leaf.get, keys)): leaf.get("value") for leaf in child})
    return found


def test_names_and_ranges_agree_with_a_real_plutos(real_data):
    import iio

    real = names((real_data / "pluto-context" / "pluto.xml").read_bytes())
    with emulator() as emulated:
        context = iio.Context(emulated.uris[0])
        ours = names(emulated.plutos[0].description)
        assert len(ours) > 60 and [key[-1] for key in set(ours) - set(real)] == ["emulated_host_time"]
        ranges = {key: value for key, value in real.items() if key in ours and (value or "").startswith("[")}
        assert len(ranges) == 8
        for (device, _, _, channel, direction, _, name, *_), value in ranges.items():
            served = context.find_device(device).find_channel(channel, direction == "output").attrs[name].value
            assert [float(x) for x in served.strip("[]").split()] == [float(x) for x in value.strip("[]").split()]


def test_settings_are_checked_and_outlast_the_client():
    import adi

    with emulator() as emulated:
        with pluto(emulated.uris[0]) as sdr:
            for name, value in [("rx_lo", 10**8), ("tx_hardwaregain_chan0", 1), ("gain_control_mode_chan0", "x")]:
                with pytest.raises(OSError) as caught:
                    setattr(sdr, name, value)
                assert caught.value.errno == errno.EINVAL
        again = adi.Pluto(emulated.uris[0])
        assert (again.sample_rate, again.rx_lo, again.rx_hardwaregain_chan0) == (RATE_HZ, CARRIER_HZ, 40)


@pytest.mark.parametrize(("erase_flag", "flags"), [(False, [4, 0]), (True, [0, 0])])
def test_old_blocks_come_before_the_gap_and_reading_erases_the_flag(erase_flag, flags):
    with emulator("timestamp") as emulated, pluto(emulated.uris[0], BLOCK + 2) as sdr:
        sdr._rxadc.reg_write(INTERVAL, BLOCK)
        stamps = [stamp_of(sdr.rx())]
        emulated.plutos[0].stall(5, erase_flag=erase_flag)
        seen = []
        for _ in range(5):
            stamps.append(stamp_of(sdr.rx()))
            seen.append(sdr._rxadc.reg_read(STATUS))
    # Three of four buffers were free, and the stall began once USB had carried the first block, in a fifth of its time.
    assert np.diff(stamps) / BLOCK == pytest.approx([1, 1, 1, 3.2, 1], abs=1e-3)
    assert seen[:2] == flags


@pytest.mark.parametrize(("kind", "flag"), [("silent", 0), ("flagged", 4)])
def test_a_scenarios_drop_cuts_a_block_at_its_very_sample(kind, flag):
    def first_blocks(*drops):
        with emulator(nodes=[{"drops": drops}, {}]) as emulated, pluto(emulated.uris[0]) as sdr:
            blocks = [sdr.rx() for _ in range(3)]
            at = emulated._testbed.medium(RATE_HZ, CARRIER_HZ).world.clocks[0].oscillator.count_at(0.02)
            return np.concatenate(blocks), at - emulated.plutos[0].rx.stream_start, sdr._rxadc.reg_read(STATUS)

    whole, at, _ = first_blocks()
    cut, _, status = first_blocks({"at_s": 0.02, "samples": 37, "kind": kind})
    assert 2 * BLOCK < at < 3 * BLOCK - 100 and status == flag
    assert np.array_equal(cut[:-37], np.delete(whole, range(at, at + 37)))


def test_stock_firmware_keeps_the_stamp_register_and_ignores_it():
    with emulator("stock") as emulated, pluto(emulated.uris[0]) as sdr:
        sdr._rxadc.reg_write(INTERVAL, BLOCK - 2)
        assert sdr._rxadc.reg_read(INTERVAL) == BLOCK - 2
        assert np.abs(sdr.rx()).max() < 20


@pytest.mark.parametrize(("ahead", "sent"), [(-1, False), (2 * BLOCK, True), (8 * BLOCK + 4000, False)])
def test_the_fpga_drops_and_counts_a_block_that_is_late_or_too_early(ahead, sent):
    with emulator("timestamp") as emulated, pluto(emulated.uris[0], BLOCK + 2) as sdr:
        sdr._rxadc.reg_write(INTERVAL, BLOCK)
        sdr._txdac.reg_write(INTERVAL, BLOCK)
        sdr.tx(stamped(stamp_of(sdr.rx()) + BLOCK + ahead, BURST))
        assert len(arrivals([sdr.rx()[2:] for _ in range(12)])) == sent
        assert sdr._txdac.reg_read(DROPPED) == (not sent)


@pytest.mark.parametrize("pause_blocks", [0, 2])
def test_a_burst_cut_by_an_underflow_is_rejected_and_one_across_two_blocks_is_timed(pause_blocks):
    """Reported as analogdevicesinc/libiio#1216: looped-back pulses arrived cut in half."""
    signal = np.zeros(2 * 4096, complex)
    signal[2500 : 2500 + len(BURST)] = BURST
    steady = {"tx_jitter_s": 0, "tx_latency_s": 0}
    with emulator(every_node=steady) as emulated, pluto(emulated.uris[0], 4096) as sdr:
        blocks = [sdr.rx()]
        sdr.tx(signal[:4096])
        blocks += [sdr.rx() for _ in range(pause_blocks)]
        sdr.tx(signal[4096:])
        sdr.tx(np.pad(BURST, (0, 4096 - len(BURST))))
        blocks += [sdr.rx() for _ in range(6)]
    found = arrivals(blocks)
    if pause_blocks:
        assert len(found) == 1  # only the whole one that follows
    else:
        cut, whole = found
        assert cut.index // 4096 != (cut.index + len(BURST)) // 4096
        assert whole.index - cut.index + whole.fraction - cut.fraction == pytest.approx(8192 - 2500, abs=1e-3)


def test_a_cyclic_block_repeats_until_its_buffer_is_destroyed():
    with emulator() as emulated, pluto(emulated.uris[0]) as sdr:
        sdr.tx_cyclic_buffer = True
        sdr.tx(np.pad(BURST, (0, 6000 - len(BURST))))
        starts = [arrival.index for arrival in arrivals([sdr.rx() for _ in range(4)])]
        sdr.tx_destroy_buffer()
        assert len(starts) >= 4 and set(np.diff(starts)) == {6000}
        assert not arrivals([sdr.rx() for _ in range(4)][1:])


@pytest.mark.parametrize("detuned_hz", [0, 5_000_000])
def test_a_peer_is_heard_on_its_own_carrier_only(detuned_hz):
    with emulator() as emulated, pluto(emulated.uris[0]) as sender, pluto(emulated.uris[1]) as receiver:
        receiver.rx_lo = CARRIER_HZ + detuned_hz
        receiver.rx()
        sender.tx(BURST)
        assert len(arrivals([receiver.rx() for _ in range(2)])) == (not detuned_hz)


def test_each_stream_has_new_latencies():
    delays = set()
    with emulator() as emulated:
        for _ in range(4):
            with pluto(emulated.uris[0]) as sdr:
                sdr.rx()
                sdr.tx(BURST)
                (arrival,) = arrivals([sdr.rx()])
                delays.add(round(arrival.fraction, 2))
    assert len(delays) == 4


def test_in_real_time_a_client_that_sleeps_overflows():
    with emulator(real_time=True) as emulated, pluto(emulated.uris[0]) as sdr:
        sdr.rx()
        time.sleep(6 * BLOCK / RATE_HZ)
        assert sdr._rxadc.reg_read(STATUS) == 4


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (b"DANCE", errno.EINVAL),
        (b"READ iio:device0 nothing", errno.ENOENT),
        (b"READBUF iio:device3 64", errno.EBADF),
        (b"OPEN iio:device3 many 00000003", errno.EINVAL),
        (b"OPEN iio:device3 9999999998 00000003", errno.ENOMEM),
        (b"OPEN iio:device0 64 00000003", errno.ENODEV),
        (b"WRITE iio:device0 OUTPUT altvoltage0 frequency 3\r\nnan", errno.EINVAL),
        (b"\xff\xfe", errno.EINVAL),
    ],
)
def test_a_bad_command_gets_an_error_number_and_the_connection_lives(command, code):
    with emulator() as emulated:
        port = int(emulated.uris[0].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as replies:
            link.sendall(command + b"\r\nVERSION\r\n")
            assert int(replies.readline()) == -code
            assert replies.readline().startswith(b"0.24.")


@pytest.mark.parametrize("count", [-1, 0.5])
def test_a_fault_that_cannot_happen_is_refused(count):
    with emulator() as emulated:
        for fault in (emulated.plutos[0].stall, emulated.plutos[0].lose_samples):
            with pytest.raises(InputError, match="whole number"):
                fault(count)


def test_a_port_in_use_is_named():
    with emulator() as emulated, pytest.raises(InputError, match="cannot serve on port"):
        PlutoEmulator("pair", first_port=int(emulated.uris[0].rpartition(":")[2]))
