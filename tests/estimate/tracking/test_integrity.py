"""Faults that could pass for something else. Each test stands for one or two of the rules in `tuning`."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.faults import campaign, faulty

import jtr
from support.logs import C, make_log, rms

pytestmark = pytest.mark.parametrize("causal", [False, True], ids=["smoothed", "causal"])


def tracked(made, causal, **options):
    """Return the track, its errors, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jtr.track(made.log, causal=causal, **options)
    return found, found.range_m - made.range_m, "\n".join(str(warning.message) for warning in caught)


def outward(made):
    return made.number(made.log.tx) == 0


def with_frequency_jump(node, at_s):
    """Three straight clocks, of which one gains 1 ppm."""
    made = make_log(3, 4, walk=0)
    sent_s, heard_s = (
        1e-6 * np.maximum(made.time_s - at_s, 0) * (made.number(end) == node) for end in (made.log.tx, made.log.rx)
    )
    made.offset_s[node] += 1e-6 * np.maximum(made.grid_s - at_s, 0)
    return replace(made, log=replace(made.log, tx_time=made.log.tx_time + sent_s, rx_time=made.log.rx_time + heard_s))


def during(made, start_s, stop_s):
    return (made.time_s >= start_s) & (made.time_s < stop_s)


def worst_ok(found, error_m):
    return np.abs(error_m[found.status == "ok"]).max()


@pytest.mark.parametrize(
    "seeds", [range(12), (29, 52, 74, 85, 109, 149, 156, 248, 439, 496, 515, 943, 960, 1705)], ids=["any", "hard"]
)
def test_a_part_of_the_fault_campaign(causal, seeds):
    failures, share = campaign(seeds, causal)
    assert not failures
    assert share > 0.97


@pytest.mark.parametrize("seed", [29, 34, 86, 87, 132, 255])
def test_a_track_that_went_a_little_astray_is_no_jump(causal, seed):
    found, error_m, _ = tracked(faulty(seed)[0], causal)
    assert np.sum((found.status == "implausible") & (np.abs(error_m) < 0.5)) < 20


def test_a_short_restart_that_contradicts_the_track_is_not_tried_again(causal):
    found, error_m, _ = tracked(faulty(29)[0], causal)
    assert not np.any(np.abs(error_m) > np.maximum(1, 4 * found.range_std_m))


def test_a_wrong_first_packet_does_not_outvote_its_replies(causal):
    made = make_log(2, 100, 1, "double", walk=1e-8, speed_mps=0.1)
    row = np.arange(len(made.log))
    wrong = (row % 30 == 0) & (row > 50)
    assert np.nanmax(np.abs(tracked(made.delayed(-4e-8 * wrong), causal)[1])) < 0.6
    found, error_m, _ = tracked(made.delayed(-1.5e-8 * wrong), causal)
    assert worst_ok(found, error_m) < 1.0, "a smaller error can pass for a manoeuvre, but is then not ok"


