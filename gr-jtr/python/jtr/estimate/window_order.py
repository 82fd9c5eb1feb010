"""A coarse, steady time for rows as they arrive, so that a window can slide over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jtr.log.exchanges import ExchangeLog

_STRIKES = 3  # rows in succession that put a clock far from the others before it counts as restarted
_PULL = 0.1
_KEPT_SEGMENTS = 4


@dataclass
class _Clock:
    """Coarse time is reading − `epoch` + `lead_s`. `number` rises with each new segment of a node."""

    born: int
    number: int
    epoch: int
    lead_s: float | None = None
    strikes: int = 0


@dataclass(frozen=True, eq=False)
class Placement:
    """`now_s` never runs backwards. `stray` rows have a stamp far from the others; `opens` marks a new segment."""

    time_s: np.ndarray
    now_s: np.ndarray
    tx_segment: np.ndarray
    rx_segment: np.ndarray
    stray: np.ndarray
    opens: np.ndarray


class ArrivalOrder:
    """Keeps every clock within about `tolerance_s` of the oldest one, counting from the first row."""

    def __init__(self, tolerance_s: float) -> None:
        self._tolerance_s = tolerance_s
        self._nodes: dict[str, dict[int, _Clock]] = {}
        self._now_s, self._born, self._opened = 0.0, 0, False

    def place(self, log: ExchangeLog) -> Placement:
        columns = (log.tx, log.column("tx_segment"), log.tx_time.whole, log.tx_time.fraction)
        columns += (log.rx, log.column("rx_segment"), log.rx_time.whole, log.rx_time.fraction)
        placed = []
        for tx, tx_segment, tx_whole, tx_part, rx, rx_segment, rx_whole, rx_part in zip(
            *(c.tolist() for c in columns), strict=True
        ):
            self._opened = False
            sender = self._clock(log.nodes[tx], tx_segment, tx_whole)
            receiver = self._clock(log.nodes[rx], rx_segment, rx_whole)
            ends = [(sender, tx_whole - sender.epoch + tx_part), (receiver, rx_whole - receiver.epoch + rx_part)]
            time_s, stray = self._time(ends)
            self._now_s = max(self._now_s, time_s)
            placed.append((time_s, self._now_s, sender.number, receiver.number, stray, self._opened))
        time, now, tx_numbers, rx_numbers, strays, opens = np.array(placed, dtype=float).reshape(-1, 6).T
        return Placement(time, now, tx_numbers.astype(np.int64), rx_numbers.astype(np.int64), strays > 0, opens > 0)

    def _clock(self, node: str, segment: int, whole: int) -> _Clock:
        segments = self._nodes.setdefault(node, {})
        if segment not in segments:
            self._born += 1
            self._opened |= bool(segments)
            number = max([segment, *(clock.number + 1 for clock in segments.values())])
            segments[segment] = _Clock(self._born, number, whole)
            if len(segments) > _KEPT_SEGMENTS:
                del segments[next(iter(segments))]
        return segments[segment]

    def _time(self, ends: list[tuple[_Clock, float]]) -> tuple[float, bool]:
        times = [reading + clock.lead_s for clock, reading in ends if clock.lead_s is not None]
        if len(times) < 2:
            time_s = times[0] if times else self._now_s
            for clock, reading in ends:
                clock.lead_s = time_s - reading
            return time_s, False
        if abs(times[0] - times[1]) <= self._tolerance_s:
            junior = int(ends[1][0].born > ends[0][0].born)
            clock, reading = ends[junior]
            clock.lead_s = times[junior] + _PULL * (times[1 - junior] - times[junior]) - reading
            ends[0][0].strikes = ends[1][0].strikes = 0
            return times[0], False
        return self._disagree(ends, times)

    def _disagree(self, ends: list[tuple[_Clock, float]], times: list[float]) -> tuple[float, bool]:
        """Believe the stamp that is nearer to the present, unless it lies in the past too."""
        nearer = int(abs(times[1] - self._now_s) < abs(times[0] - self._now_s))
        believed = times[nearer] >= self._now_s - self._tolerance_s
        time_s, stray = times[nearer] if believed else self._now_s, False
        for clock, reading in [ends[1 - nearer]] if believed else ends:
            clock.strikes += 1
            if clock.strikes < _STRIKES:
                stray = True
            else:
                clock.number, clock.lead_s, clock.strikes, self._opened = clock.number + 1, time_s - reading, 0, True
        return (self._now_s if stray else time_s), stray
