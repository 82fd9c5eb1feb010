from dataclasses import astuple

import numpy as np
import pytest

from jtr.errors import InputError
from jtr.sim.scenario import load_scenario
from jtr.study.experiments import Case, Estimator
from jtr.study.plan import plan
from jtr.study.study import run_study
from jtr.study.trials import bound, squared_errors
from jtr.study.truth import case_truth

PAPER = load_scenario("paper")

# Skew, offset (s) and distance (m), from an independent dense solve of the paper's scenario.
BOUNDS = [
    (Case(False, 20, 1e-8), Estimator("mgls", 1), (3.138e-10, 9.488e-10, 0.6709)),
    (Case(False, 100, 1e-8), Estimator("mgls", 1), (1.455e-10, 4.243e-10, 0.2998)),
    (Case(False, 20, 1e-8), Estimator("mgls", 1, "mean"), (2.219e-10, 7.617e-10, 0.6709)),
    (Case(True, 20, 1e-8), Estimator("mgls", 3), (3.199e-10, 9.524e-10, 1.163)),
    (Case(True, 20, 1e-8), Estimator("mgls", 3, "mean"), (2.262e-10, 7.673e-10, 1.163)),
    (Case(True, 20, 1e-8), Estimator("mpls", 3), (7.153e-10, 2.13e-09, 1.172)),
    (Case(True, 10, 1e-8), Estimator("mgls", 3), (4.635e-10, 1.363e-09, 1.655)),
    (Case(True, 10, 1e-8), Estimator("mgls", 3, "three"), (3.338e-10, 9.813e-10, 1.652)),
    (Case(True, 20, 1e-8), Estimator("mgls", 1), (3.138e-10, 9.488e-10, 0.6709)),
    (Case(True, 20, 1e-8), Estimator("mgls", 2), (3.138e-10, 9.524e-10, 0.9487)),
    (Case(True, 20, 1e-9), Estimator("mgls", 3), (3.199e-11, 9.524e-11, 0.1163)),
    (Case(True, 20, 1e-11), Estimator("mgls", 3), (3.199e-13, 9.524e-13, 0.001163)),
    (Case(True, 20, 1e-11), Estimator("mgls", 5), (3.315e-13, 9.61e-13, 0.001503)),
]


@pytest.mark.parametrize(("case", "estimator", "wanted"), BOUNDS)
def test_bounds_match_the_reference_figures(case, estimator, wanted):
    np.testing.assert_allclose(bound(case_truth(PAPER, case, 0), estimator), wanted, rtol=1e-3)


def test_a_plan_gives_the_same_bound_with_no_data():
    clocks = plan("paper", order=3, at=0).clocks.values()
    assert np.sqrt(np.mean([clock.offset_std_s**2 for clock in clocks])) == pytest.approx(9.524e-10, rel=1e-3, abs=0)


def test_rmse_is_within_five_percent_of_the_bound_for_each_constraint():
    truth = case_truth(PAPER, Case(True, 10, 1e-8), 0)
    estimators = [Estimator("mpls", 3), *(Estimator("mgls", 3, each) for each in ("one", "three", "mean", "nullspace"))]
    rmse = np.sqrt(squared_errors(truth, estimators, range(1000), 0) / 1000)
    np.testing.assert_allclose(rmse, [bound(truth, each) for each in estimators], rtol=0.05)


def test_lcls_equals_mpls_at_rest_and_loses_to_it_in_motion():
    def offset_ratio(moving, order):
        truth = case_truth(PAPER, Case(moving, 20, 1e-8), 0)
        lcls, mpls = squared_errors(truth, [Estimator("lcls", 1), Estimator("mpls", order)], range(10), 0)[:, 1]
        return np.sqrt(lcls / mpls)

    assert offset_ratio(False, 1) == pytest.approx(1, abs=1e-3)
    assert offset_ratio(True, 3) > 3


def test_a_users_scenario_meets_its_bound_whatever_its_clocks_read():
    steady = {"white_adev": 0, "walk_adev": 0, "offset_s": [0, 2e9]}
    truth = case_truth(load_scenario("demo").updated(every_node=steady), Case(False, 10, 3e-10), 4)
    estimators = [Estimator("mgls", 1, each) for each in ("one", "three", "mean")]
    rmse = np.sqrt(squared_errors(truth, estimators, range(250), 0) / 250)
    np.testing.assert_allclose(rmse, [bound(truth, each) for each in estimators], rtol=0.12)


def test_processes_and_a_cluster_give_identical_results():
    distributed = pytest.importorskip("distributed")
    settings = {"runs": 3, "only": ["partial"]}
    alone = [astuple(row) for row in run_study(jobs=1, **settings)]
    assert [row[4] for row in alone[:5]] == [9, 15, 25, 37, 45]
    assert [astuple(row) for row in run_study(jobs=2, **settings)] == alone
    # Dask serves its health checks over HTTP even with no dashboard, so that port is put on loopback too.
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster:
        assert [astuple(row) for row in run_study(scheduler=cluster.scheduler_address, **settings)] == alone


@pytest.mark.parametrize("bad", [{"runs": 0}, {"order": 9}, {"only": ["all"]}, {"jobs": -1}, {"seed": -1}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError):
        run_study(**bad)
