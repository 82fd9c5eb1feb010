"""What the timestamper reports."""

from dataclasses import dataclass

from jtr.log.time import Time
from jtr.phy.frame import Frame


@dataclass(frozen=True, slots=True)
class Arrival:
    """One burst or template, which starts at sample `index + fraction` of the receive counter.

    Its centre comes `centre_offset` samples later. Time is measured best there, and `sigma_samples`
    (a standard deviation) and `phase_rad` hold there. `snr_db` is for one sample; `level_dbfs` is the
    mean power, with 0 dB for a magnitude of 1. A template has no `frame`.
    """

    index: int
    fraction: float
    centre_offset: float
    sigma_samples: float
    cfo_hz: float
    phase_rad: float
    snr_db: float
    level_dbfs: float
    clipped: bool
    frame: Frame | None = None

    def time(self, sample_rate_hz: float) -> Time:
        """Return the reading of the receiver's clock at the centre."""
        return Time.from_samples(self.index, self.fraction + self.centre_offset, sample_rate_hz)


@dataclass
class Counts:
    """What became of the bursts that were heard."""

    decoded: int = 0  # gave an arrival
    collided: int = 0  # readable, but overlapped, cut short or missing samples
    failed: int = 0  # had both chirps, but a wrong CRC
