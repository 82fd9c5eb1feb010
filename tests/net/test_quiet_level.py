"""A node finds the level of its quiet copy from its own stamps, on any radio."""

import numpy as np
import pytest

from jtr.net.node import Node
from jtr.net.quiet_level import QuietLevel
from jtr.phy.burst import BURST_SAMPLES
from jtr.radio.base import Block
from support.waveforms import noise

RATE_HZ, BLOCK = 600_000, 16384


def run(coupling_db, duration_s, noise_power=1e-6, **options):
    """Loop a node back on itself; return each departure's time and whether it clipped, and each copy's level."""
    node, rng = Node(0, RATE_HZ, 2.4e9, seed=1, lead_s=0.04, **options), np.random.default_rng(0)
    air = np.zeros(round(duration_s * RATE_HZ) + 8 * BLOCK, np.complex64)
    stamps, levels_db = [], []
    for start in range(0, round(duration_s * RATE_HZ), BLOCK):
        samples = air[start : start + BLOCK] * np.float32(10 ** (coupling_db(start / RATE_HZ) / 20))
        samples = (samples + noise(rng, BLOCK, noise_power)).view(np.float32).clip(-1, 1).view(np.complex64)
        output = node.push(Block(samples, start))
        stamps += [(float(stamp.time), stamp.clipped) for stamp in output.stamps]
        for burst, at in output.bursts:
            air[at : at + len(burst)] = burst
            levels_db.append(20 * np.log10(burst[-BURST_SAMPLES:].std() / burst[:BURST_SAMPLES].std()))
    time_s, clipped = np.array(stamps).T
    return time_s, clipped.astype(bool), np.array(levels_db)


@pytest.mark.parametrize(("coupling_db", "quiet_db"), [(-10, 0), (14, 15), (36, 39)])
def test_the_loudest_copy_that_does_not_clip_is_found_and_kept(coupling_db, quiet_db):
    time_s, clipped, levels_db = run(lambda _: coupling_db, 2.5)
    assert not clipped[time_s > 0.9].any() and (time_s > 1).sum() > 20
    assert levels_db[-25:] == pytest.approx(quiet_db, abs=0.1)


def test_a_start_at_the_right_level_never_clips_and_none_forbids_a_copy():
    assert not run(lambda _: 30, 1, quiet_db=36)[1].any()
    _, clipped, levels_db = run(lambda _: 30, 1, quiet_db=None)
    assert clipped.all() and not levels_db.any()


@pytest.mark.parametrize(("before_db", "after_db"), [(14, 31), (36, -20)])
def test_a_change_of_coupling_is_followed(before_db, after_db):
    time_s, clipped, _ = run(lambda t: before_db if t < 0.6 else after_db, 2.5, quiet_db=before_db + 6)
    assert not clipped[time_s > 1.3].any() and (time_s > 1.5).sum() > 14


def test_a_copy_that_has_sunk_into_the_noise_beside_a_burst_that_clips_is_raised():
    time_s, clipped, levels_db = run(lambda t: 36 if t < 0.5 else 8, 3.5, noise_power=1e-3, quiet_db=42)
    assert (time_s > 2.5).sum() > 14 and not clipped[time_s > 2.5].any() and levels_db[-1] < 17


def test_a_node_that_has_given_up_its_copy_takes_it_up_again_when_its_departures_stop():
    level = QuietLevel(30)
    times_s = iter(np.arange(100) / 20)
    while level.next_db(next(times_s)):
        pass
    level.departed(0, clipped=False)
    assert level.quiet_db == 0
    assert {level.next_db(time_s) for time_s in times_s} == set(range(0, 43, 6))
