"""A link's tracked and true ranges side by side, and the offsets at which they are most alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jtr.estimate.truth.series import Series, TrueRange

LEAST_NOISE_M = 1e-5  # keeps noise-free data from dividing by zero
_MOST_ROWS, _MOST_LAGS = 4000, 1 << 18  # these bound the cost; more would add little
_CANDIDATES = 6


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
        _, rate_mps = with_rate(lambda at_s: self.tracked.at(at_s)[:, 0], time_s, self.step_s)
        starts = np.arange(0, len(self.time_s), every)
        residual_m = np.add.reduceat(self.residual_m, starts) / every
        return np.stack([time_s, self.range_m[::every], rate_mps, residual_m])


def with_rate(
    range_at: Callable[[np.ndarray], np.ndarray], time_s: np.ndarray, step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ranges and their rates. A difference is one-sided only at an end, where the rows tell most."""
    before_m, range_m, after_m = (range_at(time_s + shift_s) for shift_s in (-step_s, 0, step_s))
    falling, rising = (range_m - before_m) / step_s, (after_m - range_m) / step_s
    return range_m, (np.where(np.isnan(falling), rising, falling) + np.where(np.isnan(rising), falling, rising)) / 2


def correlation_peaks(links: Sequence[Link]) -> tuple[list[float], float]:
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
    floor = count * max(std_m, LEAST_NOISE_M) ** 2 + 1e-12 * (x[2].sum() + y[2].sum())  # the latter for rounding
    return (count - 1) * np.log((varies.clip(0) + floor) / (differs.clip(0) + floor)).clip(0)
