"""The scalar filter, the lanes and the smoother, each against one dense Gaussian solve of the same model."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from jtr.estimate.wander import smooth as smoothing
from jtr.estimate.wander.kalman import Filter
from jtr.estimate.wander.lanes import MEAN, Bank, Lanes
from jtr.estimate.wander.noise import Noise, path_posterior
from jtr.estimate.wander.series import Series

NOISE = Noise(0.01, 0.02, 0.0, 0.0, 0.03, 0.4, 0.2, 0.5, 0.0, 0.3, 0.1, 2.0, 0.4)


def walk(dt):
    """Return the transition and the noise gained, by Van Loan's method."""
    drift = block_diag(*[np.eye(3, k=1)] * 2)
    whole = expm(dt * np.block([[-drift, np.diag(NOISE[4:7] + NOISE[8:11])], [np.zeros((6, 6)), drift.T]]))
    return whole[6:, 6:].T, whole[6:, 6:].T @ whole[:6, 6:]


@pytest.fixture(scope="module")
def problem():
    """Twelve double-sided exchanges, their lanes, and every state's posterior given all of them."""
    rng = np.random.default_rng(0)
    time_s = (np.cumsum(rng.uniform(0.1, 0.4, 12))[:, None] + [0.0, 1e-3, 3e-3]).ravel()
    count, direction, exchange = len(time_s), np.tile([1.0, -1.0, -1.0], 12), np.repeat(np.arange(12), 3)
    gap_m = 40 * time_s + direction * (30 + np.sin(time_s)) + rng.normal(0, 0.1, count)
    series = Series(time_s, gap_m, direction, rng.uniform(0.5, 2, count), np.zeros(count, bool), np.ones(count, bool))
    lanes = Lanes([series], [NOISE], [series.opens_exchange()])

    steps = [walk(dt) for dt in np.diff(time_s)]
    carry = np.eye(6 * count)  # from the first state and each step's noise, to all states
    for k, (move, _) in enumerate(steps, 1):
        carry[6 * k : 6 * k + 6, : 6 * k] = move @ carry[6 * k - 6 : 6 * k, : 6 * k]
    mean = carry[:, :6] @ lanes.mean[:, 0]
    prior = carry @ block_diag(np.diag(lanes.variance[:, 0]), *(gained for _, gained in steps)) @ carry.T
    seen = block_diag(*([1, 0, 0, way, 0, 0] for way in direction))
    shared = NOISE.path * np.outer(direction, direction) * (exchange[:, None] == exchange)
    gain = np.linalg.solve(seen @ prior @ seen.T + np.diag(NOISE.stamp * series.weight) + shared, seen @ prior).T
    posterior = mean + gain @ (gap_m - seen @ mean), np.diag(prior - gain @ seen @ prior)
    return series, lanes, *(values.reshape(-1, 6) for values in posterior)


def test_scalar_filter_ends_at_the_dense_solution(problem):
    series, lanes, mean, variance = problem
    state, now_s = Filter.from_prior(lanes.mean[:, 0].tolist(), lanes.variance[:, 0].tolist()), series.time_s[0]
    for k, (time_s, gap_m, direction, weight) in enumerate(series.rows()):
        state.advance(time_s - now_s, NOISE)
        now_s = time_s
        surprise, spread, exposure = state.innovation(gap_m, direction, NOISE.stamp * weight)
        state.observe(direction, surprise, 1 / spread, exposure)
        if k % 3 == 2:
            state.close_exchange(*path_posterior(state.score, state.information, NOISE.path_errors())[:2])
    assert np.ravel(state.mean) == pytest.approx(mean[-1], abs=1e-6)
    assert [block[k] for block in state.covariance[:2] for k in (0, 3, 5)] == pytest.approx(variance[-1], rel=1e-4)


def test_lanes_end_at_the_dense_solution(problem):
    _, lanes, mean, variance = problem
    noise = Noise(*np.array([NOISE]).T)
    bank = Bank(lanes, noise, lanes.variance)
    for row in bank.advance():
        bank.observe(row, bank.innovation(row)[1])
        bank.close_exchanges(row, noise.path_errors())
    assert bank.table[:, MEAN, 0] == pytest.approx(mean[-1], abs=1e-6)
    assert np.diag(bank.table[:, :6, 0]) == pytest.approx(variance[-1], rel=1e-4)


def test_first_smoothing_pass_is_the_dense_solution(problem, monkeypatch):
    """Not exactly: the backward filter has a weak prior of its own, which the dense model lacks."""
    series, _, mean, variance = problem
    monkeypatch.setattr(smoothing, "_PASSES", 1)
    (found,) = smoothing.smooth([series], [NOISE])
    at = np.ix_(range(2, len(series), 3), (0, 3))
    assert np.abs((found.mean - mean)[at] / np.sqrt(variance[at])).max() < 0.1
    assert found.variance[at] == pytest.approx(variance[at], rel=0.05)


@pytest.mark.parametrize(("score", "information"), [(0.0, 1.0), (30.0, 40.0), (-20.0, 90.0), (400.0, 100.0)])
def test_echo_posterior_matches_quadrature(score, information):
    prior, error = NOISE._replace(echo_share=0.2, echo=0.5).path_errors(), np.linspace(-5, 12, 40_001)
    density = sum(share * np.exp(-((error - at) ** 2) / (2 * spread)) / spread**0.5 for share, at, spread in prior)
    density *= np.exp(-information * (error - score / information) ** 2 / 2)
    mean = np.average(error, weights=density)
    expected = mean, np.average((error - mean) ** 2, weights=density)
    assert path_posterior(score, information, prior)[:2] == pytest.approx(expected, rel=1e-6, abs=1e-9)
