import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning
from jtr.estimate.least_squares.solve import solve
from jtr.estimate.tracking import Tracker
from jtr.estimate.tracking import track as track_log
from jtr.estimate.tracking.result import Track
from jtr.log.reader import read_log
from jtr.log.time import Time
from support.dense import C, make_log, shifted

SIGMA_S = 3e-10
BOTH = pytest.mark.parametrize("causal", [False, True])


def track_window(log, **settings):
    return track_log(log, model="window", **settings)


def in_order(made):
    order = np.argsort(made.time_s)
    return replace(made, log=made.log[order], time_s=made.time_s[order], range_m=made.range_m[order])


@pytest.fixture(scope="module")
def made():
    return in_order(make_log(3, 50, sigma_s=SIGMA_S, pace_mps=3))


def of_node(made, node):
    return (made.log.tx == made.log.nodes.index(node)), (made.log.rx == made.log.nodes.index(node))


def stepped(made, node, step_s, *, marked):
    sends, hears = (end & (made.time_s > 0) for end in of_node(made, node))
    log = replace(made.log, tx_time=made.log.tx_time + step_s * sends, rx_time=made.log.rx_time + step_s * hears)
    return replace(log, tx_segment=sends * 1, rx_segment=hears * 1) if marked else log


@pytest.mark.parametrize(
    ("settings", "rows", "most_m"),
    [
        ({"window_s": 1, "order": 1}, None, 0.28),
        ({"window_s": 1}, None, 0.28),
        ({"window_s": 1, "causal": True}, 2100, 0.33),
        ({"window_s": 2}, None, 0.28),
        ({"window_s": 10, "order": 3}, None, 25),  # far too long for these clocks: the error is the method's own
    ],
)
def test_real_radios(real_data, settings, rows, most_m):
    log = read_log(real_data / "uwb-drones" / "log.csv")[:rows]
    true_m = np.loadtxt(real_data / "uwb-drones" / "truth.csv", delimiter=",", skiprows=1, usecols=2)[:rows]
    track = track_window(log, **settings)
    assert np.isfinite(track.range_m).mean() > 0.97
    assert np.sqrt(np.nanmean((track.range_m - true_m) ** 2)) < most_m
    assert "step" not in track.status


@BOTH
def test_a_clock_that_bends_is_neither_a_step_nor_outliers(causal):
    made = in_order(make_log(6, 60, sigma_s=SIGMA_S, pace_mps=0, span_s=6))
    bend_s = 4e-8 * np.maximum(made.time_s, 0) ** 2
    sends, hears = of_node(made, "n3")
    log = replace(made.log, tx_time=made.log.tx_time + bend_s * sends, rx_time=made.log.rx_time + bend_s * hears)
    track = track_window(log, window_s=2, order=1, causal=causal)
    assert "step" not in track.status
    assert np.mean(track.status == "outlier") < 0.02
    assert np.sqrt(np.nanmean((track.range_m - made.range_m) ** 2)) < 2 * SIGMA_S * C


@pytest.mark.parametrize("method", ["mgls", "mpls"])
def test_a_window_as_long_as_the_log_is_solve(method):
    log = shifted(make_log(4, 30).log, {"n0": 1_766_000_000, "n1": 0, "n2": 5, "n3": -70_000})
    track, solution = track_window(log, window_s=11, order=3, method=method), solve(log, order=3, method=method)
    np.testing.assert_allclose(track.range_m, solution.row_ranges_m(), rtol=0, atol=1e-6)
    np.testing.assert_allclose(track.residual_s, solution.residuals_s, rtol=0, atol=1e-14)
    np.testing.assert_allclose(track.time - solution.row_times(), 0, atol=1e-13)


def test_clocks_are_true_within_their_deviations(made):
    clocks = track_window(made.log, window_s=3).clocks
    node, time_s = np.array([int(name[1]) for name in clocks.nodes])[clocks.node], clocks.time - Time(0)
    error_s = (clocks.offset - Time(0)) - (made.phi[node] + (made.omega[node] - 1) * time_s)
    assert 0.5 < np.sqrt(np.mean((error_s[node > 0] / clocks.offset_std_s[node > 0]) ** 2)) < 1.6
    assert np.all(np.abs(clocks.skew_ppm - 1e6 * (made.omega[node] - 1)) <= 4 * clocks.skew_std_ppm)


