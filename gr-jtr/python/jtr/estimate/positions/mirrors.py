"""Other positions that fit the ranges of an instant as well: a node's mirror image, or a whole group's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jtr.estimate.positions import tuning
from jtr.estimate.positions.network import NONE, Network
from jtr.estimate.positions.noise import Ranges, robust, robust_costs
from jtr.estimate.positions.search import refined

_STEPS = 8


@dataclass(frozen=True, eq=False)
class Images:
    """By node: its image, whether that is `apart` from it, and by how much χ² is larger there.

    A node is `near` the mirror if it could pass through unnoticed. The nodes of one `group` flip together.
    """

    points: np.ndarray
    apart: np.ndarray
    excess: np.ndarray
    near: np.ndarray
    group: np.ndarray

    @property
    def rival(self) -> np.ndarray:
        return self.apart & (self.excess < tuning.DECISIVE)


def find_images(ranges: Ranges, weights: np.ndarray, points: np.ndarray, free: np.ndarray) -> Images:
    """Mirror each node in its neighbours' plane, and each group of nodes in its anchors'. Keep the closer rival."""
    from scipy.sparse.csgraph import connected_components

    network = ranges.network
    linked = network.neighbours(weights > 0)
    found, information = _single_images(ranges, weights, points, linked)
    found.apart[~free] = False
    if not network.anchored:  # to mirror a node in all the others is to mirror the frame
        ranged = network.by_node((weights > 0) & ~network.is_difference) > 0
        found.apart[ranged & (linked.sum(axis=1) >= ranged.sum() - 1)] = False
        return found
    labels = connected_components(linked & free & free[:, None], directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels, free) > 1):
        group = free & (labels == label)
        if not (mirror := linked[group].any(axis=0) & network.is_anchor).any():
            continue
        normal, height_m, _ = planes(points, np.tile(mirror, (network.size, 1)))
        starts = np.stack([points, points - 2 * (height_m * group)[:, None] * normal])
        (here, there), costs = refined(ranges, weights * ~network.among(~group), starts, group)
        apart = group & (_length(there - here, information) > tuning.APART)
        if costs[1] - costs[0] < tuning.DECISIVE:
            found.near[group & (_length(height_m[:, None] * normal, information) < tuning.APART)] = True
            found.near[group & ~apart & apart.any()] = True
        if costs[1] - costs[0] < min(tuning.DECISIVE, found.excess[apart & found.apart].min(initial=np.inf)):
            found.points[apart], found.excess[apart], found.apart[apart] = there[apart], costs[1] - costs[0], True
            found.group[apart] = np.argmax(apart)
    return found


def planes(points: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a plane for each node to the members in its row. In two dimensions it is a line.

    Return its normal, the node's height above it, and the members' least RMS spread within it.
    """
    shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    centres = shares @ points
    arms = points - centres[:, None]
    spreads_m2, directions = np.linalg.eigh((arms * shares[..., None]).swapaxes(1, 2) @ arms)
    normals = directions[..., 0]
    return normals, np.einsum("ij,ij->i", points - centres, normals), np.sqrt(np.abs(spreads_m2[:, 1]))


