"""The Kalman filter of one link, written once for plain floats (one filter) and for arrays (many at once).

A row reads `gap = offset + direction * (range + path error) + noise`, where `gap` is the far clock's stamp minus the
near clock's, and direction is +1 when the near end sends. These are the rows of MPLS. The state is two chains,
(offset, skew, drift) and (range, rate, acceleration), each of whose members also walks at random.

The path error is shared by the rows of one exchange and need not be Gaussian, so it is kept out of the state, as in
Friedland's two-stage filter: rows are taken as if it were zero, while `sensitivity` follows what it would have done
to the state, and `score` and `information` what the rows say of it. `close_exchange` then takes it into account.
"""

from __future__ import annotations

import math

from jtr.estimate.wander.noise import Mixture, Noise, Number

Chain = tuple[Number, Number, Number]
Vector = tuple[Chain, Chain]
Block = tuple[Number, ...]  # upper triangle (00, 01, 02, 11, 12, 22), or all nine of the clock-range block
Covariance = tuple[Block, Block, Block]

_NOTHING: Vector = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


class Filter:
    """The state's mean and covariance. No member is changed in place, so copies are cheap."""

    __slots__ = ("covariance", "information", "mean", "score", "sensitivity")

    def __init__(self, mean: Vector, covariance: Covariance) -> None:
        self.mean = mean
        self.covariance = covariance
        self.sensitivity = _NOTHING
        self.score: Number = 0.0
        self.information: Number = 0.0

    @classmethod
    def from_prior(cls, mean: Block, variance: Block) -> Filter:
        clock = (variance[0], 0.0, 0.0, variance[1], 0.0, variance[2])
        distance = (variance[3], 0.0, 0.0, variance[4], 0.0, variance[5])
        return cls(((mean[0], mean[1], mean[2]), (mean[3], mean[4], mean[5])), (clock, distance, (0.0,) * 9))

    def copy(self) -> Filter:
        """Return a copy; only between exchanges."""
        return Filter(self.mean, self.covariance)

    def advance(self, dt: Number, noise: Noise, clock_scale: Number = 1.0, range_scale: Number = 1.0) -> None:
        """Move by `dt` seconds, forward or back. The scales strengthen the walks."""
        half = 0.5 * dt * dt
        self.mean = _shift(self.mean, dt, half)
        if self.sensitivity is not _NOTHING:
            self.sensitivity = _shift(self.sensitivity, dt, half)
        clock, distance, cross = self.covariance
        span = abs(dt)
        self.covariance = (
            _shift_block(clock, dt, half, span * clock_scale, noise[4], noise[5], noise[6]),
            _shift_block(distance, dt, half, span * range_scale, noise[8], noise[9], noise[10]),
            _shift_cross(cross, dt, half),
        )

    def innovation(self, gap: Number, direction: Number, variance: Number) -> tuple[Number, Number, Number]:
        """Return a row's surprise, its variance, and the part of the path error that would show in it."""
        clock, distance, cross = self.covariance
        return (
            gap - self.mean[0][0] - direction * self.mean[1][0],
            clock[0] + distance[0] + 2 * direction * cross[0] + variance,
            direction * (1 - self.sensitivity[1][0]) - self.sensitivity[0][0],
        )

    def misfit(self, surprise: Number, variance: Number, exposure: Number, path: Number) -> tuple[Number, Number]:
        """Return a row's surprise and its variance, allowing for a path error of variance `path`."""
        doubt = exposure * path / (1 + path * self.information)
        return surprise - doubt * self.score, variance + doubt * exposure

    def observe(self, direction: Number, surprise: Number, precision: Number, exposure: Number) -> None:
        """Take in a row. `precision` is one over its surprise's variance, or less to trust it less."""
        c, d, x = self.covariance
        gain = (
            (c[0] + direction * x[0], c[1] + direction * x[3], c[2] + direction * x[6]),
            (x[0] + direction * d[0], x[1] + direction * d[1], x[2] + direction * d[2]),
        )
        pull = precision * exposure
        self.mean = _add(self.mean, gain, precision * surprise)
        self.sensitivity = _add(self.sensitivity, gain, pull)
        self.covariance = _add_outer(self.covariance, gain, -precision)
        self.score = self.score + pull * surprise
        self.information = self.information + pull * exposure

    def close_exchange(self, error: Number, variance: Number, still_open: Number | None = None) -> None:
        """Account for the path error. Filters with `still_open` 1 go on in their exchange, and get zeros here."""
        self.mean = _add(self.mean, self.sensitivity, -error)
        self.covariance = _add_outer(self.covariance, self.sensitivity, variance)
        if still_open is None:
            self.sensitivity, self.score, self.information = _NOTHING, 0.0, 0.0
        else:
            self.sensitivity = _add(_NOTHING, self.sensitivity, still_open)
            self.score, self.information = self.score * still_open, self.information * still_open

    def loosen(self, chain: int, level: Number, slope: Number = 0.0) -> None:
        """Add variance to the first two members of the clock's chain (0) or the range's (1)."""
        blocks = list(self.covariance)
        p = blocks[chain]
        blocks[chain] = (p[0] + level, p[1], p[2], p[3] + slope, p[4], p[5])
        self.covariance = (blocks[0], blocks[1], blocks[2])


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
    top = parts[0][1]
    for part in parts[1:]:
        top = 0.5 * (top + part[1] + abs(top - part[1]))
    total = first = second = 0.0
    for factor, exponent, mean, variance in parts:
        weight = factor * math.e ** (exponent - top)
        total, first, second = total + weight, first + weight * mean, second + weight * (variance + mean * mean)
    mean = first / total
    return mean, abs(second / total - mean * mean), total, top


