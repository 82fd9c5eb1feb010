"""The filter of `kalman`, on many stretches of rows side by side, so that one array operation serves them all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jtr.estimate.wander.noise import Mixture, Noise, path_posterior
from jtr.estimate.wander.series import Series, cold_start

MEAN, SENSITIVITY = 6, 7  # columns of `Bank.table`, after the covariance's six
_FAST_MPS, _HARD_MPS2 = 100.0, 10.0  # a vaguer prior would cost the filter its digits
_BLOCK_NUMBERS = 4096  # rows times lanes prepared at once


class LaneRow(NamedTuple):
    """One row of every lane."""

    dt: np.ndarray
    gap_m: np.ndarray
    direction: np.ndarray
    weight: np.ndarray
    trust: np.ndarray
    opens: np.ndarray
    closes: np.ndarray
    stepped: np.ndarray


class Lanes:
    """Stretches as arrays of (row, lane). Shorter ones are padded with rows that change nothing."""

    def __init__(self, stretches: Sequence[Series], noises: Sequence[Noise], opens: Sequence[np.ndarray]) -> None:
        self.rows = max(map(len, stretches))
        self.columns = LaneRow(
            self.stack([np.diff(s.time_s, prepend=s.time_s[0]) for s in stretches]),
            self.stack([s.gap_m for s in stretches]),
            self.stack([s.direction for s in stretches]),
            self.stack([s.weight for s in stretches], 1.0),
            self.stack([s.trusted for s in stretches]),
            self.stack(opens),
            self.stack([np.roll(first, -1) for first in opens], 1.0),
            self.stack([s.stepped for s in stretches]),
        )
        priors = np.array([_prior(s, noise) for s, noise in zip(stretches, noises, strict=True)])
        self.mean, self.variance = priors[:, 0].T, priors[:, 1].T

    def stack(self, columns: Sequence[np.ndarray], padding: float = 0.0) -> np.ndarray:
        stacked = np.full((self.rows, len(columns)), padding)
        for lane, column in enumerate(columns):
            stacked[: len(column), lane] = column
        return stacked


class Bank:
    """Filters on some lanes, or on several copies of them. `table` is (state, column, filter)."""

    def __init__(self, lanes: Lanes, noise: Noise, variance: np.ndarray) -> None:
        self._lanes, self._noise, self._start_variance = lanes, noise, variance[0]
        self._copies = len(noise.stamp) // lanes.mean.shape[1]
        self.table = np.zeros((6, 8, len(noise.stamp)))
        self.table[range(6), range(6)] = variance
        self.table[:, MEAN] = np.tile(lanes.mean, self._copies)
        self.score, self.information = np.zeros((2, len(noise.stamp)))
        self._row_gain = np.zeros(self.table.shape[1:])

    def advance(self, scales: np.ndarray | None = None) -> Iterator[LaneRow]:
        """Move to each row in turn, and yield it. `scales`, as (chain, row, filter), strengthen the walks."""
        table, count = self.table, self.table.shape[2]
        shifted = [
            np.moveaxis(table.reshape(2, 3, 8, count), 1, 0),
            np.moveaxis(table[:, :6].reshape(6, 2, 3, count), 2, 0),
        ]
        chains, blocks = [tuple(members) for members in shifted], (table[:3, :3], table[3:, 3:6])
        step = max(_BLOCK_NUMBERS // count, 1)
        for start in range(0, self._lanes.rows, step):
            rows = LaneRow(*(np.tile(column[start : start + step], self._copies) for column in self._lanes.columns))
            walks = walk_covariance(
                rows.dt,
                self._noise._replace(range_walk=self._noise.range_walk * rows.opens),
                1.0 if scales is None else scales[:, start : start + step],
            )
            halves, any_step = rows.dt / 2, rows.stepped.any()
            for k, row in enumerate(map(LaneRow, *rows)):
                for level, slope, bend in chains:
                    change = bend * halves[k]
                    change += slope
                    level += change * row.dt
                    slope += bend * row.dt
                for block, walk in zip(blocks, walks[:, :, :, k], strict=True):
                    block += walk
                if any_step:
                    table[0, 0] += row.stepped * (self._start_variance + 1e3 * table[0, 0])
                yield row

    def innovation(self, row: LaneRow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row's surprise, its variance, and the part of the path error that would show in it."""
        gain = self._row_gain = self.table[0] + row.direction * self.table[3]
        gain[MEAN] -= row.gap_m
        gain[SENSITIVITY] -= row.direction
        return -gain[MEAN], gain[0] + row.direction * gain[3] + self._noise.stamp * row.weight, -gain[SENSITIVITY]

    def observe(self, row: LaneRow, variance: np.ndarray) -> None:
        """Take in the row whose innovation was just asked for, as if its surprise had this variance."""
        scaled = self._row_gain * (row.trust / variance)
        # Columns times rows, though they should be equal: that way rounding's asymmetry dies out.
        self.table -= (self.table[:, 0] + row.direction * self.table[:, 3])[:, None] * scaled
        self.score += scaled[SENSITIVITY] * self._row_gain[MEAN]
        self.information += scaled[SENSITIVITY] * self._row_gain[SENSITIVITY]

    def close_exchanges(self, row: LaneRow, prior: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """Account for the path error where the row ends an exchange; return the evidence, as `path_posterior` does."""
        error, variance, factor, exponent = path_posterior(self.score, self.information, prior)
        felt, still_open = self.table[:, SENSITIVITY] * row.closes, 1 - row.closes
        self.table[:, :6] += felt[:, None] * (felt * variance)
        self.table[:, MEAN] -= felt * error
        self.table[:, SENSITIVITY] -= felt
        self.score *= still_open
        self.information *= still_open
        return factor, exponent


def walk_covariance(dt: np.ndarray, noise: Noise, scales: np.ndarray | float) -> np.ndarray:
    """Return what the walks add over `dt`, as (chain, member, member, *dt.shape)."""
    walks = np.empty((2, 3, 3, *dt.shape))
    half = dt * dt / 2
    for walk, span, strengths in zip(walks, np.abs([dt, dt]) * scales, (noise[4:7], noise[8:11]), strict=True):
        level, slope, bend = (strength * span for strength in strengths)
        bent = bend * half
        walk[0, 0], walk[1, 1], walk[2, 2] = level + half * (slope / 1.5 + bent / 5), slope + bent / 1.5, bend
        walk[0, 1] = walk[1, 0] = dt * (slope / 2 + bent / 4)
        walk[0, 2] = walk[2, 0] = bent / 3
        walk[1, 2] = walk[2, 1] = dt * bend / 2
    return walks


def _prior(series: Series, noise: Noise) -> tuple[tuple[float, ...], tuple[float, ...]]:
    ways = [np.flatnonzero(series.trusted & (series.direction == direction))[:3] for direction in (1.0, -1.0)]
    prior = cold_start(series.rows(np.sort(np.concatenate(ways))), series.time_s[0], noise)
    if prior is None:  # the few rows chosen were simultaneous
        prior = cold_start(series.rows(series.trusted), series.time_s[0], noise)
    assert prior is not None, "lanes are two-way"
    # A lane may begin anywhere, as at the end of a log, and by then the nodes may have gathered any speed.
    mean, (*of_clock, of_range, of_rate, of_acceleration) = prior
    span_s = float(np.ptp(series.time_s))
    gathered = noise.rate_walk * span_s + noise.acceleration * span_s**2 + noise.acceleration_walk * span_s**3
    of_rate += min(gathered, _FAST_MPS**2)
    return mean, (*of_clock, of_range, of_rate, of_acceleration + min(noise.acceleration_walk * span_s, _HARD_MPS2**2))