def test_an_early_packet_is_no_echo(causal):
    made = make_log(2, 20, 10, "single", echo=(0.2, 2.0))
    early = (np.arange(len(made.log)) // 2) % 40 == 39
    found, error_m, _ = tracked(made.delayed(-6 / C * early), causal)
    assert np.mean(found.status[early] == "outlier") > 0.5
    assert not np.any((np.abs(error_m) > np.maximum(1, 4 * found.range_std_m)) & (found.status == "ok"))


def test_a_first_packet_that_has_no_reply_is_used(causal):
    made = make_log(2, 2, pattern="even", rate_hz=40)
    found = jtr.track(made[np.arange(len(made.log)) != 1].log, causal=causal)
    assert causal or set(found.status) == {"ok"}
    assert np.isfinite(found.range_m[8:]).all()


def test_a_short_run_of_like_errors_is_rejected(causal):
    made = make_log(2, 10, 5)
    bad = outward(made) & during(made, 5, 5.6)
    found, error_m, told = tracked(made.delayed(3e-4 * bad), causal)
    assert ((found.status == "outlier") == bad)[20:].all()
    assert np.nanmax(np.abs(error_m)) < 0.5
    assert not told


@pytest.mark.parametrize("seed", range(12))
def test_the_gate_does_not_open_to_a_long_run_of_small_errors(causal, seed):
    made = make_log(2, 20, 5, seed=seed)
    found, error_m, _ = tracked(made.delayed(1e-8 * (outward(made) & during(made, 10, 12.4))), causal)
    assert worst_ok(found, error_m) < 0.5
    assert set(found.status[made.time_s > 15]) == {"ok"}


def test_two_wrong_stamps_are_no_change_of_frequency(causal):
    made = make_log(2, 6, pattern="even", rate_hz=40)
    first = np.flatnonzero(outward(made) & (made.time_s > 3))[0]
    error_s = np.zeros(len(made.log))
    error_s[[first, first + 2]] = 1e-7, -1e-7  # a line through them meets the packet between
    found, _, _ = tracked(made.delayed(error_s), causal)
    assert ((found.status == "outlier") == (error_s != 0)).all()


def test_a_blocked_path_is_not_motion(causal):
    made = make_log(2, 10, motion="fixed")
    blocked = during(made, 2, 7)
    found, error_m, told = tracked(made.delayed(10 / C * blocked), causal)
    assert worst_ok(found, error_m) < 0.3
    assert np.mean(found.status[blocked] == "multipath") > 0.9, "though it outlasts what came before"
    assert np.mean(found.status[~blocked] == "ok") > 0.75
    assert float(told.split("jumped by ")[1].split()[0]) == pytest.approx(10, abs=0.3)


def test_a_range_that_holds_after_a_jump_is_believed_in_the_end(causal):
    made = make_log(2, 90, 5, motion="fixed")
    found, _, _ = tracked(made.delayed(-20 / C * (made.time_s > 50)), causal)
    assert set(found.status[made.time_s > 85]) == set(found.status[during(made, 5, 45)]) == {"ok"}


def test_a_restart_that_loses_the_antenna_delay_is_named(causal):
    made = make_log(2, 25, 10, "single", motion="fixed").without(1, 15, 16).stepped(1, 15.5, -515.5)
    found, error_m, told = tracked(made.delayed(77 / C * (made.time_s > 15)), causal)
    assert worst_ok(found, error_m) < 0.3
    assert set(found.status[made.time_s > 17]) == {"implausible"}
    assert told.count("jumped") == 1
    assert "where n1 restarted" in told


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("speed_mps", [2, 4, 15])
def test_a_corner_is_motion(causal, seed, speed_mps):
    made = make_log(2, 10, motion="fixed", seed=seed)
    moved_m = speed_mps * np.maximum(made.time_s - 5, 0)
    found, error_m, told = tracked(made.delayed(moved_m / C), causal)
    assert not told
    assert worst_ok(found, error_m - moved_m) < 0.6
    assert rms((error_m - moved_m)[made.time_s > 6]) < 0.07


def test_a_sudden_start_between_sparse_exchanges_loses_no_row(causal):
    made = make_log(2, 200, 1, "double", motion="fixed")
    moved_m = 1.0 * np.maximum(made.time_s - 150, 0)
    found, error_m, _ = tracked(made.delayed(moved_m / C), causal)
    assert "outlier" not in found.status
    assert np.abs(error_m - moved_m)[10:].max() < 0.5


def test_a_wrong_stamp_after_a_silence_is_not_ok(causal):
    for seed in range(4):
        made = make_log(2, 12, seed=seed).without(1, 5, 9)
        found, error_m, told = tracked(made.delayed(1e-8 * (made.time_s == made.time_s[made.time_s > 9][0])), causal)
        assert worst_ok(found, error_m) < 0.5
        assert set(found.status[made.time_s > 10]) == {"ok"}
        assert not told


def test_a_fast_start_is_not_held_to_a_walking_pace(causal):
    made = make_log(2, 2, motion="quadratic", speed_mps=25)
    assert np.nanmax(np.abs(tracked(made, causal)[1])) < 0.4


def test_an_orbital_speed_is_followed(causal):
    made = make_log(2, 60, 2, "double", motion="fixed")
    moved_m = np.hypot(6e5, 7e3 * (made.time_s - 30))
    found, error_m, told = tracked(made.delayed(moved_m / C), causal)
    assert np.mean(found.status == "ok") > 0.85
    assert worst_ok(found, error_m - moved_m) < 20  # the range changes by 15 m during a flight
    assert not told


@pytest.mark.parametrize("how", ["rows", "block"])
def test_repeats_count_once(causal, how):
    made = make_log(2, 30, 5)
    rows = np.repeat(np.arange(300), 2) if how == "rows" else np.r_[:200, 100:300]
    once, (twice, _, told) = jtr.track(made.log, causal=causal), tracked(made[rows], causal)
    first = np.unique(rows, return_index=True)[1]
    assert f"{len(rows) - 300} rows repeat" in told
    assert "order" not in told
    assert np.nanmax(np.abs(twice.range_std_m[first] / once.range_std_m - 1)[60:]) <= 0.3 * causal
    assert np.nanmax(np.abs(twice.range_m - made.range_m[rows])) < 0.3
    assert np.isfinite(twice.range_m).mean() > (0.7 if causal and how == "block" else 0.97)


def test_a_second_run_with_the_same_readings_is_tracked(causal):
    one, other = make_log(2, 5), make_log(2, 5)
    log = jtr.ExchangeLog.concatenate([one.log, other.delayed(np.random.default_rng(0).normal(0, 1e-12, 200)).log])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jtr.JtrWarning)
        found = jtr.track(log, causal=causal)
    assert rms(found.range_m[-150:] - other.range_m[-150:]) < 0.06
    assert np.isfinite(found.range_m[-150:]).all()


