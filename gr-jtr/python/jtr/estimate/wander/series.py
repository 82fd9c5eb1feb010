"""One link's rows as the filter sees them, and what can be read off them with no model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from jtr.estimate.wander.noise import KnownNoise, Noise, Number, noise_ceiling
from jtr.estimate.wander.ticks import find_tick_m
from jtr.log.exchanges import ExchangeLog

EXCHANGE_S = 0.01  # rows this close to a first one are one exchange
LONG_GAP = 200  # after this many spacings of silence a link starts cold
FINEST_S = 1e-13  # the least noise ever assumed, so that exact stamps divide by nothing small

Row = tuple[float, float, float, float]  # time_s, gap_m, direction, weight


@dataclass(eq=False)
class Series:
    """Rows in time order, on the near clock. `weight` multiplies the noise's variance.

    `stepped` marks a row before which a clock stepped, and `trusted` the rows that may be used.
    """

    time_s: np.ndarray
    gap_m: np.ndarray
    direction: np.ndarray
    weight: np.ndarray
    stepped: np.ndarray
    trusted: np.ndarray

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | np.ndarray) -> Series:
        return Series(*(getattr(self, field.name)[rows].copy() for field in fields(self)))

    def rows(self, chosen: slice | np.ndarray = slice(None)) -> list[Row]:
        columns = (self.time_s, self.gap_m, self.direction, self.weight)
        return list(zip(*(column[chosen].tolist() for column in columns), strict=True))

    def opens_exchange(self) -> np.ndarray:
        opens = np.r_[True, np.abs(np.diff(self.time_s)) > EXCHANGE_S] | self.stepped
        since_s = self.time_s - self.time_s[np.flatnonzero(opens)][np.cumsum(opens) - 1]
        return opens | np.r_[False, np.diff(np.floor(np.abs(since_s) / EXCHANGE_S)) != 0]

    def is_two_way(self) -> bool:
        """Say whether offset, skew and range can be told apart."""
        directions = self.direction[self.trusted]
        return len(directions) >= 3 and np.ptp(directions) > 0 and np.ptp(self.time_s[self.trusted]) > 0


def at_departure(range_m: Number, rate_mps: Number, direction: Number, speed_mps: float) -> Number:
    """Return the range when a packet left. The filter's is at the near end's stamp, for sound much later."""
    return range_m * (1 - (direction < 0) * rate_mps / speed_mps)


def stated_sigmas(log: ExchangeLog, known: KnownNoise) -> np.ndarray:
    """Return each row's `sigma_s`, NaN where there is none to use. Only their ratios count: the scale is learned."""
    sigma_s = log.column("sigma_s")
    return np.where((sigma_s > 0) & (sigma_s < np.inf) & (known.sigma_s is None), sigma_s, np.nan)


def row_weights(sigma_s: np.ndarray, usual_s: float) -> np.ndarray:
    return np.clip(np.nan_to_num((sigma_s / usual_s) ** 2, nan=1.0), 1e-8, 1e8)


@dataclass(frozen=True)
class Texture:
    """A link's usual time between exchanges, a ceiling on its noise, and the rows that stand out even so."""

    spacing_s: float
    ceiling: Noise
    rough: np.ndarray
    evidence: int  # how many comparisons the ceiling rests on
    tick_m: float  # as `find_tick_m` gives it
    least_stamp: float  # the variance that rounding alone gives


def measure_spacing(series: Series) -> float:
    """Return the usual time between exchanges, in the direction that has fewer."""
    return max(_spacing(series.time_s[rows]) for rows in _one_row_an_exchange(series)) or 1.0


def _spacing(time_s: np.ndarray) -> float:
    return max(_ranked(np.diff(time_s), 0.75), EXCHANGE_S) if len(time_s) > 1 else 0.0


def measure_texture(series: Series, speed_mps: float, usual_tick_m: float = 0.0) -> Texture | None:
    """Compare each row with the line through its neighbours of the same direction. None if there are too few."""
    epoch, misses, slopes, spacings_s = np.cumsum(series.stepped), [], [], []
    for rows in _one_row_an_exchange(series):
        own_s = _spacing(series.time_s[rows])
        rows = rows[np.diff(series.time_s[rows], prepend=-np.inf) > own_s / 20]  # slow replies would hide the wander
        misses.append(_misses(series, rows, epoch)[1])
        spacings_s += [own_s] * len(misses[-1])
        if len(rows) > 1:
            slopes.append(_ranked(np.diff(series.gap_m[rows]) / np.maximum(np.diff(series.time_s[rows]), 1e-9), 0.5))
    miss_m = np.concatenate(misses)
    if len(miss_m) < 2:
        return None
    ways = [np.flatnonzero(series.direction == direction) for direction in (1.0, -1.0)]
    in_line = [_misses(series, rows, epoch) for rows in ways]
    changes_m = np.concatenate([np.diff(series.gap_m[rows])[np.diff(epoch[rows]) == 0] for rows in ways])
    tick_m = find_tick_m(changes_m, np.concatenate([miss for _, miss in in_line]), speed_mps)
    least_m = max((usual_tick_m if math.isnan(tick_m) else tick_m) / 6**0.5, FINEST_S * speed_mps)
    roughness_m = max(_robust_scale(miss_m), least_m)
    rough, finest_m = np.zeros(len(series), dtype=bool), roughness_m
    for centre, miss in in_line:
        if len(miss) > 1:  # two rows of one exchange show the stamps' noise with no wander in it
            scale_m = min(roughness_m, max(_robust_scale(miss), least_m))
            rough[centre[miss > 5 * scale_m]] = True
            finest_m = min(finest_m, 2 * scale_m)
    weight, spacing_s = _ranked(series.weight, 0.5), _ranked(np.array(spacings_s), 0.5)
    ceiling = noise_ceiling(roughness_m, finest_m**2 / weight, spacing_s, float(np.ptp(slopes)) / 2)
    return Texture(measure_spacing(series), ceiling, rough, len(miss_m), tick_m, least_m**2 / weight)


