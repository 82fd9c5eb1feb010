"""The block that turns estimates into streams for GNU Radio's own displays."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jtr.blocks.base import Adapter
from jtr.blocks.messages import Clock, Range
from jtr.blocks.streams import OutputQueue
from jtr.errors import InputError
from jtr.log.time import Time

_LINK_QUANTITIES = ("range_m", "range_std_m", "range_rate_mps")
_CLOCK_QUANTITIES = ("offset_s", "offset_std_s", "skew_ppm", "skew_std_ppm")
_MAX_HISTORY = 1 << 16
_MAX_STEP = 1000  # points; network time that moves further has stepped, and the plot just carries on


class estimate_stream(Adapter):
    """Samples one quantity of some links or clocks on a grid of network time, for the QT GUI sinks.

    In: `in`, ranges or clocks. Out: one float stream for each of `select`; all advance together, each holds
    its latest value, and one that has had none gives 0 (a NaN would spoil a Vector Sink for good).

    Args:
        quantity: A figure of the range or clock message, such as "range_m", "offset_s" or "skew_ppm".
        select: Links as pairs of names, or clocks as names.
        rate_hz: Points for each second of network time.
        history: With more than 1, each item is a vector of so many latest points: a Vector Sink then scrolls.
            Each is sent twice, because that sink draws the second item that it is given, whether or not there is one.
        relative: Whether to subtract each stream's first value. A float resolves only 1 µs of a 10 s offset.
    """

    def __init__(
        self,
        *,
        quantity: str = "range_m",
        select: Sequence[str | Sequence[str]] = (("n0", "n1"),),
        rate_hz: float = 10.0,
        history: int = 1,
        relative: bool = False,
    ) -> None:
        if quantity not in _LINK_QUANTITIES + _CLOCK_QUANTITIES:
            raise InputError(f"quantity must be one of {', '.join(_LINK_QUANTITIES + _CLOCK_QUANTITIES)}")
        if not (isinstance(rate_hz, (float, Real)) and 0 < rate_hz <= 1e4):
            raise InputError(f"rate_hz must be above 0 and at most 10000, not {rate_hz}")
        if not (isinstance(history, int) and 1 <= history <= _MAX_HISTORY):
            raise InputError(f"history must be a whole number from 1 to {_MAX_HISTORY}, not {history}")
        of_links = quantity in _LINK_QUANTITIES
        self._selected = _subjects(select, of_links)
        super().__init__(out_sig=[np.float32 if history == 1 else (np.float32, history)] * len(self._selected))
        self.set_output_multiple(1 if history == 1 else 2)
        self._quantity, self._rate_hz, self._relative = quantity, rate_hz, relative
        self._latest: dict[frozenset[str], float] = {}
        self._first: dict[frozenset[str], Any] = {}
        self._due: Time | None = None
        self._points = np.zeros((len(self._selected), history), np.float32)
        self._output_queues = [OutputQueue(self, port) for port in range(len(self._selected))]
        self._subscribe("in", [Range if of_links else Clock], self._on_estimates)

    def _on_estimates(self, estimates: list[Range | Clock]) -> None:
        for estimate in estimates:
            if estimate.time is not None:
                self._advance(estimate.time)
            names = (estimate.tx_node, estimate.rx_node) if isinstance(estimate, Range) else (estimate.node,)
            subject, value = frozenset(names), getattr(estimate, self._quantity)
            if subject in self._selected and math.isfinite(value):
                first = self._first.setdefault(subject, value)
                self._latest[subject] = value - first if self._relative else float(value)

    def _advance(self, now: Time) -> None:
        if self._due is None or abs(now - self._due) * self._rate_hz > _MAX_STEP:
            self._due = now + 1 / self._rate_hz
        while self._due <= now:
            self._due += 1 / self._rate_hz
            latest = [self._latest.get(subject, 0.0) for subject in self._selected]
            self._points = np.column_stack([self._points[:, 1:], np.array(latest, np.float32)])
            for output_queue, points in zip(self._output_queues, self._points, strict=True):
                output_queue.add(points if len(points) == 1 else np.array([points, points]))

    def _work(self, inputs: list[Any], outputs: list[Any]) -> int:
        return min(output_queue.send(output) for output_queue, output in zip(self._output_queues, outputs, strict=True))


def _subjects(select: Sequence[str | Sequence[str]], of_links: bool) -> list[frozenset[str]]:
    def fits(entry: Any) -> bool:
        if not of_links:
            return isinstance(entry, str)
        return isinstance(entry, (list, tuple)) and len(entry) == len({n for n in entry if isinstance(n, str)}) == 2

    if not isinstance(select, (list, tuple)) or not select or not all(map(fits, select)):
        example = "links, such as [('n0', 'n1')]" if of_links else "nodes, such as ['n1']"
        raise InputError(f"select must be a list of {example}")
    return [frozenset([entry] if isinstance(entry, str) else entry) for entry in select]
