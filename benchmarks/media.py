"""Error bars beyond radio on the ground: the `acoustic` scenario from IQ, and the `orbital` one from stamps."""

from benchmarks.figure import Figure
from jtr.estimate.tracking import track
from jtr.sim.scenario import load_scenario
from jtr.sim.score import score
from jtr.sim.simulate import simulate


def run() -> list[Figure]:
    figures = []
    for name in ("acoustic", "orbital"):
        scenario = load_scenario(name)
        simulation, reference = simulate(scenario), scenario.names[0]
        for form, causal in (("smoothed", False), ("live", True)):
            found = track(simulation.log, causal=causal, speed_mps=scenario.speed_mps, reference=reference)
            scored = score(found, simulation.truth, simulation._world, reference)
            work = f"`{name}`, {form}: ranges within two deviations"
            detail = (
                f"RMSE {1e3 * scored.range_rmse_m:.2g} mm; {scored.with_range:.0%} of {len(found)} rows have a range"
            )
            figures.append(Figure(work, 100 * scored.range_within_two, "%", at_least=90, at_most=99, detail=detail))
    return figures
