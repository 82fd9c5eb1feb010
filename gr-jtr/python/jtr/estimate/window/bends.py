"""Tells a clock that bends away from its line from a corrupt stamp or a step.

Both leave large residuals. But a bend shows, with one sign, in the rows just before on all of that node's links.
Such rows must stay: rejecting a bent link's packets in one direction would put the clock's error into its range.
"""

from __future__ import annotations

import numpy as np

from jtr.estimate.least_squares.fit import Fit
from jtr.estimate.least_squares.links import LinkRows

_NEIGHBOURS = 5
_SHARE = 0.25  # with one packet out and two back, the range takes some of a bend and leaves residuals of 2 to 1


def follows_a_bend(fit: Fit, rows: LinkRows, kept: np.ndarray) -> np.ndarray:
    """Mark the rows whose residual carries on from the `kept` rows before them, on the clock at either end.

    `rows.source` must be the order of events. A clock's first rows are compared with those after them.
    """
    ahead_s = rows.sign * fit.residuals(rows)
    clock = np.concatenate([fit.links.i[rows.link], fit.links.j[rows.link]])
    order = np.lexsort((np.tile(rows.source, 2), clock))
    clock, ahead_s = clock[order], np.concatenate([ahead_s, -ahead_s])[order]
    usable = np.tile(kept, 2)[order] & np.isfinite(ahead_s)

    start, stop = (np.searchsorted(clock[usable], clock, side=side) for side in ("left", "right"))
    before = np.cumsum(usable) - usable
    first = np.where(before - _NEIGHBOURS >= start, before - _NEIGHBOURS, before + usable)
    judged = np.flatnonzero(first + _NEIGHBOURS <= stop)
    nearby_s = np.median(ahead_s[usable][first[judged, None] + np.arange(_NEIGHBOURS)], axis=1)

    follows = np.zeros(len(kept), dtype=bool)
    follows[order[judged[nearby_s * ahead_s[judged] > _SHARE * ahead_s[judged] ** 2]] % len(kept)] = True
    return follows
