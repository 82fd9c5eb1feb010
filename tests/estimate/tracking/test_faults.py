"""Corrupt stamps, clock steps, and nodes that come and go."""

import numpy as np
import pytest

import jtr
from support.logs import make_log, rms

pytestmark = pytest.mark.parametrize("causal", [False, True], ids=["smoothed", "causal"])


def check_ranges(made, found, share=0.95):
    error_m = found.range_m - made.range_m
    assert np.isfinite(error_m).mean() > share
    assert rms(error_m) < 0.05
    assert np.nanmax(np.abs(error_m)) < 1.0


def last_segments(clocks):
    return {name: int(clocks.segment[clocks.node == k].max()) for k, name in enumerate(clocks.nodes)}


@pytest.mark.parametrize("seed", range(3))
def test_corrupt_stamps_are_marked_and_do_no_harm(causal, seed):
    made, bad = make_log(seed=seed).corrupted(0.05, seed)
    found = jtr.track(made.log, causal=causal)
    check_ranges(made, found)
    assert np.mean(found.status[bad] != "ok") > 0.98
    assert np.mean(found.status[~bad] == "ok") > 0.95


def test_miscounted_wraps_are_rejected(causal):
    made = make_log(3, 20, 5, "double")
    bad = np.random.default_rng(1).random(len(made.log)) < 0.02
    found = jtr.track(made.delayed(bad * 2**32 / 63.8976e9).log, causal=causal)
    check_ranges(made, found, 0.9)
    assert not (found.status[bad] == "ok").any()


@pytest.mark.parametrize(
    ("node", "step_s"), [(2, -1 / 2e6), (1, -37 / 2e6), (0, -4096 / 2e6), (3, -5.0), (0, -1.7e9), (2, 3600.0)]
)
def test_step_is_found_and_put_down_to_its_node(causal, node, step_s):
    made = make_log(duration_s=6, seed=node).stepped(node, 3.0, step_s)
    found = jtr.track(made.log, causal=causal)
    check_ranges(made, found, 0.93)
    assert last_segments(found.clocks) == {f"n{k}": int(k == node) for k in range(4)}
    assert np.sum(found.status == "step") == 3
    assert np.abs(made.time_s[found.status == "step"] - 3.0).max() < 0.3
    drift_s = (found.time[100:] - found.time.at(100)) - (made.time_s[100:] - made.time_s[100])
    assert np.median(np.abs(drift_s[-500:])) < 1e-7, "network time runs on through the step"


@pytest.mark.parametrize("node", [0, 1])
@pytest.mark.parametrize(("at_s", "lost_s"), [(0.03, 0.1), (1.0, 0.015), (1.0, 0.1), (1.5, 0.6), (1.5, 40.0)])
def test_samples_lost_at_speed_give_no_wrong_range(causal, node, at_s, lost_s):
    made = make_log(2, 3, motion="quadratic", speed_mps=25).stepped(node, at_s, -lost_s)
    error_m = jtr.track(made.log, causal=causal).range_m - made.range_m
    assert np.isfinite(error_m).mean() > 0.7
    assert np.nanmax(np.abs(error_m)) < 0.6


def test_labelled_step_may_be_of_any_size(causal):
    made = make_log(2, 6).stepped(1, 3.0, 2e-9, label=True)
    found = jtr.track(made.log, causal=causal)
    check_ranges(made, found, 0.9)
    assert last_segments(found.clocks) == {"n0": 0, "n1": 1}


def test_sparse_log_with_a_bad_first_row(causal):
    made = make_log(2, 400, 0.1, "double", speed_mps=1)
    found = jtr.track(made.delayed(1e-5 * (np.arange(len(made.log)) == 0)).log, causal=causal)
    assert np.isfinite(found.range_m).mean() > 0.8
    assert np.nanmax(np.abs(found.range_m - made.range_m)) < 1.0


def test_link_recovers_when_one_direction_changes_for_good(causal):
    made = make_log(2, 6, motion="fixed", walk=0)
    later = (made.time_s > 3) & (made.number(made.log.tx) == 0)
    found = jtr.track(made.delayed(1e-6 * later).log, causal=causal)
    assert (found.range_m - made.range_m)[made.time_s > 3.4] == pytest.approx(149.9, abs=0.2)


def test_reference_leaves_and_returns_and_another_joins_late(causal):
    made = make_log().without(0, 3, 6).without(3, 0, 4)
    found = jtr.track(made.log, causal=causal)
    check_ranges(made, found)
    assert not any(last_segments(found.clocks).values())
    error_s, _ = made.clock_errors(found.clocks)
    assert np.abs(error_s).max() < 5e-8, "only wander parts network time from the absent reference"


def test_network_splits_and_merges(causal):
    made = make_log()
    across = (made.number(made.log.tx) < 2) != (made.number(made.log.rx) < 2)
    made = made[~(across & (np.abs(made.time_s - 5) < 2))]
    found = jtr.track(made.log, causal=causal)
    check_ranges(made, found)
    error_s, _ = made.clock_errors(found.clocks)
    assert np.abs(error_s[-40:]).max() < 1e-9


def test_link_heard_one_way_has_no_range(causal):
    made = make_log(3, 3)
    tx, rx = made.number(made.log.tx), made.number(made.log.rx)
    kept = ~((tx == 2) & (rx == 1))
    found, lame = jtr.track(made.log[kept], causal=causal), ((tx == 1) & (rx == 2))[kept]
    assert np.isnan(found.range_m[lame]).all()
    assert set(found.status[lame][12:]) == {"oneway"}
    assert np.isfinite(found.range_m[~lame]).mean() > 0.9


@pytest.mark.filterwarnings("ignore::jtr.JtrWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(12), 51, 105, 107, 197])
def test_any_jumble_of_rows_gives_one_result_each(causal, seed):
    rng = np.random.default_rng(seed)
    made, _ = make_log(3, 2, pattern=["broadcast", "double"][seed % 2], seed=seed).corrupted(rng.random() ** 3, seed)
    rows = rng.integers(0, len(made.log), rng.choice([0, 1, 2, 7, 40, 300]))
    found = jtr.track(made.log[np.sort(rows) if seed % 3 else rows], causal=causal)
    assert len(found) == len(rows)
    assert np.isfinite(found.range_m[found.status == "ok"]).all()
    assert (np.isfinite(found.range_m) == (found.range_std_m > 0)).all()
