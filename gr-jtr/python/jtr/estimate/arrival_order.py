"""A coarse, steady time for rows as they arrive, from clocks that may restart and stamps that may be corrupt."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times

_STRIKES = 3  # rows in succession that put a clock far from the others before it counts as restarted
_PULL = 0.1
_KEPT_SEGMENTS = 4

# `now_s` is the latest `time_s` so far. A `stray` row has a stamp far from the others, and one that `opens` is the
# first of a new segment. The tracker fills in the last two.
NOTES = np.dtype(
    [(name, float) for name in ("time_s", "now_s")]
    + [(name, np.int64) for name in ("tx_segment", "rx_segment")]
    + [(name, bool) for name in ("stray", "opens", "late", "rejected")]
)

_Stamp = tuple[str, int, int, float]  # node, segment, whole seconds and fraction


@dataclass
class _Clock:
    """Coarse time is reading − `epoch` + `lead_s`. `number` rises with each new segment of a node."""

    born: int
    number: int
    epoch: int
    lead_s: float | None = None
    strikes: int = 0


class ArrivalOrder:
    """Keeps every clock within about `tolerance_s` of the oldest one, counting from the first row."""

    def __init__(self, tolerance_s: float) -> None:
        self._tolerance_s = tolerance_s
        self._nodes: dict[str, dict[int, _Clock]] = {}
        self._now_s, self._born, self._opened = 0.0, 0, False

    def place(self, log: ExchangeLog) -> np.ndarray:
        """Return the `NOTES` of each row."""
        senders = _stamps(log, log.tx, "tx_segment", log.tx_time)
        receivers = _stamps(log, log.rx, "rx_segment", log.rx_time)
        return np.array([(*placed, False, False) for placed in map(self.place_row, senders, receivers)], dtype=NOTES)

    def place_row(self, sent: _Stamp, heard: _Stamp) -> tuple[float, float, int, int, bool, bool]:
        """Return one row's first six `NOTES`."""
        self._opened = False
        sender, receiver = self._clock(*sent[:3]), self._clock(*heard[:3])
        ends = [(sender, sent[2] - sender.epoch + sent[3]), (receiver, heard[2] - receiver.epoch + heard[3])]
        time_s, stray = self._time(ends)
        self._now_s = max(self._now_s, time_s)
        return time_s, self._now_s, sender.number, receiver.number, stray, self._opened

    def step(self, node: str) -> None:
        """Number this node's segments one higher from now on."""
        for clock in self._nodes[node].values():
            clock.number += 1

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


def _stamps(log: ExchangeLog, end: np.ndarray, segment: str, times: Times) -> Iterator[_Stamp]:
    names = map(log.nodes.__getitem__, end.tolist())
    return zip(names, log.column(segment).tolist(), times.whole.tolist(), times.fraction.tolist(), strict=True)
