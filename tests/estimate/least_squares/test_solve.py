from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtr.errors import InputError, JtrWarning, UndeterminedError
from jtr.estimate.least_squares.solve import solve
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Time
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import simulate
from support.dense import C, Dense, make_log, shifted

UNIX = 1_766_000_000
RING = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)]


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 5), st.integers(0, 5), st.sampled_from([None, 0, -7.5, 3.25]))
def test_mgls_is_the_dense_solve(seed, order, reference, at):
    log = make_log(5, (10, 30), seed=seed, links=RING, one_way=[(4, 2)]).log
    dense = Dense(log, order)
    dense.solve(dense.mean() if reference == 5 else dense.hold(reference), [1, 0])
    solution = solve(log, order=order, reference="mean" if reference == 5 else f"n{reference}", at=at)
    dense.check(solution)
    np.testing.assert_allclose(solution.residuals_s, -dense.residuals, atol=1e-13)


@pytest.mark.parametrize("reference", ["n0", "mean"])
def test_sound_with_fast_nodes_is_the_dense_solve_too(reference):
    log = make_log(4, 30, sigma_s=1e-5, size_m=100, speed_mps=343).log
    dense = Dense(log, 4, 343)
    dense.solve(dense.mean() if reference == "mean" else dense.hold(0), [1, 0])
    solution = solve(log, order=4, reference=reference, speed_mps=343, sigma_s=1e-5)
    dense.check(solution, 1e-5)
    assert "of the wave speed" in solution.misfit()[0]


def test_sound_ranges_are_true_to_second_order_in_the_nodes_speed():
    nodes = [{"position_m": [0, 0], "skew_ppm": 0}, {"position_m": [60, 20], "velocity_mps": [10, 0]}]
    run = simulate(load_scenario("paper").updated(nodes=nodes, speed_mps=343, sigma_s=1e-6, packets_per_link=60))
    errors_m = solve(run.log, speed_mps=343).row_ranges_m() - run.truth.range_m
    assert np.abs(errors_m).max() < 2 * (10 / 343) ** 2 * run.truth.range_m.max()


@pytest.mark.parametrize("reference", ["n1", "mean", "nullspace"])
@pytest.mark.parametrize("method", ["mgls", "mpls"])
def test_unix_time_on_every_clock_changes_nothing(method, reference):
    log = make_log().log
    plain = solve(log, method=method, order=3, reference=reference)
    late = solve(shifted(log, dict.fromkeys(log.nodes, UNIX)), method=method, order=3, reference=reference)
    assert late.at - (plain.at + UNIX) == pytest.approx(0, abs=1e-12)
    for node, clock in plain.clocks.items():
        assert late.clocks[node].offset - clock.offset == pytest.approx(0, abs=1e-13)
        assert late.clocks[node].offset_std_s == pytest.approx(clock.offset_std_s, rel=1e-4, abs=0)
    np.testing.assert_allclose(late.range_matrix(), plain.range_matrix(), atol=1e-5)


def test_each_clock_may_have_its_own_epoch():
    log = make_log().log
    epochs = {"n0": UNIX, "n1": 0, "n2": -40_000, "n3": 3 * UNIX}
    plain, apart = solve(log, order=3), solve(shifted(log, epochs), order=3)
    for node, clock in plain.clocks.items():
        assert apart.clocks[node].offset - (clock.offset + (epochs[node] - UNIX)) == pytest.approx(0, abs=1e-13)
    mean = solve(shifted(log, epochs), order=3, reference="mean")
    np.testing.assert_allclose(mean.range_matrix(), plain.range_matrix(), rtol=1e-3)


def test_a_day_long_log_keeps_its_picoseconds():
    made = make_log(3, 50, sigma_s=0, pace_mps=0, span_s=86_400)
    solution = solve(made.log, order=1, at=0)
    np.testing.assert_allclose([float(c.offset) for c in solution.clocks.values()], made.phi, rtol=0, atol=3e-12)
    np.testing.assert_allclose(solution.row_ranges_m(), made.range_m, rtol=0, atol=1e-3)


def test_mpls_fits_each_pair_alone():
    log = make_log(4, (10, 30)).log
    solution = solve(log, method="mpls", order=3, sigma_s=1e-9, at=1)
    for link in solution.links:
        ends = [log.nodes.index(name) for name in link.nodes]
        rows = log[np.isin(log.tx, ends) & np.isin(log.rx, ends)].rows()
        dense, first = Dense(ExchangeLog.from_rows(rows), 3), solution.clocks[link.nodes[0]]
        dense.solve(dense.hold(0), [first.alpha, float(first.beta)])
        wanted, std = dense.physical(dense.theta, 1), np.sqrt(np.diag(dense.covariance(1, 1e-9)))
        assert (link.range_m, link.range_std_m) == pytest.approx((wanted[4], std[4]), abs=1e-4)
        if link.nodes[0] == "n0":
            clock = solution.clocks[link.nodes[1]]
            assert (float(clock.offset), clock.offset_std_s) == pytest.approx((wanted[3], std[3]), rel=0, abs=1e-13)
    assert solution.dof == len(log) - 6 * 5