def test_chunks_do_not_change_the_result(made):
    log = stepped(made, "n1", 2e-5, marked=False)[30:110]

    def run(size):
        tracker = Tracker(model="window", window_s=2)
        return Track.concatenate(
            [*(tracker.push(log[k : k + size]) for k in range(0, len(log), size)), tracker.flush()]
        )

    whole, single = run(len(log)), run(1)
    assert whole.status.tolist() == single.status.tolist()
    np.testing.assert_array_equal(whole.range_m, single.range_m)
    assert whole.time.texts() == single.time.texts()


def test_a_causal_result_ignores_the_future(made):
    half, whole = (track_window(made.log[:end], window_s=2, causal=True) for end in (40, 80))
    kept = np.flatnonzero(made.time_s[:40] < made.time_s[39] - 0.01)
    np.testing.assert_array_equal(half.range_m[kept], whole.range_m[kept])
    assert half.status[0] == "starting"


@BOTH
def test_error_bars_hold_with_few_packets_in_a_window(causal):
    made = in_order(make_log(2, 200, sigma_s=SIGMA_S, pace_mps=0, span_s=200))
    track = track_window(made.log, window_s=4.5, order=1, causal=causal)
    scores = np.abs(track.range_m - made.range_m) / track.range_std_m
    assert np.mean(scores < 2) > 0.9
    assert np.nanmedian(scores) > 0.45  # 0.67 if exact, so they are not just wide


@BOTH
def test_corrupt_stamps_are_rejected_and_spoil_nothing(made, causal):
    errors_s = np.zeros(len(made.log))
    errors_s[[40, 55, 70, 72, 100, 120]] = 1e-7, -1e-3, 0.2, 1e9, -50, 3e-8
    log = replace(made.log, rx_time=made.log.rx_time + errors_s)
    track = track_window(log, window_s=3, causal=causal)
    assert ((track.status == "outlier") == (errors_s != 0)).all()
    assert np.abs(track.range_m - made.range_m)[30:][errors_s[30:] == 0].max() < 4 * SIGMA_S * C


@BOTH
@pytest.mark.parametrize(("node", "step_s", "marked"), [("n0", -4, True), ("n0", 5e-7, False), ("n2", -100, False)])
def test_a_clock_step_leaves_ranges_right_and_time_continuous(made, causal, node, step_s, marked):
    track = track_window(stepped(made, node, step_s, marked=marked), window_s=3, causal=causal)
    assert np.count_nonzero(track.status == "step") == 1
    assert np.isfinite(track.range_m).mean() > 0.85
    assert np.nanmax(np.abs(track.range_m - made.range_m) / track.range_std_m) < 5
    np.testing.assert_allclose((track.time - Time(0))[-30:], made.time_s[-30:], rtol=0, atol=5e-9)


def test_the_reference_may_come_late_and_leave_early(made):
    kept = ~np.logical_or(*of_node(made, "n0")) | (np.abs(made.time_s) < 2)
    track = track_window(made.log[kept], window_s=2)
    assert (track.status == "ok").all()
    assert np.abs(track.range_m - made.range_m[kept])[made.time_s[kept] > 3].mean() < SIGMA_S * C
    error_s = np.abs(track.time - Time(0) - made.time_s[kept])
    assert error_s.max() < 5e-3
    assert error_s[made.time_s[kept] > -2].max() < 5e-9


def test_rows_without_a_range_say_why():
    made = make_log(4, 30, links=[(0, 1)], one_way=[(0, 2)])
    track = track_window(made.log, window_s=4)
    listening = made.log.rx == made.log.nodes.index("n2")
    assert set(track.status[listening]) == {"oneway"}
    assert (np.isnan(track.range_m) == listening).all()
    assert set(track_window(made.log[:9], window_s=0.01).status) == {"sparse"}


def test_a_stream_that_is_out_of_order_says_so():
    with pytest.warns(JtrWarning, match="not in time order"):
        assert "late" in track_window(make_log(2).log, window_s=2, causal=True).status


def test_memory_does_not_grow():
    log, tracker, held = (
        in_order(make_log(2, 3000, span_s=90, pace_mps=0)).log,
        Tracker(model="window", window_s=4, order=1),
        [],
    )
    tracemalloc.start()
    for start in range(0, len(log), 500):
        tracker.push(log[start : start + 500])
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] < 1.5 * held[2]


@pytest.mark.parametrize("bad", [{"window_s": 0}, {"window_s": np.nan}, {"order": 99}, {"reference": "n9"}])
def test_bad_settings_are_refused(made, bad):
    with pytest.raises(InputError):
        track_window(made.log, **{"window_s": 1, **bad})