def _length(moves: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return each node's move in deviations."""
    return np.sqrt(np.abs(np.einsum("...i,...ij,...j", moves, information, moves)))


def _single_images(
    ranges: Ranges, weights: np.ndarray, points: np.ndarray, linked: np.ndarray
) -> tuple[Images, np.ndarray]:
    """Fit each node with all others held, from where it is and from its image. Also return its Hᵀ W H."""
    network, (size, axes) = ranges.network, points.shape
    normal, height_m, _ = planes(points, linked)
    starts = [points, points - 2 * height_m[:, None] * normal]
    if network.is_difference.any():  # two hyperbolas can also meet twice on one side
        centres = linked @ points / np.maximum(linked.sum(axis=1, keepdims=True), 1)
        starts += [centres + factor * (points - centres) for factor in (0.5, 3.0)]
    # A copy of each node is measured against the others as they stand.
    two_way = np.flatnonzero((weights > 0) & ~network.is_difference)
    links = np.r_[np.flatnonzero(weights > 0), two_way]
    ends = np.r_[network.ends[weights > 0], network.ends[two_way][:, [1, 0, 2]]]
    held = np.where(ends[:, 2] == NONE, np.where(network.is_anchor[ends[:, 1]], 1.0, 0.5**0.5), 1.0)
    copies = Network(ends + np.array([size, 0, 0]), np.full((2 * size, axes), np.nan), True)
    weights, value_m = weights[links] * held, ranges.value_m[links]  # a neighbour that is not an anchor can give way
    owner = (ends[:, 0] == np.arange(size)[:, None]).astype(float)

    def judged(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        predicted_m, gradient = copies.predict(np.concatenate([np.broadcast_to(points, moved.shape), moved], axis=1))
        residual_m, own = value_m - predicted_m, gradient[..., :axes]
        weighted = own * (robust(weights, residual_m, copies) ** 2)[..., None]
        products = (weighted[..., :, None] * own[..., None, :]).reshape(len(moved), -1, axes * axes)
        cost = robust_costs(weights, residual_m, copies) @ owner.T
        return (owner @ products).reshape(*moved.shape, axes), owner @ (weighted * residual_m[..., None]), cost

    moved = np.stack(starts)
    information, pull, cost = judged(moved)
    damping = np.tile(1e-4 * (owner @ weights**2) + 1e-30, (len(moved), 1))
    for _ in range(_STEPS * (len(moved) // 2)):
        step = np.linalg.solve(information + damping[..., None, None] * np.eye(axes), pull[..., None])[..., 0]
        tried = judged(moved + step)
        gain = cost - tried[2]
        for kept, new in zip((moved, information, pull, cost), (moved + step, *tried), strict=True):
            kept[gain > 0] = new[gain > 0]
        damping *= np.where(gain > 0, 0.2, 20.0)
        if (np.abs(gain) < 0.05).all():
            break
    apart = _length(moved[1:] - moved[0], information[0]) > tuning.APART
    best, nodes = np.argmin(np.where(apart, cost[1:], np.inf), axis=0), np.arange(size)
    heights_m = np.minimum(np.abs(height_m), np.abs(height_m + np.einsum("ij,ij->i", moved[0] - points, normal)))
    near = _length(heights_m[:, None] * normal, information[0]) < tuning.APART
    near |= linked.sum(axis=1) < axes
    return Images(
        moved[1 + best, nodes], apart[best, nodes], cost[1 + best, nodes] - cost[0], near, nodes
    ), information[0]


def hinged(network: Network, links: np.ndarray) -> np.ndarray:
    """Mark the groups that hang on the rest by no more nodes than there are dimensions, and so can flip or swing.

    Tie a core down at random places, and let each link pull like a rubber band of random strength. A node's neighbours
    then span all dimensions unless so few nodes cut it off from the core (Linial, Lovász and Wigderson).
    """
    linked, axes = network.neighbours(links & ~network.is_difference), network.dimensions
    nodes = linked.any(axis=1)
    core = nodes & network.is_anchor
    if not network.anchored:
        for _ in range(min(axes + 1, nodes.sum())):
            core[np.argmax((nodes & ~core) * (linked[core].sum(axis=0) * network.size + linked.sum(axis=0) + 1))] = True
    loose = nodes & ~core
    if core.sum() <= axes or not loose.any():
        return np.zeros(network.size, dtype=bool)
    random = np.random.default_rng(0)
    bands, places = linked * random.uniform(0.1, 1, linked.shape), random.normal(size=(network.size, axes))
    tension = np.diag(bands.sum(axis=1) + 1e-14) - bands
    places[loose] = np.linalg.solve(tension[np.ix_(loose, loose)], bands[np.ix_(loose, core)] @ places[core])
    spans = np.linalg.svd((places - places[:, None]) * linked[..., None], compute_uv=False)
    flat = loose & (spans[:, axes - 1] < 1e-9)
    return flat & (linked @ flat)  # a node alone is left to its own image, which its path may rule out
