"""With no options, on clean logs of many kinds."""

import numpy as np
import pytest

import jtr
from support.logs import make_log, rms

either_form = pytest.mark.parametrize("causal", [False, True], ids=["smoothed", "causal"])


@either_form
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"nodes": 3, "pattern": "even", "white": 3e-10},
        {"nodes": 3, "duration_s": 600, "rate_hz": 0.1, "pattern": "double", "speed_mps": 1},
    ],
    ids=["broadcast", "even", "sparse"],
)
def test_error_bars_hold(kind, causal):
    ranges, clocks = [], []
    for seed in range(4):
        made = make_log(**kind, seed=seed)
        found = jtr.track(made.log, causal=causal)
        known = np.isfinite(found.range_m)
        assert known.mean() > 0.95
        ranges.append(np.abs(found.range_m - made.range_m)[known] < 2 * found.range_std_m[known])
        error_s, others = made.clock_errors(found.clocks)
        clocks.append(np.abs(error_s[others]) < 2 * found.clocks.offset_std_s[others])
    assert 0.90 < np.concatenate(ranges).mean() < 0.99
    assert 0.90 < np.concatenate(clocks).mean() < 0.99


@pytest.mark.parametrize(("motion", "order"), [("fixed", 1), ("quadratic", 3)])
def test_straight_clocks_meet_the_bound_of_mgls(motion, order):
    errors, bounds = [], []
    for seed in range(16):
        made = make_log(duration_s=4, rate_hz=10, motion=motion, walk=0, seed=seed)
        found = jtr.track(made.log)
        published = jtr.solve(made.log, order=order, sigma_s=3e-10)
        errors.append(found.range_m - made.range_m)
        bounds.append(published.row_ranges_m() - made.range_m)
    assert rms(np.concatenate(errors)) < 1.1 * rms(np.concatenate(bounds))


@either_form
def test_one_exchange_in_ten_seconds_is_no_worse_than_double_sided_ranging(causal):
    made = make_log(3, 1000, 0.1, "double", speed_mps=1)
    found = jtr.track(made.log, causal=causal)
    assert np.isfinite(found.range_m).mean() > 0.98
    assert rms(found.range_m - made.range_m) <= rms(jtr.two_way_ranges(made.log) - made.range_m)


@pytest.mark.parametrize(
    ("kind", "smoothed_m", "causal_m"),
    [
        ({"motion": "takeoff"}, 0.025, 0.05),
        ({"nodes": 2, "duration_s": 3, "rate_hz": 1000, "pattern": "even"}, 0.0065, 0.02),
        ({"nodes": 3, "sigma_s": 1e-7, "loss": 0.3}, 6.0, 12.0),
        ({"nodes": 3, "walk": 1e-7, "white": 1e-8, "seed": 1}, 0.06, 0.2),
        ({"nodes": 3, "rate_hz": 10, "pattern": "double", "speed_mps": 30, "size_m": 500, "walk": 1e-8}, 0.04, 0.12),
        ({"nodes": 3, "rate_hz": 10, "pattern": "double", "duration_s": 20, "echo": (0.15, 1.0)}, 0.03, 0.1),
        (
            {
                "nodes": 3,
                "duration_s": 60,
                "rate_hz": 2,
                "sigma_s": 2e-5,
                "wave_mps": 343,
                "speed_mps": 0.3,
                "size_m": 10,
            },
            0.005,
            0.01,
        ),
    ],
    ids=["takeoff", "dense", "noisy", "poor clocks", "cars", "echoes", "sound"],
)
def test_defaults_suit_other_radios(kind, smoothed_m, causal_m):
    made = make_log(**kind)
    for causal, limit_m in ((False, smoothed_m), (True, causal_m)):
        found = jtr.track(made.log, causal=causal, speed_mps=kind.get("wave_mps", 299_792_458.0))
        assert np.isfinite(found.range_m).mean() > 0.94
        assert rms(found.range_m - made.range_m) < limit_m


def check(made, causal, limit_m, share=0.9):
    found = jtr.track(made.log, causal=causal)
    error_m = found.range_m - made.range_m
    assert np.isfinite(error_m).mean() > share
    assert rms(error_m) < limit_m
    assert np.mean(np.abs(error_m) > 2 * found.range_std_m) < 0.15
    return found


@either_form
@pytest.mark.parametrize("pattern", ["even", "double"])
def test_rounding_on_a_regular_schedule_is_noise_and_no_step(pattern, causal):
    made = make_log(3, 10, 20, pattern, sigma_s=1e-10).rounded(125e6)
    found = jtr.track(made.log, causal=causal)
    assert np.isfinite(found.range_m).mean() > 0.9
    assert rms(found.range_m - made.range_m) < 0.8 * rms(jtr.two_way_ranges(made.log) - made.range_m)
    assert np.isin(found.status[100:], ["step", "outlier"]).mean() < 0.01


def test_exact_stamps_with_losses_and_a_step_are_not_taken_for_rounded():
    made = make_log(2, 10, pattern="even", motion="fixed", sigma_s=0, walk=0, loss=0.1).stepped(1, 5, 5e-7)
    assert rms(jtr.track(made.log).range_m - made.range_m) < 1e-3


