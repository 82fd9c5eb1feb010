"""An oscillator's random time error, at any instant within 34 years, in constant memory."""

import functools
import math

import numpy as np
from scipy.special import ndtri

from jtr.sim.randomness import uniform_at

KNOTS_PER_S = 1024
_LEVELS = 40  # halvings from the whole span down to one step between knots
_PAGE_KNOTS = 8192


class Wander:
    """White and random-walk frequency noise, with Allan variance σ²(τ) = white_adev² / τ + walk_adev² · τ (τ in s).

    The time error is a Brownian motion (white) plus the integral of another (walk); both start from zero at time 0.
    Given both ends of an interval of length h, its midpoint is Gaussian about the line or cubic through them.
    So any knot is reached by halving, without drawing the path that leads to it. Between knots the error is linear.
    """

    def __init__(self, white_adev: float, walk_adev: float, key: int) -> None:
        self._white = white_adev
        self._walk = walk_adev * math.sqrt(3)  # the frequency's deviation after 1 s
        self._key = key
        self._page = functools.lru_cache(maxsize=4)(self._make_page)

    def error_s(self, time_s: np.ndarray) -> np.ndarray:
        if not time_s.size or not (self._white or self._walk):
            return np.zeros(time_s.shape)
        position = time_s * KNOTS_PER_S
        cell = np.floor(position)
        page = int(cell.min()) // _PAGE_KNOTS
        if int(cell.max()) // _PAGE_KNOTS == page:  # a stream asks again and again about nearby instants
            before, after = self._page(page)
            row = cell.astype(np.int64) - page * _PAGE_KNOTS
        else:
            cells, row = np.unique(cell.astype(np.int64).ravel(), return_inverse=True)
            before, after = self._ends(cells)
            row = row.reshape(cell.shape)
        return before[row] + (position - cell) * (after[row] - before[row])

    def _make_page(self, page: int) -> tuple[np.ndarray, np.ndarray]:
        return self._ends(np.arange(page * _PAGE_KNOTS, (page + 1) * _PAGE_KNOTS))

    def _ends(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the time error at both ends of each step between knots; `cells` ascend.

        A state has three rows: the walk's time error, the walk's frequency, and the white noise's time error.
        """
        held = np.array([-1, 0])
        past, future = self._far_ends().T
        left, right = np.column_stack([past, np.zeros(3)]), np.column_stack([np.zeros(3), future])
        for level in reversed(range(_LEVELS)):
            middle = self._midpoints(left, right, (2 * held + 1) << level, 2.0 ** (level + 1) / KNOTS_PER_S)
            halves = cells >> level
            halves = halves[np.concatenate([[True], halves[1:] != halves[:-1]])]
            parent, upper = np.searchsorted(held, halves >> 1), halves & 1 == 1
            left = np.where(upper, middle[:, parent], left[:, parent])
            right = np.where(upper, right[:, parent], middle[:, parent])
            held = halves
        return left[0] + left[2], right[0] + right[2]

    def _far_ends(self) -> np.ndarray:
        h = 2.0**_LEVELS / KNOTS_PER_S
        sign = np.array([-1, 1])
        a, b, c = self._normals(sign << _LEVELS)
        frequency = self._walk * math.sqrt(h) * b
        walk = sign * frequency * h / 2 + self._walk * math.sqrt(h**3 / 12) * a
        return np.array([walk, frequency, self._white * math.sqrt(h) * c])

    def _midpoints(self, left: np.ndarray, right: np.ndarray, knots: np.ndarray, h: float) -> np.ndarray:
        a, b, c = self._normals(knots)
        mean = (left + right) / 2
        walk = mean[0] + h * (left[1] - right[1]) / 8 + self._walk * math.sqrt(h**3 / 192) * a
        frequency = 1.5 * (right[0] - left[0]) / h - mean[1] / 2 + self._walk * math.sqrt(h / 16) * b
        return np.array([walk, frequency, mean[2] + self._white * math.sqrt(h / 4) * c])

    def _normals(self, knots: np.ndarray) -> np.ndarray:
        return ndtri(uniform_at(self._key, 3 * knots + np.arange(3)[:, None]))
