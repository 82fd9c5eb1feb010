"""Cholesky factors of a normal matrix, dense or sparse, and the entries of its inverse that deviations need.

SciPy has no sparse Cholesky factor, and its LU gives the inverse only column by column, at a cost that grows with
the square of the size. So the sparse factor is made here, by cyclic reduction on any graph: unknowns e that share
no entry with each other are eliminated together, which leaves a smaller matrix of the same kind,

    N = [D  B; Bᵀ  C],      W = D⁻¹ B,      S = C − Bᵀ W,      D diagonal.

What remains in the end, the core, goes to LAPACK. Takahashi's recursion then gives Σ = N⁻¹ wherever the factor
has an entry, from the last round to the first:

    Σ_er = −W Σ_rr,      Σ_ee = D⁻¹ − W Σ_re.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jtr.errors import InputError, UndeterminedError

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MAX_UNKNOWNS = 8_000  # of a dense matrix, which then takes 0.5 GB and some seconds to factorise
_SMALL_CORE = 200  # unknowns; LAPACK factorises so few faster than one more round is set up
_FLOPS_PER_ENTRY = 1_000  # LAPACK does about as many in the time that a round spends on one sparse entry
_MOST_NEIGHBOURS = 256  # eliminating an unknown joins all its neighbours, at the square of this in time and memory
_PAIRS_AT_ONCE = 1 << 20  # bounds the recursion's memory


def check_dense_size(unknowns: int) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"this fit ties {unknowns:,} unknowns closely together, and the limit is {MAX_UNKNOWNS:,}: two for each "
            "clock of a densely linked group, and with shared departures each link's order too; solve a part of the log"
        )


class DenseCholesky:
    """The factor of a positive definite matrix, which is used up."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._upper: np.ndarray
        self._upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True) if len(matrix) else (matrix, 0)
        if failed:
            raise _too_weak()

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._upper, right)[0] if right.size else right

    def inverse(self) -> np.ndarray:
        upper = lapack.dpotri(self._upper)[0] if len(self._upper) else self._upper
        inverse = upper + upper.T
        inverse.flat[:: len(inverse) + 1] /= 2
        return inverse


class _Round(NamedTuple):
    """Unknowns `start` to `stop` in the order of elimination: their D, their W, and where W may have entries."""

    start: int
    stop: int
    pivots: np.ndarray
    weights: csr_matrix
    pattern: csr_matrix


