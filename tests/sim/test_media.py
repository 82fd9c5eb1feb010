"""Sound in water, and satellites, from the scenario to the error bars."""

import numpy as np
import pytest

from jtr.estimate.tracking import track
from jtr.sim.scenario import load_scenario
from jtr.sim.simulate import simulate
from support.worlds import row_errors_s

ACOUSTIC, ORBITAL = load_scenario("acoustic"), load_scenario("orbital")


@pytest.mark.slow
def test_sound_from_iq_is_stamped_at_the_stated_noise_and_the_nodes_keep_their_slots():
    fastest = ACOUSTIC.updated(start_s=160, duration_s=50)
    run = simulate(fastest)
    assert abs(run.truth.range_rate_mps).min() > 0.8
    assert np.sqrt(np.mean((row_errors_s(run) / run.log.sigma_s) ** 2)) == pytest.approx(1, abs=0.3)
    assert np.median(run.log.sigma_s) == pytest.approx(ACOUSTIC.sigma_s, rel=0.3)
    for node in (0, 1):
        assert np.diff(run.truth.time_s[run.log.tx == node])[-15:] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("causal", [False, True], ids=["smoothed", "live"])
@pytest.mark.parametrize(
    ("scenario", "rmse_m"),
    [(ACOUSTIC.updated(stamps_only=True, duration_s=1200), 1.2e-3), (ORBITAL, 0.09)],
    ids=["acoustic", "orbital"],
)
def test_the_error_bars_hold(scenario, rmse_m, causal):
    run = simulate(scenario)
    found = track(run.log, causal=causal, speed_mps=scenario.speed_mps)
    ranged = np.isfinite(found.range_m)
    error_m = (found.range_m - run.truth.range_m)[ranged]
    assert ranged.mean() > 0.97 and np.sqrt(np.mean(error_m**2)) < rmse_m
    assert 0.9 < np.mean(abs(error_m) <= 2 * found.range_std_m[ranged]) < 0.99
