"""One radio at a time, through the real SoapySDR library."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning, RadioError
from jtr.phy.burst import modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from jtr.radio.opening import open_radio
from support import soapy
from support.soapy import DRIVERS, RX, TX, Driver

pytestmark = pytest.mark.soapy

RATE_HZ, BLOCK = 1_000_000, 8192
PROFILE = {"carrier_hz": 2.4e9, "sample_rate_hz": RATE_HZ, "block_samples": BLOCK}
TIMED = ["usrp", "lime", "bladerf"]


def heard_starts(radio, blocks):
    """Return the count at which each burst in the next blocks starts, by its number."""
    timestamper = Timestamper(RATE_HZ, 2.4e9)
    received = [radio.receive() for _ in range(blocks)]
    arrivals = [a for block in received for a in timestamper.push(block.samples, block.start)] + timestamper.flush()
    return {arrival.frame.seq: arrival.index + arrival.fraction for arrival in arrivals}


def send(radio, counts):
    for seq, count in enumerate(counts):
        radio.transmit(modulate(Frame(1, seq)), count)


@pytest.mark.parametrize(("name", "antennas"), [("b200", ("RX2", "TX/RX")), ("limesdr", ("LNAH", "BAND2"))])
def test_a_shipped_profile_is_set_and_closing_silences_the_radio(name, antennas):
    with soapy.air("usrp") as air:
        (simulated,) = air.radios
        with open_radio(simulated.uri, name) as radio:
            settings = simulated.settings
            assert (settings["antenna", RX], settings["antenna", TX], settings["agc", RX]) == (*antennas, False)
            assert [settings[key, side] for key in ("rate", "carrier") for side in (RX, TX)] == [2e6] * 2 + [2478e6] * 2
            assert simulated.tx_gain_db == radio.profile.tx_gain_db
            assert radio.own_level_dbfs == pytest.approx(-radio.profile.headroom_db, abs=1.5)
            assert radio.about["hw_serial"] == simulated.serial
        assert not simulated.is_open and settings["gain", TX] == 0 and radio.receive() is None


@pytest.mark.parametrize("driver", TIMED)
def test_timed_bursts_leave_at_their_counts(driver):
    with soapy.air(driver) as air, open_radio(air.uris[0], PROFILE) as radio:
        asked = [40_001, 47_002, 120_345]
        send(radio, asked)
        assert radio.timed_transmit
        starts = heard_starts(radio, 18)
    assert [starts[seq] - count for seq, count in enumerate(asked)] == pytest.approx([87.3] * 3, abs=0.05)
    assert radio.counts.late_bursts == 0


def test_a_burst_queued_early_does_not_hold_up_a_nearer_one_that_keeps_the_lead():
    with soapy.air("usrp") as air, open_radio(air.uris[0], PROFILE) as radio:
        now = radio.receive().start + BLOCK
        radio.transmit(modulate(Frame(1, 1)), now + 6 * BLOCK)
        now = radio.receive().start + BLOCK
        radio.transmit(modulate(Frame(1, 0)), now + round(radio.lead_s * RATE_HZ))
        assert list(heard_starts(radio, 8)) == [0, 1]


@pytest.mark.parametrize("driver", TIMED)
def test_a_late_burst_is_dropped_and_counted_once(driver):
    with soapy.air(driver) as air, open_radio(air.uris[0], PROFILE) as radio:
        radio.receive()
        air.radios[0].late_writes = 1
        send(radio, [0, 50_000, 120_000])  # past already, held up on its way, and in time
        assert list(heard_starts(radio, 18)) == [2]
    assert radio.counts.late_bursts == 2


def test_without_hardware_time_a_late_burst_goes_as_soon_as_it_can():
    with soapy.air("untimed") as air, open_radio(air.uris[0], PROFILE) as radio:
        radio.receive()
        send(radio, [0, 100_000])
        radio.transmit(modulate(Frame(1, 2)), 60_000, exact=True)
        starts = heard_starts(radio, 16)
    assert not radio.timed_transmit and radio.counts.late_bursts == 1
    assert list(starts) == [0, 1] and radio.counts.unsent_bursts == 1
    assert starts[0] < 3 * BLOCK and 100_000 < starts[1] < 103_000


def blocks_around_an_overflow(air, radio):
    """Return the blocks; the simulated radio's samples are replaced by their own counts."""
    simulated = air.radios[0]
    render = simulated._render

    def counts(length):
        render(length)
        return (simulated._cursor + np.arange(-length, 0)) % 2**20 + 0j  # as much as a float holds exactly

    simulated._render = counts
    blocks = [radio.receive()]
    simulated.pause_s = 0.25
    return blocks + [radio.receive() for _ in range(20)]


