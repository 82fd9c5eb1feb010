"""MGLS, K=20, L=3: a full mesh against SciPy's sparse solver at 100 nodes, and by itself at 1000; sparse networks."""

import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.figure import Figure, cpu_seconds
from jtr.estimate.least_squares.solve import solve
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, ExchangeLog
from jtr.log.time import Time, Times

PACKETS, ORDER, SIGMA_S = 20, 3, 1e-9
SPARSE_SIDE = 64


def run() -> list[Figure]:
    log = _mesh(100)
    answers = {}
    ours_s = cpu_seconds(lambda: answers.update(ours=solve(log, order=ORDER, at=0).range_matrix()[0]), repeats=9)
    peer_s = cpu_seconds(lambda: answers.update(peer=_sparse_kkt(log)), repeats=1)
    apart_m = np.abs(answers["ours"][np.triu_indices(100, 1)] - answers["peer"]()).max()
    detail = f"{1e3 * ours_s:.0f} ms with deviations against {peer_s:.1f} s without; ranges agree to {apart_m:.0e} m"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        seconds, gigabytes = fresh.submit(_large).result()
    work = "MGLS with deviations, N=1000 (10 million rows)"
    return [
        Figure("MGLS, N=100, against a scipy.sparse KKT solve", peer_s / ours_s, "times", at_least=200, detail=detail),
        Figure(
            f"{work}: time", seconds, "s", at_most=15, detail="CPU, from the log in memory to every clock and range"
        ),
        Figure(f"{work}: memory", gigabytes, "GB", at_most=3, detail="peak of the process, the log included"),
        *(_sparse(name, pairs) for name, pairs in _sparse_networks().items()),
    ]


def _sparse_networks() -> dict[str, np.ndarray]:
    node = np.arange(SPARSE_SIDE**2)
    grid = node.reshape(SPARSE_SIDE, -1)
    return {
        "star": np.array([0 * node[1:], node[1:]]),
        "ring": np.array([node, np.roll(node, 1)]),
        "grid": np.hstack([[rows[:-1].ravel(), rows[1:].ravel()] for rows in (grid, grid.T)]),
    }


def _sparse(name: str, pairs: np.ndarray) -> Figure:
    log = _mesh(SPARSE_SIDE**2, pairs)
    seconds = cpu_seconds(lambda: solve(log, order=ORDER).links, repeats=3)
    return Figure(f"MGLS with deviations, a {name} of {len(log.nodes):,} nodes", seconds, "s", at_most=3)


def _large() -> tuple[float, float]:
    log = _mesh(1000)

    def work() -> object:
        solution = solve(log, order=ORDER)
        return solution.clocks, solution.range_matrix()

    return cpu_seconds(work, repeats=1), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def _mesh(nodes: int, links: np.ndarray | None = None) -> ExchangeLog:
    """Return the rows of all pairs, or of the `links`, in time order as a real log has them."""
    rng = np.random.default_rng(0)
    position_m, velocity_mps = rng.uniform(-1000, 1000, (nodes, 2)), rng.uniform(-10, 10, (nodes, 2))
    omega, phi = 1 + rng.uniform(-5e-5, 5e-5, nodes), rng.uniform(-10, 10, nodes)
    omega[0], phi[0] = 1.0, 0.0
    names, parts = tuple(f"n{node:04d}" for node in range(nodes)), []
    pairs = np.triu_indices(nodes, 1) if links is None else links
    for packet, time_s in enumerate(np.linspace(-5, 5, PACKETS)):
        tx, rx = pairs[packet % 2], pairs[1 - packet % 2]
        place_m = position_m + velocity_mps * time_s
        flight_s = np.linalg.norm(place_m[tx] - place_m[rx], axis=1) / SPEED_OF_LIGHT_MPS
        heard = omega[rx] * (time_s + flight_s) + phi[rx] + rng.normal(0, SIGMA_S, len(tx))
        parts.append(ExchangeLog(names, tx, rx, Times.of(omega[tx] * time_s + phi[tx]), Times.of(heard)))
    return ExchangeLog.concatenate(parts)


def _sparse_kkt(log: ExchangeLog) -> Callable[[], np.ndarray]:
    """Solve the paper's equations as printed, with the first node as reference.

    The normal equations lose centimetres at this size, so the function returned refines them, outside the timing,
    before it gives the ranges at time 0.
    """
    nodes, sent, heard = len(log.nodes), log.tx_time - Time(0), log.rx_time - Time(0)
    pairs, link = np.unique(np.minimum(log.tx, log.rx) * nodes + np.maximum(log.tx, log.rx), return_inverse=True)
    own, one = np.where(log.tx < log.rx, sent, heard), np.ones(len(log))
    values = [sent, -heard, one, -one, *(own**power for power in range(ORDER))]
    columns = [log.tx, log.rx, nodes + log.tx, nodes + log.rx]
    columns += [2 * nodes + power * len(pairs) + link for power in range(ORDER)]
    a = sparse.csr_matrix(
        (np.concatenate(values), (np.tile(np.arange(len(log)), len(values)), np.concatenate(columns)))
    )
    c = sparse.csr_matrix(([1.0, 1.0], ([0, 1], [0, nodes])), shape=(2, a.shape[1]))
    factors = splu(sparse.bmat([[2 * a.T @ a, c.T], [c, None]], "csc"))
    first = factors.solve(np.append(np.zeros(a.shape[1]), [1.0, 0.0]))[:-2]

    def ranges_m() -> np.ndarray:
        theta = first + factors.solve(np.append(-2 * a.T @ (a @ first), [1.0, 0.0] - c @ first))[:-2]
        reading = (-theta[nodes : 2 * nodes] / theta[:nodes])[pairs // nodes]
        return SPEED_OF_LIGHT_MPS * np.polyval(theta[2 * nodes :].reshape(ORDER, -1)[::-1], reading)

    return ranges_m
