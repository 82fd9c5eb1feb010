"""A quadratic cost under linear equality constraints, and its constrained Cramér-Rao bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jtr.errors import InputError
from jtr.estimate.least_squares.cholesky import DenseCholesky, SparseCholesky, check_dense_size

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_MOST_REFINEMENTS = 8
_WIDEST_ROW = 64  # entries; CᵀC of a wider constraint, such as the mean clock's, would fill a sparse matrix
# A matrix is sparse if it is this large and this empty. Short of either, the dense factor is the faster.
_LEAST_SPARSE_SIZE, _MOST_SPARSE_FILL = 500, 0.2


def normal_matrix(blocks: list[tuple[np.ndarray, np.ndarray]], size: int, *, dense: bool) -> np.ndarray | csr_matrix:
    """Add up small square blocks, given as their unknowns [k, n] and their entries [k, k, n]."""
    cells = [(unknowns[:, None] * size + unknowns).ravel() for unknowns, _ in blocks]
    entries = [values.ravel() for _, values in blocks]
    cell, entry = (np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in (cells, entries))
    if dense or size < _LEAST_SPARSE_SIZE or len(cell) / 2 > _MOST_SPARSE_FILL * size**2:  # half of a block is shared
        check_dense_size(size)
        return np.bincount(cell, entry, size**2).reshape(size, size)
    from scipy.sparse import csr_matrix

    return csr_matrix((entry, np.divmod(cell, size)), shape=(size, size))


class Equalities(NamedTuple):
    """`rows` · x = `values`, which `labels` name for messages; and x[`held`] = `held_values`."""

    rows: np.ndarray
    values: np.ndarray
    labels: Sequence[str]
    held: np.ndarray = np.zeros(0, dtype=int)
    held_values: np.ndarray = np.zeros(0)


class ConstrainedLeastSquares:
    """Minimises |A x − y|² subject to equalities, given `normal` = AᵀA, dense or sparse.

    A row with one entry fixes that unknown exactly. The others, C, are added to the normal matrix,
    N = AᵀA + CᵀC, which changes nothing on the constraints and makes it invertible. Then

        U (Uᵀ AᵀA U)⁻¹ Uᵀ = N⁻¹ − N⁻¹ Cᵀ (C N⁻¹ Cᵀ)⁻¹ C N⁻¹,      U spanning the null space of C.

    To a sparse N, a wide row adds only a weight PᵀP on its first two unknowns. The Woodbury identity takes that
    out again: P joins C above, with 1 taken from its diagonal of C N⁻¹ Cᵀ.
    `scale` is the natural size of each column of A.
    """

    def __init__(self, normal: np.ndarray | csr_matrix, scale: np.ndarray, given: Equalities) -> None:
        self._given, rows, values = given, given.rows, given.values
        self._start = np.zeros(len(scale))
        single = np.count_nonzero(rows, axis=1) == 1
        which, fixed = np.nonzero(rows[single])
        self._start[fixed] = values[single][which] / rows[single][which, fixed]
        self._start[given.held] = given.held_values
        free = np.ones(len(scale), dtype=bool)
        free[fixed] = free[given.held] = False
        self._free, self._scale = np.flatnonzero(free), scale[free]
        general = _unit_rows(rows[~single][:, free] / self._scale, values[~single] - rows[~single] @ self._start)
        self._rows, self._values = _orthonormal(*general)
        self.free_unknowns = len(self._free) - len(self._rows)
        self._factor: DenseCholesky | SparseCholesky
        if isinstance(normal, np.ndarray):
            matrix = normal[free][:, free] / self._scale / self._scale[:, None]
            if len(self._rows):
                matrix += self._rows.T @ self._rows
            self._factor = DenseCholesky(matrix)
        else:
            self._factorise_sparse(normal[free][:, free], general[0])
        self._cross = self._factor.solve(self._rows.T)  # N⁻¹ Cᵀ
        self._is_weight = np.arange(len(self._rows)) >= len(self._values)
        self._schur_inverse = np.zeros((0, 0))  # (C N⁻¹ Cᵀ)⁻¹
        if len(self._rows):
            self._schur_inverse = np.linalg.inv(self._rows @ self._cross - np.diag(self._is_weight))

    def minimise(self, gradient: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return x, given the function Aᵀ(A x − y). Repeating the step regains the digits that AᵀA lost."""
        x, first = self._start.copy(), 0.0
        for _ in range(_MOST_REFINEMENTS):
            step = self._factor.solve(-gradient(x)[self._free] / self._scale)
            if len(self._rows):
                missing = -self._rows @ step
                missing[~self._is_weight] += self._values - self._rows[~self._is_weight] @ (x[self._free] * self._scale)
                step += self._cross @ (self._schur_inverse @ missing)
            x[self._free] += step / self._scale
            size = np.abs(step).max(initial=0.0)
            first = first or size
            if size <= 1e-9 * first:
                break
        self._check(x)
        return x

    def covariance(self) -> np.ndarray | SparseCovariance:
        """Return the covariance of x for noise of unit variance."""
        size = len(self._start)
        if isinstance(self._factor, SparseCholesky):
            return SparseCovariance(self._factor, size, self._free, self._scale, self._cross, self._schur_inverse)
        whole, inverse = np.zeros((size, size)), self._factor.inverse()
        if len(self._rows):
            inverse -= self._cross @ self._schur_inverse @ self._cross.T
        whole[np.ix_(self._free, self._free)] = inverse / self._scale / self._scale[:, None]
        return whole

    def _factorise_sparse(self, normal: csr_matrix, general: np.ndarray) -> None:
        from scipy.sparse import csr_matrix

        wide = np.count_nonzero(general, axis=1) > _WIDEST_ROW
        weighted = np.unique([np.flatnonzero(row)[:2] for row in general[wide]]).astype(int)
        weights = np.zeros((len(weighted), len(self._free)))
        weights[range(len(weighted)), weighted] = 1.0
        self._rows = np.vstack([self._rows, weights])
        added = csr_matrix(np.vstack([general[~wide], weights]))
        own, more = normal.tocoo(), (added.T @ added).tocoo()
        values = np.append(own.data / self._scale[own.row] / self._scale[own.col], more.data)
        # Summed as coordinates, since adding matrices would drop the stored zeros.
        cells = np.append(own.row, more.row), np.append(own.col, more.col)
        self._factor = SparseCholesky(csr_matrix((values, cells), shape=normal.shape))

    def _check(self, x: np.ndarray) -> None:
        rows, values, labels = self._given[:3]
        tolerance = 1e-11 * (np.abs(rows) @ np.abs(x) + np.abs(values)) + 1e-14 * np.abs(rows).max(axis=1, initial=0)
        if (broken := np.flatnonzero(np.abs(rows @ x - values) > tolerance)).size:
            involved = np.flatnonzero((rows[:, rows[broken].any(axis=0)] != 0).any(axis=1))
            names = list(dict.fromkeys(labels[row] for row in involved.tolist()))
            raise InputError(f"the constraints contradict each other ({', '.join(names[:6])}); correct or remove one")


