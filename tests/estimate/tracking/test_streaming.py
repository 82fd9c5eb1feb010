"""What the order and the chunking of rows may and may not change."""

import pickle

import numpy as np
import pytest

import jtr
from support.logs import make_log


def table(track, rows=slice(None)):
    numbers = (track.time.whole, track.time.fraction, track.range_m, track.range_std_m, track.range_rate_mps)
    return [column[rows] for column in (*numbers, track.status)]


@pytest.fixture(scope="module", params=["broadcast", "double"])
def made(request):
    return make_log(3, 6, 10, request.param).stepped(1, 2.0, 1e-4).corrupted(0.02, 0)[0]


@pytest.mark.parametrize("share", [0.04, 0.35, 0.5])
def test_causal_results_do_not_depend_on_later_rows(made, share):
    cut = int(share * len(made.log))
    settled = np.flatnonzero(made.time_s[:cut] < made.time_s[cut - 1] - 0.01)
    whole, part = (jtr.track(log, causal=True) for log in (made.log, made.log[:cut]))
    np.testing.assert_equal(table(part, settled), table(whole, settled))


@pytest.mark.parametrize("size", [1, 37])
def test_chunks_change_nothing(made, size):
    tracker = jtr.Tracker()
    parts = [tracker.push(made.log[start : start + size]) for start in range(0, len(made.log), size)]
    np.testing.assert_equal(
        table(jtr.Track.concatenate([*parts, tracker.flush()])), table(jtr.track(made.log, causal=True))
    )


def test_smoothing_takes_rows_in_any_order(made):
    order = np.random.default_rng(0).permutation(len(made.log))
    straight, shuffled = jtr.track(made.log), jtr.track(made.log[order])
    used = shuffled.status == "ok"
    np.testing.assert_allclose(shuffled.range_m[used], straight.range_m[order][used], atol=1e-4)
    np.testing.assert_allclose(shuffled.range_m, straight.range_m[order], atol=0.01)  # a corrupt row's time is a guess
    assert np.abs(shuffled.time - straight.time[order])[used].max() < 1e-9


def test_causal_says_when_rows_are_out_of_order():
    log = make_log(2, 20).log
    with pytest.warns(jtr.JtrWarning, match="not in time order"):
        jtr.track(log[np.random.default_rng(0).permutation(len(log))], causal=True)


def test_causal_allows_a_little_disorder():
    made = make_log()
    made = made[np.argsort(made.time_s + np.random.default_rng(0).uniform(0, 0.03, len(made.log)))]
    error_m = jtr.track(made.log, causal=True).range_m - made.range_m
    assert np.isfinite(error_m).mean() > 0.95
    assert np.nanmax(np.abs(error_m)) < 0.3


def test_live_memory_stops_growing():
    log, tracker, held = make_log(2, 300).log, jtr.Tracker(), []
    for start in range(0, len(log), 500):
        tracker.push(log[start : start + 500])
        held.append(len(pickle.dumps(tracker)))
    assert held[-1] - held[7] < 1000, "after the first minute, 8,000 more rows leave nothing behind"


def test_links_report_counts_and_reasons():
    made = make_log(3, 8).without(2, 4, 8)
    bad = np.arange(len(made.log)) == len(made.log) - 20
    tracker = jtr.Tracker()
    tracker.push(made.delayed(bad * 1e-6).log)
    tracker.flush()
    alive, silent, _ = tracker.links()
    assert (alive.nodes, alive.rows, alive.rejected, alive.reason) == (("n0", "n1"), 320, 1, "")
    assert alive.range_m == pytest.approx(made.range_m[-1], abs=0.15)
    assert alive.residual_rms_s == pytest.approx(2.5e-10, rel=0.25)
    assert np.isnan(silent.range_m)
    assert silent.reason == "nothing has been heard for 4 s"


def test_links_fall_silent_when_the_caller_says_that_time_has_passed():
    tracker = jtr.Tracker()
    tracker.push(make_log(2, 2).log)
    assert tracker.links(idle_s=1)[0].reason == ""
    assert tracker.links(idle_s=5)[0].reason == "nothing has been heard for 5 s"
    assert np.isnan(tracker.links(idle_s=5)[0].range_m)


def test_paths_serve_for_the_log_and_the_calibration(tmp_path):
    made = make_log(2, 2)
    jtr.write_log(tmp_path / "log.csv", made.log)
    jtr.write_calibration(tmp_path / "delays.toml", jtr.Calibration({"n0": 1e-9, "n1": 1e-9}))
    found = jtr.track(str(tmp_path / "log.csv"), calibration=str(tmp_path / "delays.toml"))
    np.testing.assert_allclose(jtr.track(made.log).range_m - found.range_m, 0.2998, atol=1e-3)


@pytest.mark.parametrize("bad", [{"sigma_s": "1e-9"}, {"speed_mps": None}, {"reference": 0}, {"calibration": 3}])
def test_arguments_of_the_wrong_kind_are_refused(bad):
    with pytest.raises(jtr.InputError, match="give"):
        jtr.Tracker(**bad)
