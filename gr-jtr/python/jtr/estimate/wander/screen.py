"""Finds the bad rows and clock steps of a whole series, and cuts it into runs that one filter can follow."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from jtr.estimate.wander.link import COLD_ROWS, LinkFilter
from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.series import LONG_GAP, Series
from jtr.estimate.wander.settings import REACH

_MARGIN_ROWS = 32


@dataclass(eq=False)
class Run:
    """Rows of a series from `start` on, with their steps taken out: `lift_m` must be added back to each gap."""

    start: int
    series: Series
    lift_m: np.ndarray
    after_step: bool


def screen(series: Series, noise: Noise, spacing_s: float, rough: np.ndarray, speed_mps: float) -> list[Run]:
    """Run the gating filter around the `rough` rows; it is slow, and the rest needs none."""
    found = series[:]
    found.trusted[:] = True
    jump_m, cold = np.zeros(len(series)), np.r_[True, np.diff(series.time_s) > LONG_GAP * spacing_s]
    suspect = rough | series.stepped | np.r_[False, cold[1:]]
    near = np.convolve(suspect, np.ones(2 * _MARGIN_ROWS + 1), "full")[_MARGIN_ROWS:-_MARGIN_ROWS] > 0
    for start, stop in np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2).tolist():
        window = slice(start, stop)
        trusted, jump_m[window], restarts = _gate(series[window], LinkFilter(noise, spacing_s, speed_mps))
        found.trusted[window] = trusted | (stop - start < 2 * COLD_ROWS and not trusted.any())
        cold[window] |= restarts
    # A known step that the filter could not bridge leaves two offsets with nothing between them.
    cold |= series.stepped & (jump_m == 0)
    found.stepped = (jump_m != 0) | series.stepped

    runs = []
    for start, stop in itertools.pairwise([*np.flatnonzero(cold).tolist(), len(series)]):
        run, lift_m = found[start:stop], np.cumsum(np.r_[0.0, jump_m[start + 1 : stop]])
        run.gap_m -= lift_m
        run.stepped[0] = False
        runs.append(Run(start, run, lift_m, bool(found.stepped[start])))
    return runs


def _gate(series: Series, link: LinkFilter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which rows fit, the clock's jump before each row, and the rows at which the filter starts cold."""
    trusted, cold = np.zeros((2, len(series)), dtype=bool)
    jump_m = np.zeros(len(series))
    rows = series.rows()
    began = locked = 0  # the first row of the latest cold start, and the count of exchanges when it took hold
    starts = np.flatnonzero(series.opens_exchange()).tolist()
    for count, (start, stop) in enumerate(itertools.pairwise([*starts, len(rows)]), 1):
        if series.stepped[start]:
            link.clock_stepped()
        before = link.state
        trusted[start:stop] = link.feed(rows[start:stop])
        if link.relock:
            first = starts[count - link.relock.exchanges]
            lost = np.flatnonzero(trusted[:first])[-1] + 1 if before else first
            soon = count - locked < link.relock.exchanges + 2 and link.relock.kind == "cold"
            if before and soon and _is_unbroken(series[lost - 1 : first + 1], link.spacing_s):
                # A start that nothing after it bears out rested on a bad row.
                trusted[began:first] = False
            elif before:
                edge = _edge(series, int(lost), first)
                jump_m[edge], cold[edge] = link.relock.jump_m, link.relock.kind == "cold"
            trusted[first:stop] = True
            if link.relock.kind == "cold":
                began, locked = first, count
    return trusted, jump_m, cold


def _is_unbroken(series: Series, spacing_s: float) -> bool:
    return not series.stepped[1:].any() and np.diff(series.time_s).max() < REACH * spacing_s


def _edge(series: Series, lost: int, found: int) -> int:
    """Return the row, from `lost` to `found`, that begins the new run: at a known step, or at the longest silence."""
    if len(known := np.flatnonzero(series.stepped[lost : found + 1])):
        return lost + int(known[-1])
    silences = np.diff(series.time_s[lost - 1 : found + 1])
    return lost + int(np.argmax(silences)) if silences.max() > 0.9 * silences.sum() else lost
