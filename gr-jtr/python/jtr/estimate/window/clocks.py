"""Network time, carried from window to window.

Each window is fitted against one clock of each island, its root, whose line to network time is known from the
windows before. The reference's first segment is network time by definition. When it steps or leaves, another clock
takes over with the line that it had, so time runs on without a jump.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jtr.estimate.least_squares.fit import Fit
from jtr.estimate.least_squares.links import Clock
from jtr.estimate.least_squares.network import Network
from jtr.estimate.least_squares.timescale import Timescale
from jtr.estimate.track_result import ClockReport, ClockTable, clock_table
from jtr.estimate.window.fit import WindowFit
from jtr.log.exchanges import Exchange, ExchangeLog
from jtr.log.time import Time, Times, exact_difference


@dataclass(frozen=True)
class _Line:
    """The clock reads `reading` at network time `time`, and α is 1 + `a`. NaN variances mark a coarse guess."""

    reading: Time
    time: Time
    a: float = 0.0
    offset_variance: float = 0.0
    skew_variance: float = 0.0

    def time_at(self, reading: Time) -> Time:
        since_s = reading - self.reading
        return Time(reading.whole - self.reading.whole + self.time.whole, reading.fraction - self.reading.fraction) + (
            self.time.fraction + self.a * since_s
        )

    def offset_variance_at(self, time: Time) -> float:
        return self.offset_variance + self.skew_variance * (time - self.time) ** 2


class WindowClocks:
    """Every clock's latest line. Without a `reference`, the first name among the first clocks found is taken."""

    def __init__(self, reference: str | None) -> None:
        self.reference = reference
        self.reports: dict[str, ClockReport] = {}
        self._lines: dict[Clock, _Line] = {}
        self._first: Clock | None = None
        self._zero: Time | None = None  # roughly the network time at which coarse time starts

    def roots(self, network: Network) -> list[int]:
        """Prefer clocks with a line and packets over much of the window; of those the reference, then the oldest."""
        clocks, age = network.links.clocks, {clock: k for k, clock in enumerate(self._lines)}
        brief = network.half_span_s < network.half_span_s.max() / 2

        def merit(number: int) -> tuple[bool | int, ...]:
            line, other = self._lines.get(clocks[number]), clocks[number][0] != self.reference
            if line is None:
                return True, other
            return False, math.isnan(line.offset_variance), brief[number], other, age[clocks[number]]

        return sorted(range(len(clocks)), key=merit)

    def lacks_any(self, clocks: Iterable[Clock]) -> bool:
        return any(clock not in self._lines for clock in clocks)

    def update(self, window: WindowFit, row: Exchange, coarse_s: float) -> ClockTable:
        """Take the window's lines, and report the clocks as they were when this row's packet left."""
        clock, reading = window.fit.links.clocks.index((row.tx_node, row.tx_segment)), row.tx_time
        guess = self._zero and self._zero + coarse_s  # for an island that nothing ties to the past
        fit, scale = window.fit, Timescale(window.fit)
        island = _roots(fit)
        now = scale.network_times(np.array([clock]), Times.of([reading])).at(0)
        reports = []
        for root in np.flatnonzero(np.bincount(island) > 1).tolist():
            members = np.flatnonzero(island == root)
            near = fit.network.part[root] == fit.network.part[clock]
            when = now if near else scale.origins.at(root)
            root_reading = fit.network.origin.at(root) + (when - scale.origins.at(root))
            if self._start(fit.links.clocks[root], root_reading, guess):
                reports += self._follow(window, scale, root, members, when, root_reading)
        self.reports.update({report.node: report for report in sorted(reports, key=lambda each: each.segment)})
        present = set(fit.links.clocks)
        ended = [c for c in self._lines if c not in present and c[1] < self.reports[c[0]].segment]
        for old in ended:
            del self._lines[old]
        return clock_table(reports)

    def link_rates(self, fit: Fit) -> np.ndarray:
        """Return, for each link, the seconds of network time in one second of its root's."""
        lines = [self._lines.get(fit.links.clocks[root]) for root in _roots(fit).tolist()]
        return np.array([1 + line.a if line else 1.0 for line in lines])[fit.links.i]

    def departures(self, log: ExchangeLog, coarse_s: np.ndarray, doubtful: np.ndarray) -> Times:
        """Return each departure's network time: by the sender's line, or else coarsely, or else unknown."""
        whole, fraction = np.zeros(len(log), dtype=np.int64), np.full(len(log), np.nan)
        senders = zip(log.tx.tolist(), log.column("tx_segment").tolist(), coarse_s.tolist(), strict=True)
        for row, (node, segment, time_s) in enumerate(senders):
            if not doubtful[row] and (line := self._lines.get((log.nodes[node], segment))):
                time = line.time_at(log.tx_time.at(row))
                self._zero = time + -time_s
            elif self._zero is not None:
                time = self._zero + time_s
            else:
                continue
            whole[row], fraction[row] = time.whole, time.fraction
        return Times(whole, fraction)

    def _start(self, root: Clock, reading: Time, guess: Time | None) -> bool:
        """Give a root its first line if it can have one, and say whether it has one."""
        if self._first is None and self.reference in (None, root[0]):
            self._first, self.reference = root, root[0]
            self._lines[root] = _Line(reading, reading)
        elif root not in self._lines and guess is not None:
            self._lines[root] = _Line(reading, guess, 0.0, math.nan, math.nan)
        return root in self._lines

    def _follow(
        self, window: WindowFit, scale: Timescale, root: int, members: np.ndarray, when: Time, root_reading: Time
    ) -> list[ClockReport]:
        """Compose each member's line against the root with the root's against network time."""
        fit = window.fit
        base = self._lines[fit.links.clocks[root]]
        time, readings = base.time_at(root_reading), fit.network.origin[members] + scale.local_s(members, when)
        skew_variances, offset_variances = (
            [window.variance * v if v else 0.0 for v in each] for each in scale.variances(members, when)
        )
        reports = []
        for k, member in enumerate(members.tolist()):
            clock = fit.links.clocks[member]
            if member != root and clock != self._first:
                a = float(base.a + fit.a[member] * (1 + base.a))
                variances = offset_variances[k] + base.offset_variance_at(time), skew_variances[k] + base.skew_variance
                self._lines[clock] = _Line(readings.at(k), time, a, *variances)
            reports.append(_report(clock, self._lines[clock], time))
        return reports


def _roots(fit: Fit) -> np.ndarray:
    return np.where(fit.island < 0, fit.network.roots[0], fit.island)


def _report(clock: Clock, line: _Line, time: Time) -> ClockReport:
    skew = -line.a / (1 + line.a) + 0.0
    offset = exact_difference(line.reading, line.time)
    variances = line.offset_variance_at(time), line.skew_variance
    offset_std_s, skew_std = map(math.sqrt, variances)
    return ClockReport(
        clock[0], time, clock[1], offset + skew * (time - line.time), offset_std_s, 1e6 * skew, 1e6 * skew_std
    )
