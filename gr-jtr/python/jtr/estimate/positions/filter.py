"""The live estimator: an iterated extended Kalman filter on all nodes' positions, now and an instant ago.

From one instant to the next a node's step is v′ = φ v + w. The process noise w is adapted for each node from the size
of its corrections. Two instants are kept because the whitened ranges (`noise.py`) depend on both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jtr.estimate.positions import noise, tuning
from jtr.estimate.positions.mirrors import Images, find_images
from jtr.estimate.positions.network import Network, aligned, by_kind, datum_transform, datum_weights
from jtr.estimate.positions.noise import Ranges
from jtr.estimate.positions.search import placeable, principal_frame, refined, search

_ITERATIONS = 6


class _Update(NamedTuple):
    points: np.ndarray
    covariance: np.ndarray
    normal: np.ndarray
    weights: np.ndarray
    residual_m: np.ndarray
    cost: float
    lasting: tuple[tuple[np.ndarray, np.ndarray], ...]  # for both instants, H and what a lasting error puts into Hᵀ


class PathFilter:
    """`points` is (2, nodes, axes), now and before. Nodes and links may be added, and keep their numbers.

    Args:
        side_m: of two mirror images that fit alike, a node starts at the one nearer to this point.
    """

    def __init__(self, side_m: np.ndarray) -> None:
        axes, self._side_m = len(side_m), side_m
        self.points, self.motion_m2 = np.zeros((2, 0, axes)), np.zeros((0, axes))
        self._covariance, self._lasting = np.zeros((0, 0)), np.zeros((0, tuning.PROBES + 1))
        self.placed, self.linked, self._seen = np.zeros((3, 0), dtype=bool)
        self._idle, self._doubt, self._speed_m2 = np.zeros((3, 0))
        self._value_m, self.weights = np.zeros((2, 0))
        self._lasting_m, self._tails = np.zeros((2, 0)), 1.0
        self._pattern, self._age, self._fitted_m2, self.extra_m2 = b"", 0, 0.0, 0.0
        self.images: Images | None = None  # at the instants at which they were looked for
        self.restarted = self.placed.copy()  # the nodes that were placed afresh at this instant
        self.still, self.repairs = self.placed.copy(), 0

    def step(self, ranges: Ranges) -> None:
        """Go on by one instant."""
        network = ranges.network
        self._grow(network)
        last = self.points[0].copy()
        self._predict()
        if (pattern := ranges.present.tobytes() + self.placed.tobytes()) != self._pattern:
            self._pattern, self.linked = pattern, placeable(network, ranges.present, self.placed)
        self._idle = np.where(self.linked, 0, self._idle + 1)
        self.placed &= self._idle <= tuning.COAST_INSTANTS
        entering, self.restarted, self.images = self.linked & ~self.placed, np.zeros_like(self.placed), None
        self.placed |= entering
        self.still = np.zeros_like(self.placed)
        ranges, free = ranges.among(self.placed), self.placed & ~network.is_anchor
        self.extra_m2 = max(self._fitted_m2, noise.survey_variance_m2(ranges))
        if not free.any():
            self.weights = ranges.weights(self.extra_m2)
            return
        self._age = 0 if entering.any() else self._age + 1
        if (entering & free).any():
            self._enter(ranges, entering & free)
        elif self._is_search_due(ranges):
            self._search_again(ranges)
        if self._age % tuning.CHECK_INSTANTS == 0:
            self._check_images(ranges)
        self._update(ranges)
        if not network.anchored:
            self._hold_frame(last)

    def lose(self) -> None:
        """Give up every path, as after a long silence. The last layout still sets the frame."""
        self.placed[:], self.weights = False, np.zeros_like(self.weights)

    def reverse(self) -> None:
        """Turn round in time, so that the next step is to the same instant again."""
        self.points = np.stack([2 * self.points[0] - self.points[1], 3 * self.points[0] - 2 * self.points[1]])
        self.weights = np.zeros_like(self.weights)

    def variances_m2(self, network: Network) -> np.ndarray:
        """Return each coordinate's variance."""
        size = self.points[0].size
        datum = None if network.anchored else (self.still, self.linked)
        return noise.widening(self._tails) * noise.variances_m2(self.points[0], self._covariance[:size, :size], self._lasting[:size], datum)

    def _grow(self, network: Network) -> None:
        if more := len(network.ends) - len(self.weights):
            self._value_m, self.weights = (np.pad(each, (0, more)) for each in (self._value_m, self.weights))
            self._lasting_m = np.pad(self._lasting_m, [(0, 0), (0, more)])
        if more := network.size - len(self.placed):
            old = np.flatnonzero(self._coordinates(np.arange(network.size) < len(self.placed)))
            size = 2 * network.anchors_m.size
            covariance, lasting = np.zeros((size, size)), np.zeros((size, tuning.PROBES + 1))
            covariance[np.ix_(old, old)], lasting[old] = self._covariance, self._lasting
            self._covariance, self._lasting = covariance, lasting
            new_m = np.where(network.is_anchor[-more:, None], network.anchors_m[-more:], self._side_m)
            self.points = np.concatenate([self.points, [new_m, new_m]], axis=1)
            self.motion_m2 = np.pad(self.motion_m2, [(0, more), (0, 0)])
            self.placed, self._seen, self._idle, self._doubt, self._speed_m2 = (
                np.pad(each, (0, more)) for each in (self.placed, self._seen, self._idle, self._doubt, self._speed_m2)
            )

    def _coordinates(self, nodes: np.ndarray) -> np.ndarray:
        return np.tile(np.repeat(nodes, self.points.shape[2]), 2)

    def _predict(self) -> None:
        size, kept = self.points[0].size, tuning.VELOCITY_MEMORY

        def moved(rows: np.ndarray) -> np.ndarray:
            return np.concatenate([(1 + kept) * rows[:size] - kept * rows[size:], rows[:size]])

        self.points[1, ~self.placed] = self.points[0, ~self.placed]  # it waits where it was last seen
        self.points = moved(self.points.ravel()).reshape(self.points.shape)
        live = self._coordinates(self.placed)
        self._covariance = moved(moved(self._covariance).T) * live * live[:, None]
        self._covariance[range(size), range(size)] += (self.motion_m2 * self.placed[:, None]).ravel()
        self._lasting = moved(self._lasting) * live[:, None]

    def _hold_frame(self, last: np.ndarray) -> None:
        """Take out the shift and turn since the last instant, which no range shows, and their part of the errors."""
        followed = self.linked & ~self.restarted
        steps_m2 = ((self.points[0] - last) ** 2).mean(axis=1)
        self._speed_m2 = np.where(
            followed, self._speed_m2 + (1 - tuning.SPEED_MEMORY) * (steps_m2 - self._speed_m2), self._speed_m2
        )
        axes = self.points.shape[2]
        if followed.sum() >= min(axes, self.placed.sum()):
            weights = datum_weights(self._speed_m2, followed, axes)
            now = aligned(self.points[0], last, weights, mirror=False)
            moved = np.stack([now, aligned(self.points[1], now, weights, mirror=False)])
            self.points = np.where(self.placed[:, None], moved, self.points)
        else:
            weights = 1.0 * self.placed
        transform = np.kron(np.eye(2), datum_transform(self.points[0], weights))
        self._covariance, self._lasting = transform @ self._covariance @ transform.T, transform @ self._lasting

    def _enter(self, ranges: Ranges, entering: np.ndarray) -> None:
        network = ranges.network
        weights = ranges.weights(self.extra_m2) * ~network.among(~entering)
        first = not (network.anchored or self._seen.any())
        points = search(ranges, weights, self.points[0], entering, self._known(network))[0]
        if first:
            centre, axes = principal_frame(points[entering], points[entering][0])
            points = (points - centre) @ axes
        if network.anchored:  # the search is unlikely to have tried the likelier side for every node at once
            images = find_images(ranges, weights, points, entering)
            nearer = np.linalg.norm(images.points - self.points[0], axis=1) < np.linalg.norm(
                points - self.points[0], axis=1
            )
            if (
                turned := images.apart
                & (images.excess < 1)
                & nearer
                & (images.group == np.arange(network.size))
                & ~network.neighbours(weights > 0)[:, entering].any(axis=1)
            ).any():
                points[turned] = images.points[turned]
        self._seen |= entering
        self._restart(ranges, entering, points)

    def _known(self, network: Network) -> np.ndarray:
        """Return how much each node's last point counts in the choice of a new layout's frame and side."""
        return (
            np.ones(network.size) if network.anchored else datum_weights(self._speed_m2, self._seen, network.dimensions)
        )

    def _is_search_due(self, ranges: Ranges) -> bool:
        """A fold shows as an extra error. It is likeliest after a start, so the ages that are tried double."""
        due = self._age % tuning.SEARCH_INSTANTS == 0 or (
            self._age < tuning.SEARCH_INSTANTS and self._age.bit_count() == 1
        )
        if not due:
            return False
        residual_m = ranges.value_m - ranges.network.predict(self.points[0])[0]
        misfit = (residual_m / ranges.std_m)[ranges.present & ~ranges.network.among(ranges.network.is_anchor)] ** 2
        return bool(misfit.max(initial=0) > tuning.GATE**2)

    def _search_again(self, ranges: Ranges) -> None:
        network, free = ranges.network, self.linked & ~ranges.network.is_anchor
        if not free.any():
            return
        weights = ranges.among(self.linked).weights(self.extra_m2) * ~network.among(network.is_anchor)
        here, cost = refined(ranges, weights, self.points[:1], free)
        there, other_cost = search(ranges, weights, self.points[0], free, self._known(network))
        residuals_m = ranges.value_m - network.predict(np.stack([here[0], there]))[0]
        stated = noise.robust_costs(ranges.weights(0.0) * (weights > 0), residuals_m, network).sum(axis=1)
        if other_cost < tuning.BETTER_LAYOUT * cost[0] and stated[1] < stated[0] - tuning.DECISIVE:
            self._restart(ranges, free, there)
            self._age, self._fitted_m2, self.repairs = 0, 0.0, self.repairs + 1
            self.extra_m2 = noise.survey_variance_m2(ranges)

    def _check_images(self, ranges: Ranges) -> None:
        """Move the nodes whose images have fitted better for a while."""
        network = ranges.network
        free, weights = self.linked & ~network.is_anchor, ranges.weights(self.extra_m2)
        images = find_images(ranges, weights, self.points[0], free)
        self._doubt = np.where(images.apart, np.maximum(self._doubt - images.excess - 1, 0.0), 0.0)
        wrong = self._doubt > tuning.DECISIVE
        if wrong.any():  # one at a time, since its neighbours may only have seemed wrong through it
            wrong = images.group == images.group[np.argmax(self._doubt)]
            self._restart(ranges, wrong, images.points)
            self._doubt[:], self.repairs = 0.0, self.repairs + 1
            images = find_images(ranges, weights, self.points[0], free)
        self.images = images

    def _restart(self, ranges: Ranges, nodes: np.ndarray, points: np.ndarray) -> None:
        """Put nodes at these points with a wide prior, and a speed like that at which their ranges change."""
        network, present = ranges.network, 1.0 * ranges.present
        std_m = np.where(ranges.present, ranges.std_m, 0.0)
        step_m2 = 4 * network.dimensions * network.mean_by_node(ranges.step_m**2 + std_m**2, present)
        wide_m2 = 1e4 * (network.mean_by_node(std_m**2, present) + self.extra_m2)
        self.points[:, nodes], self.motion_m2[nodes] = points[nodes], 0.1 * step_m2[nodes, None]
        self._speed_m2[nodes] = np.maximum(self._speed_m2, step_m2)[nodes]
        self.restarted |= nodes
        cleared, size = self._coordinates(nodes), self.points[0].size
        self._covariance[cleared], self._covariance[:, cleared], self._lasting[cleared] = 0.0, 0.0, 0.0
        now = np.flatnonzero(cleared[:size])
        wide_m2, step_m2 = (np.repeat(each[nodes], network.dimensions) for each in (wide_m2, step_m2))
        self._covariance[now, now] = self._covariance[now, now + size] = self._covariance[now + size, now] = wide_m2
        self._covariance[now + size, now + size] = wide_m2 + step_m2
        self.weights = self.weights * network.among(~nodes)

    def _update(self, ranges: Ranges) -> None:
        network, size = ranges.network, self.points[0].size
        stated, before = ranges.weights(self.extra_m2), self.weights
        result = self._solved(ranges, stated, before, self._covariance)
        missed = network.mean_by_node(np.abs(result.residual_m) * stated > tuning.SHORT_GATE, 1.0 * (stated > 0))
        if (lagging := (missed > 1 / 3) & ~network.is_anchor).any():
            added_m2 = (
                tuning.MANOEUVRE * self.motion_m2 + network.mean_by_node(result.residual_m**2, stated)[:, None]
            ) * lagging[:, None]
            wider = self._covariance + np.diag(np.r_[added_m2.ravel(), np.zeros(size)])
            other = self._solved(ranges, stated, before, wider, trusting=True)
            if other.cost < result.cost - tuning.DECISIVE:
                result, self._covariance = other, wider
                self.motion_m2 = np.maximum(self.motion_m2, (other.points - self.points)[0] ** 2 / tuning.MANOEUVRE)
        self._adapt(ranges, result)
        pull = np.concatenate([noise.probed(network, gradient, *errors) for gradient, errors in result.lasting])
        self._lasting = self._lasting + result.covariance @ (pull - result.normal @ self._lasting)
        self.points, self._covariance, self._value_m = result.points, result.covariance, ranges.value_m
        self.weights, self._lasting_m = result.weights, ranges.lasting_m(result.weights, self.extra_m2)

    def _solved(
        self, ranges: Ranges, stated: np.ndarray, before: np.ndarray, prior: np.ndarray, *, trusting: bool = False
    ) -> _Update:
        network, points = ranges.network, self.points
        value_m, gradient = network.predict(points)
        spread_m2 = network.variance(gradient[0], prior[: points[0].size, : points[0].size])
        doubt = 1.0 * (not trusting) / np.sqrt(1 + stated**2 * np.maximum(spread_m2, 0))
        weights = noise.robust(stated, (ranges.value_m - value_m[0]) * doubt, network)
        measured_m, settled_m = np.stack([ranges.value_m, self._value_m]), tuning.SETTLED * ranges.usual_std_m()
        for _ in range(_ITERATIONS):
            used, linear = weights, gradient
            now, then = noise.whitening(used, before, ranges.correlation(self.extra_m2))
            residual_m = measured_m - value_m
            white = now * residual_m[0] - then * residual_m[1]
            own, cross = (
                network.normal(gradient, np.stack([now**2, then**2])),
                network.normal(gradient[0], -now * then, gradient[1]),
            )
            normal = np.concatenate(
                [np.concatenate([own[0], cross], axis=1), np.concatenate([cross.T, own[1]], axis=1)]
            )
            pull = network.pull(gradient, np.stack([now * white, -then * white])).ravel()
            covariance = np.linalg.solve(np.eye(len(prior)) + prior @ normal, prior)
            moved = self.points + (covariance @ (pull + normal @ (points - self.points).ravel())).reshape(points.shape)
            expected_m = value_m[0] + network.change(gradient[0], (moved - points)[0])
            points, (value_m, gradient) = moved, network.predict(moved)
            weights = noise.robust(stated, ranges.value_m - value_m[0], network)
            bent_m = np.abs(value_m[0] - expected_m)[stated > 0].max(initial=0)
            if bent_m < settled_m and (np.abs(weights - used) <= 0.2 * used).all():
                break
        residual_m = ranges.value_m - value_m[0]
        unit = now * ranges.lasting_m(used, self.extra_m2) - then * self._lasting_m  # a lasting error, whitened
        lasting = ((linear[0], now * unit), (linear[1], -then * unit))
        cost = float(noise.robust_costs(stated, residual_m, network).sum())
        return _Update(points, (covariance + covariance.T) / 2, normal, used, residual_m, cost, lasting)

    def _adapt(self, ranges: Ranges, result: _Update) -> None:
        """Move each process noise and the extra error towards what this update shows of them."""
        network, size = ranges.network, self.points[0].size
        gained = self._covariance - result.covariance
        expected_m2 = np.diag(gained)[:size] + np.diag(gained)[size:] - 2 * np.diag(gained, size)
        change = result.points - self.points
        found_m2, expected_m2 = (
            by_kind(each.reshape(-1, network.dimensions), network)
            for each in ((change[0] - change[1]) ** 2, expected_m2)
        )
        ratio = np.clip(found_m2 / np.maximum(expected_m2, 1e-300), 0.0, tuning.GATE**2)
        rates = np.where(ratio > tuning.GATE, tuning.MOTION_RISE, tuning.MOTION_FALL)
        judged = (self.linked & ~network.is_anchor & ~self.restarted)[:, None]
        least_m2 = tuning.STILLEST**2 * (ranges.usual_std_m() ** 2 + self.extra_m2)
        most_m2 = np.abs(ranges.value_m[ranges.present]).max(initial=0) ** 2 / tuning.MANOEUVRE
        adapted_m2 = np.maximum(np.minimum(self.motion_m2 * (1 + rates * (ratio - 1)), most_m2), least_m2)
        self.motion_m2 = np.where(judged, adapted_m2, self.motion_m2)
        self.still = judged[:, 0] & (self.motion_m2.max(axis=1) < (tuning.STILL / tuning.STILLEST) ** 2 * least_m2)

        shown_m2 = noise.extra_variance_m2(ranges, result.points[0], self.extra_m2)
        share = max(1 - tuning.EXTRA_MEMORY, 1 / (1 + self._age))
        self._fitted_m2 += share * (shown_m2 - self._fitted_m2)
        explained = network.variance(result.lasting[0][0], result.covariance[:size, :size]) * result.weights**2
        tails = noise.tails(ranges, result.residual_m, explained, self.extra_m2)
        self._tails += (1 - tuning.EXTRA_MEMORY) * (tails - self._tails)
