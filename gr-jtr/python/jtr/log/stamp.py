"""What one node knows of one burst."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jtr.errors import InputError
from jtr.log.time import Time, as_time

SEQ_MODULUS = 1 << 16


@dataclass(frozen=True, slots=True)
class Stamp:
    """The instant at which `node` heard burst `seq` of `sender`, on its own clock.

    A node hears its own bursts too, and that stamp is the departure. `segment` changes whenever the
    node's clock restarts or steps. Figures that were not measured are NaN.

    `tilt_s` and `multipath_s` are those of the `Arrival`, except that the tilt of the node's own burst, which is its
    filters', has been taken off that of a peer's. Bursts round them or leave them out, so `==` ignores them.
    It also ignores `carrier_hz`, the frequency to which the node is nominally tuned, and `wall_time_s`, the
    host's Unix time, which is milliseconds late and never enters a range as a measurement.

    A sender that repeats its bursts from a cyclic buffer does so every `period_s` of its clock, and this burst lies
    `place_s` into that period. `sender_id` is the id in the burst, or -1; by it nodes agree on each other's names.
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
    tilt_s: float = field(default=math.nan, compare=False)
    multipath_s: float = field(default=math.nan, compare=False)
    carrier_hz: float = field(default=math.nan, compare=False)
    wall_time_s: float = field(default=math.nan, compare=False)
    period_s: float = field(default=math.nan, compare=False)
    place_s: float = field(default=math.nan, compare=False)
    sender_id: int = field(default=-1, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.time, Time):
            object.__setattr__(self, "time", as_time(self.time))

    @property
    def is_departure(self) -> bool:
        return self.node == self.sender


def as_stamps(stamps: Any) -> list[Stamp]:
    """Return one stamp or several, each a `Stamp` or a dictionary of its fields, as a list."""
    several = isinstance(stamps, Iterable) and not isinstance(stamps, (str, Mapping))
    given = list(stamps) if several else [stamps]
    try:
        return [stamp if isinstance(stamp, Stamp) else Stamp(**stamp) for stamp in given]
    except TypeError:
        wanted = "a Stamp, or a dictionary with node, sender, seq and time"
        raise InputError(f"each stamp must be {wanted}; read_stamps reads them from a file") from None
