"""Tracking with carrier phase, on logs that are made from the columns' definitions alone."""

from dataclasses import fields
from itertools import pairwise

import numpy as np
import pytest

import jtr
from support.carrier import CARRIER_HZ, WAVELENGTH_M, carrier_log

both = pytest.mark.parametrize("causal", [False, True], ids=["smoothed", "live"])
pytestmark = pytest.mark.filterwarnings("ignore::jtr.JtrWarning")


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def error_m(made, **options):
    return jtr.track(made.log, **options).range_m - made.range_m


def change_errors(found, range_m):
    """Return the error of the change of range at each row in an arc, and its deviation."""
    link = np.minimum(found.tx, found.rx) * 100 + np.maximum(found.tx, found.rx)
    rows = np.flatnonzero(found.arc >= 0)
    _, first, place = np.unique((link * 10**6 + found.arc)[rows], return_index=True, return_inverse=True)
    return found.range_change_m[rows] - (range_m[rows] - range_m[rows[first][place]]), found.range_change_std_m[rows]


def turned(made, rows, by_rad):
    return made.changed(phase_rad=made.log.phase_rad + rows * by_rad)


def arcs_begin_s(found, made):
    return made.time_s[[np.argmax(found.arc == arc) for arc in range(1, found.arc.max() + 1)]]


@both
def test_a_walk_is_followed_to_millimetres_with_bars_that_hold(causal):
    errors, within, changes, slips = [], [], [], 0
    for seed in range(100):  # a range's error hardly changes within a run
        made = carrier_log(seed, 7.0)
        found, settled = jtr.track(made.log, causal=causal), made.time_s > 4
        errors.append((found.range_m - made.range_m)[settled][:100])
        within.append(np.abs(errors[-1]) < 2 * found.range_std_m[settled][:100])
        changes.append(np.divide(*change_errors(found, made.range_m)))
        slips += len(set(found.arc[settled]) | {-1}) - 2
    assert rms(errors) < 0.025 and 0 <= slips <= 2
    assert causal or rms([each[40:] - each[:-40] for each in errors]) < 1e-3
    assert 0.9 < np.mean(within) < 0.995 and 0.9 < np.mean(np.abs(np.concatenate(changes)) < 2) < 0.995


@both
def test_the_verdicts_on_rows_are_those_of_the_times_alone(causal):
    made, rng = carrier_log(1, nodes=3), np.random.default_rng(1)
    made = made.changed(rx_time=made.log.rx_time + 1e-6 * (rng.random(len(made.log)) < 0.02))
    found, alone = jtr.track(made.log, causal=causal), jtr.track(made.log, causal=causal, phase=False)
    assert (found.status == alone.status).all() and (found.status == "outlier").any()
    assert (
        (alone.arc == -1).all()
        and np.isnan(alone.range_change_m).all()
        and np.isnan(alone.clocks.carrier_phase_rad).all()
    )
    assert rms(found.range_m - made.range_m) < 0.5 * rms(alone.range_m - made.range_m)
    bare = jtr.track(made.changed(carrier_hz=None).log, causal=causal)
    np.testing.assert_array_equal(bare.range_m, alone.range_m)


@both
@pytest.mark.parametrize("rounding", [-15e-9, 0.0, 15e-9])
def test_carriers_may_run_30_ppb_from_their_sample_clocks(rounding, causal):
    made = carrier_log(2, rounding=rounding)
    found = jtr.track(made.log, causal=causal)
    table, late = found.clocks, np.asarray(found.clocks.time) > np.asarray(found.clocks.time).min() + 4
    own = table[late & (table.node == table.nodes.index("n1"))]
    true_s = np.interp(np.asarray(own.time), made.grid_s + made.readings_s[0], made.grid_s)
    offset_s = np.interp(true_s, made.grid_s, made.readings_s[1] - made.readings_s[0])
    assert found.arc.max() <= 1 and rms(np.asarray(own.offset) - offset_s) < 2e-10
    assert rms((np.asarray(own.offset) - offset_s) / own.offset_std_s) < 2


