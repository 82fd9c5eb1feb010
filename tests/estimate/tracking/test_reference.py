"""Whose clock is network time."""

import numpy as np
import pytest

import jtr
from support.logs import make_log

every_form = pytest.mark.parametrize(
    "form", [{}, {"causal": True}, {"model": "window"}, {"model": "window", "causal": True}], ids=str
)


@every_form
def test_the_mean_clock_is_that_of_solve(form):
    log = make_log(3, 3, 10, walk=0, motion="fixed").log
    found, published = jtr.track(log, reference="mean", **form), jtr.solve(log, reference="mean", order=1)
    last = found.clocks.reports()[-3:]
    assert np.ptp((found.time - published.row_times())[-100:]) < 1e-8, "they differ only in their origin"
    assert abs(sum(clock.offset.whole for clock in last) + sum(clock.offset.fraction for clock in last)) < 1e-8
    for clock in last:
        assert clock.skew_ppm == pytest.approx(published.clocks[clock.node].skew_ppm, abs=3e-3)
        assert 1e-11 < clock.offset_std_s < 1e-9


@pytest.mark.parametrize("causal", [False, True])
def test_the_mean_clock_runs_on_when_a_node_steps_or_joins(causal):
    made = make_log(4, 6, walk=0).without(3, 0, 3).stepped(1, 4.0, 1e-3)
    found = jtr.track(made.log, reference="mean", causal=causal)
    rows = np.flatnonzero(found.status == "ok")[20:]
    passed_s, early = found.time[rows] - found.time.at(rows[0]), made.time_s[rows] < 3
    line = np.polyfit(made.time_s[rows][early], passed_s[early], 1)
    assert np.abs(passed_s - np.polyval(line, made.time_s[rows]))[-100:].max() < 3e-8


@every_form
def test_a_known_rate_of_the_reference_gives_true_metres(form):
    made = make_log(2, 3, 10, motion="fixed", size_m=1e5, walk=0)
    rows = [made.number(ends) == 0 for ends in (made.log.tx, made.log.rx)]
    arrival_s = made.time_s + made.range_m / 299_792_458
    log = jtr.ExchangeLog(
        made.log.nodes,
        made.log.tx,
        made.log.rx,
        made.log.tx_time + 20e-6 * made.time_s * rows[0],
        made.log.rx_time + 20e-6 * arrival_s * rows[1],
    )
    plain, known = (jtr.track(log, reference_skew_ppm=skew_ppm, **form) for skew_ppm in (0, 20))
    assert np.mean((plain.range_m - made.range_m)[-30:]) == pytest.approx(20e-6 * made.range_m[0], abs=0.1)
    assert np.mean((known.range_m - made.range_m)[-30:]) == pytest.approx(0, abs=0.1)
    assert known.clocks.reports()[-2].skew_ppm == pytest.approx(20)


def test_a_stream_names_its_nodes_if_the_reference_never_comes():
    tracker = jtr.Tracker(reference="typo")
    assert np.isfinite(tracker.push(make_log(2, 2).log).range_m[-1])
    with pytest.warns(jtr.JtrWarning, match="'typo' has not been heard.*n0.*n1"):
        tracker.flush()
    with pytest.warns(jtr.JtrWarning, match="'typo' has not been heard"):
        jtr.Tracker(reference="typo").push(make_log(2, 15).log)  # a live run is told before its end


def test_a_stream_waits_a_little_for_the_first_name():
    made = make_log(3, 3)
    slow = ((made.number(made.log.tx) == 0) & (made.time_s < 0.5)) & (made.time_s > 0.05)
    first = jtr.track(made[~slow].log, causal=True).clocks.reports()[0]
    assert (first.node, first.offset_std_s) == ("n0", 0)
