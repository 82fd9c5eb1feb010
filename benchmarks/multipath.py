"""Tracked ranges in multipath, from IQ and with no options: their errors, and whether the deviations tell of them.

Each place is run for many seeds, which choose the placements. The measured responses are those of `first_path`.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jtr
from benchmarks.figure import Figure
from benchmarks.first_path import RATES_HZ
from jtr.sim.scenario import Scenario, load_scenario

_MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data" / "indoor-responses" / "responses.csv"
_FAR_OFF_M = 0.5
_LEVELS = {"snr_db": 26, "reference_range_m": 5}


class Place(NamedTuple):
    name: str
    scenario: Callable[[int], Scenario]
    seeds: int
    rates_hz: tuple[float, ...] = RATES_HZ[:1]


def run() -> list[Figure]:
    figures = []
    for place in _places():
        for rate_hz in place.rates_hz:
            radio = {"sample_rate_hz": rate_hz}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jtr.JtrWarning)
                runs = [jtr.simulate(place.scenario(k).updated(radio=radio), seed=k) for k in range(place.seeds)]
                for causal in (False, True):
                    figures += _figures(place.name, rate_hz, runs, causal)
    return figures


def _figures(name: str, rate_hz: float, runs: list[jtr.Simulation], causal: bool) -> list[Figure]:
    track = jtr.Track.concatenate([jtr.track(run.log, causal=causal) for run in runs])
    ranged = np.isfinite(track.range_m)
    error_m = np.abs(track.range_m - np.concatenate([run.truth.range_m for run in runs]))[ranged]
    std_m, flagged = track.range_std_m[ranged], track.status[ranged] == "multipath"
    title = f"{name}, {rate_hz / 1e6:g} MS/s, {'causal' if causal else 'smoothed'}"
    if name == "free space":
        return [Figure(f"{title}: flagged", 100 * flagged.mean(), "%", at_most=2)]
    within, far_off = error_m <= 2 * std_m, error_m > _FAR_OFF_M
    in_room = name.startswith("room")
    median_m, tail_m = (0.4, 0.9) if in_room and rate_hz == RATES_HZ[-1] else (None, None)
    told = (within | flagged)[far_off].mean() if far_off.any() else 1.0
    return [
        Figure(f"{title}: median", np.median(error_m), "m", None, median_m, f"{ranged.mean():.0%} have a range"),
        Figure("  90th percentile", np.percentile(error_m, 90), "m", None, tail_m),
        Figure("  within two deviations", 100 * within.mean(), "%", 80, None, f"{flagged.mean():.0%} flagged"),
        Figure("  of those far off, flagged or covered", 100 * told, "%", 90 if in_room else None),
        Figure("  median deviation", np.median(std_m) / np.sqrt(np.mean(error_m**2)), "× RMSE", at_most=2),
    ]


def _places() -> Iterator[Place]:
    hall, ends = load_scenario("hall"), (RATES_HZ[0], RATES_HZ[-1])
    yield Place("free space", _free_space, 10, ends)
    yield from _still_and_walking("room", load_scenario("room"), 80, 12, RATES_HZ)
    yield from _still_and_walking("hall", hall.updated(nodes=hall.nodes[2:]), 40, 6, RATES_HZ)
    for name, walls, floor in (("soft room", -0.2, -0.15), ("hard room", -0.75, -0.5)):
        surfaces = {"wall_reflection": walls, "floor_reflection": floor, "ceiling_reflection": floor}
        yield from _still_and_walking(name, load_scenario("room").updated(room=surfaces), 40, 8, RATES_HZ[:1])
    yield Place("open ground", _over_ground, 20, RATES_HZ)
    if _MEASURED.is_file():
        responses = {"file": _MEASURED, "tap_rate_hz": 998.4e6, "first_path_tap": 16, "offset_hz": [-2e8, 2e8]}
        yield Place(
            "flat, still", lambda _: _pair({"position_m": [5, 0]}, duration_s=0.6, responses=responses), 40, ends
        )


def _still_and_walking(
    name: str, scenario: Scenario, still: int, walking: int, rates_hz: tuple[float, ...]
) -> Iterator[Place]:
    scenario = scenario.updated(room={"random_placement": True})
    yield Place(f"{name}, still", lambda _: scenario.updated(moving=False, duration_s=0.6), still, rates_hz)
    yield Place(f"{name}, walking", lambda _: scenario.updated(duration_s=3), walking, rates_hz)


def _free_space(seed: int) -> Scenario:
    """From 3 to 40 dB."""
    channel = {"snr_db": 3 + 37 * seed / 9, "reference_range_m": 50}
    return _pair({"position_m": [50, 0], "velocity_mps": [1, 0]}, duration_s=2, channel=channel)


def _over_ground(seed: int) -> Scenario:
    """Still antennas 1 to 4 m high, and 5 to 50 m apart."""
    near_m, far_m, apart_m = np.random.default_rng(seed).uniform((1, 1, 5), (4, 4, 50)).tolist()
    nodes = [{"position_m": [0, 0, near_m]}, {"position_m": [apart_m, 0, far_m]}]
    return load_scenario({"duration_s": 0.6, "ground": {}, "channel": _LEVELS, "nodes": nodes})


def _pair(far_node: dict[str, Any], **settings: Any) -> Scenario:
    return load_scenario({"channel": _LEVELS, "nodes": [{}, far_node], **settings})
