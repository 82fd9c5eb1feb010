from dataclasses import replace

import numpy as np
import pytest

from jtr.estimate.least_squares.solve import solve
from jtr.log.exchanges import ExchangeLog
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import simulate
from support.dense import C, make_log


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("sigma_s", [1e-11, 1e-10, 1e-9, 1e-8, 1e-7])
def test_auto_is_nearly_as_good_as_the_best_fixed_order(moving, sigma_s):
    run = simulate(load_scenario("paper").updated(moving=moving, sigma_s=0.0))
    squares = dict.fromkeys(["auto", 1, 2, 3, 4, 5, 6], 0.0)
    for seed in range(3):
        log = replace(run.log, rx_time=run.log.rx_time + np.random.default_rng(seed).normal(0, sigma_s, len(run.log)))
        for order in squares:
            squares[order] += np.mean((solve(log, order=order).row_ranges_m() - run.truth.range_m) ** 2)
    assert np.sqrt(squares.pop("auto") / min(squares.values())) < 1.15


def circling(turns, packets, shape=np.cos):
    time_s = np.linspace(-5, 5, packets)
    range_m, out = 100 + 20 * shape(turns * np.pi * time_s / 5), np.arange(packets) % 2 == 0
    heard = time_s + range_m / C + np.random.default_rng(0).normal(0, 1e-10, packets)
    return ExchangeLog.from_arrays(np.where(out, "a", "b"), np.where(out, "b", "a"), time_s, heard), range_m


@pytest.mark.parametrize("method", ["mgls", "mpls"])
@pytest.mark.parametrize("order", ["auto", "per-link"])
def test_the_search_looks_past_an_order_that_adds_nothing(order, method):
    log, _ = circling(1, 41, shape=np.square)
    assert solve(log, order=order, method=method).links[0].order == 3


def test_the_search_goes_as_high_as_the_motion_needs():
    log, range_m = circling(3, 400)
    solution = solve(log)
    assert 12 < solution.links[0].order < 22
    assert np.abs(solution.row_ranges_m() - range_m).max() < 0.05
    assert "`jtr track`" in solve(circling(40, 2000)[0]).misfit()[0]


@pytest.mark.parametrize("order", ["auto", "per-link"])
def test_one_moving_link_among_fixed_ones_gets_its_own_order(order):
    still = make_log(12, pace_mps=0, links=[(i, j) for j in range(12) for i in range(j) if (i, j) != (0, 1)])
    log = ExchangeLog.concatenate([still.log, make_log(12, pace_mps=0.1, links=[(0, 1)]).log])
    orders = [link.order for link in solve(log, order=order).links]
    assert orders[0] == 2
    assert np.mean(np.array(orders[1:]) == 1) > 0.9


def test_a_link_with_few_packets_gets_the_order_that_keeps_its_clock():
    busy, leaf = make_log(4, 30, links=[(0, 1), (1, 2), (0, 2)]), make_log(4, 4, links=[(2, 3)])
    solution = solve(ExchangeLog.concatenate([busy.log, leaf.log]))
    assert [link.order > 2 for link in solution.links] == [True, True, True, False]
    assert "n2 to n3" in solution.misfit()[0]


def test_rounding_is_not_taken_for_motion():
    assert {link.order for link in solve(make_log(3, sigma_s=0, pace_mps=0).log).links} == {1}


def test_the_packets_of_one_exchange_are_not_points_of_a_curve():
    """The third clock is 20 ns off its line just then, which a range that leaps within 2 ms could absorb."""
    made = make_log(3, 40, sigma_s=1e-10, pace_mps=0, links=[(0, 1), (1, 2)])
    range_m = np.linalg.norm(made.position_m[0] - made.position_m[2])
    time_s, out = np.array([0, 3e-4, 2e-3]), np.array([True, False, False])
    own, far = time_s + ~out * range_m / C, made.omega[2] * (time_s + out * range_m / C) + made.phi[2] + 2e-8
    ends = np.where(out, ["n0"], ["n2"]), np.where(out, ["n2"], ["n0"])
    once = ExchangeLog.from_arrays(*ends, np.where(out, own, far), np.where(out, far, own))
    assert [link.order for link in solve(ExchangeLog.concatenate([made.log, once])).links] == [1, 1, 1]