@both
@pytest.mark.parametrize("reference", ["n0", "n2", "mean"])
def test_each_carrier_is_given_against_the_references(reference, causal):
    made = carrier_log(3, 8.0, nodes=3)
    made = made[made.log.tx + made.log.rx != 2]  # n0 and n2 hear each other only through n1
    table = jtr.track(made.log, causal=causal, reference=reference).clocks
    table = table[np.asarray(table.time) > np.asarray(table.time).min() + 3]
    root = 2 if reference == "n2" else 0
    for node in range(3):
        own = table[table.node == table.nodes.index(f"n{node}")]
        clock_s = made.readings_s[node]
        true_s = np.interp(np.asarray(own.time) + np.asarray(own.offset), made.grid_s + clock_s, made.grid_s)
        true_rad = np.interp(true_s, made.grid_s, made.carriers_rad[node] - made.carriers_rad[root])
        assert len(set(own.carrier_arc)) == 1 and own.carrier_arc[0] >= 0
        assert np.std(own.carrier_phase_rad - true_rad) <= min(
            1.5 * rms(own.carrier_phase_std_rad), 0.6 if causal else 0.15
        )
        turning_hz = np.gradient(true_rad, np.asarray(own.time)) / (2 * np.pi)
        assert rms(own.carrier_offset_hz - turning_hz) < 4


