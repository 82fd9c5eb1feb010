"""What one node knows of one burst."""

import math
from dataclasses import dataclass

from jtr.log.time import Time

SEQ_MODULUS = 1 << 16


@dataclass(frozen=True, slots=True)
class Stamp:
    """The instant at which `node` heard burst `seq` of `sender`, on its own clock.

    A node hears its own bursts too, and that stamp is the departure. `segment` changes whenever the
    node's clock restarts or steps. Figures that were not measured are NaN.
    """

    node: str
    sender: str
    seq: int
    time: Time
    segment: int = 0
    sigma_s: float = math.nan
    snr_db: float = math.nan
    cfo_hz: float = math.nan
    phase_rad: float = math.nan
    clipped: bool = False

    @property
    def is_departure(self) -> bool:
        return self.node == self.sender
