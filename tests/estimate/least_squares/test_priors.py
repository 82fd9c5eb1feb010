import itertools

import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning, UndeterminedError
from jtr.estimate.least_squares.solve import solve
from support.dense import C, Dense, make_log, shifted


def clocks(made, *nodes):
    return [{"node": f"n{n}", "skew_ppm": (made.omega[n] - 1) * 1e6, "offset_s": made.phi[n]} for n in nodes]


def places(made, *nodes):
    return [{"node": f"n{n}", "position_m": made.position_m[n].tolist()} for n in nodes]


def distance_m(made, a, b):
    return float(np.linalg.norm(made.position_m[a] - made.position_m[b]))


def test_several_known_clocks_are_the_dense_constraint():
    made = make_log(5, links=[(0, 1), (1, 2), (3, 4)])
    dense = Dense(made.log, 3)
    dense.solve(dense.hold(1, 2, 4), [v for n in (1, 2, 4) for v in (1 / made.omega[n], -made.phi[n] / made.omega[n])])
    solution = solve(made.log, order=3, priors={"clock": clocks(made, 1, 2, 4)})
    dense.check(solution)
    assert solution.reference == "priors"


def test_a_known_clock_at_unix_time_is_exact():
    made = make_log(2, sigma_s=1e-12, pace_mps=0)
    known = {"node": "n0", "skew_ppm": 0, "offset_s": "-1766000000.000000000125", "at_s": "1766000000"}
    solution = solve(shifted(made.log, {"n0": 0, "n1": 0}), priors={"clock": [known]}, at=1_766_000_000)
    assert str(solution.clocks["n0"].offset) == "-1766000000.000000000125000"
    assert solution.clocks["n1"].offset - solution.clocks["n0"].offset == pytest.approx(made.phi[1], rel=0, abs=2e-12)


def test_general_linear_constraints_are_the_dense_ones():
    made = make_log(4)
    dense = Dense(made.log, 3)
    free = dense.solve(dense.hold(0), [1, 0]).theta
    rows = np.zeros((3, dense.size))
    rows[0, [0, 2]], rows[1, [4, 5, 3]] = (2, 1), (1, 3, 0.5)
    rows[2, [dense.gamma(0, 1)[0], dense.gamma(1, 3)[1]]] = 1, -2
    values = rows @ free + [1e-5, 0.25, 3e-10]
    terms = [
        [{"alpha": "n0", "weight": 2}, {"alpha": "n2"}],
        [{"beta": "n0"}, {"beta": "n1", "weight": 3}, {"alpha": "n3", "weight": 0.5}],
        [{"gamma": ["n0", "n1"]}, {"gamma": ["n3", "n1"], "power": 1, "weight": -2}],
    ]
    priors = {"constraint": [{"terms": t, "value": v} for t, v in zip(terms, values, strict=True)]}
    dense.solve(rows, values).check(solve(made.log, order=3, priors=priors))


def test_a_known_distance_gives_a_listener_its_clock_and_its_other_ranges():
    made = make_log(3, pace_mps=0, links=[(0, 1)], one_way=[(0, 2), (1, 2)])
    dense, known_m = Dense(made.log, 1), distance_m(made, 0, 2)
    dense.solve(np.vstack([dense.hold(0), np.eye(dense.size)[dense.gamma(0, 2)]]), [1, 0, known_m / C])
    solution = solve(made.log, order=1, priors={"distance": [{"nodes": ["n2", "n0"], "range_m": known_m}]})
    dense.check(solution)
    assert solution.links[2].range_m == pytest.approx(distance_m(made, 1, 2), abs=0.5)


