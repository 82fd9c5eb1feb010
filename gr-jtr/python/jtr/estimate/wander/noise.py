"""How noisy a link's stamps are, and how fast its clocks and range wander.

Times are carried as the distance that the wave covers in them, so everything is in metres and seconds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

Number = Any  # a float, or an array with one value for each of many filters
Mixture = list[tuple[Number, Number, Number]]

UNIT_SIGMA_S = 1e-9  # a row with this `sigma_s` has weight 1


class Noise(NamedTuple):
    """Variances, and strengths of random walks (variance gained in a second)."""

    stamp: Number  # white noise of one row of weight 1
    path: Number  # error of the flight that all rows of one exchange share
    echo_share: Number  # share of exchanges that multipath delays
    echo: Number  # square of that delay's typical size
    offset_walk: Number  # white frequency noise
    skew_walk: Number  # random-walk frequency noise
    drift_walk: Number  # changing drift, as when an oscillator warms up
    drift: Number  # variance of the drift at the start
    range_walk: Number
    rate_walk: Number
    acceleration_walk: Number
    rate: Number  # variance of the range rate at the start
    acceleration: Number

    def path_errors(self) -> Mixture:
        """Return the flight's error as Gaussians (share, mean, variance). Echoes only ever come late."""
        if isinstance(self.echo_share, float) and not self.echo_share:
            return [(1.0, 0.0, self.path)]
        size = self.echo**0.5
        return [
            (1 - self.echo_share, 0.0, self.path),
            (0.7 * self.echo_share, 0.5 * size, self.path + 0.16 * self.echo),
            (0.3 * self.echo_share, 2.0 * size, self.path + 1.5 * self.echo),
        ]

    def path_variance(self) -> Number:
        return self.path + 2 * self.echo_share * self.echo

    def clock_spread(self, span_s: float) -> Number:
        """Return the variance by which the clocks leave a straight line within a span."""
        walks = self.offset_walk * span_s + self.skew_walk * span_s**3 / 3 + self.drift_walk * span_s**5 / 20
        return walks + self.drift * span_s**4 / 4

    def range_spread(self, span_s: float) -> Number:
        """Return the variance by which the range changes within a span."""
        walks = self.range_walk * span_s + self.rate_walk * span_s**3 / 3 + self.acceleration_walk * span_s**5 / 20
        return walks + self.rate * span_s**2 + self.acceleration * span_s**4 / 4


def noise_ceiling(roughness_m: float, spacing_s: float, weight: float, rate_mps: float) -> Noise:
    """Return noise in which each cause alone could explain how rough the data are."""
    variance = roughness_m**2
    walks = (variance / spacing_s, variance / spacing_s**3, variance / spacing_s**5)
    bend = variance / spacing_s**4
    return Noise(
        variance / weight, variance, 0.1, variance, *walks, bend, *walks, rate_mps**2 + walks[0] / spacing_s, bend
    )


@dataclass(frozen=True)
class KnownNoise:
    """What the user states, in place of what would be learned."""

    speed_mps: float
    sigma_s: float | None = None
    wander: float | None = None
    acceleration_mps2: float | None = None
    order: int = 3

    def values(self) -> dict[str, float]:
        known: dict[str, float] = {}
        if self.sigma_s is not None:
            known.update(stamp=(self.sigma_s * self.speed_mps) ** 2, path=0.0)
        if self.wander is not None:
            # Allan variance at 1 s is offset_walk + skew_walk / 3. Each kind gets half, and a link has two clocks.
            variance = (self.wander * self.speed_mps) ** 2
            known.update(offset_walk=variance, skew_walk=3 * variance, drift_walk=0.0, drift=0.0)
        if self.acceleration_mps2 is not None:
            known.update(range_walk=0.0, rate_walk=self.acceleration_mps2**2, acceleration_walk=0.0, acceleration=0.0)
        if self.order < 3:
            known.update(acceleration=0.0, acceleration_walk=0.0)
        if self.order < 2:
            known.update(rate=0.0, rate_walk=0.0)
        return known