@pytest.mark.parametrize("reference", [0, 2, "mean"])
@pytest.mark.parametrize("at", [0, 2.5])
def test_the_jacobian_matches_finite_differences(reference, at):
    """The reference has β = 0, where the paper's Jacobian is wrong; sound makes every term count."""
    log = make_log(3, 20, sigma_s=1e-5, size_m=100, speed_mps=343).log
    dense = Dense(log, 3, 343)
    dense.solve(dense.mean() if reference == "mean" else dense.hold(reference), [1, 0])
    name = reference if reference == "mean" else f"n{reference}"
    solution = solve(log, order=3, reference=name, at=at, sigma_s=1e-5, speed_mps=343)
    labels, covariance = solution.covariance()
    wanted = dense.covariance(at, 1e-5)
    scale = np.sqrt(np.abs(np.diag(wanted))) + 1e-12
    assert labels[5:7] == [("offset", "n2"), ("range", "n0", "n1", 0)]
    np.testing.assert_allclose((covariance - wanted) / scale / scale[:, None], 0, atol=1e-3)
    np.testing.assert_allclose(solution.range_coefficients().T.ravel(), dense.physical(dense.theta, at)[6:], atol=1e-7)


def test_the_nullspace_bound_is_the_pseudo_inverse_of_the_fisher_matrix():
    log = make_log(5, sigma_s=0, pace_mps=0).log
    middle = solve(log, order=1, reference="mean").at
    log = replace(log, tx_time=log.tx_time + -float(middle), rx_time=log.rx_time + -float(middle))
    dense = Dense(log, 1)
    dense.solve(dense.mean(), [1, 0])
    dense.bound = np.linalg.pinv(dense.a.T @ dense.a, rcond=1e-12)
    dense.check(solve(log, order=1, reference="nullspace", sigma_s=1e-9), 1e-9)


def test_results_convert_readings_and_give_ranges_at_any_time():
    made = make_log(3, 40, sigma_s=1e-12)
    solution, log = solve(made.log), made.log
    np.testing.assert_allclose(solution.row_times() - Time(0), made.time_s, rtol=0, atol=1e-11)
    rows = np.flatnonzero((log.tx == log.nodes.index("n2")) & (log.rx == log.nodes.index("n1")))
    times = solution.to_network_time("n2", log.tx_time[rows])
    np.testing.assert_allclose(times - Time(0), made.time_s[rows], rtol=0, atol=1e-11)
    np.testing.assert_allclose(solution.range_at("n2", "n1", times)[0], made.range_m[rows], atol=1e-3)
    rate = solution.range_at("n1", "n2", [1.0], derivative=1)[0]
    assert rate == pytest.approx(np.diff(solution.range_at("n1", "n2", [0.999, 1.001])[0]) / 0.002)
    clock = solution.clocks["n2"]
    assert (clock.omega, float(clock.phi)) == pytest.approx((made.omega[2], made.phi[2]), rel=0, abs=1e-11)
    assert (clock.alpha, float(clock.beta)) == pytest.approx((1 / clock.omega, -made.phi[2] / clock.omega), abs=1e-11)


def stepped(made, node, at_s, step_s):
    log, number = made.log, made.log.nodes.index(node)
    sends, hears = ((end == number) & (made.time_s > at_s) for end in (log.tx, log.rx))
    times = {"tx_time": log.tx_time + step_s * sends, "rx_time": log.rx_time + step_s * hears}
    return replace(log, **times, tx_segment=7 * sends, rx_segment=7 * hears)


@pytest.mark.parametrize(("at", "segment"), [(-3, 0), (None, 7), (4, 7)])
def test_results_hold_for_the_segment_that_contains_at(at, segment):
    made = make_log(4, 60, sigma_s=1e-11, pace_mps=0)
    solution = solve(stepped(made, "n2", -1.5, -1000.25), at=at)
    true_s = (made.omega[2] - 1) * float(solution.at) + made.phi[2] - (1000.25 if segment else 0)
    assert solution.clocks["n2"].segment == segment
    assert float(solution.clocks["n2"].offset) == pytest.approx(true_s, rel=0, abs=3e-11)
    assert len(solution.links) == 6


