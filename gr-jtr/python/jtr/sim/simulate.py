"""Run a scenario."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from jtr.log.exchanges import ExchangeLog
from jtr.sim.scenario import Scenario, load_scenario
from jtr.sim.stamps_only import stamp_logs
from jtr.sim.truth import Truth, truth_of
from jtr.sim.world import World


@dataclass(frozen=True, eq=False)
class Simulation:
    """A run's exchange log, with the leakage delays calibrated out, and the world in which it was made."""

    log: ExchangeLog
    world: World

    @cached_property
    def truth(self) -> Truth:
        return truth_of(self.world, self.log)


def simulate(scenario: str | Path | Scenario, *, seed: int = 0, stamps_only: bool | None = None) -> Simulation:
    """Run a built-in scenario, a TOML file or a `Scenario`; `stamps_only` overrides what it says."""
    world = World(load_scenario(scenario), seed)
    return Simulation(ExchangeLog.concatenate(list(stamp_logs(world))), world)
