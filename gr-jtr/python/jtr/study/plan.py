"""The bound that an experiment would reach, before there are any data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from jtr.errors import InputError
from jtr.estimate.solution import Solution
from jtr.estimate.solve import solve
from jtr.sim.scenario import Scenario, load_scenario
from jtr.sim.simulate import simulate


def plan(scenario: str | Path | Scenario, *, sigma_s: float | None = None, **settings: Any) -> Solution:
    """Solve a scenario's noise-free log, so that the deviations are the Cramér-Rao bound for `sigma_s`.

    The noise and the wave speed default to the scenario's. The other settings are those of `solve`.
    """
    planned = load_scenario(scenario)
    if sigma_s is None and planned.sigma_s == 0:
        raise InputError("the scenario has no timing noise, so there is no bound; set its sigma_s, or give --sigma")
    planned = planned.updated(speed_mps=settings.pop("speed_mps", planned.speed_mps))
    log = simulate(planned.updated(sigma_s=0.0), stamps_only=True).log
    return solve(log, sigma_s=planned.sigma_s if sigma_s is None else sigma_s, speed_mps=planned.speed_mps, **settings)
