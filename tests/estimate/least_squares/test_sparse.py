"""Large sparse networks get the dense solver's answer, from memory in step with their links."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import jtr
from jtr.estimate.least_squares import cholesky, fit, islands, solver
from support.dense import Dense, make_log


def grid(side):
    number = np.arange(side * side).reshape(side, side)
    return [pair for rows in (number, number.T) for row in rows for pair in itertools.pairwise(row)]


SHAPES = {
    "star": lambda nodes: [(3, k) for k in range(nodes) if k != 3],
    "chain": lambda nodes: list(itertools.pairwise(range(nodes))),
    "ring": lambda nodes: [(k, (k + 1) % nodes) for k in range(nodes)],
    "grid": lambda nodes: grid(round(nodes**0.5)),
}


def make_sparse(monkeypatch):
    """Send even a small fit through the sparse factor."""
    for name, value in {"_LEAST_SPARSE_SIZE": 0, "_MOST_SPARSE_FILL": 9, "_WIDEST_ROW": 4}.items():
        monkeypatch.setattr(solver, name, value)
    for name, value in {"_SMALL_CORE": 3, "_FLOPS_PER_ENTRY": 0, "_PAIRS_AT_ONCE": 50}.items():
        monkeypatch.setattr(cholesky, name, value)


def with_segments(made, length_s):
    """Let every node but n0 restart regularly, each at its own times."""
    log, number = made.log, np.array([int(name[1:]) for name in made.log.nodes])
    tx, rx = (
        np.floor(made.time_s / length_s + number[end] / 4).astype(int) * (number[end] > 0) for end in (log.tx, log.rx)
    )
    return replace(log, tx_time=log.tx_time + 7.0 * tx, rx_time=log.rx_time + 7.0 * rx, tx_segment=tx, rx_segment=rx)


def test_the_factor_gives_the_inverse_even_where_a_zero_is_stored():
    one, other = np.transpose(grid(20))
    values = np.random.default_rng(0).choice([-1.0, 0.0, 0.5], len(one))
    rows, columns = np.r_[one, other, :400], np.r_[other, one, :400]
    matrix = sparse.csr_matrix((np.r_[values, values, np.full(400, 4.1)], (rows, columns)))
    factor, inverse = cholesky.SparseCholesky(matrix), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(factor.inverse_at(rows, columns), inverse[rows, columns], atol=1e-12)
    np.testing.assert_allclose(factor.solve(np.eye(400)), inverse, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("reference", ["n0", "mean"])
def test_sparse_fits_are_the_papers_equations(monkeypatch, shape, reference):
    make_sparse(monkeypatch)
    log = make_log(9, links=SHAPES[shape](9)).log
    dense = Dense(log, 2)
    dense.solve(dense.mean() if reference == "mean" else dense.hold(0), [1, 0])
    solution = jtr.solve(log, order=2, reference=reference, at=0.5, sigma_s=1e-9)
    dense.check(solution, 1e-9)
    wanted = dense.covariance(0.5, 1e-9)
    std = np.sqrt(np.abs(np.diag(wanted))) + 1e-20
    np.testing.assert_allclose(solution.covariance()[1] / std / std[:, None], wanted / std / std[:, None], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mpls"},
        {"reference": "nullspace"},
        {"priors": {"clock": [{"node": "n0", "offset_s": 0, "at_s": at_s} for at_s in (-3, 4)]}},
        {"priors": {"constraint": [{"terms": [{"gamma": ["n1", "n2"], "power": 2}], "value": 0}]}},
    ],
)
def test_every_kind_of_constraint_gives_the_same_sparse_and_dense(monkeypatch, options):
    log = make_log(9, links=grid(3), pace_mps=0.1).log

    def figures():
        solution = jtr.solve(log, order=3, at=1, **options)
        clocks = [(c.skew_ppm, c.skew_std_ppm, 1e9 * c.offset_std_s) for c in solution.clocks.values()]
        return clocks + [(link.range_m, link.range_std_m, link.range_rate_std_mps) for link in solution.links]

    wanted = figures()
    make_sparse(monkeypatch)
    np.testing.assert_allclose(figures(), wanted, rtol=1e-5, atol=1e-6)


def solved_within(megabytes, log, **options):
    tracemalloc.start()
    try:
        solution = jtr.solve(log, order=1, **options)
        assert solution.links and solution.clocks
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()
    return solution


@pytest.mark.parametrize("shape", SHAPES)
def test_a_large_network_takes_less_memory_than_one_dense_matrix(shape):
    made = make_log(2025, 6, links=SHAPES[shape](2025), pace_mps=0)
    links = solved_within(100, made.log, reference="mean").links  # 4,050² numbers are 131 MB
    one, other = np.transpose([[int(name[1:]) for name in link.nodes] for link in links])
    true_m = np.linalg.norm(made.position_m[one] - made.position_m[other], axis=1)
    scores = ([link.range_m for link in links] - true_m) / [link.range_std_m for link in links]
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_more_segments_than_a_dense_matrix_holds():
    made = make_log(3, 24_000, pace_mps=0, span_s=2400)
    solution = solved_within(100, with_segments(made, 1.0))
    for link, (one, other) in zip(solution.links, itertools.combinations(made.position_m, 2), strict=True):
        assert abs(link.range_m - np.linalg.norm(one - other)) < 4 * link.range_std_m < 1.5


def test_many_islands_take_little_memory():
    log = make_log(2000, 4, links=[(0, 1)], one_way=[(0, k) for k in range(2, 2000)], pace_mps=0).log
    with pytest.warns(jtr.JtrWarning, match="one direction only"):
        assert solved_within(50, log, partial=True).nodes == ("n0", "n1")


def test_single_exchanges_tie_a_mesh_together_up_to_the_limit(monkeypatch):
    made = make_log(20, 2, pace_mps=0)
    clocks = jtr.solve(made.log, order=1).clocks
    assert [clocks[f"n{k}"].omega for k in range(20)] == pytest.approx(made.omega, abs=1e-8)
    monkeypatch.setattr(islands, "MOST_TIED_PARTS", 18)
    with pytest.raises(jtr.UndeterminedError, match="too few packets"):
        jtr.solve(made.log, order=1)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_a_dense_group_past_the_limit_is_refused(monkeypatch, as_sparse):
    if as_sparse:
        make_sparse(monkeypatch)
        monkeypatch.setattr(cholesky, "_MOST_NEIGHBOURS", 8)
    monkeypatch.setattr(cholesky, "MAX_UNKNOWNS", 12)
    with pytest.raises(jtr.InputError, match="the limit is 12"):
        jtr.solve(make_log(10).log)


def test_positions_past_the_limit_are_refused():
    with pytest.raises(jtr.InputError, match="at most 1,024 nodes"):
        jtr.solve(make_log(1025, 4, links=SHAPES["star"](1025)).log, order=1).positions()


def test_the_factor_holds_where_its_keys_pass_32_bits():
    size = 50_000
    factor = cholesky.SparseCholesky(sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), format="csr"))
    k = np.arange(1, size)
    np.testing.assert_allclose(factor.inverse_at(k - 1, k), k * (size - k) / (size + 1), rtol=1e-6)


def test_constraints_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(fit, "MAX_UNKNOWNS", 5)
    with pytest.raises(jtr.InputError, match="4 constraints, and this network takes 3"):
        jtr.solve(make_log(4).log, priors={"clock": [{"node": f"n{k}", "skew_ppm": 0} for k in range(4)]})
