"""The status `multipath`, and the deviation that goes with it."""

import math
from dataclasses import replace

import numpy as np
import pytest

import jtr
from jtr.estimate.tracking import multipath
from jtr.estimate.tracking.finishing import Finishing
from jtr.estimate.tracking.result import blank_track
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS as C
from jtr.log.time import Times

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both = pytest.mark.parametrize("live", [False, True])
ROWS = 400
OUTWARD = np.arange(ROWS) % 2 == 0


def noise(seed=0, rows=ROWS):
    return np.random.default_rng(seed).standard_normal(rows)


def pair(tilt_m=0.0, *, noise_m=0.1, beyond_m=0.0, snr_db=20.0, rows=ROWS):
    """Two nodes that take turns, with noise of `noise_m` on the tilt."""
    time, tx, ones = Times(0, 0.025 * np.arange(rows)), np.arange(rows) % 2, np.ones(rows)
    lengths_m = {"sigma_s": noise_m, "tilt_s": tilt_m + noise_m * noise(9, rows), "multipath_s": beyond_m}
    columns = {name: ones * value / C for name, value in lengths_m.items()}
    return jtr.ExchangeLog(("a", "b"), tx, 1 - tx, time, time, snr_db=ones * snr_db, **columns)


def finished(parts, live, status="ok"):
    """Pass rows of a perfect estimator, with no deviation, through `Finishing`."""
    finishing, tracks = Finishing(None, C, live=live), []
    for log in parts if isinstance(parts, list) else [parts]:
        finishing.admit(log)
        ranges = {"range_m": np.full(len(log), 50.0), "range_std_m": np.zeros(len(log))}
        tracks.append(finishing.finish(replace(blank_track(log, status), time=log.tx_time, **ranges)))
    return jtr.Track.concatenate(tracks)


def deviation_m(log, live):
    return np.median(finished(log, live).range_std_m)


@both
@pytest.mark.parametrize("noise_m", [0.01, 0.1, 3.0])
def test_noise_is_not_multipath(live, noise_m):
    log = pair(noise_m=noise_m, rows=20_000)
    log = replace(log, tilt_s=1.1 * log.tilt_s, multipath_s=log.sigma_s * (noise(1, len(log)) > 2.3))
    off_tune = replace(log, tilt_s=log.tilt_s + 10 * log.sigma_s * (2 * log.tx - 1))
    assert all(np.mean(finished(each, live).range_std_m > 0) < 0.005 for each in (log, off_tune))


@both
def test_the_burst_s_own_pattern_is_not_multipath(live):
    assert not finished(pair(0.02 * noise(), noise_m=0.001), live).range_std_m.any()


@both
def test_the_small_tilt_that_radios_leave_in_free_space_is_not_multipath(live):
    assert deviation_m(pair(-0.035, noise_m=0.005), live) == 0 < deviation_m(pair(-0.06, noise_m=0.005), live)


@both
def test_a_log_that_states_no_noise_is_still_judged(live):
    assert deviation_m(replace(pair(noise_m=0.3), sigma_s=None), live) == 0
    assert deviation_m(replace(pair(1.0, noise_m=0.3), sigma_s=None), live) == pytest.approx(2.5, rel=0.1)


@both
def test_a_steady_tilt_does_not_average_out_and_is_found_below_the_noise(live):
    done = finished(pair(-1.0, noise_m=1.2, rows=4000), live)
    assert np.median(done.range_std_m[-1000:]) == pytest.approx(2.5, rel=0.15)
    assert np.mean(done.status == "multipath") > 0.95


@both
def test_the_faster_the_tilt_changes_the_more_of_it_averages_out(live):
    still, slow, fast = 2.0, 2 * math.sqrt(2) * np.sin(np.arange(ROWS) / 5), 2 * noise()
    assert [deviation_m(pair(tilt), live) for tilt in (still, slow, fast)] == pytest.approx([5, 2, 1], rel=0.2)


@both
def test_a_small_tilt_is_trusted_less_than_a_large_one(live):
    assert [deviation_m(pair(m, noise_m=0.01), live) / m for m in (0.1, 10)] == pytest.approx([3.8, 2.3], rel=0.05)


@both
def test_the_deeper_the_fading_the_less_averages_out(live):
    found_m = [deviation_m(pair(2 * noise(), snr_db=20 + db * noise(1)), live) for db in (0, 5.6, 20)]
    assert found_m == pytest.approx([0.9, 2.1, 2.2], rel=0.2)


@both
def test_a_first_path_s_doubt_averages_out_only_while_the_level_fades(live):
    assert deviation_m(pair(beyond_m=0.4, snr_db=20 + 0.1 * noise()), live) == pytest.approx(0.45, rel=0.1)
    assert deviation_m(pair(beyond_m=0.4, snr_db=20 + 2 * noise()), live) == pytest.approx(0.18, rel=0.15)


@both
def test_the_huge_tilts_of_deep_fades_count_for_little(live):
    faded = np.where(np.arange(ROWS) % 11 == 0, 30.0, 1.0)
    assert deviation_m(pair(faded * noise(), noise_m=0.1 * faded), live) < 0.7


@both
def test_opposite_tilts_of_the_two_directions_are_the_filters(live):
    """The second direction is measured late and seldom, as it is when only the bursts carry it."""
    unknown = ~OUTWARD & ((np.arange(ROWS) < 20) | (np.arange(ROWS) % 3 > 0))
    assert not finished(pair(np.where(unknown, np.nan, np.where(OUTWARD, 2, -2))), live).range_std_m.any()


