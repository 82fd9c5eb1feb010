"""One link of a whole log: its rows as a series, and, once smoothed, its ranges and its clocks at any instant."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from jtr.estimate.timeline import Timeline
from jtr.estimate.track_result import Track
from jtr.estimate.wander.network import Sighting
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.screen import Run
from jtr.estimate.wander.series import Series, at_departure
from jtr.estimate.wander.settings import REACH, VAGUE
from jtr.estimate.wander.smooth import Smoothed
from jtr.log.time import Times

_STRAY_DOUBT_S = 0.15


class LinkHistory:
    """The link's pieces are joined end to end, with a known step between each two."""

    def __init__(self, timeline: Timeline, pair: tuple[int, int], weight: np.ndarray, speed_mps: float) -> None:
        self._timeline, self.pair, self._speed_mps = timeline, pair, speed_mps
        pieces = timeline.links[pair]
        self.rows = np.concatenate([piece.rows for piece in pieces])
        self._piece = np.repeat(np.arange(len(pieces)), [len(piece.rows) for piece in pieces])
        self._near, far = (stamps[self.rows] for stamps in timeline.stamps)
        starts = np.diff(self._piece, prepend=-1) > 0
        self._whole_gap_s = (far.whole - self._near.whole)[starts][self._piece]
        gap_s = (far.whole - self._near.whole - self._whole_gap_s) + (far.fraction - self._near.fraction)
        times: list[np.ndarray] = []
        for piece in pieces:
            start_s = times[-1][-1] + max(piece.time_s[0] - pieces[len(times) - 1].time_s[-1], 0.0) if times else 0.0
            times.append(start_s + (piece.readings[0] - piece.readings[0][0]))
        starts[0] = False
        direction = np.where(timeline.forward[self.rows], 1.0, -1.0)
        trusted = np.ones(len(self.rows), dtype=bool)
        self.series = Series(np.concatenate(times), gap_s * speed_mps, direction, weight[self.rows], starts, trusted)
        self._coarse_s = np.maximum.accumulate(timeline.time_s[self.rows])
        self.spacing_s = 1.0
        self.runs: list[tuple[Run, Smoothed]] = []

    def fill(self, track: Track) -> None:
        """Write this link's ranges, in the far clock's metres, and statuses."""
        track.status[self.rows] = "sparse" if np.ptp(self.series.direction) else "oneway"
        for run, smoothed in self.runs:
            self._fill_run(track, run, smoothed)
        strays = self._timeline.strays[self.pair]
        track.status[strays] = "outlier"
        strays = strays[self._timeline.doubt_s[strays] < _STRAY_DOUBT_S]
        near = self.rows[nearest(self._coarse_s, self._timeline.time_s[strays])]
        apart_s = self._timeline.time_s[strays] - self._timeline.time_s[near]
        rate_mps, std_m = track.range_rate_mps[near], track.range_std_m[near]
        moved_m = rate_mps * self._timeline.doubt_s[strays]
        known = (np.abs(apart_s) < _STRAY_DOUBT_S) & (np.abs(moved_m) < VAGUE * std_m)
        track.range_m[strays[known]] = (track.range_m[near] + rate_mps * apart_s)[known]
        track.range_rate_mps[strays[known]] = rate_mps[known]
        track.range_std_m[strays[known]] = np.hypot(std_m, moved_m)[known]

    def _fill_run(self, track: Track, run: Run, smoothed: Smoothed) -> None:
        series, trusted = run.series, smoothed.trusted
        rows, std_m = self.rows[run.start : run.start + len(series)], np.sqrt(smoothed.variance[:, 3])
        silence_s = []
        for direction in (1.0, -1.0):
            heard_s = series.time_s[trusted & (series.direction == direction)]
            silence_s.append(np.abs(series.time_s - heard_s[nearest(heard_s, series.time_s)]))
        two_way = np.maximum(*silence_s) <= REACH * self.spacing_s
        vagueness = std_m / np.median(std_m[trusted])
        vouched = (np.minimum(*silence_s) <= 3 * self.spacing_s) & (vagueness < 4)
        known = two_way & ((trusted & (vagueness < VAGUE)) | vouched)
        status = np.select(
            [~trusted, ~two_way, ~known, smoothed.echo], ["outlier", "oneway", "sparse", "downweighted"], "ok"
        )
        steps = series.stepped.copy()
        steps[0] = run.after_step
        track.status[rows] = np.where(steps, "step", status.astype(track.status.dtype))
        track.residual_s[rows] = series.direction * smoothed.residual_m / self._speed_mps
        range_m = at_departure(smoothed.mean[:, 3], smoothed.mean[:, 4], series.direction, self._speed_mps)
        track.range_m[rows[known]], track.range_std_m[rows[known]] = range_m[known], std_m[known]
        track.range_rate_mps[rows[known]] = smoothed.mean[known, 4]

    def sightings(self, ends: tuple[str, str], ticks_s: np.ndarray, noise: Noise) -> Iterator[tuple[int, Sighting]]:
        """Yield the link's clocks at each tick that falls among its rows, with the tick's number."""
        number = 0
        for run, smoothed in self.runs:
            number += run.after_step
            edges = [0, *np.flatnonzero(run.series.stepped).tolist(), len(run.series)]
            for count, (start, stop) in enumerate(itertools.pairwise(edges)):
                number += count > 0
                used = start + np.flatnonzero(smoothed.trusted[start:stop])
                if len(used) < 2:
                    continue
                coarse_s = self._coarse_s[run.start + used]
                ticks = np.arange(
                    np.searchsorted(ticks_s, coarse_s[0]), np.searchsorted(ticks_s, coarse_s[-1], "right")
                )
                after = np.clip(np.searchsorted(coarse_s, ticks_s[ticks]), 1, len(used) - 1)
                close = np.abs(coarse_s[[after - 1, after]] - ticks_s[ticks]).min(axis=0) < REACH * self.spacing_s
                ticks, after = ticks[close], after[close]
                since_s = ticks_s[ticks] - coarse_s[after - 1]
                near, far, *rest = self._interpolate(run, smoothed, used[after - 1], used[after], since_s, noise)
                labels = self._timeline.links[self.pair][self._piece[run.start + start]].segments
                span = (float(coarse_s[0]), float(coarse_s[-1]), self.spacing_s)
                for k, (skew, of_offset, of_skew) in enumerate(np.transpose(rest).tolist()):
                    readings = (near.at(k), far.at(k))
                    yield int(ticks[k]), Sighting(ends, readings, skew, of_offset, of_skew, number, labels, *span)

    def _interpolate(
        self, run: Run, smoothed: Smoothed, before: np.ndarray, after: np.ndarray, since_s: np.ndarray, noise: Noise
    ) -> tuple[Times, Times, np.ndarray, np.ndarray, np.ndarray]:
        """Return both readings, the skew and the variances between two rows: a cubic, and a bridge for the walks."""
        span_s = np.maximum(run.series.time_s[after] - run.series.time_s[before], 1e-9)
        u = np.clip(since_s / span_s, 0.0, 1.0)
        bend = u * (1 - u)
        (offset, skew), (offset_after, skew_after) = smoothed.mean[before, :2].T, smoothed.mean[after, :2].T
        offset_m = offset + u * (offset_after - offset) + 0.5 * bend * span_s * (skew - skew_after)
        offset_m += bend * (1 - 2 * u) * (0.5 * span_s * (skew + skew_after) - (offset_after - offset))
        variance = (1 - u[:, None]) * smoothed.variance[before, :2] + u[:, None] * smoothed.variance[after, :2]
        walk = noise.offset_walk * bend * span_s + 0.64 * (bend * span_s) ** 2 * variance[:, 1]
        walk += bend**3 * (noise.skew_walk * span_s**3 / 3 + noise.drift_walk * span_s**5 / 40)
        near = self._near[run.start + before] + u * span_s
        far = Times(near.whole + self._whole_gap_s[run.start + before], near.fraction)
        speed = self._speed_mps
        return (
            near,
            far + (offset_m + run.lift_m[before]) / speed,
            (skew + u * (skew_after - skew)) / speed,
            (variance[:, 0] + walk) / speed**2,
            variance[:, 1] / speed**2,
        )


def nearest(sorted_values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((sorted_values[1:] + sorted_values[:-1]) / 2, wanted)
