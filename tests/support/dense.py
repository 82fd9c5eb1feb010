"""The paper's equations written out densely, and small logs that obey them. Shares no code with the estimator."""

import itertools
from dataclasses import dataclass

import numpy as np

from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times

C = 299_792_458.0


@dataclass
class Made:
    log: ExchangeLog
    time_s: np.ndarray
    range_m: np.ndarray
    omega: np.ndarray
    phi: np.ndarray
    position_m: np.ndarray


def make_log(
    nodes=4,
    packets=20,
    *,
    seed=0,
    sigma_s=1e-9,
    pace_mps=10.0,
    size_m=500.0,
    speed_mps=C,
    links=None,
    one_way=(),
    span_s=10.0,
    axes=2,
):
    """Nodes n0, n1, ... in straight motion. `packets` is a number, or a range to draw from. Rows are shuffled."""
    rng = np.random.default_rng(seed)
    position, velocity = rng.uniform(-size_m, size_m, (nodes, axes)), rng.uniform(-pace_mps, pace_mps, (nodes, axes))
    omega, phi = 1 + rng.uniform(-5e-4, 5e-4, nodes), rng.uniform(-10, 10, nodes)
    omega[0], phi[0] = 1.0, 0.0
    rows = []
    for pair in [*(itertools.combinations(range(nodes), 2) if links is None else links), *one_way]:
        count = packets if isinstance(packets, int) else rng.integers(*packets)
        times = (np.arange(count) + rng.uniform(0, 0.8, count)) * span_s / count - span_s / 2
        rows += [(*(pair if k % 2 == 0 or pair in one_way else pair[::-1]), t) for k, t in enumerate(times)]
    tx, rx, t = rng.permutation(np.array(rows)).T
    tx, rx = tx.astype(int), rx.astype(int)
    range_m = np.linalg.norm(position[tx] - position[rx] + (velocity[tx] - velocity[rx]) * t[:, None], axis=1)
    noise = rng.normal(0, sigma_s / np.sqrt(2), (2, len(t)))
    sent, heard = omega[tx] * t + phi[tx] + noise[0], omega[rx] * (t + range_m / speed_mps) + phi[rx] + noise[1]
    log = ExchangeLog.from_arrays([f"n{n}" for n in tx], [f"n{n}" for n in rx], sent, heard)
    return Made(log, t, range_m, omega, phi, position)


def shifted(log, seconds):
    """Add whole seconds, given by node name, to the clocks."""
    add = np.array([seconds[name] for name in log.nodes])
    sent, heard = (Times(t.whole + add[n], t.fraction) for t, n in ((log.tx_time, log.tx), (log.rx_time, log.rx)))
    return ExchangeLog(log.nodes, log.tx, log.rx, sent, heard)


class Dense:
    """A θ = 0 with θ = (α, β, γ), nodes in order of name, and γ in powers of the first node's reading."""

    def __init__(self, log, order, speed_mps=C):
        self.names, self.order, self.speed_mps = sorted(log.nodes), order, speed_mps
        place = np.array([self.names.index(name) for name in log.nodes])
        tx, rx = place[log.tx], place[log.rx]
        sent, heard = log.tx_time.whole + log.tx_time.fraction, log.rx_time.whole + log.rx_time.fraction
        self.pairs = sorted({(min(a, b), max(a, b)) for a, b in zip(tx, rx, strict=True)})
        self.n = n = len(self.names)
        self.size = 2 * n + order * len(self.pairs)
        self.a = np.zeros((len(log), self.size))
        for row, (s, r) in enumerate(zip(tx, rx, strict=True)):
            self.a[row, [s, r, n + s, n + r]] = sent[row], -heard[row], 1, -1
            self.a[row, self.gamma(min(s, r), max(s, r))] = (sent[row] if s < r else heard[row]) ** np.arange(order)

    def gamma(self, i, j):
        return 2 * self.n + self.pairs.index((i, j)) * self.order + np.arange(self.order)

    def hold(self, *nodes):
        return np.eye(self.size)[[k for node in nodes for k in (node, self.n + node)]]

    def mean(self):
        return sum(self.hold(node) for node in range(self.n)) / self.n

    def solve(self, rows, values, whiten=None):
        """Keep θ, the residual, and the constrained bound for unit noise."""
        a = self.a if whiten is None else whiten @ self.a
        free = np.linalg.svd(rows)[2][len(rows) :].T
        scale = np.linalg.norm(a @ free, axis=0)
        inverse = free / scale @ np.linalg.pinv(a @ free / scale)
        self.theta = np.linalg.pinv(rows) @ np.asarray(values, dtype=float)
        for _ in range(3):
            self.theta = self.theta - inverse @ (a @ self.theta)
        self.residuals, self.bound = self.a @ self.theta, inverse @ inverse.T
        self.sigma_s = np.linalg.norm(a @ self.theta) / np.sqrt(len(a) - free.shape[1])
        return self

    def physical(self, theta, at):
        """Return every ω, every offset at `at`, and then each power's range coefficients about `at`."""
        alpha, beta = theta[: self.n], theta[self.n : 2 * self.n]
        reading = (at - beta) / alpha
        ranges = np.zeros((self.order, len(self.pairs)), dtype=theta.dtype)
        for link, (i, j) in enumerate(self.pairs):
            for coefficient in theta[self.gamma(i, j)][::-1]:  # Horner's rule in T = reading + (t - at) / α
                ranges[:, link] = ranges[:, link] * reading[i] + np.append(coefficient, ranges[:-1, link] / alpha[i])
        return np.concatenate([1 / alpha, reading - at, self.speed_mps * ranges.ravel()])

    def covariance(self, at, sigma_s):
        """Carry the bound over by finite differences, with an imaginary step so that no digits cancel."""
        jacobian = np.array([self.physical(self.theta + 1e-30j * e, at).imag * 1e30 for e in np.eye(self.size)]).T
        return sigma_s**2 * jacobian @ self.bound @ jacobian.T

    def check(self, solution, sigma_s=None):
        """Assert that a solution agrees to 10 ps and 1 mm, and its deviations to 0.1%."""
        at, n, m = float(solution.at), self.n, len(self.pairs)
        wanted = self.physical(self.theta, at)
        std = np.sqrt(np.abs(np.diag(self.covariance(at, sigma_s or self.sigma_s))))
        clocks, links = [solution.clocks[name] for name in self.names], solution.links
        assert [link.nodes for link in links] == [(self.names[i], self.names[j]) for i, j in self.pairs]
        close = np.testing.assert_allclose
        close([c.skew_ppm for c in clocks], (wanted[:n] - 1) * 1e6, rtol=0, atol=1e-6)
        close([float(c.offset) for c in clocks], wanted[n : 2 * n], rtol=0, atol=1e-11)
        close([link.range_m for link in links], wanted[2 * n :][:m], rtol=0, atol=1e-3)
        close(
            [link.range_rate_mps for link in links], wanted[2 * n + m :][:m] if self.order > 1 else 0, rtol=0, atol=1e-3
        )
        close([c.skew_std_ppm for c in clocks], std[:n] * 1e6, rtol=1e-3, atol=1e-9)
        close([c.offset_std_s for c in clocks], std[n : 2 * n], rtol=1e-3, atol=1e-15)
        close([link.range_std_m for link in links], std[2 * n :][:m], rtol=1e-3, atol=1e-6)
