"""Relative positions from ranges, by multidimensional scaling.

Ranges fix a layout only up to a shift, a turn and a mirror. Classical scaling gives a first layout, with
shortest paths standing in for missing ranges; least squares on the measured ranges alone then refines it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jtr.errors import InputError

_MOST_STEPS = 60
_RESTARTS = 6
_MOST_NODES_TO_RESTART = 64


def relative_positions(ranges_m: ArrayLike, dimensions: int = 2) -> np.ndarray:
    """Return positions in metres from an N×N matrix of ranges, or from a sequence of them, one for each instant.

    NaN marks a missing range, and either triangle of the matrix is enough. The result is N×`dimensions` for each
    matrix, centred, and turned to match the instant before. A node is NaN if the ranges leave it free to move or
    to flip: it needs `dimensions` + 1 ranges within the largest connected group, unless that group is smaller.
    """
    ranges = np.asarray(ranges_m, dtype=float)
    if dimensions not in (2, 3):
        raise InputError(f"positions have 2 or 3 dimensions, not {dimensions}")
    if ranges.ndim not in (2, 3) or ranges.shape[-1] != ranges.shape[-2]:
        raise InputError(f"ranges must be a square matrix or a sequence of them, not of shape {ranges.shape}")
    if ranges.ndim == 2:
        return relative_positions(ranges[None], dimensions)[0]
    positions = np.full((*ranges.shape[:2], dimensions), np.nan)
    last = np.full(positions.shape[1:], np.nan)
    for instant, matrix in enumerate(ranges):
        matrix = _symmetric(matrix)
        nodes = _placeable(np.isfinite(matrix), dimensions)
        if len(nodes) > 1:
            layout = _layout(matrix[np.ix_(nodes, nodes)], last[nodes], dimensions)
            positions[instant, nodes] = last[nodes] = layout
    return positions


def align(points: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Shift, turn and mirror the points to match those rows of `target` that are not NaN (Procrustes)."""
    both = np.isfinite(target).all(axis=1) & np.isfinite(points).all(axis=1)
    if not both.any():
        return points
    centre, goal = points[both].mean(axis=0), target[both].mean(axis=0)
    left, _, right = np.linalg.svd((points[both] - centre).T @ (target[both] - goal))
    return (points - centre) @ left @ right + goal


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    matrix = np.where(np.isfinite(matrix), np.maximum(matrix, 0.0), np.nan)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    np.fill_diagonal(matrix, np.nan)
    return (matrix + matrix.T) / 2


def _placeable(linked: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the largest group in which every node has enough ranges, asking for fewer only if there is none."""
    from scipy.sparse.csgraph import connected_components

    for needed in range(dimensions + 1, 0, -1):
        kept = np.ones(len(linked), dtype=bool)
        while (weak := kept & (linked[:, kept].sum(axis=1) < needed)).any():
            kept &= ~weak
        if not kept.any():
            continue
        group = connected_components(linked & kept & kept[:, None], directed=False)[1]
        nodes = np.flatnonzero(kept & (group == np.argmax(np.bincount(group[kept]))))
        if _is_rigid(linked[np.ix_(nodes, nodes)], dimensions):
            return nodes
    return np.zeros(0, dtype=int)


def _is_rigid(linked: np.ndarray, dimensions: int) -> bool:
    """Rigidity depends on the links alone for almost every layout, so try one at random."""
    if linked.sum() == len(linked) * (len(linked) - 1):
        return True
    points = np.random.default_rng(0).normal(size=(len(linked), dimensions))
    free = np.linalg.eigvalsh(_normal_equations(np.where(linked, 1.0, np.nan), points)[0]) < 1e-9
    return bool(free.sum() <= dimensions * (dimensions + 1) // 2)


def _layout(ranges: np.ndarray, before: np.ndarray, dimensions: int) -> np.ndarray:
    starts, margin = [_classical(ranges, dimensions)], 0.9
    if np.isnan(ranges).sum() > len(ranges):  # missing ranges let the search end in a fold
        if np.isfinite(before).all():
            starts, margin = [before, *starts], 0.1  # noise alone must not flip the picture
        elif len(ranges) <= _MOST_NODES_TO_RESTART:
            nudges = np.random.default_rng(0).normal(size=(_RESTARTS, *before.shape))
            starts += list(starts[0] + nudges * starts[0].std())
    best, least = _refine(ranges, starts[0])
    for start in starts[1:]:
        points, stress = _refine(ranges, start)
        if stress < margin * least:
            best, least = points, stress
    return align(best - best.mean(axis=0), before)


def _classical(ranges: np.ndarray, dimensions: int) -> np.ndarray:
    from scipy.sparse.csgraph import shortest_path

    missing = np.isnan(ranges)
    paths = shortest_path(np.where(missing, 0.0, ranges + 1e-6)) if missing.sum() > len(ranges) else 0.0
    squares = np.where(missing, paths, ranges) ** 2
    values, vectors = np.linalg.eigh(
        -(squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()) / 2
    )
    points = np.zeros((len(ranges), dimensions))
    axes = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1][:, :dimensions]
    points[:, : axes.shape[1]] = axes
    return points


def _refine(ranges: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the layout and its sum of squared range errors, after Levenberg-Marquardt steps."""
    damping = 1e-3
    normal, pull, stress = _normal_equations(ranges, points)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(normal + damping * np.eye(len(normal)), pull).reshape(points.shape)
        trial = _normal_equations(ranges, points + step)
        settled = abs(stress - trial[2]) <= 1e-6 * stress + 1e-18
        if trial[2] < stress:
            points, (normal, pull, stress), damping = points + step, trial, max(damping / 5, 1e-9)
        else:
            damping *= 10
        if settled:
            break
    return points, stress


def _normal_equations(ranges: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    arms = points[:, None] - points
    lengths, measured = np.linalg.norm(arms, axis=2), np.isfinite(ranges)
    directions = arms * (measured / np.maximum(lengths, 1e-12))[:, :, None]
    errors = np.where(measured, ranges - lengths, 0.0)
    blocks = -directions[:, :, :, None] * directions[:, :, None, :]
    blocks[range(len(points)), range(len(points))] = -blocks.sum(axis=1)
    normal = blocks.transpose(0, 2, 1, 3).reshape(points.size, points.size)
    return normal, (directions * errors[:, :, None]).sum(axis=1).ravel(), float((errors**2).sum() / 2)
