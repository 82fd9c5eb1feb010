"""How close `track` comes from times alone, and whether its error bars hold, on the stamps of the `demo` scenario."""

from dataclasses import replace

import numpy as np

import jtr
from benchmarks.figure import Figure
from jtr.sim.score import score

SEEDS = range(20)
_DROP = {"at_s": 5.0, "samples": 37}


def _corrupted(log: jtr.ExchangeLog, seed: int) -> jtr.ExchangeLog:
    """Move one arrival in twenty by anything from 10 ns to 1000 s, either way."""
    rng = np.random.default_rng(seed)
    error_s = rng.choice([-1, 0, 1], len(log), p=[0.025, 0.95, 0.025]) * 10 ** rng.uniform(-8, 3, len(log))
    return replace(log, rx_time=log.rx_time + error_s)


def run() -> list[Figure]:
    demo = jtr.load_scenario("demo").updated(stamps_only=True, sigma_s=3e-10)
    nodes = [node.model_dump(exclude_unset=True) for node in demo.nodes]
    stepped = demo.updated(nodes=[*nodes[:-1], {**nodes[-1], "drops": [_DROP]}])
    figures = []
    for case, scenario in (("clean", demo), ("37 samples lost", stepped), ("5% corrupt", demo)):
        runs = [jtr.simulate(scenario, seed=seed) for seed in SEEDS]
        logs = [_corrupted(run.log, seed) if "corrupt" in case else run.log for seed, run in enumerate(runs)]
        for form in ("smoothed", "causal"):
            tracks = [jtr.track(log, causal=form == "causal", phase=False) for log in logs]
            figures += _figures(f"{case}, {form}", runs, tracks)
    return figures


def _figures(work: str, runs: list[jtr.Simulation], tracks: list[jtr.Track]) -> list[Figure]:
    pairs = list(zip(runs, tracks, strict=True))
    error_m = np.concatenate([found.range_m - run.truth.range_m for run, found in pairs])
    scores = [score(found, run.truth, run._world, "n0") for run, found in pairs]
    clock_ns = 1e9 * np.sqrt(np.mean([s.clock_rmse_s**2 for s in scores]))
    detail = f"worst {np.nanmax(np.abs(error_m)):.2f} m, on {np.isfinite(error_m).mean():.1%} of rows"
    return [
        Figure(f"{work}: range RMSE", 100 * np.sqrt(np.nanmean(error_m**2)), "cm", at_most=5, detail=detail),
        Figure("  ranges within 2σ", 100 * np.mean([s.range_within_two for s in scores]), "%", 90, 99),
        Figure(
            "  clocks within 2σ",
            100 * np.mean([s.clock_within_two for s in scores]),
            "%",
            90,
            99,
            f"RMSE {clock_ns:.2f} ns",
        ),
    ]
