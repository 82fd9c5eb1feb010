"""The schedule alone, on a channel where overlapping bursts destroy each other. Counts are microseconds."""

from dataclasses import dataclass

import numpy as np
import pytest

from jtr.net.tdma import TdmaSchedule

PERIOD, BURST, BLOCK, SECOND = 50_000, 1320, 16_000, 1_000_000


@dataclass
class Burst:
    sender: int
    asked: int
    start: int
    answers: list
    collided: bool = False


def run(nodes, seconds, *, latency=500, jitter=2000, seed=0, hears=lambda rx, tx: True, on=lambda node, s: True):
    """Return every burst; `collided` says that some node within earshot lost it."""
    rng = np.random.default_rng(seed)
    schedules = [TdmaSchedule(PERIOD, BURST, np.random.default_rng([seed, node])) for node in range(nodes)]
    rates = 1 + rng.uniform(-25e-6, 25e-6, nodes)
    latencies = rng.uniform(0.5, 1, nodes) * latency
    owed = [{} for _ in range(nodes)]
    pending, done = [], []
    for now in range(0, seconds * SECOND, BLOCK):
        present = [node for node in range(nodes) if on(node, now / SECOND)]
        pending.sort(key=lambda burst: burst.start)
        while pending and pending[0].start + BURST < now:
            burst = pending.pop(0)
            rivals = [other.sender for other in done[-8:] + pending[:8] if abs(other.start - burst.start) < BURST]
            done.append(burst)
            for node in present:
                at = round(burst.start * rates[node])
                if node == burst.sender:
                    schedules[node].departed(burst.asked, at)
                elif hears(node, burst.sender) and any(rival == node or hears(node, rival) for rival in rivals):
                    burst.collided = True
                elif hears(node, burst.sender):
                    schedules[node].heard(burst.sender, at)
                    owed[node][burst.sender] = True
                    if node in burst.answers:
                        schedules[node].acknowledged(burst.sender)
        for node in present:
            count = round(now * rates[node])
            for asked in schedules[node].due(count, count + BLOCK, count + 2 * BLOCK):
                assert asked >= count
                answers = list(owed[node])[:3]
                owed[node] = dict.fromkeys(list(owed[node])[3:])
                start = asked / rates[node] + latencies[node] + rng.uniform(0, jitter)
                pending.append(Burst(node, asked, round(start), answers))
    return done


def collided(bursts, after_s):
    return np.mean([burst.collided for burst in bursts if burst.start > after_s * SECOND])


def rate_hz(bursts, node, start_s, end_s):
    return sum(b.sender == node and start_s <= b.start / SECOND < end_s for b in bursts) / (end_s - start_s)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("nodes", "latency", "jitter"), [(2, 500, 0), (4, 500, 2000), (10, 500, 0), (10, 500, 2000), (4, 200_000, 8000)]
)
def test_nodes_that_start_together_soon_stop_colliding(nodes, latency, jitter, seed):
    bursts = run(nodes, 8, latency=latency, jitter=jitter, seed=seed)
    assert collided(bursts, 4) < 0.01  # at random times it would be 5% for 2 nodes, 15% for 4 and 39% for 10
    assert [rate_hz(bursts, node, 4, 7) for node in range(nodes)] == pytest.approx([20] * nodes, abs=1)


def test_jitter_as_long_as_the_period_is_no_worse_than_chance():
    bursts = run(4, 20, latency=40_000, jitter=PERIOD)
    assert collided(bursts, 0) < 0.18
    assert rate_hz(bursts, 0, 1, 19) == pytest.approx(20, abs=1)


def test_nodes_that_join_a_running_network_disturb_nobody():
    bursts = run(8, 8, on=lambda node, s: s > 0.7 * node and not (node == 1 and s > 3))
    assert collided(bursts, 0) < 0.005
    assert rate_hz(bursts, 7, 5.2, 7.2) == pytest.approx(20, abs=1)


def test_nodes_that_cannot_hear_each_other_stop_colliding_at_the_one_between():
    runs = [run(7, 8, jitter=0, seed=seed, hears=lambda rx, tx: 0 in (rx, tx)) for seed in range(3)]
    assert any(burst.collided for bursts in runs for burst in bursts)
    assert np.mean([collided(bursts, 4) for bursts in runs]) < 0.02  # 28% at random times


def test_a_crowd_slows_down_and_speeds_up_again_when_it_thins():
    bursts = run(20, 36, on=lambda node, s: node < 2 or s < 8)
    assert collided([burst for burst in bursts if burst.start < 8 * SECOND], 5) < 0.03
    assert (rate_hz(bursts, 0, 5, 8), rate_hz(bursts, 0, 34, 36)) == pytest.approx((10, 20), abs=1)


def test_lost_samples_skip_turns_instead_of_bunching_them():
    schedule = TdmaSchedule(PERIOD, BURST, np.random.default_rng(0))
    counts = [*range(0, SECOND, BLOCK), *range(60 * SECOND, 61 * SECOND, BLOCK)]
    asked = [at for now in counts for at in schedule.due(now, now + BLOCK, now + 2 * BLOCK)]
    assert sum(at > 2 * SECOND for at in asked) == pytest.approx(20, abs=2)
    assert np.diff(asked).min() >= PERIOD / 2
