"""Logs of wrapping counters whose true turns are known."""

import itertools
from dataclasses import dataclass

import numpy as np

from jtr.log.reader import read_log

RATE_HZ = 63_897_600_000


@dataclass
class CounterLog:
    """`sent` and `heard` are the true, unwrapped ticks. Each exchange is a packet out and two back."""

    tx: np.ndarray
    rx: np.ndarray
    time_s: np.ndarray
    sent: np.ndarray
    heard: np.ndarray

    @classmethod
    def make(cls, starts_s, nodes=4, seed=0, pairs=None):
        rng = np.random.default_rng(seed)
        links = np.array(list(itertools.permutations(range(nodes), 2)))
        pairs = links[rng.integers(len(links), size=len(starts_s))] if pairs is None else np.asarray(pairs)
        tx, rx = pairs[:, [0, 1, 1]].ravel(), pairs[:, [1, 0, 0]].ravel()
        time_s = np.add.outer(starts_s, [0, 3e-4, 1.8e-3]).ravel()
        offset_s, skew = rng.uniform(0, 20, nodes), rng.permutation(np.linspace(-20e-6, 45e-6, nodes))

        def ticks(node, at_s):
            wander_s = 2e-8 * np.sin(at_s / 3 + node)
            noise_s = rng.normal(0, 1e-10, len(at_s))
            return np.rint((offset_s[node] + at_s * (1 + skew[node]) + wander_s + noise_s) * RATE_HZ).astype(np.int64)

        return cls(tx, rx, time_s, ticks(tx, time_s), ticks(rx, time_s + 1e-7))

    def write(self, path, bits, late_s=None):
        """Write the log, with a host_time if there is a lateness for each exchange."""
        columns = [self.tx, self.rx, self.sent % (1 << bits), self.heard % (1 << bits)]
        if late_s is not None:
            columns.append(np.round(1.7e9 + np.repeat(self.time_s[2::3] + late_s, 3), 4))
        header = ["tx_node", "rx_node", "tx_time", "rx_time", "host_time"][: len(columns)]
        lines = [header, *zip(*(column.tolist() for column in columns), strict=True)]
        path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        return path

    def miscounted(self, path, bits, order=slice(None)):
        """Read the log, and return the rows that are not the truth plus one constant for each clock."""
        log = read_log(path, tick_rate_hz=RATE_HZ, wrap_bits=bits)
        read_s = np.stack([times.whole + times.fraction for times in (log.tx_time, log.rx_time)])
        turns = np.rint((read_s * RATE_HZ - np.stack([self.sent, self.heard])[:, order]) / 2.0**bits)
        ends = np.stack([self.tx, self.rx])[:, order]
        for node in np.unique(ends):
            turns[ends == node] -= np.median(turns[ends == node])
        return np.flatnonzero(turns.any(axis=0))
