"""Constraints on a network's unknowns, and which clocks they and the links determine."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jtr.estimate.least_squares.network import Network


@dataclass(frozen=True)
class Equation:
    """Σ weight · z[index] over `clocks`, plus Σ weight · γ over `delays`, equals `value`.

    A key of `delays` is a link and the power of its first clock's reading that γ multiplies.
    """

    label: str
    clocks: dict[int, float]
    value: float
    delays: dict[tuple[int, int], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Constraints:
    """`delays_s` holds the links whose flight time is known, and `still` those that are known not to change.

    The network's first `anchors` roots are the clocks that the equations tie to network time.
    """

    equations: tuple[Equation, ...] = ()
    delays_s: dict[int, float] = field(default_factory=dict)
    still: frozenset[int] = frozenset()
    anchors: int = 1


def hold_clock(clock: int, label: str, b: float = 0.0) -> tuple[Equation, ...]:
    """Return the classic constraint: this clock is network time."""
    return Equation(label, {2 * clock: 1.0}, 0.0), Equation(label, {2 * clock + 1: 1.0}, b)


def find_islands(
    network: Network, usable: np.ndarray, rank: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each clock's island, and the links that stay inside one.

    Links of rank 2 weld their clocks into rigid parts, each free only to shift and stretch as a whole.
    Links of rank 1 and the constraint `rows` each remove one freedom. A part with none left is on network
    time, and gets −1. Any other is an island, named by its root: it has ranges, but on a time scale of its own.
    """
    i, j = network.links.i, network.links.j
    part = network.parts(usable & (rank == 2))
    if len(rows) == 0:
        return part, usable & (part[i] == part[j])
    fixed = rows[(rows != 0).sum(axis=1) == 1].any(axis=0)
    if np.bincount(part, fixed[::2] & fixed[1::2])[part].all():  # the usual case: every part holds a known clock
        return np.full(network.size, -1), usable
    roots, number = np.unique(part, return_inverse=True)
    freedoms = _freedoms(network, number, len(roots))
    while True:
        weak = np.flatnonzero(usable & (rank == 1) & (part[i] != part[j]))
        ties = np.vstack([rows, _weak_ties(network, weak, columns)]) if len(weak) else rows
        effect = ties @ freedoms / np.maximum(np.abs(ties) @ np.abs(freedoms).sum(axis=1), 1e-300)[:, None]
        _, singular, directions = np.linalg.svd(effect, full_matrices=len(effect) < effect.shape[1])
        loose = np.abs(directions[np.count_nonzero(singular > 1e-9) :]).max(axis=0, initial=0.0) > 1e-6
        island = np.where(loose.reshape(-1, 2).any(axis=1), roots, -1)[number]
        inside = usable & (island[i] == island[j])
        if inside[weak].all():
            return island, inside
        usable = inside


def _freedoms(network: Network, number: np.ndarray, count: int) -> np.ndarray:
    """Return the change in z when each part stretches or shifts."""
    span_s = (np.abs(network.coarse_middle_s) + network.half_span_s).max()
    a = 2 * np.arange(network.size)
    freedoms = np.zeros((2 * network.size, 2 * count))
    freedoms[a, 2 * number] = 1 / span_s
    freedoms[a + 1, 2 * number] = network.coarse_middle_s / span_s
    freedoms[a + 1, 2 * number + 1] = 1.0
    return freedoms


def _weak_ties(network: Network, weak: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return, for each link of rank 1, the one combination of its clocks that it measures."""
    each = np.arange(len(weak))
    pairs = columns[:, :2, weak]
    offset, skew = pairs[np.argmax((pairs**2).sum(axis=1), axis=0), :, each].T
    offset = np.where(np.abs(offset) > 1e-9 * np.abs(skew), offset, 0.0)
    i, j, middle_s = network.links.i[weak], network.links.j[weak], network.coarse_middle_s
    # Both ends are put at the same coarse time, so that a common stretch cancels exactly.
    lever = offset * (middle_s[i] + network.x_i[weak]) + skew * network.links.half_span_s[weak]
    ties = np.zeros((len(weak), 2 * network.size))
    for end, side in ((i, 1.0), (j, -1.0)):
        ties[each, 2 * end], ties[each, 2 * end + 1] = side * (lever - offset * middle_s[end]), side * offset
    return ties
