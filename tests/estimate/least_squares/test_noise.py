from dataclasses import replace

import numpy as np
import pytest

from jtr.estimate.least_squares.solve import solve
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import simulate
from support.dense import Dense, make_log


@pytest.mark.parametrize("weights", ["sigma", "snr"])
def test_weights_give_the_dense_weighted_solve(weights):
    log = make_log().log
    noise_s = np.random.default_rng(0).uniform(1e-10, 5e-9, len(log))
    log = replace(log, **({"sigma_s": noise_s} if weights == "sigma" else {"snr_db": -20 * np.log10(noise_s) - 150}))
    dense = Dense(log, 3)
    dense.solve(dense.hold(0), [1, 0], np.diag(1 / noise_s)).check(solve(log, order=3, weights=weights))
    dense.solve(dense.hold(0), [1, 0]).check(solve(log, order=3, weights="equal"))
    dense.check(solve(log, order=3, weights=weights, sigma_s=2e-9), 2e-9)


def test_a_row_with_no_stated_noise_gets_the_median():
    log = make_log().log
    stated = replace(log, sigma_s=np.resize([1e-9, np.nan, 0, 1e-9, -1], len(log)))
    np.testing.assert_allclose(solve(stated).range_matrix(), solve(log).range_matrix(), atol=1e-6)


@pytest.mark.parametrize("reference", ["n0", "mean"])
def test_shared_departures_give_the_dense_generalised_solve(reference):
    log = simulate(load_scenario("paper").updated(packets_per_link=None, burst_rate_hz=0.6)).log
    log = log[np.random.default_rng(0).random(len(log)) < 0.95]
    same = (log.tx[:, None] == log.tx) & (log.seq[:, None] == log.seq)
    dense = Dense(log, 3)
    whiten = np.linalg.inv(np.linalg.cholesky(0.5 * same + 0.5 * np.eye(len(log))))
    dense.solve(dense.mean() if reference == "mean" else dense.hold(0), [1, 0], whiten)
    solution = solve(log, order=3, reference=reference, shared_departure=0.5)
    dense.check(solution)
    assert solution.sigma_s == pytest.approx(dense.sigma_s, rel=1e-6, abs=0)
    dense.check(solve(log, order=3, reference=reference, shared_departure=0.5, sigma_s=3e-9), 3e-9)