@pytest.mark.parametrize(
    ("delay_s", "speed_mps", "words"),
    [(-250 / C, C, "below zero.*jtr calibrate"), (0.05, C, "no such link"), (0.05, 1e10, "no such link")],
    ids=["negative", "a stale stamp", "beyond the Moon"],
)
@pytest.mark.parametrize("model", ["wander", "window"])
def test_impossible_ranges_are_flagged_with_one_message(causal, model, delay_s, speed_mps, words):
    with pytest.warns(jtr.JtrWarning, match=words) as caught:
        log = make_log(2, 2, motion="fixed").delayed(delay_s).log
        found = jtr.track(log, causal=causal, model=model, speed_mps=speed_mps)
    assert len(caught) == 1
    assert "ok" not in found.status
    assert np.mean(found.status == "implausible") > 0.6


def test_an_impossible_speed_is_flagged(causal):
    made = make_log(2, 20, 2, "double", motion="fixed", sigma_s=1e-5, wave_mps=343, size_m=1)
    with pytest.warns(jtr.JtrWarning, match="which no node could do"):
        found = jtr.track(made.delayed(0.6 * made.time_s * outward(made) * 2).log, causal=causal, speed_mps=343)
    assert "ok" not in found.status


def test_a_stated_noise_that_is_far_too_small_is_named(causal):
    found, _, told = tracked(make_log(2, 5), causal, sigma_s=3e-11)
    assert "times as noisy as stated" in told
    assert "ok" not in found.status[40:]
    assert not tracked(make_log(2, 5), causal, sigma_s=2e-10)[2]


def test_the_reference_stays_network_time_through_its_change_of_frequency(causal):
    made = with_frequency_jump(0, 2.03)
    clocks = jtr.track(made.log, causal=causal).clocks
    error_s, others = made.clock_errors(clocks)
    assert not np.any(clocks.offset[~others] - jtr.Time(0))
    assert not clocks.segment.any()
    assert np.sum(np.abs(error_s) > 1e-9) <= 2 * causal, "live, only an entry before any packet could show it"


def test_a_clock_has_no_entry_while_its_rows_are_rejected(causal):
    made = with_frequency_jump(1, 2.07)
    error_s, _ = made.clock_errors(jtr.track(made.log, causal=causal, clock_interval_s=0.01).clocks)
    assert np.abs(error_s).max() < (5e-8 if causal else 2e-9)
