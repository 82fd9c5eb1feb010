"""Finds a clock step among the rows that a sliding window has rejected."""

import numpy as np

from jtr.estimate.least_squares.network import INSTANT_S
from jtr.log.exchanges import ExchangeLog

_STEP_ROWS, _STEP_EXCHANGES = 6, 3


def find_step(log: ExchangeLog, time_s: np.ndarray, rejected: np.ndarray) -> tuple[int, int] | None:
    """Return a node whose latest rows were all rejected, as after lost samples, and the first of those rows.

    Two nodes alone cannot tell which of them stepped; then it is put down to the one whose name sorts last.
    """
    if rejected.sum() < _STEP_ROWS:
        return None
    found = []
    for node in np.union1d(log.tx[rejected], log.rx[rejected]).tolist():
        own = np.flatnonzero((log.tx == node) | (log.rx == node))
        run = own[len(own) - int(np.logical_and.accumulate(rejected[own][::-1]).sum()) :]
        exchanges = 1 + np.count_nonzero(np.diff(np.floor((time_s[run] - time_s[run[:1]]) / INSTANT_S)))
        both_ways = 0 < np.count_nonzero(log.tx[run] == node) < len(run)
        if len(run) >= _STEP_ROWS and exchanges >= _STEP_EXCHANGES and both_ways:
            found.append((len(run), log.nodes[node], node, int(run[0])))
    return max(found)[2:] if found else None
