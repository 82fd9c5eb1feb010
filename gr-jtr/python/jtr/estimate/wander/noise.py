"""How noisy a link's stamps are, and how fast its clocks and range wander.

Times are carried as the distance that the wave covers in them, so everything is in metres and seconds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Number = Any  # a float, or an array with one value for each of many filters
Mixture = list[tuple[Number, Number, Number]]


SPARSE_S = 2.5  # exchanges further apart cannot tell errors of the path from motion, so it all counts as motion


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
        if not (self.echo_share if isinstance(self.echo_share, float) else self.echo_share.any()):
            return [(1.0, 0.0, self.path)]
        size = self.echo**0.5
        return [
            (1 - self.echo_share, 0.0, self.path),
            (0.7 * self.echo_share, 0.5 * size, self.path + 0.16 * self.echo),
            (0.3 * self.echo_share, 2.0 * size, self.path + 1.5 * self.echo),
        ]

    def at_least(self, other: Noise) -> Noise:
        """Return the larger of each parameter, passing over those for which `other` has no finite value."""
        return Noise(*(max(own, least) if least < math.inf else own for own, least in zip(self, other, strict=True)))

    def sudden(self, gap_s: float, lurch: float) -> Noise:
        """Return walks for one surprising gap. Over a long one they would let anything in, so they are held back."""
        held = min(SPARSE_S / gap_s, 1.0)
        return self._replace(
            skew_walk=self.skew_walk * lurch * held**2,
            drift_walk=self.drift_walk * lurch * held**4,
            rate_walk=self.rate_walk * held,
            acceleration_walk=self.acceleration_walk * held**3,
        )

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


def misfit_given(
    score: Number, information: Number, surprise: Number, variance: Number, exposure: Number, path: Number
) -> tuple[Number, Number]:
    """Return a row's surprise and its variance, allowing for a path error of variance `path` in its exchange."""
    doubt = exposure * path / (1 + path * information)
    return surprise - doubt * score, variance + doubt * exposure


def path_posterior(score: Number, information: Number, prior: Mixture) -> tuple[Number, Number, Number, Number]:
    """Return the path error's mean and variance, given the likelihood exp(score b - information b²/2) of an error b.

    The evidence, that likelihood's mean over the prior, follows as a factor and an exponent, to avoid overflow.
    """
    parts = []
    for share, centre, variance in prior:
        shrink = 1 / (1 + variance * information)
        pull = score - information * centre
        mean = centre + variance * shrink * pull
        exponent = 0.5 * (centre * score + mean * pull)
        parts.append((share * shrink**0.5, exponent, mean, variance * shrink))
    if len(parts) == 1:
        factor, exponent, mean, variance = parts[0]
        return mean, variance, factor, exponent
    exponents = [part[1] for part in parts]
    top, exp = (max(exponents), math.exp) if isinstance(mean, float) else (np.max(exponents, axis=0), np.exp)
    total = first = second = 0.0
    for factor, exponent, mean, variance in parts:
        weight = factor * exp(exponent - top)
        total, first, second = total + weight, first + weight * mean, second + weight * (variance + mean * mean)
    mean = first / total
    return mean, abs(second / total - mean * mean), total, top


def everyday_noise(speed_mps: float) -> Noise:
    """Return about the most that crystals, rooms and vehicles show. The data can ask for more, but must do so."""
    crystal = (1e-8 * speed_mps) ** 2
    clocks, motion = (crystal / 1e3, crystal / 10, crystal / 10, crystal), (1e-4, 0.3, 0.3, math.inf, 1.0)
    return Noise(math.inf, 0.1, math.inf, math.inf, *clocks, *motion)


def noise_ceiling(roughness_m: float, stamp: float, spacing_s: float, rate_mps: float) -> Noise:
    """Return noise in which each cause alone could explain how rough the data are."""
    variance = roughness_m**2
    walks = (variance / spacing_s, variance / spacing_s**3, variance / spacing_s**5)
    bend = variance / spacing_s**4
    return Noise(stamp, variance, 0.1, 25 * stamp, *walks, bend, *walks, rate_mps**2 + walks[0] / spacing_s, bend)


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
            known.update(rate=0.0, rate_walk=0.0, range_walk=0.0)
        return known
