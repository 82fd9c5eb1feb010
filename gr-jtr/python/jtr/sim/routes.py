"""Smooth paths by waypoints, and through the samples of a recorded trace."""

import numpy as np
from scipy.interpolate import CubicSpline


class Route:
    """A cubic spline in time. Before and after it the node stands at its ends."""

    def __init__(self, spline: CubicSpline) -> None:
        self._spline = spline
        self.times_s = spline.x
        places_s = np.concatenate([spline.x, (spline.x[1:] + spline.x[:-1]) / 2])
        self.top_speed_mps = float(np.linalg.norm(spline(places_s, 1), axis=1).max())

    def position_m(self, time_s: np.ndarray) -> np.ndarray:
        return self._spline(np.clip(time_s, self.times_s[0], self.times_s[-1]))


def route_through(time_s: np.ndarray, position_m: np.ndarray) -> Route:
    """Return the path that meets every sample."""
    return Route(CubicSpline(time_s, position_m))


def route_by(time_s: np.ndarray, position_m: np.ndarray, turn_s: float) -> Route:
    """Return the straight legs between these points, averaged over a triangular window `turn_s` long.

    The average is never faster than the legs nor outside their convex hull, and its acceleration is continuous.
    Within u · turn_s of a point where the velocity changes by Δv, it adds Δv · turn_s · ⅔ (½ − u)³ to the legs.
    That is cubic between the points and the windows' ends, so the spline through those is exact.
    """
    legs_mps = np.diff(position_m, axis=0) / np.diff(time_s)[:, None]
    changes_mps = np.diff(legs_mps, axis=0, prepend=0, append=0)
    knots_s = np.sort(np.concatenate([time_s - turn_s / 2, time_s, time_s + turn_s / 2]))
    knots_s = knots_s[np.diff(knots_s, prepend=-np.inf) > 1e-4 * turn_s]  # nearer ones would only add rounding
    at_knots_m = np.column_stack([np.interp(knots_s, time_s, axis) for axis in position_m.T])
    first, end = np.searchsorted(time_s, [knots_s - turn_s / 2, knots_s + turn_s / 2])
    for step in range((end - first).max()):
        near = first + step < end
        point = first[near] + step
        weight_s = 2 / 3 * turn_s * (0.5 - abs(knots_s[near] - time_s[point]) / turn_s) ** 3
        at_knots_m[near] += weight_s[:, None] * changes_mps[point]
    return Route(CubicSpline(knots_s, at_knots_m, bc_type="clamped"))
