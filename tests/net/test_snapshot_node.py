"""A snapshot node, on snapshots that are cut straight from the cycles."""

import functools

import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning
from jtr.net.snapshot_node import SnapshotReceiver
from jtr.phy.numbered.cycle import cycle_of, period_of, places_of
from jtr.phy.numbered.waveform import BURST_CENTRE
from jtr.radio.base import Block, Snapshot

RATE_HZ, COUNT, OWN, PEER, PEER_LAG, UNIX_S = 50e6, 1 << 18, 2, 9, 1_234_567, 1.8e9
STEP = 2_950_000
cycle = functools.cache(cycle_of)
NOISE = 3e-4 * np.random.default_rng(0).normal(size=2 * COUNT).astype(np.float32).view(np.complex64)


def snapshot(count, *, late_s=0.0, segment=0, lost=0, peer=PEER, peer_cfo=0.0):
    """The samples from that count on, which the host thinks were taken `late_s` sooner; `lost` go from the middle."""
    counts = count + np.arange(COUNT)
    counts[COUNT // 2 :] += lost
    heard = 0.3 * cycle(peer).take(counts - PEER_LAG, mode="wrap") * np.exp(2j * np.pi * peer_cfo * (counts - count))
    samples = (30 * cycle(OWN).take(counts, mode="wrap") + heard + NOISE).astype(np.complex64)
    np.clip(samples.view(np.float32), -1, 1, out=samples.view(np.float32))
    return Snapshot(samples, count, segment, UNIX_S + count / RATE_HZ - late_s)


def receiver():
    return SnapshotReceiver(OWN, RATE_HZ, 2.44e9, first_path=False)


def misplaced(stamp):
    """By how many samples a stamp misses the burst that it names."""
    sender = stamp.sender_id
    sent = float(stamp.time) * RATE_HZ - BURST_CENTRE - PEER_LAG * (sender != OWN) - places_of(sender)[stamp.seq % 128]
    return abs((sent + 1000) % period_of(sender) - 1000)


def test_the_clock_is_exact_however_the_host_jitters():
    rng, node, stamps = np.random.default_rng(1), receiver(), []
    for number in range(12):
        output = node.push(snapshot(number * STEP, late_s=rng.uniform(0, 0.02)))
        assert all(0 < float(stamp.time) * RATE_HZ - number * STEP < COUNT for stamp in output.stamps)
        stamps += output.stamps
    assert sum(stamp.is_departure for stamp in stamps) == 12 and len(stamps) > 18
    assert max(map(misplaced, stamps)) < 0.02 and not any(stamp.clipped for stamp in stamps)
    assert stamps[-1].wall_time_s - UNIX_S - float(stamps[-1].time) == pytest.approx(-0.01, abs=0.005)
    assert not {s.seq for s in stamps if s.is_departure} & set(range(128))  # so an older `jtr fuse` pairs none


def test_a_snapshot_whose_period_is_in_doubt_is_left_out_and_a_step_of_the_host_starts_a_segment():
    node = receiver()
    late_s = [0, 0, 0.03, 0, *[0.04] * 9]
    outputs = [node.push(snapshot(number * STEP, late_s=late)) for number, late in enumerate(late_s)]
    segments = [output.stamps[0].segment if output.stamps else None for output in outputs]
    assert segments == [0, 0, None, 0, *[None] * 8, 1]


@pytest.mark.parametrize("lost", [1, -1, 37, 4096])
def test_a_slip_within_a_snapshot_gives_no_stamp_and_a_new_segment(lost):
    node = receiver()
    outputs = [node.push(snapshot(number * STEP, lost=lost * (number == 1))) for number in range(3)]
    assert [{stamp.segment for stamp in output.stamps} for output in outputs] == [{0}, set(), {1}]


def test_a_peer_counts_only_between_two_own_bursts():
    node = receiver()
    for number in range(8):
        taken = snapshot(number * STEP)
        own = [place + base for base in np.arange(7) * period_of(OWN) for place in places_of(OWN)[::2]]
        own = [place + BURST_CENTRE for place in own if 0 < place - taken.start < COUNT]
        assert all(own[0] - 1 < float(stamp.time) * RATE_HZ < own[-1] + 1 for stamp in node.push(taken).stamps)


def test_another_radio_with_the_same_id_is_named_and_gives_no_stamp():
    node = receiver()
    with pytest.warns(JtrWarning, match="another radio also sends as id 2"):
        assert not any(node.push(snapshot(number * STEP, peer=OWN, peer_cfo=1e-4)).stamps for number in range(10))


def test_a_streams_block_is_refused():
    with pytest.raises(InputError, match="needs snapshots"):
        receiver().push(Block(NOISE, 0))
