"""From each link's pair of clocks to every node's clock on one network time.

At each instant the links' offsets and skews are fitted by weighted least squares over the graph (the network form,
as MGLS), or taken along the shortest path from the reference (the pairwise form, as MPLS). Network time is the clock
of an anchor. That is the reference while it is there; when it steps or leaves, another node carries the time on.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jtr.estimate.track_result import ClockReport
from jtr.log.time import Time, exact_difference

_CLOSURE_MEMORY = 0.995


class Sighting(NamedTuple):
    """What one link says of its two clocks at one instant. Instants are coarse times."""

    ends: tuple[str, str]
    readings: tuple[Time, Time]
    skew: float  # of the second clock against the first
    offset_variance: float
    skew_variance: float
    run: int  # changes with each clock step on the link
    labels: tuple[int, int]  # the log's own segment numbers
    since_s: float  # the run is known to hold from here
    until_s: float  # to here
    spacing_s: float


@dataclass(frozen=True)
class Clock:
    """A node read `reading` at network time `time`, which was coarse time `coarse_s`."""

    time: Time
    reading: Time
    skew: float
    offset_variance: float
    skew_variance: float
    segment: int
    coarse_s: float

    def time_of(self, reading: Time) -> Time:
        return self.time + (reading - self.reading) / (1 + self.skew)

    def report(self, node: str) -> ClockReport:
        offset = exact_difference(self.reading, self.time)
        deviations = math.sqrt(self.offset_variance), 1e6 * math.sqrt(self.skew_variance)
        return ClockReport(node, self.time, self.segment, offset, deviations[0], 1e6 * self.skew, deviations[1])


class Steps:
    """Puts each jump of a link down to a node, and holds back the links that have not yet caught up with it."""

    def __init__(self, reference: str) -> None:
        self.segment: dict[str, int] = defaultdict(int)
        self._reference = reference
        self._label: dict[str, int] = {}
        self._when: dict[str, tuple[float, float]] = {}
        self._admitted: dict[tuple[str, str], tuple[Sighting, tuple[int, int]]] = {}

    def consistent(self, sightings: list[Sighting], now_s: float) -> list[Sighting]:
        """Return the sightings that speak of each node's present segment."""
        for sighting in sightings:
            before, segments = self._admitted.get(sighting.ends, (None, None))
            if before is None or sighting.run != before.run:
                stepped = self._stepped(sighting, before, segments, sightings, now_s)
                if stepped is None:
                    continue
                for node in stepped:
                    self.segment[node] += 1
                    self._when[node] = _between(before or sighting, sighting)
                self._label.update(zip(sighting.ends, sighting.labels, strict=True))
            elif segments != self._segments(sighting) and not self._outlasted(sighting):
                continue
            self._admitted[sighting.ends] = (sighting, self._segments(sighting))
        return [s for s in sightings if self._admitted.get(s.ends) == (s, self._segments(s))]

    def _segments(self, sighting: Sighting) -> tuple[int, int]:
        return self.segment[sighting.ends[0]], self.segment[sighting.ends[1]]

    def _outlasted(self, sighting: Sighting) -> bool:
        return all(_spans(sighting, self._when[node]) for node in sighting.ends if node in self._when)

    def _stepped(
        self, new: Sighting, old: Sighting | None, segments: tuple[int, int] | None, every: list[Sighting], now_s: float
    ) -> list[str] | None:
        """Return the ends that a new run shows to have stepped, or None while it is too early to tell."""
        relabelled = [n for n, label in zip(new.ends, new.labels, strict=True) if self._label.get(n, label) != label]
        if relabelled or old is None or old.labels != new.labels or segments != self._segments(new):
            return relabelled
        when = _between(old, new)
        others = {node: [s for s in every if node in s.ends and s.ends != new.ends] for node in new.ends}
        suspects = [node for node in new.ends if not any(_spans(s, when) for s in others[node])]
        if len(suspects) < 2:
            return suspects
        if any(others.values()) and min(abs(now_s - edge) for edge in when) < 6 * new.spacing_s:
            return None
        return [max(suspects, key=lambda node: self._suspicion(node, new, old, others[node]))]

    def _suspicion(self, node: str, new: Sighting, old: Sighting, others: list[Sighting]) -> tuple[int, bool, bool]:
        side = new.ends.index(node)
        jumped = sum(s.run != self._admitted.get(s.ends, (s,))[0].run for s in others)
        went_back = (new.readings[side] - old.readings[side]) * (new.since_s - old.since_s) < 0
        return jumped, went_back, node != self._reference


def _between(one: Sighting, other: Sighting) -> tuple[float, float]:
    return min(one.until_s, other.until_s), max(one.since_s, other.since_s)


def _spans(sighting: Sighting, when: tuple[float, float]) -> bool:
    return sighting.since_s < when[0] and when[1] < sighting.until_s


