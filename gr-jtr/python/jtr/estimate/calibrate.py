"""Finds the nodes' delays from links whose length is known."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jtr.errors import InputError, JtrWarning, UndeterminedError
from jtr.estimate.calibration import Calibration, Sides
from jtr.estimate.tracking import track
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, ExchangeLog
from jtr.log.text import listed

_STEADY_M = 0.3

Distances = Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class Excess:
    """By how much a link's raw range exceeds the known one, and how much that varies over the log."""

    nodes: tuple[str, str]
    rows: int
    excess_m: float
    scatter_m: float


def calibrate(
    log: ExchangeLog, distances_m: Distances | ArrayLike, *, speed_mps: float = SPEED_OF_LIGHT_MPS
) -> Calibration:
    """Return each node's delay.

    Args:
        distances_m: fixed distances by pair of names, or the true range at each row (NaN where it is not known).
            One pair gives only the sum of its delays; a triangle, or any odd loop, gives each of them.
    """
    return fit_delays(measure_excess(log, distances_m, speed_mps), speed_mps)


def measure_excess(log: ExchangeLog, distances_m: Distances | ArrayLike, speed_mps: float) -> list[Excess]:
    known_m = _by_row(log, distances_m) if isinstance(distances_m, Mapping) else np.asarray(distances_m, dtype=float)
    if known_m.shape != (len(log),):
        raise InputError(f"there are {known_m.size} true ranges for {len(log)} rows; give one for each row")
    found = track(log, speed_mps=speed_mps)
    excess_m, by_link = found.range_m - known_m, defaultdict(list)
    for row in np.flatnonzero(np.isfinite(excess_m)).tolist():
        one, other = sorted((log.nodes[log.tx[row]], log.nodes[log.rx[row]]))
        by_link[one, other].append(row)
    if not by_link:
        raise UndeterminedError("no link of known length has a range; it needs some packets in both directions")
    links = []
    for nodes, rows in sorted(by_link.items()):
        low, middle, high = np.quantile(excess_m[rows], [0.16, 0.5, 0.84])
        usual = excess_m[rows][np.abs(excess_m[rows] - middle) <= 1.5 * (high - low) + 1e-9]  # not the multipath
        links.append(Excess(nodes, len(rows), float(usual.mean()), float(high - low) / 2))
        if links[-1].scatter_m > max(10 * float(np.median(found.range_std_m[rows])), _STEADY_M):
            varies = f"the range of {' - '.join(nodes)} varies by {links[-1].scatter_m:.1f} m about what was given"
            warnings.warn(f"{varies}; calibrate with nodes at rest, in the open", JtrWarning, stacklevel=3)
    return links


def fit_delays(links: list[Excess], speed_mps: float) -> Calibration:
    """Fit the delays by least squares; what the links leave open is shared evenly."""
    nodes = sorted({node for link in links for node in link.nodes})
    weight = np.sqrt([link.rows for link in links])
    design = np.array([[0.5 * (node in link.nodes) for node in nodes] for link in links])
    excess_s = np.array([link.excess_m for link in links]) / speed_mps
    delays_s = np.linalg.lstsq(design * weight[:, None], excess_s * weight, rcond=1e-9)[0]
    return Calibration(dict(zip(nodes, delays_s.tolist(), strict=True)), _two_sided_groups(links))


def _by_row(log: ExchangeLog, distances_m: Distances) -> np.ndarray:
    table = np.full((len(log.nodes),) * 2, np.nan)
    for (one, other), distance_m in distances_m.items():
        if missing := [node for node in (one, other) if node not in log.nodes]:
            raise InputError(f"{missing[0]!r} is not in the log, whose nodes are {listed(sorted(log.nodes))}")
        if one == other or not 0 <= distance_m < np.inf:
            raise InputError(f"{one!r} to {other!r} cannot be {distance_m} m; give two nodes and a distance in metres")
        a, b = log.nodes.index(one), log.nodes.index(other)
        if abs(table[a, b] - distance_m) > 0:
            raise InputError(f"{one!r} to {other!r} is given as both {table[a, b]} m and {distance_m} m; keep one")
        table[a, b] = table[b, a] = distance_m
    return table[log.tx, log.rx]


def _two_sided_groups(links: list[Excess]) -> list[Sides]:
    """Return the groups with no odd loop: adding a delay to one side and taking it from the other changes no link."""
    neighbours = defaultdict(list)
    for one, other in (link.nodes for link in links):
        neighbours[one].append(other)
        neighbours[other].append(one)
    side: dict[str, bool] = {}
    groups: list[Sides] = []
    for start in sorted(neighbours):
        if start in side:
            continue
        side[start], members = True, [start]
        for node in members:
            fresh = [other for other in neighbours[node] if other not in side]
            side.update(dict.fromkeys(fresh, not side[node]))
            members += fresh
        if all(side[node] != side[other] for node in members for other in neighbours[node]):
            groups.append((tuple(n for n in members if side[n]), tuple(n for n in members if not side[n])))
    return groups
