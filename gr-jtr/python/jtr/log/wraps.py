"""Counting the wraps of free-running counters."""

from __future__ import annotations

import numpy as np

from jtr.log.numbers import Numbers


class WrapCounter:
    def __init__(self, name: str, bits: int, rate_hz: float) -> None:
        self._modulus, self._rate_hz = 1 << bits, rate_hz
        self._last: dict[int, tuple[int, float]] = {}

    def unwrap(
        self, sent: Numbers, heard: Numbers, columns: dict[str, np.ndarray], *, any_order: bool
    ) -> tuple[Numbers, Numbers]:
        hosts = columns.get("host_time", np.zeros(len(sent.whole))).tolist()
        wholes = [sent.whole.tolist(), heard.whole.tolist()]
        for row, host in enumerate(hosts):
            for ticks, end in zip(wholes, ("tx", "rx"), strict=True):
                last, then = self._last.get(columns[end][row], (ticks[row], host))
                ticks[row] += self._modulus * round((last + (host - then) * self._rate_hz - ticks[row]) / self._modulus)
                self._last[columns[end][row]] = ticks[row], host
        return Numbers(np.array(wholes[0]), sent.fraction), Numbers(np.array(wholes[1]), heard.fraction)

    def finish(self) -> None:
        self._last.clear()
