"""The timestamper block."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jtr.blocks.messages import Tick, metadata
from jtr.blocks.streams import StreamAdapter, Timebase
from jtr.errors import InputError
from jtr.log.stamp import Stamp
from jtr.net.piggyback import SEGMENT_MODULUS
from jtr.net.receiver import NodeOutput, Receiver
from jtr.phy.burst import BURST_CENTRE
from jtr.radio.base import Block

STAMP_TAG = "jtr_stamp"
TICK_S = 0.016

_SEARCH_DELAY_SAMPLES = 3 << 15  # a burst has been found once the search has been given so many samples after it


class timestamper(StreamAdapter):
    """Finds and times bursts, its own node's too.

    In: IQ. The node's clock is the `rx_time` tags, or without them the count of samples. Out: `stamps`; `reported`,
    the peers' stamps that their bursts carried; and `heard`, for the node's transmitter.

    Args:
        node_id: The number from 0 to 255 in the node's bursts.
        sample_rate_hz: The nominal rate, until an `rx_rate` tag gives another.
        carrier_hz: The centre frequency, until an `rx_freq` tag gives another; 0 if it is not known.
        names: Names for ids; the others are called n0, n1 and so on.
        first_segment: The number of the first clock segment. By default it is random, so that a restart is noticed.
        tags: Whether to pass the stream on, with a `jtr_stamp` tag on the first sample of each burst.
    """

    def __init__(
        self,
        *,
        node_id: int = 0,
        sample_rate_hz: float = 2e6,
        carrier_hz: float = 0.0,
        names: Mapping[int, str] | None = None,
        first_segment: int | None = None,
        tags: bool = False,
    ) -> None:
        if first_segment is not None and first_segment not in range(SEGMENT_MODULUS):
            raise InputError(f"first_segment must be from 0 to {SEGMENT_MODULUS - 1}, not {first_segment!r}")
        self._node_id, self._names, self._tags = node_id, names, tags
        self._segment = secrets.randbelow(SEGMENT_MODULUS) if first_segment is None else int(first_segment)
        self._listening = Timebase(sample_rate_hz, carrier_hz)
        self._receiver = self._new_receiver()
        super().__init__(self._listening, has_output=bool(tags), ports=["stamps", "reported", "heard"])
        self._held_back = _SEARCH_DELAY_SAMPLES
        self._stream_end: tuple[int, int] | None = None  # the next count, and the stream's segment
        self._next_tick = self._item_of_count_0 = 0
        self._unsent: dict[str, list[Stamp | Tick]] = {"heard": [], "stamps": [], "reported": []}

    def _new_receiver(self) -> Receiver:
        rate_hz, carrier_hz = self._listening.sample_rate_hz, self._listening.carrier_hz
        return Receiver(self._node_id, rate_hz, carrier_hz, names=self._names, first_segment=self._segment)

    def _on_block(self, block: Block, timebase: Timebase, tags: list[Any]) -> None:
        if (block.start, block.segment) != self._stream_end or timebase != self._listening:
            self._break_off(block, timebase)
        if self._tags:
            self._output_queue.add(block.samples.copy(), [(str(tag.key), tag.value) for tag in tags])
        # Ticks at fixed counts, however the scheduler cuts the stream, make a simulation repeat exactly.
        now, end = block.start, block.start + len(block.samples)
        while now < end:
            if now < self._next_tick:
                samples = block.samples[now - block.start : self._next_tick - block.start]
                self._note(self._receiver.push(Block(samples, now)))
                now += len(samples)
            if now == self._next_tick:
                self._unsent["heard"].append(
                    Tick(self._node_id, timebase.reading(now), timebase.sample_rate_hz, block.segment)
                )
                self._next_tick += tick_samples(timebase.sample_rate_hz)
        self._stream_end = (end, block.segment)
        self._send()

    def _break_off(self, block: Block, timebase: Timebase) -> None:
        """Finish with the samples before a gap, a step or a retuning."""
        stepped = self._stream_end is not None and self._stream_end[1] != block.segment
        self._note(self._receiver.flush())
        if stepped or timebase != self._listening:
            self._segment, self._listening = self._segment + stepped, timebase
            self._receiver = self._new_receiver()
        self._next_tick = block.start
        self._item_of_count_0 = self._output_queue.added - block.start

    def _begin(self) -> None:
        for port in self._outputs.values():
            self._attach(port, False)

    def _attach(self, port: Any, attached: bool) -> None:
        """Subscribers are attached only to publish, or GNU Radio would end them before a stream's last stamps."""
        for subscriber in port.subscribers:
            (self.message_port_sub if attached else self.message_port_unsub)(port.key, subscriber)

    def _publish_pdus(self, port: Any, messages: list[Any]) -> None:
        self._attach(port, True)
        super()._publish_pdus(port, messages)
        self._attach(port, False)

    def _release(self) -> None:
        for port in self._outputs.values():
            self._attach(port, True)

    def _finish(self) -> None:
        self._note(self._receiver.flush())
        self._send()

    def _note(self, output: NodeOutput) -> None:
        timebase, stamps = self._listening, output.stamps
        if timebase.shift_s:
            stamps = [replace(stamp, time=stamp.time + timebase.shift_s) for stamp in stamps]
        self._unsent["heard"] += stamps + output.reported
        self._unsent["stamps"] += stamps
        self._unsent["reported"] += output.reported
        for stamp in stamps if self._tags else ():
            first = timebase.count(stamp.time + -BURST_CENTRE / timebase.sample_rate_hz)
            self._output_queue.tag(self._item_of_count_0 + first, [(STAMP_TAG, metadata(stamp))])

    def _send(self) -> None:
        for port, messages in self._unsent.items():
            self._publish(port, messages)
            messages.clear()


def tick_samples(sample_rate_hz: float) -> int:
    return max(1, round(TICK_S * sample_rate_hz))
