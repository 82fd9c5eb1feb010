"""Fewer points that draw the same picture, so that a chart's size does not grow with its data."""

from __future__ import annotations

import numpy as np

_GAP = 6  # usual spacings; a longer silence is drawn as a gap


def thin_line(
    x: np.ndarray, y: np.ndarray, bin_width: float, breaks: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each bin's lowest and highest point. NaN parts the line at gaps in x, and where `breaks` changes."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return np.zeros(0), np.zeros(0)
    x, y = x[known], y[known]
    starts, cuts = _bins(x, bin_width, None if breaks is None else breaks[known])
    kept = [[0, len(x) - 1], cuts - 1, cuts]
    for extreme in (np.minimum, np.maximum):
        hits = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), np.diff(starts, append=len(y))))
        kept.append(hits[np.searchsorted(hits, starts)])
    rows = np.unique(np.concatenate(kept))  # type: ignore[arg-type]
    places = np.searchsorted(rows, cuts)
    return np.insert(x[rows], places, np.nan), np.insert(y[rows], places, np.nan)


def thin_band(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, bin_width: float, breaks: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Return each bin's middle, lowest `low` and highest `high`, parted as `thin_line` parts a line."""
    known = np.isfinite(x) & np.isfinite(low) & np.isfinite(high)
    if not known.any():
        return np.zeros(0), np.zeros(0), np.zeros(0)
    x = x[known]
    starts, cuts = _bins(x, bin_width, None if breaks is None else breaks[known])
    middle = (x[starts] + x[np.r_[starts[1:], len(x)] - 1]) / 2
    columns = middle, np.minimum.reduceat(low[known], starts), np.maximum.reduceat(high[known], starts)
    return tuple(np.insert(column, np.searchsorted(starts, cuts), np.nan) for column in columns)


def sample(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most so many of the known points, the same ones each time."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(rows) > most:  # not every n-th, which could take one direction of a link alone
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return x[rows], y[rows]


def _bins(x: np.ndarray, width: float, breaks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the first point of each bin, and of each unbroken stretch but the first."""
    new_bin = np.diff(x // width, prepend=-np.inf) != 0
    broken = np.zeros(len(x), dtype=bool)
    # More breaks than bins could not be seen, and would undo the thinning.
    if breaks is not None and np.count_nonzero(changes := np.diff(breaks)) < new_bin.sum():
        broken[1:] = changes != 0
    starts = np.flatnonzero(new_bin | broken)
    later = starts[1:]
    gaps = x[later] - x[later - 1]
    # The upper quartile, since the packets of one exchange come close together and exchanges far apart.
    usual = max(width, np.percentile(gaps, 75) if len(gaps) else 0)
    return starts, later[broken[later] | (gaps > _GAP * usual)]
