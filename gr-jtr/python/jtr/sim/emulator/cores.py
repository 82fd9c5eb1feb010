"""The receive and transmit cores of an emulated Pluto's FPGA, each with its registers and its stream."""

import errno
import functools
import math
from collections import defaultdict
from itertools import pairwise

import numpy as np

from jtr.radio.pluto.device import DROPPED_BLOCKS, OVERFLOW, QUIETEST_TX_GAIN_DB, STAMP_INTERVAL, STATUS
from jtr.sim.emulator.attributes import Transceiver, refusal
from jtr.sim.emulator.queues import FILTER_TAIL_SAMPLES, ReceiveQueue, TransmitQueue
from jtr.sim.emulator.testbed import Testbed
from jtr.sim.randomness import draw

UNDERFLOW = 0x1
_SAMPLE_BYTES = 4
_STAMP_BYTES = 8
_MAX_QUEUE_BYTES = 64 << 20
_MAX_BLOCKS_AHEAD = 8


class _Core:
    """Registers and the number of kernel buffers outlast a client; the stream's latency is new each time."""

    def __init__(self, testbed: Testbed, node: int, settings: Transceiver, firmware: str) -> None:
        self.testbed, self.node, self.settings = testbed, node, settings
        self.registers: defaultdict[int, int] = defaultdict(int)
        self.kernel_buffers = 4
        self._has_stamps = firmware == "timestamp"
        self._scenario = testbed.world.scenario.nodes[node]
        self._address = 0
        self._streams = 0

    def read_register(self) -> str:
        return hex(self.registers[self._address])

    def access_register(self, text: str) -> None:
        """Take an address to read next, or an address and a value to write."""
        self._address, *values = (int(word, 0) for word in text.split())
        if values and self._address == STATUS:
            self.registers[STATUS] &= ~values[0]
        elif values:
            self.registers[self._address] = values[0]

    def _begin(self, samples: int) -> None:
        if samples < 2 or samples % 2:
            raise refusal(errno.EINVAL)
        if samples * _SAMPLE_BYTES * self.kernel_buffers > _MAX_QUEUE_BYTES:
            raise refusal(errno.ENOMEM)
        self._streams += 1
        self._samples, self._rate_hz = samples, self.settings.rate.value
        self._clock = self.testbed.medium(self._rate_hz, self.settings.rx_lo.value).world.clocks[self.node]
        self._oscillator = self._clock.oscillator
        self._count_at = functools.lru_cache(maxsize=1)(self._oscillator.count_at)
        uptime_s = draw((30, 1e5), self.testbed.world.seed, "uptime", self.node)
        self._counter_origin = self._oscillator.count_at(self.testbed.world.scenario.start_s - uptime_s)

    def _draw(self, span: tuple[float, float], *purpose: object) -> float:
        return draw(span, self.testbed.world.seed, type(self).__name__, self.node, self._streams, *purpose)

    @property
    def _now(self) -> int:
        return self._count_at(self.testbed.time.now_s)

    @property
    def _interval(self) -> int:
        """The samples between stamps, or 0 for none. Stock firmware keeps the register, and ignores it."""
        return self.registers[STAMP_INTERVAL] & ~1 if self._has_stamps else 0

    @property
    def _is_present(self) -> bool:
        return self._scenario.join_s <= self.testbed.time.now_s < self._scenario.leave_s


