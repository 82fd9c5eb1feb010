"""The choices that the live and the smoothing form share."""

from dataclasses import dataclass

from jtr.estimate.wander.noise import KnownNoise

CLOCK_INTERVAL_S = 0.1
REACH = 8  # spacings within which a link must have been heard each way to have a range
VAGUE = 6  # a range whose deviation is this many times its link's usual one is not worth giving


@dataclass(frozen=True)
class WanderSettings:
    known: KnownNoise
    pairwise: bool
    reference: str | None
    clock_interval_s: float | None