@pytest.mark.parametrize(
    ("driver", "segments"),
    [("lime", 1), ("bladerf", 1), ("usrp", 2), ("untimed", 2), (replace(DRIVERS["usrp"], restarts_off_grid=False), 1)],
)
def test_every_sample_keeps_its_count_across_an_overflow_or_a_new_segment_begins(driver, segments):
    with soapy.air(driver) as air, open_radio(air.uris[0], PROFILE) as radio:
        blocks = blocks_around_an_overflow(air, radio)
    offsets = {
        (block.segment, offset)
        for block in blocks
        for offset in np.unique((block.samples.real - block.start - np.arange(len(block.samples))) % 2**20)
    }
    assert sorted(segment for segment, _ in offsets) == list(range(segments))
    assert radio.counts.overflows == 1
    missing = blocks[-1].start - sum(len(block.samples) for block in blocks[:-1])
    assert not radio.timed_transmit or radio.counts.lost_samples == missing > 0.15 * RATE_HZ


def test_a_time_that_shows_no_gap_after_an_overflow_is_not_believed():
    with soapy.air("bladerf") as air, open_radio(air.uris[0], PROFILE) as radio:
        radio.receive()
        simulated = air.radios[0]
        simulated._gap = (simulated._cursor, simulated._cursor)
        assert radio.receive().segment == 1


def test_a_time_that_the_host_counts_is_found_out():
    with soapy.air("pretender") as air:
        with pytest.warns(JtrWarning, match="do not leave on time"), open_radio(air.uris[0], PROFILE) as radio:
            assert not radio.timed_transmit
        with pytest.raises(RadioError, match="do not leave on time"):
            open_radio(air.uris[0], {**PROFILE, "soapy": {"hardware_time": "required"}})


def test_hardware_time_can_be_switched_off():
    with soapy.air("usrp") as air, open_radio(air.uris[0], {**PROFILE, "soapy": {"hardware_time": "never"}}) as radio:
        assert not radio.timed_transmit


@pytest.mark.parametrize(
    ("driver", "changes", "message"),
    [
        (Driver(full_duplex=False), {}, "cannot receive while it transmits"),
        (Driver(channels=(0, 1)), {}, "cannot receive while it transmits"),
        (Driver(most_rate_hz=6e5), {}, "sample_rate_hz is 1000000, but the radio took 600000"),
        (Driver(most_bandwidth_hz=5e5), {}, "filters pass only 0.5 MHz"),
        ("usrp", {"soapy": {"channel": 1}}, "soapy.channel is 1"),
        ("usrp", {"soapy": {"rx_antenna": "RX1"}}, "'RX1', but this radio has RX2, LNAH"),
        ("untimed", {"soapy": {"hardware_time": "required"}}, "no hardware time"),
    ],
)
def test_a_radio_that_cannot_do_it_says_why_and_is_released(driver, changes, message):
    with soapy.air(driver) as air:
        with pytest.raises(RadioError, match=message):
            open_radio(air.uris[0], {**PROFILE, **changes})
        assert not air.radios[0].is_open


def test_an_unplugged_radio_is_an_error_and_can_still_be_closed():
    with soapy.air("usrp") as air:
        with open_radio(air.uris[0], PROFILE) as radio:
            radio.receive()
            air.radios[0].unplugged = True
            with pytest.raises(RadioError, match=r"could not receive.*cable"):
                radio.receive()
        assert not air.radios[0].is_open


def test_closing_from_another_thread_ends_the_stream():
    with soapy.air("usrp") as air, open_radio(air.uris[0], PROFILE) as radio:
        send(radio, [10**9])
        closer = threading.Timer(0.05, radio.close)
        closer.start()
        while radio.receive():
            pass
        closer.join()
        assert not air.radios[0].is_open and radio.counts.unsent_bursts == 1


def test_a_bad_burst_is_refused():
    with soapy.air("usrp") as air, open_radio(air.uris[0], PROFILE) as radio:
        for burst in ([np.nan], np.ones((2, 2))):
            with pytest.raises(InputError, match="one row"):
                radio.transmit(burst, 0)