class SparseCholesky:
    """The factor of a positive definite matrix. An entry that is stored counts as one, even if it is zero."""

    def __init__(self, matrix: csr_matrix) -> None:
        from scipy.sparse import diags

        self._order, patterns = _elimination_order(matrix)
        self._place = np.argsort(self._order)
        self._rounds: list[_Round] = []
        self._core_start = sum(pattern.shape[0] for pattern in patterns)
        check_dense_size(len(self._order) - self._core_start)
        matrix, start = matrix[self._order][:, self._order], 0
        for pattern in patterns:
            count = pattern.shape[0]
            pivots, border = matrix.diagonal()[:count], matrix[:count, count:]
            if not (pivots > 0).all():
                raise _too_weak()
            weights = diags(1 / pivots) @ border
            matrix = matrix[count:, count:] - border.T @ weights
            self._rounds.append(_Round(start, start + count, pivots, weights, pattern))
            start += count
        self._core = DenseCholesky(matrix.toarray())

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = right[self._order]
        for start, stop, _, weights, _ in self._rounds:
            x[stop:] -= weights.T @ x[start:stop]
        x[self._core_start :] = self._core.solve(x[self._core_start :])
        for start, stop, pivots, weights, _ in reversed(self._rounds):
            x[start:stop] = (x[start:stop].T / pivots).T - weights @ x[stop:]
        return x[self._place]

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return entries of the inverse. Only those that the matrix itself stores are right."""
        return self._inverse.at(self._place[rows], self._place[columns])

    @cached_property
    def _inverse(self) -> _SelectedInverse:
        return _SelectedInverse(self._rounds, self._core.inverse(), len(self._order))


class _SelectedInverse:
    """Σ where the factor has entries, in the order of elimination. Entry (p, q), p < q, has the key p · size + q."""

    def __init__(self, rounds: list[_Round], core: np.ndarray, size: int) -> None:
        self._core, self._core_start, self._size = core, size - len(core), size
        entries = [(each.start + _row_of_entries(each.pattern), each.pattern.indices + each.stop) for each in rounds]
        self._keys = np.concatenate([*(rows * size + columns for rows, columns in entries), [size * size]])
        self._values, self._diagonal = np.zeros(len(self._keys)), np.zeros(size)
        end = len(self._keys) - 1
        for each, (rows, columns) in zip(reversed(rounds), reversed(entries), strict=True):
            rows, values, end = rows - each.start, self._values[end - len(rows) : end], end - len(rows)
            weights = np.asarray(each.weights[rows, columns - each.stop]).ravel() if len(rows) else np.zeros(0)
            for some, one, other in _pairs_in_rows(each.pattern, rows):
                values[some] = -np.bincount(one, weights[other] * self.at(columns[some][one], columns[other]))
            explained = np.bincount(rows, weights * values, len(each.pivots))
            self._diagonal[each.start : each.stop] = 1 / each.pivots - explained

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        low, high = np.minimum(rows, columns).astype(np.int64), np.maximum(rows, columns)
        values, in_core = self._diagonal[low], low >= self._core_start
        values[in_core] = self._core[low[in_core] - self._core_start, high[in_core] - self._core_start]
        stored = ~in_core & (low != high)
        values[stored] = self._values[np.searchsorted(self._keys, low[stored] * self._size + high[stored])]
        return values


def _elimination_order(matrix: csr_matrix) -> tuple[np.ndarray, list[csr_matrix]]:
    """Return the unknowns in the order of elimination, and for each round where its W may have entries.

    A round takes each unknown that has fewer neighbours than any of its neighbours, which keeps the fill low.
    Ties are broken at random, for in order a chain would lose only its ends (Luby's independent set).
    """
    pattern = type(matrix)((np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), matrix.shape)
    left, rng, rounds = np.arange(matrix.shape[0]), np.random.default_rng(0), []
    while len(left) > _SMALL_CORE:
        neighbours = np.diff(pattern.indptr).astype(np.int64) - 1
        rank = neighbours * len(left) + rng.permutation(len(left))
        chosen = rank == np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        chosen &= neighbours <= _MOST_NEIGHBOURS
        if int(chosen.sum()) * len(left) ** 2 <= _FLOPS_PER_ENTRY * pattern.nnz:
            break
        border = pattern[chosen][:, ~chosen]
        pattern = pattern[~chosen][:, ~chosen] + border.T @ border
        rounds.append((left[chosen], border, left[~chosen]))
        left = left[~chosen]
    order = np.concatenate([*(chosen for chosen, _, _ in rounds), left])
    place = np.argsort(order)
    return order, [border[:, np.argsort(place[rest])].sorted_indices() for _, border, rest in rounds]


def _row_of_entries(pattern: csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def _pairs_in_rows(pattern: csr_matrix, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield runs of entries, and their pairs with every entry of the same row: one within the run, and the other."""
    lengths = np.diff(pattern.indptr)[rows]
    step = _PAIRS_AT_ONCE // lengths.max(initial=1)
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        one = np.repeat(np.arange(len(rows[some])), lengths[some])
        before = np.cumsum(lengths[some]) - lengths[some]
        yield some, one, np.arange(len(one)) + (pattern.indptr[rows[some]] - before)[one]


def _too_weak() -> UndeterminedError:
    return UndeterminedError(
        "the packets tie the clocks together too weakly; lower the order, log more packets both ways, or, if the "
        "clocks restart thousands of times, solve a part of the log"
    )
