"""A node's recent stamps, packed into its next burst. Each payload stands alone, so a lost one spoils no other.

docs/node.md gives the layout. Times are whole picoseconds: the newest in full, each other as a step back.
The measures of multipath follow the end of the list, in room that no stamp could use. A reader may ignore them.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jtr.errors import InputError
from jtr.log.stamp import SEQ_MODULUS
from jtr.log.time import Time
from jtr.phy.frame import PAYLOAD_BYTES, Frame

VERSION = 1
_VERSION_BITS, _SEGMENT_BITS, _WIDTH_BITS, _TIME_BITS = 3, 14, 6, 73
_SIGMA_BITS, _BACK_BITS = 7, 3
SEGMENT_MODULUS = 1 << _SEGMENT_BITS
_PAYLOAD_BITS = 8 * PAYLOAD_BYTES
_PER_S = 10**12
_EARLIEST = -(1 << 70)  # the time field spans the years 1932 to 2231 of Unix time
_SIGMA_UNKNOWN = (1 << _SIGMA_BITS) - 1
_SIZE_BITS = 5
_CHANNEL_BITS = 1 + 2 * _SIZE_BITS  # the tilt's sign and size, and the size of the rest
_LEAST_SIZE_S = 2e-11  # 6 mm; steps of √2 then reach 140 m
MEASURES = ("sigma_s", "clipped", "tilt_s", "multipath_s")


class Entry(NamedTuple):
    """When the frame's sender heard burst `seq` of `sender`, on its own clock."""

    sender: int
    seq: int
    picoseconds: int
    sigma_s: float = math.nan
    clipped: bool = False
    tilt_s: float = math.nan
    multipath_s: float = math.nan

    def measures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in MEASURES}


def time_of(picoseconds: int) -> Time:
    whole, rest = divmod(picoseconds, _PER_S)
    return Time(whole, rest / _PER_S)


def picoseconds_of(time: Time) -> int:
    return time.whole * _PER_S + round(time.fraction * _PER_S)


def can_carry(entry: Entry) -> bool:
    return 0 <= entry.picoseconds - _EARLIEST < 1 << _TIME_BITS


def pack(sender: int, seq: int, segment: int, entries: Sequence[Entry]) -> bytes | None:
    """Return the payload of the sender's burst `seq`, or None if these entries do not fit in one."""
    if not entries:
        return b""
    entries = sorted(entries, key=lambda entry: -entry.picoseconds)
    steps = [a.picoseconds - b.picoseconds for a, b in pairwise(entries)]
    width = max(steps, default=0).bit_length()
    newest = entries[0].picoseconds - _EARLIEST
    fields = [(VERSION, _VERSION_BITS), (segment % SEGMENT_MODULUS, _SEGMENT_BITS), (width, _WIDTH_BITS)]
    for entry, time in zip(entries, [(newest, _TIME_BITS), *((step, width) for step in steps)], strict=True):
        fields += [(_sigma_code(entry.sigma_s), _SIGMA_BITS), (int(entry.clipped), 1)]
        back = (seq - 1 - entry.seq) % SEQ_MODULUS
        is_recent_departure = entry.sender == sender and back < 1 << _BACK_BITS
        fields += [(1, 1), (back, _BACK_BITS)] if is_recent_departure else [(0, 1), (entry.sender, 8), (entry.seq, 16)]
        fields.append(time)
    packed, free = 0, _PAYLOAD_BITS
    for value, bits in fields:
        free -= bits
        if free < 0 or not 0 <= value < 1 << bits:
            return None
        packed |= int(value) << free
    free -= _SIGMA_BITS  # the zeros that end the list
    for place in _channel_places(sender, seq, entries, free):
        free -= _CHANNEL_BITS
        packed |= _channel_code(entries[place]) << free
    return packed.to_bytes(PAYLOAD_BYTES, "big")


def unpack(frame: Frame) -> tuple[int, list[Entry]]:
    """Return the clock segment and the entries, newest first, that a frame carries."""
    bits = _Bits(frame.payload)
    version = bits.take(_VERSION_BITS)
    if not version:
        return 0, []
    if version > VERSION:
        raise InputError(f"its stamps have format {version}, newer than this gr-jtr reads ({VERSION}); upgrade gr-jtr")
    segment, width = bits.take(_SEGMENT_BITS), bits.take(_WIDTH_BITS)
    entries: list[Entry] = []
    while code := bits.take(_SIGMA_BITS):
        clipped = bool(bits.take(1))
        if bits.take(1):
            sender, seq = frame.sender, (frame.seq - 1 - bits.take(_BACK_BITS)) % SEQ_MODULUS
        else:
            sender, seq = bits.take(8), bits.take(16)
        picoseconds = entries[-1].picoseconds - bits.take(width) if entries else bits.take(_TIME_BITS) + _EARLIEST
        if bits.left < 0:
            raise InputError("its payload is not a list of stamps; keep other programs off this channel")
        sigma_s = math.nan if code == _SIGMA_UNKNOWN else 2 ** ((code - 1) / 4) / _PER_S
        entries.append(Entry(sender, seq, picoseconds, sigma_s, clipped))
    for place in _channel_places(frame.sender, frame.seq, entries, bits.left):
        is_negative, size_s, rest_s = bits.take(1), _size_s(bits.take(_SIZE_BITS)), _size_s(bits.take(_SIZE_BITS))
        entries[place] = entries[place]._replace(tilt_s=-size_s if is_negative else size_s, multipath_s=rest_s)
    return segment, entries


def _channel_places(sender: int, seq: int, entries: Sequence[Entry], free_bits: int) -> list[int]:
    """Return the places of the arrivals whose measures of multipath fit. They take turns at going first."""
    places = [place for place, entry in enumerate(entries) if entry.sender != sender]
    return [places[(seq + turn) % len(places)] for turn in range(min(len(places), free_bits // _CHANNEL_BITS))]


def _channel_code(entry: Entry) -> int:
    return (int(entry.tilt_s < 0) << _SIZE_BITS | _size_code(entry.tilt_s)) << _SIZE_BITS | _size_code(
        entry.multipath_s
    )


def _size_code(value_s: float) -> int:
    """Return 0 for unknown, 1 for nothing, 2 for the least size, and two more for each doubling."""
    if not math.isfinite(value_s):
        return 0
    if abs(value_s) < _LEAST_SIZE_S / 2:
        return 1
    return min(max(round(2 * (math.log2(abs(value_s)) - math.log2(_LEAST_SIZE_S))), 0) + 2, (1 << _SIZE_BITS) - 1)


def _size_s(code: int) -> float:
    return (math.nan, 0.0)[code] if code < 2 else _LEAST_SIZE_S * 2 ** ((code - 2) / 2)


def _sigma_code(sigma_s: float) -> int:
    """Return 1 for 1 ps, and four more for each doubling. Zero is kept to end the list."""
    if not 0 < sigma_s < math.inf:
        return _SIGMA_UNKNOWN
    return min(max(round(4 * (math.log2(sigma_s) + math.log2(_PER_S))) + 1, 1), _SIGMA_UNKNOWN - 1)


class _Bits:
    """Reads fields from the most significant end. Past the end it reads zeros, and `left` goes negative."""

    def __init__(self, payload: bytes) -> None:
        self._value, self.left = int.from_bytes(payload, "big"), 8 * len(payload)

    def take(self, bits: int) -> int:
        self.left -= bits
        shifted = self._value >> self.left if self.left >= 0 else self._value << -self.left
        return shifted & ((1 << bits) - 1)