class SparseCovariance:
    """A covariance too large to hold. `@` works as for an array, and `[rows, columns]` for the unknowns of one link."""

    def __init__(
        self,
        factor: SparseCholesky,
        size: int,
        free: np.ndarray,
        scale: np.ndarray,
        cross: np.ndarray,
        schur_inverse: np.ndarray,
    ) -> None:
        self._factor, self._free = factor, free
        self._place, self._unit = np.zeros(size, dtype=int), np.zeros(size)  # a fixed unknown has the unit 0
        self._place[free], self._unit[free] = np.arange(len(free)), 1 / scale
        self._cross, self._gain = cross, cross @ schur_inverse

    def __getitem__(self, cells: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        rows, columns = (self._place[each] for each in cells)
        inverse = self._factor.inverse_at(rows, columns)
        for left, right in zip(self._gain.T, self._cross.T, strict=True):
            inverse -= left[rows] * right[columns]
        return inverse * self._unit[cells[0]] * self._unit[cells[1]]

    def __matmul__(self, matrix: np.ndarray) -> np.ndarray:
        right = (matrix * self._unit[:, None])[self._free]
        product = self._factor.solve(right) - self._gain @ (self._cross.T @ right)
        return product[self._place] * self._unit[:, None]


def _unit_rows(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = np.sqrt((rows**2).sum(axis=1))
    return rows[length > 0] / length[length > 0, None], values[length > 0] / length[length > 0]


def _orthonormal(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return equivalent orthonormal rows, without those that repeat others."""
    if len(rows) < 2:
        return rows, values
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    kept = singular > 1e-10
    return right[kept], (values @ left)[kept] / singular[kept]