def _one_row_an_exchange(series: Series) -> list[np.ndarray]:
    exchange = np.cumsum(series.opens_exchange())
    ways = [np.flatnonzero(series.direction == direction) for direction in (1.0, -1.0)]
    return [rows[np.diff(exchange[rows], prepend=-1) > 0] for rows in ways]


def _misses(series: Series, rows: np.ndarray, epoch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before, centre, after = rows[:-2], rows[1:-1], rows[2:]
    usable = (epoch[before] == epoch[after]) & (series.time_s[after] > series.time_s[before])
    before, centre, after = before[usable], centre[usable], after[usable]
    share = (series.time_s[centre] - series.time_s[before]) / (series.time_s[after] - series.time_s[before])
    line = series.gap_m[before] + share * (series.gap_m[after] - series.gap_m[before])
    return centre, np.abs(series.gap_m[centre] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2)


def _ranked(values: np.ndarray, share: float) -> float:
    """Return a quantile, far sooner than NumPy's own does for the few values of a young link."""
    rank = int(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def _robust_scale(sizes: np.ndarray) -> float:
    """Return the RMS of the sizes that are not outliers. One bad row spoils three, so start from a low quantile."""
    varied = sizes[sizes > 1e-9 * sizes.max()] if sizes.max() > 0 else sizes  # coarse ticks give many exact zeros
    if len(varied) < len(sizes) / 4:
        varied = sizes
    scale = _ranked(varied, 0.35) / 0.45
    for reach in (30 if len(varied) < 12 else 6, 5, 5):
        scale = float(np.sqrt(np.mean(varied[varied <= reach * scale] ** 2)))
    return scale


def straight_fit(rows: Sequence[Row], at_s: float) -> tuple[float, float, float] | None:
    """Return offset, skew and range at `at_s` from a few rows. For one exchange, this is double-sided ranging."""
    ways = _by_direction(rows)
    if not all(ways) or not max(spans := [abs(way[-1][0] - way[0][0]) for way in ways]):
        return None
    long_enough = [way for way, span in zip(ways, spans, strict=True) if span > 0.1 * max(spans)]
    skew = sum((way[-1][1] - way[0][1]) / (way[-1][0] - way[0][0]) for way in long_enough) / len(long_enough)
    out, back = (way[0][1] + skew * (at_s - way[0][0]) for way in ways)
    return (out + back) / 2, skew, (out - back) / 2


def _by_direction(rows: Sequence[Row]) -> list[list[Row]]:
    return [[row for row in rows if row[2] == direction] for direction in (1.0, -1.0)]


def cold_start(rows: Sequence[Row], at_s: float, noise: Noise) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
    """Return a state at `at_s` from a straight-line MPLS fit of a few rows, with variances that do not bind.

    The filter then takes the same rows. A prior that merely said "anything" would cost it all its precision.
    """
    if (fit := straight_fit(rows, at_s)) is None:
        return None
    ways = _by_direction(rows)
    spans = [abs(way[-1][0] - way[0][0]) for way in ways]
    reach_s = max(abs(row[0] - at_s) for row in rows)
    white = 1e4 * (noise.stamp * rows[0][3] + noise.path_variance())
    slope = 25 * (noise.clock_spread(reach_s) + noise.range_spread(reach_s)) / reach_s**2 + white / max(spans) ** 2
    slope += 25 * (noise.offset_walk + noise.range_walk) / max(spans)
    level = white + slope * max(abs(way[0][0] - at_s) for way in ways) ** 2
    # The walks have had time to act before these rows, too.
    past_s = 20 * reach_s
    variance = (
        level,
        slope,
        4 * noise.drift + noise.drift_walk * past_s,
        level,
        4 * noise.rate
        + noise.rate_walk * past_s
        + (noise.acceleration + noise.acceleration_walk * past_s) * reach_s**2,
        4 * noise.acceleration + noise.acceleration_walk * past_s,
    )
    return (fit[0], fit[1], 0.0, fit[2], 0.0, 0.0), variance