@pytest.mark.parametrize("sends", [False, True])
@pytest.mark.parametrize("axes", [2, 3])
def test_the_gps_like_case_finds_a_clock_and_ranges_within_their_deviations(axes, sends):
    scores = []
    for seed in range(5):
        one_way = [(6, n) if sends else (n, 6) for n in range(6)]
        made = make_log(7, seed=seed, pace_mps=0, links=[], one_way=one_way, axes=axes)
        priors = {"clock": clocks(made, *range(6)), "position": places(made, *range(6))}
        solution = solve(made.log, priors=priors, at=0)
        clock, link = solution.clocks["n6"], solution.links[0]
        scores += [(float(clock.offset) - made.phi[6]) / clock.offset_std_s]
        scores += [(link.range_m - distance_m(made, 0, 6)) / link.range_std_m]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2


def test_a_listener_with_too_few_placed_nodes_is_refused():
    made = make_log(3, pace_mps=0, links=[(0, 1)], one_way=[(0, 2), (1, 2)])
    with pytest.raises(UndeterminedError, match="n2"):
        solve(made.log, priors={"position": places(made, 0, 1)})


def test_positions_are_known_distances():
    made = make_log(4, pace_mps=0)
    links = solve(made.log, priors={"position": places(made, 0, 1, 2)}).links
    for link, pair in zip(links, itertools.combinations(range(4), 2), strict=True):
        assert (link.range_std_m == 0) == (3 not in pair)
        assert link.range_m == pytest.approx(distance_m(made, *pair), abs=0.3 if 3 in pair else 1e-9)


ZERO = {"node": "n0", "skew_ppm": 0, "offset_s": 0}


@pytest.mark.parametrize(
    ("priors", "reference", "message"),
    [
        ({"clock": [ZERO, {**ZERO, "offset_s": 1e-9}]}, None, "contradict each other .the known clock of 'n0'"),
        ({"clock": [{**ZERO, "skew_ppm": 1}]}, "n0", "contradict each other .the reference 'n0', the known"),
        ({"clock": [ZERO, {**ZERO, "node": "n1"}]}, None, "disagree with the log"),
        ({"clock": [ZERO]}, "mean", "cannot be the mean clock too"),
        ({"clock": [{**ZERO, "node": "n7"}]}, None, "'n7', which is not in the log"),
        ({"clock": [{"node": "n0"}]}, None, "skew_ppm, offset_s or both"),
        ({"distance": [{"nodes": ["n0", "n1"], "range_m": 9000}]}, None, "disagree with the log"),
        ({"distance": [{"nodes": ["n0", "n1"], "range_m": m} for m in (1, 2)]}, None, "both 1.0000 m and 2.0000 m"),
        ({"position": [{"node": "n0", "position_m": [0, 0]}, {"node": "n1", "position_m": [0, 0, 1]}]}, None, "2-D"),
        ({"constraint": [{"terms": [{"alpha": "n0"}, {"alpha": "n1"}], "value": v} for v in (2, 2.1)]}, "n2", "contra"),
        ({"format": 2}, None, "format 2"),
    ],
)
def test_contradictions_are_refused_with_the_reason(priors, reference, message):
    with pytest.raises(InputError, match=message):
        solve(make_log(3, pace_mps=0).log, priors=priors, reference=reference)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "priors.toml holds no priors"), ('[[clock]]\nnode = "n0"\noffset_s = ""', "priors.toml.*clock.*not a time")],
)
def test_a_damaged_file_is_named(tmp_path, text, message):
    (tmp_path / "priors.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        solve(make_log(2).log, priors=tmp_path / "priors.toml")


def test_a_slightly_wrong_prior_is_a_warning():
    made = make_log(2, 200, pace_mps=0)
    with pytest.warns(JtrWarning, match="disagree"):
        solve(made.log, priors={"distance": [{"nodes": ["n0", "n1"], "range_m": distance_m(made, 0, 1) + 0.5}]})


def test_too_few_constraints_are_refused():
    with pytest.raises(UndeterminedError, match="do not fix network time"):
        solve(make_log(3).log, priors={"clock": [{"node": "n0", "skew_ppm": 0}]})
