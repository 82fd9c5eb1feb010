"""The clock corrector block."""

from typing import Any

import numpy as np

from jtr.blocks.messages import Clock
from jtr.blocks.node_clock import check_name
from jtr.blocks.streams import StreamAdapter, Timebase
from jtr.errors import InputError
from jtr.log.time import Time, as_time, exact_sum
from jtr.phy.corrector import Corrector
from jtr.radio.base import Block

_MAX_ZEROS_S = 600.0


class clock_corrector(StreamAdapter):
    """Resamples a node's IQ onto network time, and removes its carrier offset.

    In: the stream that the node's timestamper gets, and `clocks` from an estimator. Out: the corrected stream, with
    network time in `rx_time` tags. Samples are dropped until the node's clock is known, and again after it steps.

    Args:
        node: The node's name.
        carrier_hz: The receiver's frequency; 0 leaves the carrier offset in.
        start_time: The network time of the first output, in seconds. If it is given, zeros stand in for whatever
            is missing, so that the outputs of several correctors line up item by item.
    """

    def __init__(
        self,
        *,
        node: str = "n0",
        sample_rate_hz: float = 2e6,
        carrier_hz: float = 2.4e9,
        start_time: str | float | None = None,
    ) -> None:
        check_name(node)
        self._corrector = Corrector(sample_rate_hz, carrier_hz)
        super().__init__(Timebase(sample_rate_hz, carrier_hz), has_output=True)
        self._node, self._corrects_carrier = node, carrier_hz > 0
        self._start_time = None if start_time in (None, "") else as_time(start_time)
        self._clock: Clock | None = None
        self._stretch: tuple[Timebase, int] | None = None
        self._stepped_at: Time | None = None
        self._subscribe("clocks", [Clock], self._on_clocks)

    def _on_clocks(self, clocks: list[Clock]) -> None:
        self._clock = next((clock for clock in reversed(clocks) if clock.node == self._node), self._clock)

    def _on_block(self, block: Block, timebase: Timebase, tags: list[Any]) -> None:
        if (timebase, block.segment) != self._stretch:
            self._corrector = Corrector(timebase.sample_rate_hz, timebase.carrier_hz * self._corrects_carrier)
            self._stepped_at = timebase.reading(block.start) if self._stretch else None
            self._stretch = (timebase, block.segment)
        if self._clock is not None:
            self._use(self._clock, timebase, timebase.reading(block.start + len(block.samples)))
            self._clock = None
        samples, first = self._corrector.push(block.samples, block.start)
        network = Timebase(timebase.sample_rate_hz, timebase.carrier_hz)
        if self._start_time is None:
            self._output_queue.add_block(Block(samples, first), network)
        elif len(samples):
            self._line_up(samples, first, network.count(self._start_time), network)

    def _use(self, clock: Clock, timebase: Timebase, now: Time) -> None:
        """Take an estimate, unless it was made before the clock last stepped."""
        reading = exact_sum(clock.time, clock.offset_s)
        if self._stepped_at is None or self._stepped_at <= reading <= now + 1.0:
            try:
                self._corrector.set_clock(clock.time, clock.offset_s + -timebase.shift_s, clock.skew_ppm)
            except InputError as error:
                self._reject(str(error))

    def _line_up(self, samples: np.ndarray, first: int, origin: int, network: Timebase) -> None:
        due = origin + self._output_queue.added
        if first - due > _MAX_ZEROS_S * network.sample_rate_hz:
            raise InputError(f"network time is already {network.reading(first)} s; give a start_time near to that")
        if first > due:
            self._output_queue.add_block(Block(np.broadcast_to(np.complex64(0), first - due), due), network)
        self._output_queue.add_block(Block(samples[max(0, due - first) :], max(first, due)), network)