class ReceiveCore(_Core):
    """With `erases_flag_at_once`, the read that ends an overflow wipes its flag; otherwise the next one does."""

    queue: ReceiveQueue | None = None
    erases_flag_at_once = False
    stall_blocks = 0  # the next read is held up for this long

    def open(self, samples: int, cyclic: bool) -> None:
        self._begin(samples)
        self._stamps = math.ceil(samples / (self._interval + 2)) if self._interval else 0
        self._stamp_offset = round(self._draw((0, 3), "stamp offset"))
        self.stream_start = self._now + round(self._draw((0, 1e-3), "start") * self._rate_hz)
        gaps = [range(before.end, after.first) for before, after in pairwise(self._clock.runs)]
        drops = zip(sorted(self._scenario.drops, key=lambda drop: drop.at_s), gaps, strict=True)
        self._flags_due = [gap.start for drop, gap in drops if drop.kind != "silent" and gap.stop > self.stream_start]
        self.first_starts: list[int] = []  # the true counts at which the stream's first two blocks begin
        payload = max(samples - 2 * self._stamps, 1)
        self.queue = ReceiveQueue(
            self.stream_start, payload, self.kernel_buffers, self._capture, gaps, bool(self._stamps)
        )

    def lose(self, samples: int) -> None:
        """Drop samples from before the block that is being filled, and raise no flag."""
        if self.queue:
            self.queue.filling_from += samples

    def catch_up(self) -> None:
        if self.queue is not None and self.queue.catch_up(self._now):
            self.registers[STATUS] |= OVERFLOW

    def read(self, size: int, owner: object) -> bytes:
        queue = self.queue
        if queue is None or size != self._samples * _SAMPLE_BYTES:
            raise refusal(errno.EINVAL)
        if self.stall_blocks:
            until, self.stall_blocks = self._now + self.stall_blocks * queue.samples, 0
            self.testbed.time.wait_until(self._oscillator.time_of(until), owner)
        if self.erases_flag_at_once or not queue.is_stalled:  # the driver clears it whenever it queues a block
            self.registers[STATUS] &= ~OVERFLOW
        queue.give_back()
        while not queue.filled:
            if queue is not self.queue:
                raise ConnectionAbortedError
            self.testbed.time.wait_until(self._oscillator.time_of(queue.next_spans()[-1].stop), owner)
            self.catch_up()
        while self._flags_due and self._flags_due[0] < queue.filling_from:
            self._flags_due.pop(0)
            self.registers[STATUS] |= OVERFLOW
        return queue.take()

    def _capture(self, spans: list[range]) -> bytes:
        settings, start, count = self.settings, spans[0].start, sum(map(len, spans))
        self.first_starts = [*self.first_starts, start][:2]
        gains = {
            "rx_gain_db": settings.rx_gain.value if settings.gain_mode.value == "manual" else None,
            "tx_gain_db": settings.tx_gain.value if settings.tx_powerdown.value == "0" else QUIETEST_TX_GAIN_DB,
        }
        medium = self.testbed.medium(self._rate_hz, settings.rx_lo.value)
        samples = np.concatenate([medium.render(self.node, span.start, len(span), 0.0, **gains) for span in spans])
        data = np.minimum(samples.view(np.float32) * (2048 * self._is_present), 2047).astype("<i2").tobytes()
        if not self._stamps:
            return data
        step = self._interval or count
        frames = (
            (start + first - self._counter_origin + self._stamp_offset).to_bytes(_STAMP_BYTES, "little")
            + data[first * _SAMPLE_BYTES : (first + step) * _SAMPLE_BYTES]
            for first in range(0, count, step)
        )
        size = self._samples * _SAMPLE_BYTES
        return b"".join(frames)[:size].ljust(size, b"\0")


class TransmitCore(_Core):
    queue: TransmitQueue | None = None
    stall_blocks = 0  # the next block takes this much longer to reach the FPGA

    def open(self, samples: int, cyclic: bool) -> None:
        self._begin(samples)
        self._latency_s = self._draw(self._scenario.tx_latency_s, "latency")
        self._filter_delay = self._draw((16, 48), "filters")
        self.queue = TransmitQueue(self.kernel_buffers, cyclic, self._radiate)

    def catch_up(self) -> None:
        if self.queue is not None and self.queue.catch_up(self._now):
            self.registers[STATUS] |= UNDERFLOW

    def write(self, data: bytes, owner: object) -> None:
        if self.queue is not None and self._rate_hz != self.settings.rate.value:
            self.open(self._samples, self.queue.cyclic)  # gr-iio opens its buffer first, and sets the rate afterwards
        queue = self.queue
        if queue is None or len(data) % _SAMPLE_BYTES or not 0 < len(data) <= self._samples * _SAMPLE_BYTES:
            raise refusal(errno.EINVAL)
        if queue.cyclic and len(queue):
            raise refusal(errno.EBUSY)
        late_s = self._latency_s + self._draw((0, self._scenario.tx_jitter_s), "jitter", self._now)
        arrival = self._now + FILTER_TAIL_SAMPLES + round(late_s * self._rate_hz) + self.stall_blocks * self._samples
        self.stall_blocks = 0
        if self._interval:
            self._add_stamped(queue, data, arrival)
        else:
            queue.add(_samples_of(data), queue.next_start(arrival))
        if not queue.cyclic and (room_at := queue.room_at()) is not None:
            self.testbed.time.wait_until(self._oscillator.time_of(room_at), owner)

    def _add_stamped(self, queue: TransmitQueue, data: bytes, arrival: int) -> None:
        frame_bytes = _STAMP_BYTES + self._interval * _SAMPLE_BYTES
        for first in range(0, len(data), frame_bytes):
            start = int.from_bytes(data[first : first + _STAMP_BYTES], "little") + self._counter_origin
            if 0 <= start - queue.next_start(arrival) <= _MAX_BLOCKS_AHEAD * self._interval:
                queue.add(_samples_of(data[first + _STAMP_BYTES : first + frame_bytes]), start)
            else:
                self.registers[DROPPED_BLOCKS] += 1

    def _radiate(self, samples: np.ndarray, start: int) -> None:
        settings = self.settings
        if self._scenario.transmits and self._is_present and settings.tx_powerdown.value == "0":
            medium = self.testbed.medium(self._rate_hz, settings.tx_lo.value)
            medium.transmit(self.node, samples, start + self._filter_delay, tx_gain_db=settings.tx_gain.value)


def _samples_of(data: bytes) -> np.ndarray:
    """The converter takes the top 12 bits of each word."""
    return ((np.frombuffer(data, dtype="<i2") >> 4) * np.float32(1 / 2048)).view(np.complex64)
