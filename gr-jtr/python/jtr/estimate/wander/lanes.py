"""Many stretches of rows, each with its own noise, filtered side by side: one array operation serves them all."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jtr.estimate.wander.kalman import Filter
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.series import Series, cold_start


class Lanes:
    """Arrays of (row, lane). Shorter lanes are padded with rows that change nothing."""

    def __init__(self, stretches: Sequence[Series], noises: Sequence[Noise]) -> None:
        self.rows = max(map(len, stretches))
        self.dt = self.stack([np.diff(s.time_s, prepend=s.time_s[0]) for s in stretches])
        self.gap_m = self.stack([s.gap_m for s in stretches])
        self.direction = self.stack([s.direction for s in stretches])
        self.weight = self.stack([s.weight for s in stretches], 1.0)
        self.trust = self.stack([s.trusted for s in stretches])
        self.closes = self.stack([np.r_[s.opens_exchange()[1:], True] for s in stretches], 1.0)
        priors = np.array([_prior(s, noise) for s, noise in zip(stretches, noises, strict=True)])
        self.mean, self.variance = priors[:, 0].T, priors[:, 1].T
        self.stepped = self.stack([s.stepped for s in stretches])
        self._any_step = self.stepped.any(axis=1).tolist()

    def stack(self, columns: Sequence[np.ndarray], padding: float = 0.0) -> np.ndarray:
        stacked = np.full((self.rows, len(columns)), padding)
        for lane, column in enumerate(columns):
            stacked[: len(column), lane] = column
        return stacked

    def free_offsets(self, state: Filter, row: int) -> None:
        """Forget the clock offset in the lanes that step before this row."""
        if self._any_step[row]:
            state.loosen(0, self.stepped[row] * (self.variance[0] + 1e3 * state.covariance[0][0]))


def _prior(series: Series, noise: Noise) -> tuple[tuple[float, ...], tuple[float, ...]]:
    ways = [np.flatnonzero(series.trusted & (series.direction == direction))[:3] for direction in (1.0, -1.0)]
    prior = cold_start(series.rows(np.sort(np.concatenate(ways))), series.time_s[0], noise)
    if prior is None:  # the few rows chosen were simultaneous
        prior = cold_start(series.rows(series.trusted), series.time_s[0], noise)
    assert prior is not None, "lanes are two-way"
    return prior