class Network:
    """Takes the links' sightings instant by instant, in either direction of time."""

    def __init__(self, reference: str, *, pairwise: bool) -> None:
        self.clocks: dict[str, Clock] = {}
        self.steps = Steps(reference)
        self._reference, self._pairwise = reference, pairwise
        self._latest: Clock | None = None
        self._closure = np.array([[3.0, 3.0], [4.0, 4.0]])  # χ² of loops and its degrees of freedom, with a prior

    def update(self, sightings: list[Sighting], now_s: float) -> dict[str, Clock]:
        """Return the clocks that are determined at this instant."""
        links = defaultdict(list)
        for sighting in self.steps.consistent(sightings, now_s):
            for node in sighting.ends:
                links[node].append(sighting)
        found: dict[str, Clock] = {}
        for anchor in sorted(links, key=lambda node: self._seniority(node, now_s)):
            if anchor not in found and (self._latest or anchor == self._reference):
                found |= self._fit(anchor, self._anchor_clock(anchor, links[anchor][0], now_s), links)
                if self._latest is None or self._latest.coarse_s != now_s:
                    self._latest = found[anchor]
        self.clocks |= found
        return found

    def rough_time(self, now_s: float) -> Time | None:
        return self._latest.time + (now_s - self._latest.coarse_s) if self._latest else None

    def _valid_clock(self, node: str) -> Clock | None:
        clock = self.clocks.get(node)
        return clock if clock and clock.segment == self.steps.segment[node] else None

    def _seniority(self, node: str, now_s: float) -> tuple[bool, bool, float, bool, str]:
        clock = self._valid_clock(node)
        adrift = clock is None or math.isnan(clock.offset_variance)
        return adrift, clock is None, abs(now_s - clock.coarse_s) if clock else 0.0, node != self._reference, node

    def _anchor_clock(self, node: str, sighting: Sighting, now_s: float) -> Clock:
        reading, last = sighting.readings[sighting.ends.index(node)], self._valid_clock(node)
        if last is None:
            # The very first anchor defines the time. A later one that nothing ties to it has no known deviation.
            rough = self.rough_time(now_s)
            variance = math.nan if rough else 0.0
            return Clock(rough or reading, reading, 0.0, variance, variance, self.steps.segment[node], now_s)
        if node == self._reference:
            last = replace(last, skew=0.0, skew_variance=0.0)
        time = last.time_of(reading) if last.time != last.reading or last.skew else reading
        return replace(last, time=time, reading=reading, coarse_s=now_s)

    def _fit(self, anchor: str, clock: Clock, links: dict[str, list[Sighting]]) -> dict[str, Clock]:
        """Walk out from the anchor, then spread what the loops fail to close by over all their links."""
        nodes, place = [anchor], {anchor: 0}
        readings, rates, variances = [clock.reading], [1 + clock.skew], [(0.0, 0.0)]
        for k, node in enumerate(nodes):
            for s in links[node]:
                side = s.ends.index(node)
                if (other := s.ends[1 - side]) not in place:
                    ratio = 1 / (1 + s.skew) if side else 1 + s.skew
                    place[other] = len(nodes)
                    nodes.append(other)
                    readings.append(s.readings[1 - side] + (readings[k] - s.readings[side]) * ratio)
                    rates.append(rates[k] * ratio)
                    variances.append((variances[k][0] + s.offset_variance, variances[k][1] + s.skew_variance))
        edges = [s for node in nodes for s in links[node] if s.ends[0] == node]
        corrections = [(0.0, 0.0)] * len(nodes)
        if not self._pairwise and len(edges) >= len(nodes):
            table = []
            for s in edges:
                a, b = place[s.ends[0]], place[s.ends[1]]
                offset = (s.readings[1] - readings[b]) + (readings[a] - s.readings[0]) * (1 + s.skew)
                table.append((a, b, offset, rates[a] * (1 + s.skew) - rates[b], s.offset_variance, s.skew_variance))
            corrections, variances = self._close_loops(np.array(table), np.array(variances))
        return {
            node: Clock(
                clock.time,
                reading + correction[0],
                rate + correction[1] - 1,
                clock.offset_variance + variance[0],
                clock.skew_variance + variance[1],
                self.steps.segment[node],
                clock.coarse_s,
            )
            for node, reading, rate, correction, variance in zip(
                nodes, readings, rates, corrections, variances, strict=True
            )
        }

    def _close_loops(self, table: np.ndarray, along_tree: np.ndarray) -> tuple[list, list]:
        """Return each node's corrections and variances, for offset and for skew.

        Part of a link's error is its own noise, which averages down over the graph. The rest is the wander of its two
        clocks, which all their links share. Only the first part keeps loops from closing, so that measures it.
        """
        count = len(along_tree)
        near, far = table[:, :2].T.astype(int)
        misfit, variance = table[:, 2:4].T, table[:, 4:].T
        weight = 1 / np.maximum(variance, 1e-8 * variance.max(axis=1, keepdims=True) + 1e-60)
        laplacian, pulls = np.zeros((2, 2, count, count))
        laplacian[:, near, far] = laplacian[:, far, near] = -weight
        laplacian[:, range(count), range(count)] = -laplacian.sum(axis=2)
        pulls[:, far, near], pulls[:, near, far] = weight * misfit, -weight * misfit
        covariance = np.zeros((2, count, count))
        covariance[:, 1:, 1:] = np.linalg.inv(laplacian[:, 1:, 1:])
        correction = np.einsum("kij,kj->ki", covariance, pulls.sum(axis=2))

        loops = len(table) - count + 1
        chi_square = np.sum(weight * (misfit - correction[:, far] + correction[:, near]) ** 2, axis=1)
        self._closure = _CLOSURE_MEMORY * self._closure + [np.minimum(chi_square, 6 * loops), [loops, loops]]
        own = np.clip(self._closure[0] / self._closure[1], 0.3, 2.0)
        averaged = np.einsum("kii->ik", covariance)
        shared = np.minimum(along_tree, averaged * count / 2)
        return correction.T.tolist(), (own * averaged + np.maximum(1 - own, 0.1) * shared).tolist()
