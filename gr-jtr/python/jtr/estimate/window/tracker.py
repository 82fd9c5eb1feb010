"""MGLS or MPLS in a sliding window, as a stream, in constant memory.

Centred, the window moves in steps of an eighth of its length, and keeps that length at the ends of the log. With
`causal` it ends at the row's own exchange, so each exchange costs one fit.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jtr.errors import JtrWarning, UndeterminedError
from jtr.estimate.arrival_order import NOTES, ArrivalOrder
from jtr.estimate.least_squares.order import check_order
from jtr.estimate.least_squares.reasons import is_one_way
from jtr.estimate.timeline import coarse_times
from jtr.estimate.track_result import ClockReport, Track, blank_track
from jtr.estimate.window.clocks import WindowClocks
from jtr.estimate.window.fit import WindowFit, WindowFitter
from jtr.estimate.window.steps import find_step
from jtr.log.checks import check_reference, check_within
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, ExchangeLog
from jtr.log.time import Times

_STEPS = 8
_EXCHANGE_S = 0.008  # within the 10 ms that a live result may wait
_REACH = 3.0  # how far a rejected row may lie from the middle of its link's good rows, in half spans
_WORST = 10.0  # a range whose deviation is this many times a single row's is not determined
_FAR_M = 3000.0  # two stamps of one packet may differ by this much flight without either being corrupt


class WindowTracker:
    """Takes rows in the order of events, and returns each once its window is complete."""

    def __init__(
        self,
        *,
        window_s: float,
        order: int | str = "auto",
        method: str = "mgls",
        reference: str | None = None,
        speed_mps: float = SPEED_OF_LIGHT_MPS,
        causal: bool = False,
    ) -> None:
        check_within(window_s, "the window", "s", 1e-4, 1e9)
        self._window_s, self._step_s, self._speed_mps, self._causal = window_s, window_s / _STEPS, speed_mps, causal
        self._clocks = WindowClocks(reference)
        self._fitter = WindowFitter(check_order(order), method == "mpls", self._clocks.roots)
        self._arrivals = ArrivalOrder(0.02 + min(window_s / 4, 1.0) + 2 * _FAR_M / speed_mps)
        self._log = ExchangeLog.from_rows([])
        self._notes: np.ndarray = np.zeros(0, dtype=NOTES)
        self._next = 0  # the first row that has not been returned
        self._due_s = 0.0  # when orders and clocks are next renewed
        self._fresh = 0  # the first row that has not been in a window
        self._late = 0

    def push(self, log: ExchangeLog) -> Track:
        """Return the rows that became final, in the order pushed."""
        notes = self._arrivals.place(log)
        notes["late"] = notes["now_s"] - notes["time_s"] > self._window_s / 2 + 0.02
        self._late += int(notes["late"].sum())
        self._log, self._notes = ExchangeLog.concatenate([self._log, log]), np.append(self._notes, notes)
        return self._advance(final=False)

    def flush(self) -> Track:
        """Return the remaining rows."""
        track = self._advance(final=True)
        if self._late:
            message = f"{self._late:,} rows came too far out of time order to be used; sort the log, or drop --causal"
            warnings.warn(message, JtrWarning, stacklevel=2)
            self._late = 0
        return track

    def clocks(self) -> list[ClockReport]:
        return [report for _, report in sorted(self._clocks.reports.items())]

    def _advance(self, *, final: bool) -> Track:
        now_s, parts = np.array(self._notes["now_s"]), [blank_track(self._log[:0])]
        while self._next < len(now_s):
            first, stop, last = self._trailing(now_s) if self._causal else self._centred(now_s, final)
            if last == len(now_s) and not final:
                break
            parts.append(self._estimate(first, stop, last))
            self._next, self._fresh = stop, last
        if len(now_s):
            old = int(np.searchsorted(now_s, now_s[min(self._next, len(now_s) - 1)] - self._window_s - self._step_s))
            self._log, self._notes = self._log[old:], self._notes[old:]
            self._next, self._fresh = self._next - old, self._fresh - old
        return Track.concatenate(parts)

    def _centred(self, now_s: np.ndarray, final: bool) -> tuple[int, int, int]:
        """Return where the next window starts, where the rows that it is for end, and where it ends."""
        step = math.floor(now_s[self._next] / self._step_s)
        end_s = max((step + 0.5) * self._step_s + self._window_s / 2, self._window_s)
        last = int(np.searchsorted(now_s, end_s, side="right"))
        first = int(np.searchsorted(now_s, (min(end_s, now_s[-1]) if final else end_s) - self._window_s))
        return first, max(int(np.searchsorted(now_s, (step + 1) * self._step_s)), self._next + 1), last

    def _trailing(self, now_s: np.ndarray) -> tuple[int, int, int]:
        time_s, stop = self._notes["time_s"], self._next + 1
        while stop < len(now_s) and abs(time_s[stop] - time_s[self._next]) <= _EXCHANGE_S:
            stop += 1
        return min(int(np.searchsorted(now_s, now_s[stop - 1] - self._window_s)), self._next), stop, stop

    def _estimate(self, first: int, stop: int, last: int) -> Track:
        notes, own = self._notes[first:last], slice(self._next - first, stop - first)
        log = replace(self._log[first:last], tx_segment=notes["tx_segment"], rx_segment=notes["rx_segment"])
        track, barred = blank_track(log[own], "sparse"), notes["stray"] | notes["late"]
        due = bool(notes["now_s"][own.start] >= self._due_s or not self._causal)
        with contextlib.suppress(UndeterminedError):
            window = self._fit(log, first, barred, choose=due)
            self._fill(track, window, own, notes)
            sound = np.flatnonzero(~(barred | window.rejected)[own]) + own.start
            if len(sound) and (due or self._clocks.lacks_any(window.fit.links.clocks)):
                row = int(sound[len(sound) // 2])
                clocks = self._clocks.update(window, log[row : row + 1].rows()[0], float(notes["time_s"][row]))
                track = replace(track, clocks=clocks)
        if due:
            self._due_s = notes["now_s"][own.start] + self._step_s
        notes = notes[own]
        for name, status in (("opens", "step"), ("rejected", "outlier"), ("stray", "outlier"), ("late", "late")):
            track.status[notes[name]] = status
        doubtful = notes["stray"] | notes["rejected"]
        return replace(track, time=self._clocks.departures(log[own], notes["time_s"], doubtful))

    def _fit(self, log: ExchangeLog, first: int, barred: np.ndarray, *, choose: bool) -> WindowFit:
        """Fit the window that starts at row `first`, and again with a new segment if a clock stepped."""
        notes = self._notes[first : first + len(log)]
        fresh = min(first + len(log) - self._fresh, len(log))
        window = self._fitter.fit(log, barred, notes["rejected"].copy(), fresh, choose=choose)
        notes["rejected"] = window.rejected
        if (step := find_step(log, notes["time_s"], window.rejected & ~barred)) is None:
            return window
        node, row = step[0], first + step[1]
        self._arrivals.step(log.nodes[node])
        for end, column in ((self._log.tx, "tx_segment"), (self._log.rx, "rx_segment")):
            self._notes[column][row:] += end[row:] == node
        self._notes["opens"][max(row, self._next)] = True
        notes["rejected"][step[1] :] = False
        window = self._fitter.fit(log, barred, notes["rejected"].copy(), 0, choose=True)
        notes["rejected"] = window.rejected
        return window

    def _fill(self, track: Track, window: WindowFit, own: slice, notes: np.ndarray) -> None:
        """Fill in the ranges and statuses."""
        fit = window.fit
        rows = window.rows[(window.rows.source >= own.start) & (window.rows.source < own.stop)]
        place, link = rows.source - own.start, rows.link
        # If rejecting rows left a link none to spare, the wrong ones may have gone.
        spoiled = np.bincount(window.rows.link, window.rejected[window.rows.source], len(fit.links)) > 0
        sound = fit.ranged & np.isfinite(window.link_variance) & ~(spoiled & (fit.links.rows <= fit.orders))
        sound &= (np.abs(fit.theta[2] - 1) < 0.5) & (fit.links.rows > 0)
        near = np.abs(rows.x) <= _REACH
        rows = replace(rows, x=np.where(near, rows.x, 0.0))
        x = np.clip(fit.departure_x(link, rows.x, rows.sign), -_REACH, _REACH)
        variance = fit.variance(fit.gradient(link, fit.basis(link, x)))
        known = sound[link] & near & (variance < _WORST**2) & ~(notes["stray"] | notes["late"])[rows.source]
        variance = variance * window.link_variance[link] + window.truncation_variance(link, x)
        columns = (
            fit.flights_s(link, x) * self._clocks.link_rates(fit)[link],
            np.sqrt(variance),
            fit.flights_s(link, x, 1),
        )
        for target, values in zip((track.range_m, track.range_std_m, track.range_rate_mps), columns, strict=True):
            target[place] = np.where(known, self._speed_mps * values, np.nan)
        track.residual_s[place] = np.where(known, -fit.residuals(rows), np.nan)

        young = notes["now_s"][rows.source] < self._window_s if self._causal else False
        lacking = np.where(is_one_way(fit)[link], "oneway", np.where(young, "starting", "sparse"))
        track.status[place] = np.where(known, "ok", lacking)


def track_window(log: ExchangeLog, *, reference: str | None, **settings: Any) -> Track:
    """Track a whole log, whose rows may be in any order, with the settings of `WindowTracker`."""
    present = [log.nodes[node] for node in np.union1d(log.tx, log.rx)]
    check_reference(reference, present)
    if len(log) == 0:
        return blank_track(log)
    tracker = WindowTracker(reference=min(present) if reference is None else reference, **settings)
    coarse_s = coarse_times(log)
    order = np.argsort(coarse_s, kind="stable")
    track = Track.concatenate([tracker.push(log[order]), tracker.flush()])
    time, timed = track.time, np.flatnonzero(np.isfinite(track.time.fraction))
    if len(timed):  # rows from before the reference came get a coarse time
        early = Times(
            time.whole[timed[0]], time.fraction[timed[0]] + coarse_s[order[: timed[0]]] - coarse_s[order[timed[0]]]
        )
        time = Times.concatenate([early, time[timed[0] :]])
    back = np.argsort(order)
    columns = {
        name: getattr(track, name)[back]
        for name in ("range_m", "range_std_m", "range_rate_mps", "residual_s", "status")
    }
    return Track(log.nodes, log.tx, log.rx, time[back], clocks=track.clocks, **columns)
