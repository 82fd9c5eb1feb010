"""Smooths stretches of rows: a filter run forward and one run backward are joined at every exchange.

Later passes use what the earlier ones saw from both sides: which rows are outliers, how late each exchange came
(expectation propagation), and where the clocks or the motion were livelier than usual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jtr.estimate.wander.kalman import Covariance, Filter, Vector, path_posterior
from jtr.estimate.wander.lanes import Lanes
from jtr.estimate.wander.link import GATE
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.series import Series

_PASSES = 5
_LOCAL_DOF = 3.0  # degrees of freedom on each side over which liveliness is judged
_PRIOR_DOF = 4.0
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_CROSS = 12 + np.arange(9).reshape(3, 3)
_MATRIX = np.block([[_SYMMETRIC, _CROSS], [_CROSS.T, 6 + _SYMMETRIC]])


@dataclass(eq=False)
class Smoothed:
    """For each row: (offset, skew, drift, range, rate, acceleration), their variances, and how the row fared."""

    mean: np.ndarray
    variance: np.ndarray
    residual_m: np.ndarray
    trusted: np.ndarray
    echo: np.ndarray


class _Stretch:
    """One stretch, with what the passes have found so far."""

    def __init__(self, series: Series, noise: Noise) -> None:
        self.series, self.noise = series[:], noise
        opens = series.opens_exchange()
        self.exchange = np.cumsum(opens) - 1
        self.last = np.flatnonzero(np.r_[opens[1:], True])
        self.site = np.zeros((2, len(self.last)))  # each exchange's path error as a Gaussian: mean and variance
        self.scales = np.ones((2, len(self.last)))  # of the clock's and the range's walks, after each exchange
        self.result: Smoothed | None = None

    def both_ways(self) -> list[Series]:
        back = self.series[::-1]
        back.stepped = np.roll(back.stepped, 1)
        return [self.series, back]

    def by_row(self) -> list[np.ndarray]:
        """Return, for each way, rows of: closes an exchange, the site, and the scales on the way to this row."""
        closes = np.diff(self.exchange, append=-1) != 0
        site, scales = self.site[:, self.exchange], self.scales[:, self.exchange]
        forward = np.vstack([closes, site, np.roll(scales, 1, axis=1)])
        return [forward, np.vstack([np.roll(closes, 1), site, scales])[:, ::-1]]


def smooth(stretches: Sequence[Series], noises: Sequence[Noise]) -> list[Smoothed]:
    every = [_Stretch(series, noise) for series, noise in zip(stretches, noises, strict=True)]
    unsettled = every
    for count in range(_PASSES):
        forward, backward = _filter_both_ways(unsettled, first=count == 0)
        unsettled = [s for k, s in enumerate(unsettled) if _join(s, forward[:, :, k], backward[:, :, k])]
        if not unsettled:
            break
    return [stretch.result for stretch in every if stretch.result is not None]


def _filter_both_ways(stretches: list[_Stretch], *, first: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return, by (row, number, stretch), the forward state after each row and the backward state before it."""
    count = len(stretches)
    ways = [way for pair in zip(*(s.both_ways() for s in stretches), strict=True) for way in pair]
    noises = [s.noise for s in stretches] * 2
    lanes, noise = Lanes(ways, noises), Noise(*np.array(noises).T.copy())
    inputs = [way for pair in zip(*(s.by_row() for s in stretches), strict=True) for way in pair]
    closes, centre, spread, clock_scale, range_scale = (lanes.stack([way[k] for way in inputs]) for k in range(5))
    mixture = noise.path_errors() if noise.echo_share.any() else [(1.0, 0.0, noise.path)]
    has_path = noise.path_variance().any()

    state = Filter.from_prior(lanes.mean, lanes.variance)
    state.advance(lanes.dt[0], noise)
    state.covariance = _full(state.covariance, 2 * count)
    forward, backward = np.empty((lanes.rows, 35, count)), np.empty((lanes.rows, 27, count))
    for k, direction in enumerate(lanes.direction):
        state.advance(lanes.dt[k], noise, clock_scale[k], range_scale[k])
        lanes.free_offsets(state, k)
        backward[k] = np.array(_numbers(state.mean, state.covariance))[:, count:]
        surprise, variance, exposure = state.innovation(lanes.gap_m[k], direction, noise.stamp * lanes.weight[k])
        state.observe(direction, surprise, lanes.trust[k] / variance, exposure)
        extras = (*state.sensitivity[0], *state.sensitivity[1], state.score, state.information)
        forward[k] = np.array((*_numbers(state.mean, state.covariance), *extras))[:, :count]
        if has_path and closes[k].any():
            prior = mixture if first else [(1.0, centre[k], spread[k])]
            error, doubt, _, _ = path_posterior(state.score, state.information, prior)
            state.close_exchange(closes[k] * error, closes[k] * doubt, 1 - closes[k])
    return forward, backward


def _full(covariance: Covariance, lanes: int) -> Covariance:
    clock, distance, cross = (tuple(np.broadcast_to(p, lanes) for p in block) for block in covariance)
    return clock, distance, cross


