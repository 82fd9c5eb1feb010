"""Conversions between a node's time and network time, against the simulator's true clocks."""

import numpy as np
import pytest

from jtr.errors import InputError, UndeterminedError
from jtr.estimate.tracking import Tracker, track
from jtr.estimate.tracking.conversion import RECENT_S, RecentClocks, to_network_time, to_node_time
from jtr.estimate.tracking.result import ClockTable
from jtr.log.time import Time, Times
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import simulate

EPOCH = 1_800_000_000


def simulated(seed=0, duration_s=12, **far):
    nodes = [{"position_m": [0, 0]}, {"position_m": [80, 0], "offset_s": EPOCH + 0.3, **far}]
    return simulate(load_scenario("pair").updated(nodes=nodes, duration_s=duration_s, stamps_only=True), seed=seed)


def readings(simulation, true_s):
    return [clock.reading(np.asarray(true_s, float)) for clock in simulation._world.clocks]


def table(times_s, offsets_s, skews_ppm, segments=0):
    count = len(times_s)
    return ClockTable(
        ("a",),
        np.zeros(count, np.int32),
        Times(np.full(count, EPOCH), times_s),
        np.zeros(count, np.int64) + segments,
        Times(np.full(count, -EPOCH), offsets_s),
        np.full(count, 1e-10),
        np.zeros(count) + skews_ppm,
        np.full(count, 1e-4),
    )


def test_a_drifting_clock_is_converted_exactly_in_both_directions():
    def offset_s(t):
        return 5 + 800e-6 * t + 1e-7 * t**2

    entries_s, wanted_s = np.arange(0, 50, 5.0), np.random.default_rng(0).uniform(0, 45, 200)
    clocks = table(entries_s, offset_s(entries_s), 800 + 0.2 * entries_s)
    network = Times(np.full(200, EPOCH), wanted_s)
    own, _ = to_node_time(clocks, "a", network)
    assert np.asarray(own) == pytest.approx(wanted_s + offset_s(wanted_s), abs=1e-13, rel=0)
    assert np.abs(to_network_time(clocks, "a", own)[0] - network).max() < 1e-13
    time, std_s = to_node_time(clocks, "a", f"{EPOCH + 55}")  # 10 s past the end, where the drift is not followed
    assert 0.3 < abs(time - Time(0, 55 + offset_s(55))) / std_s < 1.1


@pytest.mark.parametrize("causal", [False, True])
def test_the_deviations_hold_within_the_log_and_beyond_its_end(causal):
    true_s, ratios, errors_s = np.r_[np.arange(2.03, 12, 0.4), 12.3, 13, 16], [], []
    for seed in range(40):
        simulation = simulated(seed)
        network, own = readings(simulation, true_s)
        found, std_s = track(simulation.log, causal=causal).to_network_time("n1", own)
        errors_s.append((found - network)[:-3])
        ratios.append((found - network) / std_s)
    within, beyond = (np.sqrt(np.mean(part**2, axis=0)) for part in np.split(np.array(ratios), [-3], axis=1))
    print(
        f"{np.std(errors_s) * 1e9:.2f} ns RMS; errors in deviations {within.mean():.2f}, and beyond {beyond.round(2)}"
    )
    assert np.std(errors_s) < 0.5e-9
    assert 0.5 < within.mean() < 1.3
    assert (beyond > 0.6).all() and (beyond < 1.4).all()


def test_no_time_across_a_clock_step_is_wrong():
    simulation = simulated(drops=[{"at_s": 6.0, "samples": 3000}])
    true_s = np.arange(1, 11, 0.007)
    network, own = readings(simulation, true_s)
    result = track(simulation.log)
    for found, wanted in ((result.to_node_time("n1", network), own), (result.to_network_time("n1", own), network)):
        unknown = np.isnan(found[1])
        assert np.abs(found[0] - wanted)[~unknown].max() < 1e-9
        assert unknown.any() and np.abs(true_s[unknown] - 6).max() < 0.5
    with pytest.raises(UndeterminedError, match="stepped"):
        result.to_node_time("n1", network[int(np.argmax(unknown)) + 1])


def test_a_reading_that_came_twice_needs_its_segment_unless_the_tracker_is_live():
    clocks = table([0.0, 1, 2, 3, 4, 5], [10.0, 10, 10, 7, 7, 7], 0.0, [0, 0, 0, 1, 1, 1])
    assert np.isnan(to_network_time(clocks, "a", [11.0])[1]).all()
    assert [to_network_time(clocks, "a", 11, segment)[0] for segment in (0, 1)] == [EPOCH + 1, EPOCH + 4]
    recent = RecentClocks()
    recent.add(clocks)
    assert recent.to_network_time("a", 11)[0] == EPOCH + 4
    with pytest.raises(InputError, match="no segment 2; it has 0, 1"):
        to_network_time(clocks, "a", 11, 2)
    with pytest.raises(UndeterminedError, match="those of a are"):
        to_network_time(clocks, "b", 11)


def test_a_tracker_converts_within_the_last_minute_however_the_rows_are_cut():
    simulation, answers = simulated(duration_s=70), []
    network, own = readings(simulation, [70 - RECENT_S - 5, 70 - RECENT_S + 5, 69.9, 70.2])
    for size in (97, len(simulation.log)):
        tracker = Tracker()
        with pytest.raises(UndeterminedError, match="no clock is known"):
            tracker.to_node_time("n1", 0)
        for at in range(0, len(simulation.log), size):
            tracker.push(simulation.log[at : at + size])
        found, std_s = tracker.to_network_time("n1", own)
        assert (np.abs(found - network) < 4 * std_s).all()
        assert np.abs(tracker.to_node_time("n1", found)[0] - own).max() < 1e-13
        assert std_s[0] > 10 * std_s[1]  # forgotten, and so predicted
        answers.append((found.texts(), std_s.tolist()))
    assert answers[0] == answers[1]
