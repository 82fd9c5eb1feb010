import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes

from jtr.errors import InputError, JtrWarning
from jtr.estimate.least_squares.solve import solve
from jtr.estimate.positions import relative_positions
from jtr.estimate.positions.scaling import surveyed_positions
from support.dense import make_log


def distances(points):
    return np.linalg.norm(points[..., :, None, :] - points[..., None, :, :], axis=-1)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_missing_ranges_are_recovered(dimensions, seed):
    rng = np.random.default_rng(seed)
    true_m = distances(rng.uniform(-100, 100, (12, dimensions)))
    given_m = np.where(np.triu(rng.random(true_m.shape) < 0.75), true_m, np.nan)
    np.testing.assert_allclose(distances(relative_positions(given_m, dimensions)), true_m, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_network_is_not_left_folded(seed):
    rng = np.random.default_rng(seed)
    true_m = distances(rng.uniform(-100, 100, (30, 2)))
    given_m = np.where(np.triu(rng.random(true_m.shape) < 0.3), true_m, np.nan)
    assert np.nanmax(np.abs(distances(relative_positions(given_m)) - given_m)) < 1e-3


def test_the_frame_holds_while_the_layout_changes_its_longest_axis():
    start = np.random.default_rng(0).uniform(-50, 50, (6, 2))
    true_m = np.array([start * [1.5 - k / 20, 0.5 + k / 20] for k in range(21)])
    ranges_m = distances(true_m)
    ranges_m[8:11, 2, :] = ranges_m[8:11, :, 2] = np.nan
    found = relative_positions(ranges_m)
    assert np.isnan(found[8:11, 2]).all()
    assert np.nanmax(np.abs(np.diff(found, axis=0))) < 5


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_flip_fixed_nodes_that_range_only_to_movers(dimensions, seed):
    """The movers pass through a line, where each fixed node fits as well on either side of it."""
    rng, phase = np.random.default_rng(seed), np.linspace(0, 2, 30)[:, None]
    fixed = 5 * np.exp(2j * np.pi * (np.arange(6) + 0.4) / 6) + 0 * phase
    movers = np.linspace(-2, 2, 5) + 1.5j * phase * [1, -1, 0.5, 1, -1] * (1 - phase / 4)
    plane = np.hstack([fixed, movers])
    true_m = distances(np.stack([plane.real, plane.imag], axis=-1))
    given_m = true_m + rng.normal(0, 0.1, true_m.shape)
    given_m[:, :6, :6] = np.nan
    found = relative_positions(given_m, dimensions)
    assert np.linalg.norm(np.diff(found, axis=0), axis=-1).max() < 0.7
    assert np.sqrt(np.mean((distances(found) - true_m) ** 2)) < 0.2


def test_exact_ranges_give_exact_layouts_at_every_instant():
    rng = np.random.default_rng(1)
    true_m = distances(rng.uniform(-50, 50, (9, 2)) + np.arange(6)[:, None, None] * rng.normal(0, 2, (9, 2)))
    given_m = true_m.copy()
    given_m[:, :3, :3], given_m[2] = np.nan, np.nan
    true_m[2] = np.nan
    np.testing.assert_allclose(distances(relative_positions(given_m)), true_m, atol=1e-5)


def test_a_node_that_could_swing_or_flip_has_no_position():
    ranges_m = distances(np.random.default_rng(0).uniform(-50, 50, (6, 2)))
    ranges_m[5, 2:] = ranges_m[2:, 5] = np.nan
    assert np.isnan(relative_positions(ranges_m)[:, 0]).tolist() == [False] * 5 + [True]
    ring = np.where(np.roll(np.eye(5), 1, axis=0) > 0, 10.0, np.nan)
    assert np.isnan(relative_positions(ring)).all()


@pytest.mark.parametrize("nodes", [2, 3])
def test_the_smallest_networks_have_positions(nodes):
    true_m = distances(np.random.default_rng(0).uniform(-50, 50, (nodes, 2)))
    np.testing.assert_allclose(distances(relative_positions(true_m, 3)), true_m, atol=1e-6)


def test_a_solution_gives_the_true_layout():
    made = make_log(6, sigma_s=1e-11)
    found, true_m = solve(made.log).positions([0, 1])[0], made.position_m - made.position_m.mean(axis=0)
    np.testing.assert_allclose(found @ orthogonal_procrustes(found, true_m)[0], true_m, atol=0.01)


@pytest.mark.parametrize(("ranges", "dimensions"), [(np.zeros((2, 3)), 2), (np.zeros(3), 2), (np.zeros((3, 3)), 4)])
def test_bad_shapes_are_refused(ranges, dimensions):
    with pytest.raises(InputError):
        relative_positions(ranges, dimensions)


def known(made, *nodes):
    return {"position": [{"node": f"n{k}", "position_m": (made.position_m[k] + SHIFT_M).tolist()} for k in nodes]}


SHIFT_M = np.array([500_000.0, 4_000_000.0])  # map coordinates


def test_known_positions_set_a_solutions_frame():
    made = make_log(6, pace_mps=0, sigma_s=1e-11)
    found = solve(made.log, priors=known(made, 0, 2, 5)).positions()[0]
    np.testing.assert_allclose(found, made.position_m + SHIFT_M, rtol=0, atol=0.01)
    np.testing.assert_allclose(found[[0, 2, 5]], made.position_m[[0, 2, 5]] + SHIFT_M, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("nodes", "doubt"), [((1, 3), "mirror image"), ((1,), "could turn")])
def test_too_few_known_positions_are_kept_and_said_to_leave_the_frame_open(nodes, doubt):
    made = make_log(6, pace_mps=0, sigma_s=1e-11)
    with pytest.warns(JtrWarning, match=doubt):
        found = solve(made.log, priors=known(made, *nodes)).positions()[0]
    np.testing.assert_allclose(found[list(nodes)], made.position_m[list(nodes)] + SHIFT_M, rtol=0, atol=1e-8)
    np.testing.assert_allclose(distances(found), distances(made.position_m), atol=0.01)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_known_heights_count_in_a_plan_too_and_known_nodes_need_no_links_between_them(dimensions):
    true_m = np.random.default_rng(3).uniform(0, 20, (7, 3))
    ranges_m, known_m = distances(true_m), np.where(np.arange(7)[:, None] < 4, true_m, np.nan)
    ranges_m[:4, :4] = np.nan
    found = surveyed_positions(ranges_m[None], known_m, dimensions)[0]
    np.testing.assert_allclose(found, true_m[:, :dimensions], atol=1e-5)