def _shift(vector: Vector, dt: Number, half: Number) -> Vector:
    (a, b, c), (d, e, f) = vector
    return (a + dt * b + half * c, b + dt * c, c), (d + dt * e + half * f, e + dt * f, f)


def _add(vector: Vector, other: Vector, scale: Number) -> Vector:
    (a, b, c), (d, e, f) = vector
    (p, q, r), (s, t, u) = other
    return (a + scale * p, b + scale * q, c + scale * r), (d + scale * s, e + scale * t, f + scale * u)


def _shift_block(p: Block, dt: Number, half: Number, span: Number, q0: Number, q1: Number, q2: Number) -> Block:
    """Return F P Fᵀ + Q for one chain whose members walk with strengths q0, q1 and q2."""
    p00, p01, p02, p11, p12, p22 = p
    q1, q2 = q1 * span, q2 * span
    bent = q2 * half
    n02, n12, a01 = p02 + dt * p12 + half * p22, p12 + dt * p22, p01 + dt * p11 + half * p12
    return (
        p00 + dt * (p01 + a01) + half * (p02 + n02 + q1 * (2 / 3) + bent * 0.2) + q0 * span,
        a01 + dt * (n02 + q1 * 0.5 + bent * 0.25),
        n02 + bent * (1 / 3),
        p11 + dt * (p12 + n12) + q1 + bent * (2 / 3),
        n12 + dt * q2 * 0.5,
        p22 + q2,
    )


def _shift_cross(x: Block, dt: Number, half: Number) -> Block:
    a, b, c, d, e, f, g, h, i = x
    a, b, c = a + dt * d + half * g, b + dt * e + half * h, c + dt * f + half * i
    d, e, f = d + dt * g, e + dt * h, f + dt * i
    return (
        a + dt * b + half * c, b + dt * c, c,
        d + dt * e + half * f, e + dt * f, f,
        g + dt * h + half * i, h + dt * i, i,
    )  # fmt: skip


def _add_outer(covariance: Covariance, vector: Vector, scale: Number) -> Covariance:
    """Return P + scale v vᵀ."""
    c, d, x = covariance
    (u0, u1, u2), (v0, v1, v2) = vector
    a0, a1, a2, b0, b1, b2 = scale * u0, scale * u1, scale * u2, scale * v0, scale * v1, scale * v2
    return (
        (c[0] + a0 * u0, c[1] + a0 * u1, c[2] + a0 * u2, c[3] + a1 * u1, c[4] + a1 * u2, c[5] + a2 * u2),
        (d[0] + b0 * v0, d[1] + b0 * v1, d[2] + b0 * v2, d[3] + b1 * v1, d[4] + b1 * v2, d[5] + b2 * v2),
        (
            x[0] + a0 * v0, x[1] + a0 * v1, x[2] + a0 * v2,
            x[3] + a1 * v0, x[4] + a1 * v1, x[5] + a1 * v2,
            x[6] + a2 * v0, x[7] + a2 * v1, x[8] + a2 * v2,
        ),
    )  # fmt: skip