@pytest.mark.parametrize(("at", "step_s"), [(-3, 0), (None, -0.002), (4, -0.002)])
def test_network_time_is_the_segment_of_the_reference_that_contains_at(at, step_s):
    made = make_log(3, 60, sigma_s=1e-11, pace_mps=0)
    solution = solve(stepped(made, "n0", -1.5, -0.002), at=at)
    true_s = (made.omega[1] - 1) * (float(solution.at) - step_s) + made.phi[1] - step_s
    assert solution.clocks["n0"].offset == Time(0)
    assert float(solution.clocks["n1"].offset) == pytest.approx(true_s, rel=0, abs=3e-11)


@pytest.mark.parametrize("at", [20, 50, 80])
def test_the_reference_is_zero_even_between_its_segments(at):
    clock = solve(stepped(make_log(3, 60, pace_mps=0), "n0", 1, 100), at=at).clocks["n0"]
    assert (clock.offset, clock.skew_ppm, clock.offset_std_s) == (Time(0), 0, 0)


def test_a_segment_that_is_too_short_is_named():
    with pytest.raises(UndeterminedError, match="for n1 in segment 7"):
        solve(stepped(make_log(3, 60, pace_mps=0), "n1", 4.85, 3.0), at=5)


def test_a_short_segment_elsewhere_does_no_harm():
    made = make_log(3, 60, pace_mps=0)
    assert solve(stepped(made, "n1", 4.85, 3.0), order=2).nodes == ("n0", "n1", "n2")


@pytest.mark.parametrize("method", ["mgls", "mpls"])
@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ({"nodes": 4, "links": [(0, 1), (2, 3)]}, "split: no link joins n2, n3 to n0, n1"),
        ({"nodes": 3, "links": [(0, 1)], "one_way": [(0, 2), (1, 2)]}, "for n2: packets go in one direction only"),
        ({"nodes": 2, "packets": 4}, "too few packets between n0 and n1 for order 3: 4, where 5"),
        ({"nodes": 2, "packets": 1}, "too few packets|one direction"),
    ],
)
def test_what_is_not_determined_is_refused_with_the_nodes_and_the_cause(shape, message, method):
    with pytest.raises(UndeterminedError, match=message):
        solve(make_log(**shape).log, order=3, method=method)


def test_one_packet_back_confounds_skew_and_range_rate_unless_other_links_help():
    def one_back(made):
        log = made.log
        back = np.flatnonzero(log.tx == log.nodes.index("n2"))
        kept = [back[log.rx[back] == other][0] for other in np.unique(log.rx[back])]
        return log[np.setdiff1d(np.arange(len(log)), np.setdiff1d(back, kept))]

    with pytest.raises(UndeterminedError, match="confounded"):
        solve(one_back(make_log(3, links=[(0, 1), (1, 2)])), order=2)
    log = one_back(make_log(3, pace_mps=0))
    dense = Dense(log, 2)
    dense.solve(dense.hold(0), [1, 0]).check(solve(log, order=2))


def test_partial_leaves_out_a_stray_node():
    with pytest.warns(JtrWarning, match="n3"):
        solution = solve(make_log(4, links=[(0, 1), (1, 2)], one_way=[(0, 3)]).log, partial=True)
    assert solution.nodes == ("n0", "n1", "n2")
    assert [bool(link.reason) for link in solution.links] == [False, True, False]


def test_a_link_with_too_few_packets_has_a_reason_and_no_range():
    log = ExchangeLog.concatenate([make_log(3, links=[(0, 1), (1, 2)]).log, make_log(3, 2, links=[(0, 2)]).log])
    link = solve(log, order=3).links[1]
    assert np.isnan(link.range_m)
    assert "too few packets between n0 and n2" in link.reason


def test_with_no_packet_to_spare_there_are_deviations_only_for_a_stated_noise():
    log = make_log(2, 3, pace_mps=0).log
    assert np.isnan(solve(log).links[0].range_std_m)
    assert "--sigma" in solve(log).misfit()[0]
    assert 0.5e-9 * C < solve(log, sigma_s=1e-9).links[0].range_std_m < 1e-9 * C


@pytest.mark.parametrize(
    "bad",
    [
        {"order": 0},
        {"order": 33},
        {"order": 2.5},
        {"method": "lms"},
        {"reference": "n9"},
        {"sigma_s": float("nan")},
        {"sigma_s": 0},
        {"speed_mps": -1},
        {"at": "noon"},
        {"at": 1e30},
        {"weights": "snr"},
        {"shared_departure": 1},
        {"shared_departure": 0.5, "method": "mpls"},
    ],
)
def test_bad_arguments_are_refused(bad):
    with pytest.raises(InputError):
        solve(make_log(2).log, **bad)