@both
def test_a_retune_begins_a_new_arc_of_the_link_and_of_the_carrier(causal):
    made = carrier_log(4)
    found = jtr.track(turned(made, made.time_s > 10, np.where(made.log.tx, 2.5, -2.5)).log, causal=causal)
    assert arcs_begin_s(found, made)[-1] == pytest.approx(10, abs=0.3)
    errors_m, stds_m = change_errors(found, made.range_m)
    assert (np.abs(errors_m) < 5 * stds_m).all()
    arcs = found.clocks.carrier_arc[found.clocks.node == found.clocks.nodes.index("n1")]
    assert arcs[-1] == arcs[len(arcs) // 3] + 1


@both
def test_a_small_slip_shows_where_the_clocks_are_steady(causal):
    made = carrier_log(5, white=1e-12, walk=1e-11)
    found = jtr.track(turned(made, (made.time_s > 10) & (made.log.tx == 0), 1.3).log, causal=causal)
    assert arcs_begin_s(found, made)[-1] == pytest.approx(10, abs=0.3)


@both
@pytest.mark.parametrize("lasting", [False, True])
def test_half_cycle_slips_are_found(lasting, causal):
    made, rng = carrier_log(6, 60.0), np.random.default_rng(6)
    slips = rng.random(len(made.log)) < 0.01
    if lasting:
        slips = np.where(made.log.tx == 0, np.cumsum(slips & (made.log.tx == 0)), np.cumsum(slips & (made.log.tx == 1)))
    found = jtr.track(turned(made, slips, np.pi).log, causal=causal)
    assert np.abs(change_errors(found, made.range_m)[0]).max() < WAVELENGTH_M / 8 and np.mean(found.arc >= 0) > 0.85
    assert rms(found.range_m - made.range_m) < 0.5 * rms(error_m(made, causal=causal, phase=False))


@both
def test_cycles_are_not_counted_across_a_gap_that_is_too_long(causal):
    made = carrier_log(7, 60.0)
    made = made[made.time_s % 3 < 2.7]
    found = jtr.track(made.log, causal=causal)
    assert found.arc.max() >= 19 and np.abs(change_errors(found, made.range_m)[0]).max() < WAVELENGTH_M / 8


@both
def test_a_lost_packet_does_not_end_an_arc(causal):
    made = carrier_log(8, walk=3e-10)
    found = jtr.track(made[np.arange(len(made.log)) % 101 != 100].log, causal=causal)
    assert len(set(found.arc[200:])) == 1 and found.arc[-1] >= 0


@both
def test_a_clock_step_ends_the_arc_and_keeps_the_range(causal):
    made = carrier_log(9, 30.0)
    step_s, after = 1e-3 * (made.time_s > 20), (made.time_s > 20.3) & (made.time_s < 21)
    made = made.changed(
        tx_time=made.log.tx_time + step_s * (made.log.tx == 1), rx_time=made.log.rx_time + step_s * (made.log.rx == 1)
    )
    found = jtr.track(made.log, causal=causal)
    assert arcs_begin_s(found, made)[-1] == pytest.approx(20.4, abs=0.4) and found.range_std_m[after].max() < 0.02
    assert rms((found.range_m - made.range_m)[after]) < 0.03


@both
def test_a_change_of_carrier_begins_a_new_arc(causal):
    before, after = carrier_log(10), carrier_log(10, carrier_hz=CARRIER_HZ + 5e6)
    late = before.time_s > 10
    names = ("phase_rad", "cfo_hz", "carrier_hz")
    made = before.changed(
        **{name: np.where(late, getattr(after.log, name), getattr(before.log, name)) for name in names}
    )
    found = jtr.track(made.log, causal=causal)
    assert arcs_begin_s(found, made)[-1] == pytest.approx(10.3, abs=0.4)
    assert np.abs(change_errors(found, made.range_m)[0]).max() < 0.012


@both
def test_a_still_node_that_starts_to_move_keeps_its_arc(causal):
    made = carrier_log(11, 30.0, lambda t: 10 + 0.2 * np.sin(2 * np.clip(t - 20, 0, 99)) ** 2, white=1e-12, walk=1e-11)
    found = jtr.track(made.log, causal=causal)
    assert len(set(found.arc[200:])) == 1 and np.abs(change_errors(found, made.range_m)[0]).max() < 5e-3


def test_frequency_alone_is_used_where_phase_does_not_hold():
    made = carrier_log(12, 40.0)
    made = turned(made, 1, np.random.default_rng(12).uniform(-np.pi, np.pi, len(made.log)))
    found = jtr.track(made.log, causal=True)
    assert (found.arc == -1).all()
    assert rms(found.range_m - made.range_m) < 0.8 * rms(error_m(made, causal=True, phase=False))


@both
def test_phase_alone_is_used_where_no_frequency_is_logged(causal):
    made = carrier_log(13, 40.0, sigma_s=5e-10, jitter_s=0.0).changed(cfo_hz=None)
    found = jtr.track(made.log, causal=causal)
    assert np.mean(found.arc >= 0) > 0.9 and rms((found.range_m - made.range_m)[made.time_s > 5]) < 0.02


def test_frequencies_may_be_biased_by_far_more_than_their_noise():
    made = carrier_log(18, cfo_hz=0.1, skew=1e-6, white=1e-12).changed(tx_phase_rad=None)
    biased = made.changed(cfo_hz=made.log.cfo_hz - 1.5)
    assert rms(error_m(biased, causal=True)[200:]) < 0.5 * rms(error_m(made, causal=True, phase=False)[200:])


@both
def test_wild_frequencies_are_left_out(causal):
    made, rng = carrier_log(14), np.random.default_rng(14)
    found = jtr.track(
        made.changed(cfo_hz=made.log.cfo_hz + 200 * (rng.random(len(made.log)) < 0.02)).log, causal=causal
    )
    assert len(set(found.arc[200:])) == 1 and found.arc[-1] >= 0


FALSE = {
    "noise": lambda log, rng: {"phase_rad": rng.uniform(-3.15, 3.15, len(log)), "cfo_hz": rng.normal(0, 1e3, len(log))},
    "other sign": lambda log, _: {"phase_rad": -log.phase_rad, "tx_phase_rad": -log.tx_phase_rad},
    "mirrored": lambda log, _: {"phase_rad": -log.phase_rad, "tx_phase_rad": -log.tx_phase_rad, "cfo_hz": -log.cfo_hz},
    "zeros": lambda log, _: {"phase_rad": 0 * log.phase_rad, "tx_phase_rad": 0 * log.phase_rad},
    "absurd": lambda log, rng: {
        name: rng.choice([0, -1, 1e308, np.inf, np.nan, 1e-300, 2.4e9], len(log))
        for name in ("phase_rad", "cfo_hz", "carrier_hz")
    },
}
CLOCKS = {"usual": {}, "regular": {"jitter_s": 0.0}, "alike": {"skew": 0.0, "rounding": 0.0}}


@both
@pytest.mark.parametrize("clocks", CLOCKS)
@pytest.mark.parametrize("kind", FALSE)
def test_false_phases_make_nothing_worse(kind, clocks, causal):
    """A false phase is plain noise unless the schedule is regular or the clocks run alike."""
    made = carrier_log(15, 60.0, **CLOCKS[clocks])
    made = made.changed(**FALSE[kind](made.log, np.random.default_rng(15)))
    found = jtr.track(made.log, causal=causal)
    assert rms(found.range_m - made.range_m) < 1.05 * rms(error_m(made, causal=causal, phase=False))
    assert np.mean(found.arc >= 0) < (1e-9 if clocks == "usual" else 0.06)


def test_chunks_and_later_rows_change_nothing():
    made, rng = carrier_log(16, 25.0, nodes=3), np.random.default_rng(16)
    made = turned(made, rng.random(len(made.log)) < 0.01, np.pi)
    log = made.changed(carrier_hz=np.where(made.time_s > 2, CARRIER_HZ, np.nan)).log
    whole, tracker = jtr.track(log, causal=True), jtr.Tracker()
    cuts = [0, *np.sort(rng.integers(len(log), size=150)), len(log)]
    chunks = [jtr.ExchangeLog.from_rows(log[a:b].rows()) for a, b in pairwise(cuts) if b > a]
    parts = jtr.Track.concatenate([*map(tracker.push, chunks), tracker.flush()])
    start = jtr.track(log[:2000], causal=True)
    for name in (field.name for field in fields(whole) if field.name.startswith(("range", "arc"))):
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
        np.testing.assert_array_equal(getattr(start, name)[:1990], getattr(whole, name)[:1990])
    np.testing.assert_array_equal(parts.clocks.carrier_phase_rad, whole.clocks.carrier_phase_rad)
    assert np.mean(whole.arc >= 0) > 0.75
    assert all(np.isfinite(link.range_change_m) == (link.arc >= 0) for link in tracker.links())


def test_the_order_of_a_whole_log_does_not_matter():
    made, order = carrier_log(17, 10.0), np.random.default_rng(17).permutation(400)
    np.testing.assert_allclose(
        jtr.track(made.log[order]).range_change_m, jtr.track(made.log).range_change_m[order], atol=1e-7
    )


@both
def test_in_a_room_the_range_stays_the_stamps_and_the_change_has_wider_bars(causal):
    room = jtr.load_scenario("room").updated(stamps_only=True, duration_s=8, room={"random_placement": True})
    swaying = [
        {"position_m": [2, 2, 1]},
        {"position_m": [6, 4, 1.2], "sway": [{"amplitude_m": [0.01, 0.005, 0], "frequency_hz": 0.3}]},
    ]
    for scenario, least in ((room, 0.2), (room.updated(nodes=swaying), 0.7)):
        scores, used = [], []
        for seed in range(6):
            run = jtr.simulate(scenario, seed=seed)
            found, alone = (jtr.track(run.log, causal=causal, phase=phase) for phase in (True, False))
            assert rms(found.range_m - run.truth.range_m) < 1.05 * rms(alone.range_m - run.truth.range_m)
            scores.append(np.divide(*change_errors(found, run.truth.range_m)))
            used.append(found.arc >= 0)
        assert np.mean(np.abs(np.concatenate(scores)) < 2) > 0.9 and np.concatenate(used).mean() > least


def test_phase_must_be_true_or_false():
    with pytest.raises(jtr.InputError, match="True or False"):
        jtr.Tracker(phase="no")


def test_a_range_that_leaves_the_stamps_has_wide_bars_before_it_is_refuted():
    """A moving echo takes over, so that phase and frequency agree with each other."""
    made = carrier_log(0, sigma_s=3e-9)
    since_s, rate_hz = np.maximum(made.time_s - 15, 0), 12.0
    made = turned(made.changed(cfo_hz=made.log.cfo_hz + rate_hz * since_s), since_s**2, np.pi * rate_hz)
    found, alone = (jtr.track(made.log, causal=True, phase=phase) for phase in (True, False))
    apart_m = np.abs(found.range_m - alone.range_m)
    far = apart_m > 3.01 * alone.range_std_m
    assert far.any() and (apart_m[far] < 2.01 * found.range_std_m[far]).all()
