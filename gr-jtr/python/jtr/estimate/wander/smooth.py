"""Smooths stretches of rows: a filter run forward and one run backward are joined at every exchange.

Later passes use what the earlier ones saw from both sides: which rows are outliers, how late each exchange came
(expectation propagation), and where the clocks or the motion were livelier than usual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jtr.estimate.wander.lanes import MEAN, SENSITIVITY, Bank, Lanes, walk_covariance
from jtr.estimate.wander.link import GATE
from jtr.estimate.wander.noise import Noise, path_posterior
from jtr.estimate.wander.series import Series

_PASSES = 4
_LOCAL_DOF = 3.0  # degrees of freedom on each side over which liveliness is judged
_PRIOR_DOF = 4.0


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
        """Return, for each way and row, the site and the scales of the walks on the way there."""
        site, scales = self.site[:, self.exchange], self.scales[:, self.exchange]
        return [np.vstack([site, np.roll(scales, 1, axis=1)]), np.vstack([site, scales])[:, ::-1]]


def smooth(stretches: Sequence[Series], noises: Sequence[Noise]) -> list[Smoothed]:
    every = [_Stretch(series, noise) for series, noise in zip(stretches, noises, strict=True)]
    unsettled = every
    for count in range(_PASSES):
        forward, backward = _filter_both_ways(unsettled, first=count == 0)
        unsettled = [s for k, s in enumerate(unsettled) if _join(s, forward[..., k], backward[..., k])]
        if not unsettled:
            break
    return [stretch.result for stretch in every if stretch.result is not None]


def _filter_both_ways(stretches: list[_Stretch], *, first: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the forward table after each row, with score and information below it, and the backward one before."""
    count = len(stretches)
    ways = [way for pair in zip(*(s.both_ways() for s in stretches), strict=True) for way in pair]
    opens = [np.diff(s.exchange[::way], prepend=-1) != 0 for way in (1, -1) for s in stretches]
    noises = [s.noise for s in stretches] * 2
    lanes, noise = Lanes(ways, noises, opens), Noise(*np.array(noises).T.copy())
    inputs = [way for pair in zip(*(s.by_row() for s in stretches), strict=True) for way in pair]
    centre, spread, *scales = (lanes.stack([way[k] for way in inputs]) for k in range(4))
    bank, mixture, has_path = Bank(lanes, noise, lanes.variance), noise.path_errors(), noise.path_variance().any()
    forward, backward = np.zeros((lanes.rows, 7, 8, count)), np.empty((lanes.rows, 6, 7, count))
    for k, row in enumerate(bank.advance(np.array(scales))):
        backward[k] = bank.table[:, :SENSITIVITY, count:]
        bank.observe(row, bank.innovation(row)[1])
        forward[k, :6] = bank.table[..., :count]
        if has_path and row.closes.any():
            forward[k, 6, :2] = bank.score[:count], bank.information[:count]
            bank.close_exchanges(row, mixture if first else [(1.0, centre[k], spread[k])])
    return forward, backward


def _join(stretch: _Stretch, forward: np.ndarray, backward: np.ndarray) -> bool:
    """Join the two filters at each exchange's last row. Say whether another pass would change much."""
    series, noise = stretch.series, stretch.noise
    ahead, behind = forward[stretch.last], backward[len(series) - 1 - stretch.last]
    near, far = ahead[:, :6, :6], behind[:, :, :6]
    sensitivity, apart = ahead[:, :6, SENSITIVITY], behind[:, :, MEAN] - ahead[:, :6, MEAN]
    inverse = _invert(near + far)

    felt = _times(inverse, sensitivity)
    score, information = 0.0, 0.0
    error = doubt = np.zeros(len(ahead))
    if noise.path_variance():
        score = ahead[:, 6, 0] - np.sum(felt * apart, axis=1)
        information = ahead[:, 6, 1] + np.sum(felt * sensitivity, axis=1)
        error, doubt, _, _ = path_posterior(score, information, noise.path_errors())
    pull = _times(inverse, apart) + felt * error[:, None]
    mean = ahead[:, :6, MEAN] - sensitivity * error[:, None] + _times(near, pull)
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
    early_s = series.time_s[stretch.last][exchange] - series.time_s
    mean[:, [0, 3]] -= mean[:, [1, 4]] * early_s[:, None]
    residual_m = series.gap_m - mean[:, 0] - series.direction * mean[:, 3]
    white = noise.stamp * series.weight + noise.offset_walk * early_s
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
    walks = walk_covariance(-np.diff(time_s, append=time_s[-1]), stretch.noise, stretch.scales)
    changed = False
    for chain, members in enumerate((slice(0, 3), slice(3, 6))):
        gained = np.moveaxis(walks[chain], 2, 0)
        used = np.sum(pull[:, members] * _times(gained, pull[:, members]), axis=1)
        expected = np.einsum("nij,nij->n", inverse[:, members, members], gained)
        expected = np.maximum(expected - doubt * np.sum(felt[:, members] * _times(gained, felt[:, members]), axis=1), 0)
        scale, place = stretch.scales[chain], np.cumsum(expected)
        low, high = np.searchsorted(place, place - _LOCAL_DOF), np.searchsorted(place, place + _LOCAL_DOF, "right")
        total_used, total_expected = np.cumsum(np.r_[0, used * scale]), np.r_[0, place]
        new = (total_used[high] - total_used[low] + _PRIOR_DOF) / (
            total_expected[high] - total_expected[low] + _PRIOR_DOF
        )
        changed |= bool(np.max(np.abs(np.log(new / scale))) > 1.5)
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
