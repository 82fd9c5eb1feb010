"""The offset between a log's time and its truth's, from how the ranges move.

A link's tracked range is modelled as

    tracked(t) = true(t + offset + drift · t) + bias + noise,

with a bias for each link, since delays and multipath add one. The offset therefore shows only in changes of speed.
Cross-correlation finds the offsets that are worth a look, wherever the two overlap, and Gauss-Newton refines each.
At a steady speed an offset looks just like a bias. It can then be found only by taking the biases to be as small as
the ranges' stated deviations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jtr.estimate.truth.series import Series, TrueRange

_MOST_LINKS, _MOST_ROWS, _MOST_LAGS = 16, 4000, 1 << 18  # these bound the cost; more would add little
_LEAST_ROWS = 8  # of a link, to fit two unknowns and still see its noise
_CANDIDATES = 6
_ITERATIONS = 12
_DRIFT_STD = 5e-5  # two plain crystals
_SAME_CLOCK_S = 60.0  # UTC, GPS time and TAI lie within this; a truth that is farther off has a clock of its own
_HUBER = 2.5  # deviations, beyond which a row counts for less
_LEAST_NOISE_M = 1e-5  # keeps noise-free data from dividing by zero


@dataclass(frozen=True, eq=False)
class Link:
    """A link's tracked ranges in time order, their usual stated deviation, and its truth.

    Each row's own range is the tracked one plus `residual_m`. That is what is fitted, since it does not lag, and its
    noise can be measured even in a short log. Where the carrier smooths the range, the residual should be given as 0.
    """

    time_s: np.ndarray
    range_m: np.ndarray
    residual_m: np.ndarray
    std_m: float
    true: TrueRange

    @cached_property
    def tracked(self) -> Series:
        return Series(self.time_s, self.range_m[:, None])

    @cached_property
    def step_s(self) -> float:
        """The time over which rates are taken: long enough for either side's noise to be new."""
        return max(self.true.interval_s, self.tracked.interval_s)

    @cached_property
    def rows(self) -> np.ndarray:
        """The times, ranges, rates and residuals of the rows that are fitted."""
        every = -(-len(self.time_s) // _MOST_ROWS)
        time_s = self.time_s[::every]
        _, rate_mps = _with_rate(lambda at_s: self.tracked.at(at_s)[:, 0], time_s, self.step_s)
        starts = np.arange(0, len(self.time_s), every)
        residual_m = np.add.reduceat(self.residual_m, starts) / every
        return np.stack([time_s, self.range_m[::every], rate_mps, residual_m])


def _with_rate(
    range_at: Callable[[np.ndarray], np.ndarray], time_s: np.ndarray, step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ranges and their rates. A difference is one-sided only at an end, where the rows tell most."""
    before_m, range_m, after_m = (range_at(time_s + shift_s) for shift_s in (-step_s, 0, step_s))
    falling, rising = (range_m - before_m) / step_s, (after_m - range_m) / step_s
    return range_m, (np.where(np.isnan(falling), rising, falling) + np.where(np.isnan(rising), falling, rising)) / 2


@dataclass(frozen=True)
class OffsetFit:
    """The truth's clock reads t + `offset_s` + `drift` · t at the log's time t.

    `explained` is the share of the ranges' variance that the truth's motion accounts for, and `misfit_m` the RMS of
    the rest. `bias_misfit` is the mean square of the links' biases, in their stated deviations. `rate_mps` is the
    largest of the links' mean rates, by which an error of the offset turns into one of range.
    """

    offset_s: float
    std_s: float = math.inf
    drift: float = 0.0
    rows: int = 0
    span_s: float = 0.0
    explained: float = 0.0
    misfit_m: float = math.inf
    bias_misfit: float = math.inf
    rate_mps: float = 0.0
    unbiased: bool = False  # the fit took the biases to be small
    rival_s: float | None = None  # another offset that fits as well, as when the motion repeats

    @property
    def follows(self) -> bool:
        """Whether the truth moves as the ranges do."""
        return self.explained > 0.5

    @property
    def is_determined(self) -> bool:
        """The deviation comes from a linear model, which holds over a small part of the motion only."""
        return self.follows and self.std_s < 0.05 * self.span_s


def fit_offset(links: Sequence[Link], *, may_be_unbiased: bool, expected_s: float | None) -> OffsetFit:
    """Fit the offset at the log's time 0, which should be near its middle.

    Of several that fit alike, the one nearest to `expected_s` is taken, or without that the one that covers most.
    """
    moving = [link for link in links if not (link.true.is_still or link.tracked.is_still) and len(link.true.samples[0])]
    moving.sort(key=lambda link: -min(np.std(link.range_m), np.std(link.true.samples[1])))
    links = moving[:_MOST_LINKS]
    if not links:
        return OffsetFit(0.0)
    starts_s, step_s = _correlation_peaks(links)
    fits = [
        _refined(links, OffsetFit(start_s), step_s)
        for start_s in [*starts_s, *([] if expected_s is None else [expected_s])]
    ]
    fit = _chosen(fits or [OffsetFit(0.0)], step_s, expected_s)
    if may_be_unbiased and fit.follows:
        tied = _refined(links, replace(fit, unbiased=True), fit.span_s)
        agrees = abs(tied.offset_s - fit.offset_s) < 3 * fit.std_s or not fit.is_determined
        if agrees and tied.is_determined and tied.bias_misfit < 3**2 and tied.std_s < fit.std_s / 2:
            return tied if fit.is_determined else replace(tied, rival_s=None)
    return fit


def _chosen(fits: list[OffsetFit], step_s: float, expected_s: float | None) -> OffsetFit:
    """Rank by likelihood, against that of a truth which does not move."""
    best = max(fits, key=lambda fit: -fit.rows * math.log(max(1 - fit.explained, 1e-300)))
    alike = [fit for fit in fits if fit.rows >= best.rows / 2 and fit.misfit_m <= 1.25 * best.misfit_m]
    if expected_s is not None:
        near = [fit for fit in alike if abs(fit.offset_s - expected_s) < _SAME_CLOCK_S]
        best = min(near, key=lambda fit: abs(fit.offset_s - expected_s), default=best)
    rivals_s = [fit.offset_s for fit in alike if abs(fit.offset_s - best.offset_s) > max(step_s, 5 * best.std_s)]
    return replace(best, rival_s=min(rivals_s, key=lambda rival_s: abs(rival_s - best.offset_s), default=None))


def _correlation_peaks(links: Sequence[Link]) -> tuple[list[float], float]:
    """Return the likeliest offsets on a grid, and its step."""
    from scipy.signal import find_peaks

    ours_s = _extent([link.time_s for link in links])
    theirs_s = _extent([link.true.samples[0] for link in links])
    lengths_s = np.ptp(ours_s), np.ptp(theirs_s)
    step_s = max(min(min(link.step_s for link in links) / 2, min(lengths_s) / 50), sum(lengths_s) / _MOST_LAGS, 1e-9)
    ours, theirs = (np.arange(start_s, end_s + step_s, step_s) for start_s, end_s in (ours_s, theirs_s))
    score = sum(_gain(link.tracked.at(ours)[:, 0], link.true.at(theirs), link.std_m) for link in links)
    peaks, _ = find_peaks(np.pad(score, 1), distance=4)
    best = sorted(peaks - 1, key=lambda lag: -np.asarray(score)[lag])[:_CANDIDATES]
    return [float(theirs[0] - ours[-1] + lag * step_s) for lag in best], step_s


def _extent(times_s: list[np.ndarray]) -> tuple[float, float]:
    """Return the first and last time, but for wild ones far from the rest."""
    time_s = np.concatenate(times_s)
    low_s, high_s = np.quantile(time_s, [0.05, 0.95])
    near_s = time_s[(time_s >= 2 * low_s - high_s) & (time_s <= 2 * high_s - low_s)]
    return float(near_s.min()), float(near_s.max())


def _gain(tracked_m: np.ndarray, true_m: np.ndarray, std_m: float) -> np.ndarray:
    """Return for each lag the log-likelihood that the truth's motion gains over none. Either series may have NaNs."""
    from scipy.signal import fftconvolve

    def powers(values: np.ndarray) -> list[np.ndarray]:
        known = np.isfinite(values)
        centred = np.where(known, values - np.mean(values[known] if known.any() else 0.0), 0.0)
        return [known.astype(float), centred, centred**2]

    x, y = powers(tracked_m[::-1]), powers(true_m)
    count = np.rint(fftconvolve(x[0], y[0])).clip(1)
    sum_x, sum_y, sum_xx, sum_yy, sum_xy = (
        fftconvolve(x[i], y[j]) for i, j in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    )
    varies = sum_xx - sum_x**2 / count
    differs = sum_xx + sum_yy - 2 * sum_xy - (sum_x - sum_y) ** 2 / count
    floor = count * max(std_m, _LEAST_NOISE_M) ** 2 + 1e-12 * (x[2].sum() + y[2].sum())  # the latter for rounding
    return (count - 1) * np.log((varies.clip(0) + floor) / (differs.clip(0) + floor)).clip(0)


def _refined(links: Sequence[Link], fit: OffsetFit, longest_step_s: float) -> OffsetFit:
    for _ in range(_ITERATIONS):
        parts = [part for link in links if (part := _Comparison.of(link, fit))]
        if not parts:
            return OffsetFit(fit.offset_s)
        equations = [part.equations(fit.unbiased) for part in parts]
        slope, scatter, pull = (np.sum(terms, axis=0) for terms in zip(*equations, strict=True))
        prior = np.diag([1e-30, _DRIFT_STD**-2])
        inverse = np.linalg.inv(slope + prior)
        step_s, drift_step = inverse @ (pull - prior @ [0.0, fit.drift])
        rows = sum(len(part.time_s) for part in parts)
        left, moved = (sum(part.power(name) for part in parts) for name in ("error_m", "tracked_m"))
        fit = replace(
            fit,
            offset_s=fit.offset_s + float(np.clip(step_s, -longest_step_s, longest_step_s)),
            std_s=math.sqrt((inverse @ (scatter + prior) @ inverse.T)[0, 0]) if slope[0, 0] > 0 else math.inf,
            drift=fit.drift + float(np.clip(drift_step, -5 * _DRIFT_STD, 5 * _DRIFT_STD)),
            rows=rows,
            span_s=max(float(np.ptp(part.time_s)) for part in parts),
            explained=1 - left / moved if moved > left else 0.0,
            misfit_m=max(math.sqrt(left / rows), _LEAST_NOISE_M),
            bias_misfit=float(np.mean([part.mean(part.error_m) ** 2 / part.bias_variance for part in parts])),
            rate_mps=max(abs(part.mean(part.true_mps)) for part in parts),
        )
        if abs(step_s) < 0.02 * fit.std_s:
            break
    return fit


@dataclass(frozen=True, eq=False)
class _Comparison:
    """A link's rows that have a truth at some offset."""

    std_m: float
    time_s: np.ndarray
    tracked_m: np.ndarray
    error_m: np.ndarray
    tracked_mps: np.ndarray
    true_mps: np.ndarray
    residual_m: np.ndarray

    @classmethod
    def of(cls, link: Link, fit: OffsetFit) -> _Comparison | None:
        time_s, range_m, rate_mps, residual_m = link.rows
        true_m, true_mps = _with_rate(link.true.at, time_s + fit.offset_s + fit.drift * time_s, link.step_s)
        known = np.isfinite(true_m + true_mps + rate_mps)
        if known.sum() < _LEAST_ROWS:
            return None
        columns = (time_s, range_m, range_m - true_m, rate_mps, true_mps, residual_m)
        return cls(link.std_m, *(column[known] for column in columns))

    @cached_property
    def weights(self) -> np.ndarray:
        """Huber's. The scale is a trimmed RMS and not a median, since all the motion may lie in a few of the rows."""
        size_m = np.abs(self.error_m - np.median(self.error_m))
        scale_m = math.sqrt(np.mean(np.minimum(size_m, np.quantile(size_m, 0.95)) ** 2)) + _LEAST_NOISE_M
        return 1 / np.maximum(size_m / (_HUBER * scale_m), 1)

    def mean(self, values: np.ndarray) -> float:
        return float(values @ self.weights / self.weights.sum())

    def power(self, name: str) -> float:
        values = getattr(self, name)
        return float((values - self.mean(values)) ** 2 @ self.weights)

    @cached_property
    def noise_variance(self) -> float:
        """What white noise would need for the same effect on a fit: the variance, times the rows that are alike."""
        from scipy.signal import fftconvolve

        error_m = (self.error_m - self.mean(self.error_m)) * self.weights
        products = fftconvolve(error_m, error_m[::-1])[len(error_m) - 1 :]
        total = 2 * products[: np.argmax(np.append(products, 0.0) <= 0)].sum() - products[0]
        # The bias and the offset have taken up two of the independent samples, of which there may be few.
        samples = len(error_m) * products[0] / total if total > 0 else math.inf
        lasting = total / len(error_m) / max(1 - 2 / samples, 0.25)
        return max(lasting, self.residual_m.var(), _LEAST_NOISE_M**2)

    @property
    def bias_variance(self) -> float:
        return self.std_m**2 + self.noise_variance / len(self.time_s)

    def equations(self, unbiased: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the normal equations for offset and drift: their matrix, their covariance and their right-hand side.

        The matrix has the truth's rates times the tracked ones; with either squared, its noise would pass for motion.
        """
        powers = np.stack([np.ones_like(self.time_s), self.time_s])
        theirs, ours, error_m = self.true_mps * powers, self.tracked_mps * powers, self.error_m + self.residual_m
        their_means, our_means = (np.array([self.mean(line) for line in lines]) for lines in (theirs, ours))
        theirs, ours = theirs - their_means[:, None], ours - our_means[:, None]
        weighted = theirs * self.weights / self.noise_variance
        slope, scatter, pull = weighted @ ours.T, weighted @ theirs.T, weighted @ error_m
        if unbiased:
            slope += np.outer(their_means, our_means) / self.bias_variance
            scatter += np.outer(their_means, their_means) / self.bias_variance
            pull += their_means * self.mean(error_m) / self.bias_variance
        return slope, scatter, pull
