"""A track, arranged for the sections of the page."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from jtr.estimate.tracking.multipath import measures_of
from jtr.estimate.tracking.result import Track
from jtr.log.exchanges import ExchangeLog, link_codes
from jtr.log.time import Time, Times
from jtr.report.chart import limits
from jtr.report.markup import Markup, join, label, tag
from jtr.report.profiles import Profile

_COLOURS = 12


@dataclass(frozen=True, eq=False)
class Link:
    """`ends` are node numbers, and `rows` both directions' rows in time order. `health` is the share of good ones."""

    ends: tuple[int, int]
    rows: np.ndarray
    health: float


class View:
    """Times are counted from `epoch`, the first row's. Nodes and links are in the order of their names."""

    def __init__(
        self, log: ExchangeLog, track: Track, truth_m: np.ndarray | None, speed_mps: float, profiles: list[Profile]
    ) -> None:
        self.speed_mps, self.profiles = speed_mps, profiles
        self.log, self.track, self.truth_m = log, track, truth_m
        self.residual_m = track.residual_s * speed_mps
        self.error_m = None if truth_m is None else track.range_m - truth_m
        self.has_range = np.isfinite(track.range_m)
        self.rejected = track.status == "outlier"
        self.multipath = track.status == "multipath"
        self.measures_multipath = measures_of(log) is not None
        self.epoch, self.duration_s = _extent(track.time, self.has_range & ~self.rejected)
        units = (("h", 3600.0, 4), ("min", 60.0, 10), ("s", 1.0, 0.1), ("ms", 1e-3, 0))
        self.time_unit, self._unit_s = next((name, s) for name, s, many in units if self.duration_s >= many * s)
        self.time_label = f"time ({self.time_unit})"
        self.span = limits(np.array([0, self.duration_s / self._unit_s]), margin=0.01)
        self.time = self.on_axis(track.time)
        used = np.unique(np.r_[track.tx, track.rx]).tolist()
        self.nodes = sorted(used, key=lambda node: _natural(track.nodes[node]))
        self._rank = np.zeros(len(track.nodes), dtype=np.int64)
        self._rank[self.nodes] = np.arange(len(used))
        self.links = self._links()
        self._clock_rows = self._group_clocks()

    def clock_rows(self, node: int) -> np.ndarray:
        """Return a node's rows of the clock table, in time order."""
        return self._clock_rows.get(self.track.nodes[node], np.zeros(0, dtype=int))

    def steps(self, node: int) -> np.ndarray:
        """Return the times at which a node's clock begins a new segment."""
        rows, clocks = self.clock_rows(node), self.track.clocks
        return self.on_axis(clocks.time[rows[1:][np.diff(clocks.segment[rows]) != 0]])

    def on_axis(self, times: Times) -> np.ndarray:
        return (times - self.epoch) / self._unit_s

    def name(self, node: int) -> str:
        return label(self.track.nodes[node])

    def link_name(self, link: Link) -> Markup:
        return join([tag("bdi", self.name(link.ends[0])), " ↔ ", tag("bdi", self.name(link.ends[1]))])

    def colour(self, node: int) -> str:
        return f"c{self._rank[node] % _COLOURS}"

    def keyed_name(self, node: int) -> Markup:
        return tag("span", tag("i", class_=f"key {self.colour(node)}"), tag("bdi", self.name(node)))

    def weakest_links(self, most: int) -> list[Link]:
        """Return all links, or if there are over `most`, those with the smallest share of good rows."""
        chosen = sorted(range(len(self.links)), key=lambda k: self.links[k].health)[:most]
        return [self.links[k] for k in sorted(chosen)]

    def _group_clocks(self) -> dict[str, np.ndarray]:
        clocks = self.track.clocks
        order = np.lexsort((clocks.time - self.epoch, clocks.node))
        order = order[np.isfinite(clocks.offset.fraction + clocks.time.fraction)[order]]
        edges = np.searchsorted(clocks.node[order], np.arange(1, len(clocks.nodes)))
        return dict(zip(clocks.nodes, np.split(order, edges), strict=False))

    def _links(self) -> list[Link]:
        tx, rx = self._rank[self.track.tx], self._rank[self.track.rx]
        key = link_codes(tx, rx, len(self.nodes))
        order = np.lexsort((self.time, key))
        keys, starts, counts = np.unique(key[order], return_index=True, return_counts=True)
        good = np.add.reduceat(((self.track.status == "ok") & self.has_range)[order].astype(int), starts)
        pairs = (divmod(key, len(self.nodes)) for key in keys.tolist())
        return [
            Link((self.nodes[one], self.nodes[other]), order[start : start + count], share)
            for (one, other), start, count, share in zip(pairs, starts, counts, good / counts, strict=True)
        ]


def rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan


def percentile(values: np.ndarray, percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if len(known) else math.nan


def _extent(times: Times, good: np.ndarray) -> tuple[Time, float]:
    """Return the start and the length of the log, leaving out any row that a corrupt stamp has put far outside."""
    known = np.isfinite(times.fraction)
    if not known.any():
        return Time(0), 0.0
    sound = known & good if (known & good).any() else known
    some = times.at(int(np.argmax(sound)))
    seconds = times - some
    low, high = np.percentile(seconds[sound], [0, 100])
    near = seconds[known & (seconds >= 2 * low - high) & (seconds <= 2 * high - low)]
    return some + float(near.min()), float(np.ptp(near))


def _natural(name: str) -> list[tuple[int, str]]:
    """Sort n2 before n10."""
    return [(len(part) if place % 2 else 0, part) for place, part in enumerate(re.split(r"([0-9]+)", name))]
