"""Small simulated worlds."""

from jtr.sim.scenario import load_scenario
from jtr.sim.world import World

IDEAL_CLOCKS = {"skew_ppm": 0, "offset_s": 0, "white_adev": 0, "walk_adev": 0, "rx_latency_s": 0}


def world_of(base="pair", seed=0, **changes):
    return World(load_scenario({"base": base}).updated(**changes), seed)


def in_a_row(count, spacing_m=100, **special):
    """Return fixed nodes along a line; `special` gives further settings by name, as in n1={"join_s": 2}."""
    return [{"position_m": [spacing_m * k, 0], **special.get(f"n{k}", {})} for k in range(count)]


def row_errors_s(simulation):
    """Return each arrival less the one that its departure stamp and the true world imply."""
    world, log, time_s = simulation._world, simulation.log, simulation.truth.time_s
    tx, rx = (world.numbers(log.nodes)[end] for end in (log.tx, log.rx))
    return log.rx_time - world.reading(rx, time_s, world.flight_s(tx, rx, time_s))
