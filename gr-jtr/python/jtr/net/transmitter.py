"""The half of a node that transmits: stamps and the count now go in, bursts come out."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from jtr.errors import InputError
from jtr.log.checks import check_seed, check_within
from jtr.log.stamp import SEQ_MODULUS, Stamp
from jtr.net.identity import check_node, name_table
from jtr.net.piggyback import MEASURES, Entry, picoseconds_of
from jtr.net.stamp_queue import StampQueue
from jtr.net.tdma import TdmaSchedule
from jtr.phy.burst import BURST_CENTRE, BURST_SAMPLES, modulate
from jtr.phy.frame import Frame

DEFAULT_LEAD_S = 0.01
_REMEMBERED_BURSTS = 1024
_LONGEST_BLOCK_S = 1.0


class Transmitter:
    """Makes a node's bursts, each carrying the node's recent stamps, and says when to send them.

    A burst is handed over at least `lead_s` ahead of its time, unless a block is far longer than those before it.
    No burst that a later call returns starts before this call's `now` plus `lead_s`.
    """

    def __init__(
        self,
        node_id: int,
        sample_rate_hz: float,
        *,
        burst_rate_hz: float = 20.0,
        names: Mapping[int, str] | None = None,
        seed: int | None = None,
        lead_s: float = DEFAULT_LEAD_S,
    ) -> None:
        check_node(node_id, sample_rate_hz)
        fastest_hz = sample_rate_hz / BURST_SAMPLES
        if not (isinstance(burst_rate_hz, (float, Real)) and 1e-3 <= burst_rate_hz <= fastest_hz):
            raise InputError(f"at this sample rate send 0.001 to {fastest_hz:.4g} bursts a second, not {burst_rate_hz}")
        check_within(lead_s, "the lead", "s", 0, 10)
        if seed is not None:
            check_seed(seed)
        self._id, self._rate_hz = int(node_id), sample_rate_hz
        self._ids = {name: number for number, name in enumerate(name_table(names))}
        self._period, self._lead = round(sample_rate_hz / burst_rate_hz), math.ceil(lead_s * sample_rate_hz)
        self._rng = np.random.default_rng(None if seed is None else [seed, self._id])
        self._seq = int(self._rng.integers(SEQ_MODULUS))  # so that a restart does not reuse the last run's numbers
        self._schedule = TdmaSchedule(self._period, BURST_SAMPLES, self._rng)
        self._stamp_queue = StampQueue(self._id)
        self._sent: dict[int, tuple[Frame, int]] = {}  # by seq: the frame, and the count it was asked for
        self._now: int | None = None
        self._steps: deque[int] = deque([0], maxlen=16)

    def push(self, stamps: Iterable[Stamp], now: int) -> list[tuple[np.ndarray, int]]:
        """Take the node's own stamps and those that peers reported; return (samples, count to send them at)."""
        now = int(now)
        if self._now is not None and now < self._now:  # the counter restarted, so every slot in the period is void
            self._schedule = TdmaSchedule(self._period, BURST_SAMPLES, self._rng)
        elif self._now is not None and now > self._now:
            self._steps.append(min(now - self._now, round(_LONGEST_BLOCK_S * self._rate_hz)))
        self._now = now
        for stamp in stamps:
            self._note(stamp)
        earliest = now + self._lead
        block = sorted(self._steps)[-2:][0]  # the longest recent step but one, which may have been a gap
        return [(modulate(self._frame(at)), at) for at in self._schedule.due(now, earliest, earliest + block)]

    def has_sent(self, frame: Frame) -> bool:
        return frame.seq in self._sent and self._sent[frame.seq][0] == frame

    def _note(self, stamp: Stamp) -> None:
        node, sender = self._ids.get(stamp.node), self._ids.get(stamp.sender)
        if node is None or sender is None:
            return
        if node != self._id:
            if sender == self._id:
                self._schedule.acknowledged(node)
            return
        entry = Entry(sender, stamp.seq, picoseconds_of(stamp.time), *(getattr(stamp, name) for name in MEASURES))
        start = round(float(stamp.time) * self._rate_hz - BURST_CENTRE)
        if sender != self._id:
            self._schedule.heard(sender, start)
        elif stamp.seq in self._sent:
            self._schedule.departed(self._sent[stamp.seq][1], start)
        else:
            return
        self._stamp_queue.add(entry, stamp.segment)

    def _frame(self, at: int) -> Frame:
        self._seq = (self._seq + 1) % SEQ_MODULUS
        frame = Frame(self._id, self._seq, self._stamp_queue.payload(self._seq))
        self._sent[self._seq] = frame, at
        self._sent.pop((self._seq - _REMEMBERED_BURSTS) % SEQ_MODULUS, None)
        return frame