@either_form
def test_rows_logged_twice(causal):
    made = make_log(3, 5)
    check(made[np.sort(np.r_[: len(made.log), : len(made.log) : 7])], causal, 0.05)


@either_form
def test_one_direction_heard_far_less_often(causal):
    made = make_log(2, 60)
    check(made[(made.number(made.log.tx) == 0) | (made.time_s % 1 < 0.05)], causal, 0.3)


@either_form
def test_bursts_of_exchanges_between_long_silences(causal):
    made = make_log(2, 200, 50, "double", speed_mps=1)
    check(made[made.time_s % 10 < 0.2], causal, 0.05, 0.97)


def test_sparse_exchanges_with_slow_replies():
    check(make_log(2, 3600, 1 / 60, "slow", motion="fixed"), False, 0.1, 0.99)


def test_motion_too_quick_for_sparse_single_sided_exchanges_is_not_averaged_away():
    check(make_log(2, 1000, 0.1, "single", speed_mps=1.5, size_m=70), False, 1.0, 0.99)


def test_nodes_that_start_still_may_end_fast():
    made = make_log(2, 60, motion="fixed")
    moved_m = 5 * np.logaddexp(0, 2 * (made.time_s - 40))
    assert np.abs(jtr.track(made.delayed(moved_m / 299_792_458).log).range_m - made.range_m - moved_m).max() < 0.2


def test_one_brief_move_in_a_long_still_log():
    made = make_log(2, 1000, 10, motion="fixed")
    moved_m = np.sin(np.pi * np.clip((made.time_s - 3) / 8, 0, 1)) ** 4
    found = jtr.track(made.delayed(moved_m / 299_792_458).log)
    assert np.abs(found.range_m - made.range_m - moved_m).max() < 0.25


@either_form
def test_exact_stamps_give_exact_ranges(causal):
    made = make_log(3, 3, motion="fixed", sigma_s=0, walk=0)
    assert rms(jtr.track(made.log, causal=causal).range_m - made.range_m) < 1e-3


def test_network_clocks_beat_pairwise_ones():
    made = make_log(8, 4, walk=0)
    errors = [made.clock_errors(jtr.track(made.log, method=method, causal=True).clocks) for method in ("mgls", "mpls")]
    network_s, pairwise_s = (rms(error_s[others]) for error_s, others in errors)
    assert network_s < 0.7 * pairwise_s


@either_form
def test_stated_noise_replaces_what_is_learned(causal):
    made = make_log(2, 5)
    stated = {"wander": 1e-9, "acceleration_mps2": 0.5, "causal": causal}
    tight, loose = (jtr.track(made.log, sigma_s=sigma_s, **stated) for sigma_s in (3e-10, 3e-9))
    assert 4 < np.nanmedian(loose.range_std_m / tight.range_std_m) < 11


def test_live_ranges_average_down_if_nothing_is_said_to_move():
    made = make_log(2, 10, motion="fixed")
    error_m = jtr.track(made.log, order=1, causal=True).range_m - made.range_m
    assert rms(error_m[-100:]) < 0.012


@either_form
def test_time_is_the_reference_clock_at_departure(causal):
    made = make_log(3, 3)
    found = jtr.track(made.log, reference="n1", causal=causal)
    own = np.flatnonzero(made.number(made.log.tx) == 1)[30:]
    assert np.abs(found.time[own] - made.log.tx_time[own]).max() < 1e-12
    assert np.abs(np.diff(found.time[90:] - found.time.at(90)) - np.diff(made.time_s[90:])).max() < 2e-6


@either_form
def test_precision_after_a_day_is_that_of_the_start(causal):
    made = make_log(2, 86_400, 0.1, "double", motion="fixed", walk=1e-11)
    error_m = jtr.track(made.log, causal=causal).range_m - made.range_m
    assert rms(error_m[-3000:]) < 1.1 * rms(error_m[:3000]) + 0.002 < 0.06


@pytest.mark.parametrize(("causal", "limit_m", "share"), [(False, 0.18, 0.97), (True, 0.27, 0.9)])
@pytest.mark.parametrize("name", ["log.csv", "ticks.csv"])
def test_real_uwb_radios(real_data, name, causal, limit_m, share):
    folder = real_data / "uwb-drones"
    log = jtr.read_log(folder / name, **({"tick_rate_hz": 63_897_600_000, "wrap_bits": 32} if "ticks" in name else {}))
    error_m = (
        jtr.track(log, causal=causal).range_m
        - np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)["range_m"]
    )
    assert np.isfinite(error_m).mean() >= share
    assert rms(error_m) <= limit_m


def test_the_first_rows_of_a_finely_timed_link_do_not_claim_digits_that_were_lost():
    scenario = jtr.load_scenario("acoustic").updated(stamps_only=True, duration_s=120)
    for seed in range(4):
        run = jtr.simulate(scenario, seed=seed)
        found = jtr.track(run.log, speed_mps=scenario.speed_mps)
        assert not (np.abs(found.range_m - run.truth.range_m) > 5 * found.range_std_m)[:2].any()