def _numbers(mean: Vector, covariance: Covariance) -> tuple[np.ndarray, ...]:
    return (*mean[0], *mean[1], *covariance[0], *covariance[1], *covariance[2])


def _join(stretch: _Stretch, forward: np.ndarray, backward: np.ndarray) -> bool:
    """Join the two filters at each exchange's last row. Say whether another pass would change much."""
    series, noise = stretch.series, stretch.noise
    ahead, behind = forward[stretch.last], backward[len(series) - 1 - stretch.last]
    near, far = ahead[:, 6:27][:, _MATRIX], behind[:, 6:27][:, _MATRIX]
    sensitivity, apart = ahead[:, 27:33], behind[:, :6] - ahead[:, :6]
    inverse = _invert(near + far)

    felt = _times(inverse, sensitivity)
    score, information = 0.0, 0.0
    error = doubt = np.zeros(len(ahead))
    if noise.path_variance():
        score = ahead[:, 33] - np.sum(felt * apart, axis=1)
        information = ahead[:, 34] + np.sum(felt * sensitivity, axis=1)
        error, doubt, _, _ = path_posterior(score, information, noise.path_errors())
    pull = _times(inverse, apart) + felt * error[:, None]
    mean = ahead[:, :6] - sensitivity * error[:, None] + _times(near, pull)
    variance = np.abs(np.einsum("nij,nji->ni", near @ inverse, far)) + _times(far, felt) ** 2 * doubt[:, None]

    changed = _judge_rows(stretch, mean, variance, error)
    changed |= _rescale_walks(stretch, pull, inverse, felt, doubt)
    if noise.echo_share:
        # The Gaussian that gives the same posterior; where none does, a wide one that gives the same mean.
        precision = np.maximum(1 / doubt - information, 0.05 * information + 1e-3 / noise.path_variance())
        site = np.array([(error * (precision + information) - score) / precision, 1 / precision])
        stretch.site = site
        changed = True
    else:
        stretch.site[1] = noise.path
    return changed


def _judge_rows(stretch: _Stretch, mean: np.ndarray, variance: np.ndarray, error: np.ndarray) -> bool:
    """Store each row's result, and decide afresh which rows to trust."""
    series, noise, exchange = stretch.series, stretch.noise, stretch.exchange
    mean, variance, error = mean[exchange], variance[exchange], error[exchange]
    mean[:, [0, 3]] += mean[:, [1, 4]] * (series.time_s - series.time_s[stretch.last][exchange])[:, None]
    residual_m = series.gap_m - mean[:, 0] - series.direction * mean[:, 3]
    white = noise.stamp * series.weight
    # An unused row is judged as a prediction, but is taken back only where the rest can vouch for it.
    allowed = white + ~series.trusted * (noise.path_variance() + np.minimum(variance[:, 0] + variance[:, 3], 4 * white))
    trusted = (residual_m - series.direction * error * series.trusted) ** 2 < GATE**2 * allowed
    echo = (noise.echo_share > 0) & (error > 3 * np.sqrt(noise.path + white))
    stretch.result = Smoothed(mean, variance, residual_m, series.trusted, echo)
    before, series.trusted = series.trusted, trusted
    if not series.is_two_way() or trusted.sum() < 0.5 * before.sum():
        series.trusted = before
    return bool((series.trusted != before).any())


def _rescale_walks(
    stretch: _Stretch, pull: np.ndarray, inverse: np.ndarray, felt: np.ndarray, doubt: np.ndarray
) -> bool:
    """Compare, place by place, how hard the data pull on each walk with how hard they should (MacKay's update)."""
    time_s = stretch.series.time_s[stretch.last]
    walk = Filter.from_prior((0.0,) * 6, (0.0,) * 6)
    walk.advance(-np.diff(time_s, append=time_s[-1]), stretch.noise, *stretch.scales)
    changed = False
    for chain, members in enumerate((slice(0, 3), slice(3, 6))):
        gained = np.array(walk.covariance[chain]).T[:, _SYMMETRIC]
        used = np.sum(pull[:, members] * _times(gained, pull[:, members]), axis=1)
        expected = np.einsum("nij,nij->n", inverse[:, members, members], gained)
        expected = np.maximum(expected - doubt * np.sum(felt[:, members] * _times(gained, felt[:, members]), axis=1), 0)
        scale, place = stretch.scales[chain], np.cumsum(expected)
        low, high = np.searchsorted(place, place - _LOCAL_DOF), np.searchsorted(place, place + _LOCAL_DOF, "right")
        total_used, total_expected = np.cumsum(np.r_[0, used * scale]), np.r_[0, place]
        new = (total_used[high] - total_used[low] + _PRIOR_DOF) / (
            total_expected[high] - total_expected[low] + _PRIOR_DOF
        )
        changed |= bool(np.max(np.abs(np.log(new / scale))) > 1.2)
        stretch.scales[chain] = np.minimum(new, 1e3 * scale)
    return changed


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _invert(matrices: np.ndarray) -> np.ndarray:
    """Invert covariances in which some members may have no variance at all; those then get no weight."""
    diagonal = np.einsum("nii->ni", matrices)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), 0.0)
    scales = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(matrices * scales + 1e-12 * np.eye(6)) * scales
