"""A user's bytes, carried by a node's bursts in turn with its stamps.

A payload of stamps starts with a version that is not 0, and every release reads version 0 as "no stamps". A payload of
data therefore starts with three zero bits. Its two-byte header goes on with a 1 (the format), a flag on the first piece
of a message, and 11 bits that count the bytes from this piece to the message's end.
"""

from collections import deque

from jtr.errors import InputError
from jtr.log.stamp import SEQ_MODULUS
from jtr.phy.frame import PAYLOAD_BYTES, Frame

_HEADER_BYTES = 2
_FORMAT_SHIFT, _FORMAT, _FIRST = 12, 1, 1 << 11
PIECE_BYTES = PAYLOAD_BYTES - _HEADER_BYTES
MAX_BYTES = _FIRST - 1
_MAX_WAITING_PIECES = 1000


class Outbox:
    """Messages that wait for bursts. They take every second burst at most, so that the stamps still get through."""

    def __init__(self) -> None:
        self._payloads: deque[bytes] = deque()
        self._had_turn = False

    def add(self, message: bytes) -> None:
        if not 1 <= len(message) <= MAX_BYTES:
            raise InputError(f"a message must have 1 to {MAX_BYTES} bytes, not {len(message)}")
        if len(self._payloads) >= _MAX_WAITING_PIECES:
            raise InputError(f"data comes faster than it leaves, which is {PIECE_BYTES} bytes in every second burst")
        for at in range(0, len(message), PIECE_BYTES):
            header = _FORMAT << _FORMAT_SHIFT | (0 if at else _FIRST) | len(message) - at
            self._payloads.append(header.to_bytes(_HEADER_BYTES, "big") + message[at : at + PIECE_BYTES])

    def payload(self) -> bytes:
        """Return the next burst's payload, or nothing if that burst is for stamps."""
        self._had_turn = bool(self._payloads) and not self._had_turn
        return self._payloads.popleft() if self._had_turn else b""


class Inbox:
    """Puts the peers' messages together again. One that has lost a piece is dropped whole."""

    def __init__(self) -> None:
        self._begun: dict[int, tuple[int, bytes]] = {}  # by sender: the next piece's burst, and the bytes so far
        self._latest: dict[int, Frame] = {}

    def push(self, frame: Frame) -> bytes | None:
        """Return the message that this frame completes, if it does."""
        header = int.from_bytes(frame.payload[:_HEADER_BYTES], "big")
        if header >> _FORMAT_SHIFT != _FORMAT or self._latest.get(frame.sender) == frame:  # a burst may be heard twice
            return None
        self._latest[frame.sender] = frame
        seq, message = self._begun.pop(frame.sender, (-1, b""))
        if header & _FIRST:
            message = b""
        elif frame.seq != seq:
            return None
        left = header & MAX_BYTES
        message += frame.payload[_HEADER_BYTES:][:left]
        if left <= PIECE_BYTES:
            return message or None
        if len(message) + left - PIECE_BYTES <= MAX_BYTES:
            self._begun[frame.sender] = (frame.seq + 2) % SEQ_MODULUS, message
        return None
