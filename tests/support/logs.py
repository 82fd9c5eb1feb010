"""Exchange logs with known truth, made without the product's simulator."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from jtr.log.exchanges import SPEED_OF_LIGHT_MPS as C
from jtr.log.exchanges import ExchangeLog
from jtr.log.time import Times


def rms(errors):
    """Of those that are known."""
    return float(np.sqrt(np.nanmean(np.square(errors))))


@dataclass
class Made:
    log: ExchangeLog
    time_s: np.ndarray
    range_m: np.ndarray
    grid_s: np.ndarray
    offset_s: np.ndarray  # by node, on the grid: reading - epoch - true time
    epoch_s: np.ndarray

    def __getitem__(self, rows):
        return replace(self, log=self.log[rows], time_s=self.time_s[rows], range_m=self.range_m[rows])

    def number(self, ends):
        return np.array([int(name[1:]) for name in self.log.nodes])[ends]

    def stepped(self, node, at_s, step_s, label=False):
        """Return the log with one clock jumping at a true time."""
        after = [(self.number(ends) == node) & (self.time_s >= at_s) for ends in (self.log.tx, self.log.rx)]
        log = replace(
            self.log, tx_time=self.log.tx_time + after[0] * step_s, rx_time=self.log.rx_time + after[1] * step_s
        )
        if label:
            log = replace(
                log, tx_segment=log.column("tx_segment") + after[0], rx_segment=log.column("rx_segment") + after[1]
            )
        return replace(self, log=log)

    def corrupted(self, share, seed):
        """Return the log with some stamps wrong by anything from 10 ns to 1000 s, and which rows those are."""
        rng = np.random.default_rng(seed)
        bad, at_tx = rng.random((2, len(self.log))) < [[share], [0.3]]
        error_s = bad * rng.choice([-1, 1], len(bad)) * 10 ** rng.uniform(-8, 3, len(bad))
        log = replace(self.log, tx_time=self.log.tx_time + error_s * at_tx, rx_time=self.log.rx_time + error_s * ~at_tx)
        return replace(self, log=log), bad

    def delayed(self, delay_s):
        return replace(self, log=replace(self.log, rx_time=self.log.rx_time + delay_s))

    def rounded(self, rate_hz):
        """Return the log as counters at this rate would stamp it."""
        sent, heard = (
            Times(t.whole, np.floor(t.fraction * rate_hz) / rate_hz) for t in (self.log.tx_time, self.log.rx_time)
        )
        return replace(self, log=replace(self.log, tx_time=sent, rx_time=heard))

    def without(self, node, start_s, stop_s):
        involved = (self.number(self.log.tx) == node) | (self.number(self.log.rx) == node)
        return self[~(involved & (self.time_s >= start_s) & (self.time_s < stop_s))]

    def clock_errors(self, clocks):
        """Return each entry's error against node 0's clock, and which entries are of other nodes."""
        node = np.array([int(name[1:]) for name in clocks.nodes])[clocks.node]
        time_s = (clocks.time.whole - self.epoch_s[0]) + clocks.time.fraction
        true_s = np.interp(time_s, self.grid_s + self.offset_s[0], self.grid_s)
        true = np.array([np.interp(true_s, self.grid_s, offset - self.offset_s[0]) for offset in self.offset_s])
        offset_s = (clocks.offset.whole - (self.epoch_s[node] - self.epoch_s[0])) + clocks.offset.fraction
        return offset_s - true[node, np.arange(len(node))], node != 0


def make_log(
    nodes=4, duration_s=10.0, rate_hz=20.0, pattern="broadcast", motion="circle", sigma_s=3e-10, *,
    walk=1e-9, white=0.0, speed_mps=3.0, size_m=200.0, wave_mps=C, loss=0.0, echo=None, seed=0,
):  # fmt: skip
    """`walk` and `white` are Allan deviations at 1 s; `echo` is (share of exchanges, their mean delay in metres)."""
    rng = np.random.default_rng(seed)
    time_s, tx, rx, exchange = _schedule(rng, nodes, duration_s, rate_hz, pattern)
    keep = rng.random(len(tx)) >= loss
    time_s, tx, rx, exchange = time_s[keep], tx[keep], rx[keep], exchange[keep]
    distance = _motion(rng, nodes, duration_s, motion, speed_mps, size_m)
    flight_s = 0.0
    for _ in range(6):  # to where the receiver is on arrival
        flight_s = distance(tx, rx, time_s, flight_s) / wave_mps
    if echo:
        flight_s += ((rng.random(exchange.max() + 1) < echo[0]) * rng.exponential(echo[1], exchange.max() + 1))[
            exchange
        ] / wave_mps

    grid_s = np.linspace(-1, duration_s + 9, min(int(200 * (duration_s + 10)), 400_000))
    dt, shape = grid_s[1] - grid_s[0], (nodes, len(grid_s))
    skew = rng.uniform(-25e-6, 25e-6, (nodes, 1)) + np.cumsum(rng.normal(0, walk * np.sqrt(3 * dt), shape), axis=1)
    skew[0] -= skew[0].mean()  # ranges come in the reference's metres
    offset_s = rng.random((nodes, 1)) + np.cumsum(skew * dt + rng.normal(0, white * np.sqrt(dt), shape), axis=1)
    epoch_s = rng.integers(0, 1_700_000_000, nodes)

    def stamps(node, later_s):
        offsets = np.array([np.interp(time_s + later_s, grid_s, offset) for offset in offset_s])
        return Times(epoch_s[node], time_s) + (later_s + offsets[node, np.arange(len(node))])

    arrivals = stamps(rx, flight_s) + rng.normal(0, sigma_s, len(tx))
    log = ExchangeLog.from_arrays([f"n{k}" for k in tx], [f"n{k}" for k in rx], stamps(tx, 0.0), arrivals)
    return Made(log, time_s, distance(tx, rx, time_s), grid_s, offset_s, epoch_s)


def _schedule(rng, nodes, duration_s, rate_hz, pattern):
    """`rate_hz` counts each node's broadcasts, or each link's packets (even) or exchanges (single, double, slow)."""
    starts, parts = np.arange(0, duration_s, 1 / rate_hz), []
    for a, b in itertools.combinations(range(nodes), 2):
        phase_s = rng.random() / rate_hz
        if pattern == "even":
            parts += [(starts[::2] + phase_s, a, b), (starts[1::2] + phase_s, b, a)]
        elif pattern != "broadcast":
            replies_s = {"single": [1e-3], "double": [3e-4, 2e-3], "slow": [0.05, 0.1]}[pattern]
            parts += [(starts + phase_s, a, b), *((starts + phase_s + reply_s, b, a) for reply_s in replies_s)]
    for a in range(nodes * (pattern == "broadcast")):
        sent_s = starts + (a + 0.5 * rng.random(len(starts))) / nodes / rate_hz
        parts += [(sent_s, a, b) for b in range(nodes) if b != a]
    columns = [(t, np.full(len(t), a), np.full(len(t), b), np.arange(len(t))) for t, a, b in parts]
    time_s, tx, rx, count = (np.concatenate(column) for column in zip(*columns, strict=True))
    link = np.minimum(tx, rx) * nodes + np.maximum(tx, rx)
    exchange = link * len(starts) + count if pattern in ("single", "double") else np.arange(len(tx))
    order = np.argsort(time_s, kind="stable")
    return time_s[order], tx[order], rx[order], exchange[order]


def _motion(rng, nodes, duration_s, motion, speed_mps, size_m):
    home = size_m / 2 * np.exp(2j * np.pi * (np.arange(nodes) + 0.3 * rng.random(nodes)) / nodes)
    heading = np.exp(2j * np.pi * rng.random(nodes))
    turn = rng.uniform(0.5, 1.5, nodes) * speed_mps / (0.07 * size_m)

    def place(node, time_s):
        if motion == "takeoff":  # still for the first third, then up to speed within a second or two
            time_s = 0.4 * np.logaddexp(0, (time_s - duration_s / 3) / 0.4)
        return home[node] + (motion != "fixed") * heading[node] * speed_mps / turn[node] * np.exp(
            1j * turn[node] * time_s
        )

    def distance(tx, rx, time_s, flight_s=0.0):
        if motion == "quadratic":
            return size_m + (tx + rx) * speed_mps * (time_s - 0.3 * time_s**2 / duration_s)
        return np.abs(place(tx, time_s) - place(rx, time_s + flight_s))

    return distance
