"""The `pair` scenario on emulated Plutos, through the real pyadi-iio and libiio."""

import functools

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from jtr.estimate.tracking import track
from jtr.log.exchanges import ExchangeLog
from jtr.sim.emulator.network import EmulatedNetwork
from jtr.sim.emulator.pluto import FIRMWARES
from jtr.sim.scenario import load_scenario
from jtr.sim.truth import truth_of

_SEEDS = 3


def run() -> list[Figure]:
    figures = []
    for firmware in FIRMWARES:
        errors_cm: list[float] = []
        taken_s = cpu_seconds(functools.partial(_rehearse, firmware, errors_cm), repeats=_SEEDS)
        work = f"`pair` on emulated Plutos, {firmware} firmware"
        figures.append(Figure(work, taken_s, "CPU s", at_most=40, detail="both nodes, the emulator and `track`"))
        figures.append(
            Figure("Its range RMSE", max(errors_cm), "cm", at_most=15, detail=f"the worst of {_SEEDS} seeds")
        )
    return figures


def _rehearse(firmware: str, errors_cm: list[float]) -> None:
    with EmulatedNetwork(load_scenario("pair"), len(errors_cm), firmware) as emulated_network:
        log = ExchangeLog.concatenate([piece for _, piece in emulated_network.run()])
    error_m = track(log).range_m - truth_of(emulated_network.world, log).range_m
    errors_cm.append(100 * float(np.sqrt(np.mean(error_m**2))))
