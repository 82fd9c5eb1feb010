"""How well truth at 7 Hz, on a clock 3.2 s ahead of true time, is aligned with the stamps of built-in scenarios."""

import numpy as np

import jtr
from benchmarks.figure import Figure
from jtr.estimate.truth import align_truth

SEEDS = range(10)
_RATE_HZ, _AHEAD_S = 7, 3.2


def _positions(run: jtr.Simulation) -> dict[str, np.ndarray]:
    world = run._world
    time_s = np.arange(world.scenario.start_s, world.scenario.end_s + 1 / _RATE_HZ, 1 / _RATE_HZ)
    node, time_s = np.repeat(np.arange(len(world.names)), len(time_s)), np.tile(time_s, len(world.names))
    x, y, z = world.position_m(node, time_s).T
    return {"time": time_s + _AHEAD_S, "node": np.take(world.names, node), "x": x, "y": y, "z": z}


def _trial(run: jtr.Simulation, **options: bool) -> tuple[float, float, float]:
    """Return the offset's error and stated deviation, and the RMSE as a share of that from row-by-row truth."""
    track = jtr.track(run.log, **options)
    aligned = align_truth(_positions(run), run.log, track)
    assert aligned.offset_s is not None and aligned.offset_std_s is not None
    true_s = np.nanmedian(run.truth.time_s + _AHEAD_S - np.asarray(track.time))
    by_time, by_row = (np.nanmean((track.range_m - truth.range_m) ** 2) for truth in (aligned, run.truth))
    return aligned.offset_s - true_s, aligned.offset_std_s, np.sqrt(by_time / by_row)


def run() -> list[Figure]:
    figures = []
    for name in ("demo", "walk", "pair"):
        runs = [jtr.simulate(name, seed=seed, stamps_only=True) for seed in SEEDS]
        for form, options in (("smoothed", {}), ("causal", {"causal": True}), ("times alone", {"phase": False})):
            error_s, std_s, share = np.array([_trial(each, **options) for each in runs]).T
            scatter = (
                f"RMS {1e3 * np.sqrt(np.mean(error_s**2)):.2g} ms, stated {1e3 * np.sqrt(np.mean(std_s**2)):.2g} ms"
            )
            figures += [
                Figure(f"{name}, {form}: worst offset", 1e3 * np.abs(error_s).max(), "ms", at_most=20, detail=scatter),
                Figure("  worst change of the RMSE", 100 * np.abs(share - 1).max(), "%", at_most=10),
            ]
    return figures
