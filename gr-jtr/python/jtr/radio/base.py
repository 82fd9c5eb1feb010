"""The one interface that simulated, recorded and real radios share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive received samples: complex64, with I and Q clipping at ±1.

    `start` is the receive counter at the first sample; that counter is the node's clock. A jump in `start`
    is a gap of known length. A new `segment` says that the count was lost, so the clock has stepped.
    """

    samples: np.ndarray
    start: int
    segment: int = 0


class Radio(Protocol):
    """A full-duplex radio whose receiver hears its own transmitter."""

    @property
    def sample_rate_hz(self) -> float: ...

    @property
    def carrier_hz(self) -> float: ...

    def receive(self) -> Block | None:
        """Wait for the next block; None once the stream has ended."""

    def transmit(self, burst: np.ndarray, at_sample: int) -> None:
        """Send a burst (I and Q within ±1) at that receive count, or as near to it as this radio can."""

    def close(self) -> None:
        """Stop transmitting and release the radio."""
