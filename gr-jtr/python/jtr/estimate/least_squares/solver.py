"""A quadratic cost under linear equality constraints, and its constrained Cramér-Rao bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from jtr.errors import InputError, UndeterminedError

_MOST_REFINEMENTS = 8


class ConstrainedLeastSquares:
    """Minimises |A x − y|² subject to `rows` · x = `values`, given `normal` = AᵀA.

    A row with one entry fixes that unknown exactly. The others, made orthonormal as C, are added to the
    normal matrix, N = AᵀA + CᵀC, which changes nothing on the constraints and makes it invertible. Then

        U (Uᵀ AᵀA U)⁻¹ Uᵀ = N⁻¹ − N⁻¹ Cᵀ (C N⁻¹ Cᵀ)⁻¹ C N⁻¹,      U spanning the null space of C.

    `scale` is the natural size of each column of A, and `labels` name the rows for messages.
    """

    def __init__(
        self, normal: np.ndarray, scale: np.ndarray, rows: np.ndarray, values: np.ndarray, labels: Sequence[str]
    ) -> None:
        self._given = rows, values, labels
        self._start = np.zeros(len(scale))
        single = np.count_nonzero(rows, axis=1) == 1
        which, fixed = np.nonzero(rows[single])
        self._start[fixed] = values[single][which] / rows[single][which, fixed]
        free = np.ones(len(scale), dtype=bool)
        free[fixed] = False
        self._free, self._scale = np.flatnonzero(free), scale[free]
        self._rows, self._values = _orthonormal(
            rows[~single][:, free] / self._scale, values[~single] - rows[~single] @ self._start
        )
        self.free_unknowns = len(self._free) - len(self._rows)
        matrix = normal[free][:, free] / self._scale / self._scale[:, None]
        if len(self._rows):
            matrix += self._rows.T @ self._rows
        self._cholesky, failed = lapack.dpotrf(matrix.T, overwrite_a=True) if len(matrix) else (matrix, 0)
        if failed:
            raise UndeterminedError(
                "the packets tie the clocks together too weakly; lower the order, or log more packets both ways"
            )
        self._pull = self._divide(self._rows.T)
        self._give = np.linalg.inv(self._rows @ self._pull) if len(self._rows) else np.zeros((0, 0))

    def minimise(self, gradient: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return x, given the function Aᵀ(A x − y). Repeating the step regains the digits that AᵀA lost."""
        x, first = self._start.copy(), 0.0
        for _ in range(_MOST_REFINEMENTS):
            step = self._divide(-gradient(x)[self._free] / self._scale)
            if len(self._rows):
                step += self._pull @ self._give @ (self._values - self._rows @ (x[self._free] * self._scale + step))
            x[self._free] += step / self._scale
            size = np.abs(step).max(initial=0.0)
            first = first or size
            if size <= 1e-9 * first:
                break
        self._check(x)
        return x

    def covariance(self) -> np.ndarray:
        """Return the covariance of x for noise of unit variance."""
        whole = np.zeros((len(self._start),) * 2)
        if len(self._free):
            upper, _ = lapack.dpotri(self._cholesky)
            inverse = upper + upper.T
            inverse.flat[:: len(inverse) + 1] /= 2
            if len(self._rows):
                inverse -= self._pull @ self._give @ self._pull.T
            whole[np.ix_(self._free, self._free)] = inverse / self._scale / self._scale[:, None]
        return whole

    def _divide(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._cholesky, right)[0] if right.size else right

    def _check(self, x: np.ndarray) -> None:
        rows, values, labels = self._given
        tolerance = 1e-11 * (np.abs(rows) @ np.abs(x) + np.abs(values)) + 1e-14 * np.abs(rows).max(axis=1, initial=0)
        if (broken := np.flatnonzero(np.abs(rows @ x - values) > tolerance)).size:
            involved = np.flatnonzero((rows[:, rows[broken].any(axis=0)] != 0).any(axis=1))
            names = list(dict.fromkeys(labels[row] for row in involved.tolist()))
            raise InputError(f"the constraints contradict each other ({', '.join(names[:6])}); correct or remove one")


def _orthonormal(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return equivalent orthonormal rows, without those that repeat others."""
    length = np.sqrt((rows**2).sum(axis=1))
    rows, values = rows[length > 0] / length[length > 0, None], values[length > 0] / length[length > 0]
    if len(rows) < 2:
        return rows, values
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    kept = singular > 1e-10
    return right[kept], (values @ left)[kept] / singular[kept]