@both
def test_rows_with_no_measure_take_their_link_s(live):
    missing = np.where(OUTWARD, 0, np.nan)
    assert (finished(pair(1 + missing, beyond_m=missing), live).status[40:] == "multipath").all()


@both
def test_one_collision_is_not_multipath(live):
    hit = 20.0 * np.isin(np.arange(ROWS), (150, 301))
    assert (finished(pair(hit, beyond_m=hit), live).status == "ok").all()


@both
def test_a_small_deviation_is_added_but_not_flagged(live):
    done = finished(pair(noise_m=0.01, beyond_m=0.11 / 1.15), live)
    assert (done.status == "ok").all()
    assert np.median(done.range_std_m) == pytest.approx(0.11, rel=0.1)


@both
def test_the_flag_ends_with_the_multipath(live):
    status = finished(pair(3.0 * (np.arange(ROWS) < 100)), live).status
    assert (status[2:100] == "multipath").all() and (status[260:] == "ok").all()


@both
def test_damaged_measures_are_ignored(live):
    log = pair(1.0)
    for column in (log.tilt_s, log.multipath_s, log.sigma_s, log.snr_db):
        column[[50, 99, 200]] = math.inf, -1e300, math.nan
    assert finished(log, live).range_std_m[20:] == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize("status", ["ok", "unchecked", "downweighted", "clipped", "outlier", "step", "implausible"])
def test_only_milder_statuses_are_replaced(status):
    kept = status in ("outlier", "step", "implausible")
    assert set(finished(pair(1.0), False, status).status) == {status if kept else "multipath"}


def mesh(rows=3000):
    """Links with different tilts, rows with none, and a start and a stretch that have no measures at all."""
    rng = np.random.default_rng(3)
    tx = rng.integers(4, size=rows)
    rx = (tx + rng.integers(1, 4, rows)) % 4
    missing = np.where((rng.random(rows) < 0.2) | (np.arange(rows) % 1500 < 100), np.nan, 0)
    log = pair(tx * rx * (1 + noise(1, rows)) + missing, beyond_m=tx + missing, snr_db=noise(2, rows), rows=rows)
    return replace(log, nodes=tuple("dcba"), tx=tx, rx=rx)


@pytest.mark.parametrize("size", [1, 7, 64, 1000])
def test_live_results_rest_on_no_later_row_and_on_no_chunk_size(size):
    log = mesh()
    parts = [log[at : at + size] for at in range(0, 2000, size)]
    parts = [replace(p, tilt_s=None, multipath_s=None) if np.isnan(p.tilt_s).all() else p for p in parts]
    done = finished(parts, True)
    np.testing.assert_array_equal(done.range_std_m, finished(log, True).range_std_m[: len(done)])


@both
def test_working_in_pieces_changes_nothing(live, monkeypatch):
    whole_m = finished(mesh(), live).range_std_m
    monkeypatch.setattr(multipath, "_PIECE_ROWS", 100)
    np.testing.assert_array_equal(finished(mesh(), live).range_std_m, whole_m)


def test_a_whole_log_may_be_in_any_order():
    log, order = mesh(), np.random.default_rng(0).permutation(3000)
    np.testing.assert_array_equal(finished(log[order], False).range_std_m, finished(log, False).range_std_m[order])


@both
def test_links_do_not_affect_each_other(live):
    log = mesh()
    rows = log.tx + log.rx == 1
    np.testing.assert_array_equal(finished(log[rows], live).range_std_m, finished(log, live).range_std_m[rows])


def test_the_note_says_what_would_help():
    assert multipath.multipath_note(0) == ""
    assert all(word in multipath.multipath_note(1200) for word in ("1,200 rows", "bandwidth", "antennas", "movement"))


@pytest.mark.filterwarnings("ignore::jtr.JtrWarning")
@pytest.mark.parametrize(("moving", "seeds", "duration_s"), [(False, 20, 0.5), (True, 6, 1.5)])
def test_deviations_hold_in_a_room(moving, seeds, duration_s):
    room = jtr.load_scenario("room").updated(room={"random_placement": True}, moving=moving, duration_s=duration_s)
    runs = [jtr.simulate(room, seed=seed) for seed in range(seeds)]
    for causal in (False, True):
        track = jtr.Track.concatenate([jtr.track(run.log, causal=causal) for run in runs])
        ranged = np.isfinite(track.range_m)
        error_m = np.abs(track.range_m - np.concatenate([run.truth.range_m for run in runs]))[ranged]
        within = error_m <= 2 * track.range_std_m[ranged]
        assert within.mean() >= 0.8
        assert (within | (track.status[ranged] == "multipath"))[error_m > 0.5].mean() >= 0.9
        assert np.median(track.range_std_m[ranged]) <= 2 * np.sqrt(np.mean(error_m**2))


def test_filters_that_droop_are_not_multipath():
    """The radios are 100 kHz apart, so each meets the other's filter off centre."""
    nodes = [{"skew_ppm": -20}, {"skew_ppm": 20, "position_m": [50, 0]}]
    log = jtr.simulate({"duration_s": 1, "nodes": nodes, "radio": {"rx_bandwidth_hz": 1.6e6}}).log
    assert np.nanmedian(np.abs(log.tilt_s)) > 1e-9
    for causal in (False, True):
        assert "multipath" not in jtr.track(log, causal=causal).status
