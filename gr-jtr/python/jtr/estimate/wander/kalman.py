"""The Kalman filter of one link, spelled out on plain floats: for 6 states that is ten times as fast as NumPy.

A row reads `gap = offset + direction * (range + path error) + noise`, where `gap` is the far clock's stamp minus the
near clock's, and direction is +1 when the near end sends. These are the rows of MPLS. The state is two chains,
(offset, skew, drift) and (range, rate, acceleration), each of whose members also walks at random.

The path error is shared by the rows of one exchange and need not be Gaussian, so it is kept out of the state, as in
Friedland's two-stage filter: rows are taken as if it were zero, while `sensitivity` follows what it would have done
to the state, and `score` and `information` what the rows say of it. `close_exchange` then takes it into account.
"""

from __future__ import annotations

from jtr.estimate.wander.noise import Noise

Chain = tuple[float, float, float]
Vector = tuple[Chain, Chain]
Block = tuple[float, ...]  # upper triangle (00, 01, 02, 11, 12, 22), or all nine of the clock-range block
Covariance = tuple[Block, Block, Block]

_NOTHING: Vector = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


class Filter:
    """The state's mean and covariance. No member is changed in place, so copies are cheap."""

    __slots__ = ("covariance", "information", "mean", "score", "sensitivity")

    def __init__(self, mean: Vector, covariance: Covariance) -> None:
        self.mean = mean
        self.covariance = covariance
        self.sensitivity = _NOTHING
        self.score = 0.0
        self.information = 0.0

    @classmethod
    def from_prior(cls, mean: Block, variance: Block) -> Filter:
        clock = (variance[0], 0.0, 0.0, variance[1], 0.0, variance[2])
        distance = (variance[3], 0.0, 0.0, variance[4], 0.0, variance[5])
        return cls(((mean[0], mean[1], mean[2]), (mean[3], mean[4], mean[5])), (clock, distance, (0.0,) * 9))

    def copy(self) -> Filter:
        """Return a copy; only between exchanges."""
        return Filter(self.mean, self.covariance)

    def advance(self, dt: float, noise: Noise, within_exchange: bool = False) -> None:
        """Move by `dt` seconds, forward or back. The range's own walk stands for motion between exchanges."""
        half = 0.5 * dt * dt
        self.mean = _shift(self.mean, dt, half)
        if self.sensitivity is not _NOTHING:
            self.sensitivity = _shift(self.sensitivity, dt, half)
        clock, distance, cross = self.covariance
        span = abs(dt)
        self.covariance = (
            _shift_block(clock, dt, half, span, noise[4], noise[5], noise[6]),
            _shift_block(distance, dt, half, span, 0.0 if within_exchange else noise[8], noise[9], noise[10]),
            _shift_cross(cross, dt, half),
        )

    def clock_after(self, dt: float, noise: Noise) -> tuple[Chain, Block]:
        """Return the clock's chain and its covariance `dt` seconds on, without moving."""
        half = 0.5 * dt * dt
        spread = _shift_block(self.covariance[0], dt, half, abs(dt), noise[4], noise[5], noise[6])
        return _shift(self.mean, dt, half)[0], spread

    def innovation(self, gap: float, direction: float, variance: float) -> tuple[float, float, float]:
        """Return a row's surprise, its variance, and the part of the path error that would show in it."""
        clock, distance, cross = self.covariance
        return (
            gap - self.mean[0][0] - direction * self.mean[1][0],
            clock[0] + distance[0] + 2 * direction * cross[0] + variance,
            direction * (1 - self.sensitivity[1][0]) - self.sensitivity[0][0],
        )

    def observe(self, direction: float, surprise: float, precision: float, exposure: float) -> None:
        """Take in a row. `precision` is one over its surprise's variance."""
        gain, pull = self.observe_alone(direction, surprise, precision), precision * exposure
        self.sensitivity = _add(self.sensitivity, gain, pull)
        self.score += pull * surprise
        self.information += pull * exposure

    def observe_alone(self, direction: float, surprise: float, precision: float) -> Vector:
        """Take in a row that has no path error, and return its covariance with the state."""
        c, d, x = self.covariance
        gain = (
            (c[0] + direction * x[0], c[1] + direction * x[3], c[2] + direction * x[6]),
            (x[0] + direction * d[0], x[1] + direction * d[1], x[2] + direction * d[2]),
        )
        self.mean = _add(self.mean, gain, precision * surprise)
        self.covariance = _add_outer(self.covariance, gain, -precision)
        return gain

    def close_exchange(self, error: float, variance: float) -> None:
        """Account for the exchange's path error, given its mean and variance."""
        if variance:
            self.mean = _add(self.mean, self.sensitivity, -error)
            self.covariance = _add_outer(self.covariance, self.sensitivity, variance)
        self.sensitivity, self.score, self.information = _NOTHING, 0.0, 0.0

    def loosen(self, chain: int, level: float, slope: float = 0.0) -> None:
        """Add variance to the first two members of the clock's chain (0) or the range's (1)."""
        blocks = list(self.covariance)
        p = blocks[chain]
        blocks[chain] = (p[0] + level, p[1], p[2], p[3] + slope, p[4], p[5])
        self.covariance = (blocks[0], blocks[1], blocks[2])


def _shift(vector: Vector, dt: float, half: float) -> Vector:
    (a, b, c), (d, e, f) = vector
    return (a + dt * b + half * c, b + dt * c, c), (d + dt * e + half * f, e + dt * f, f)


def _add(vector: Vector, other: Vector, scale: float) -> Vector:
    (a, b, c), (d, e, f) = vector
    (p, q, r), (s, t, u) = other
    return (a + scale * p, b + scale * q, c + scale * r), (d + scale * s, e + scale * t, f + scale * u)


def _shift_block(p: Block, dt: float, half: float, span: float, q0: float, q1: float, q2: float) -> Block:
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


def _shift_cross(x: Block, dt: float, half: float) -> Block:
    a, b, c, d, e, f, g, h, i = x
    a, b, c = a + dt * d + half * g, b + dt * e + half * h, c + dt * f + half * i
    d, e, f = d + dt * g, e + dt * h, f + dt * i
    return (
        a + dt * b + half * c, b + dt * c, c,
        d + dt * e + half * f, e + dt * f, f,
        g + dt * h + half * i, h + dt * i, i,
    )  # fmt: skip


def _add_outer(covariance: Covariance, vector: Vector, scale: float) -> Covariance:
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
