"""`jtr track` from file to file against real time, how its cost grows, and how soon `jtr --help` answers."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jtr
from benchmarks.figure import Figure

MESH_NODES, MESH_S = 100, 20.0


def _command(*arguments: object) -> tuple[float, float]:
    """Run `jtr` in a process of its own; return its CPU seconds and its peak memory in MB."""
    # A child's peak memory starts from its parent's, so a small process goes between.
    between = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "_, status, used = os.wait4(child.pid, 0); print(used.ru_utime + used.ru_stime, used.ru_maxrss);"
        "sys.exit(status > 0)"
    )
    words = [sys.executable, "-c", between, sys.executable, "-m", "jtr.cli", *map(str, arguments)]
    seconds, kilobytes = subprocess.run(words, check=True, capture_output=True).stdout.split()
    return float(seconds), int(kilobytes) / 1024


def _simulate(path: Path, nodes: int, duration_s: float) -> np.ndarray:
    """Write the log of nodes that circle at 3 m/s and send ten bursts a second each; return its true ranges."""
    places = 150 * np.exp(2j * np.pi * np.arange(nodes) / nodes)
    circling = [
        {"position_m": [z.real, z.imag], "velocity_mps": [3 * np.cos(k), 3 * np.sin(k)], "turn_rate_rad_s": 0.3}
        for k, z in enumerate(places.tolist())
    ]
    changes = {"nodes": circling, "duration_s": duration_s, "burst_rate_hz": 10, "sigma_s": 3e-10}
    run = jtr.simulate({"base": "pair", **changes}, stamps_only=True)  # with no carrier
    jtr.write_log(path, run.log)
    return run.truth.range_m


def _mesh(log: Path, out: Path) -> list[Figure]:
    true_m = _simulate(log, MESH_NODES, MESH_S)
    seconds, _ = _command("track", log, "--causal", "--out", out)
    error_m = np.genfromtxt(out, delimiter=",", skip_header=1, usecols=3) - true_m
    rate, known = f"{len(true_m) / MESH_S:,.0f} rows a second", f"on {np.isfinite(error_m).mean():.1%} of rows"
    return [
        Figure(f"track --causal, {MESH_NODES} nodes", MESH_S / seconds, "× real time", at_least=1, detail=rate),
        Figure("Its cost", 1e6 * seconds / len(true_m), "µs a row", detail="the aim is 3"),
        Figure("Its range RMSE", 100 * float(np.sqrt(np.nanmean(error_m**2))), "cm", at_most=15, detail=known),
    ]


def _growth(log: Path, out: Path) -> list[Figure]:
    costs = []
    for duration_s in (1000, 10_000):
        _simulate(log, 4, duration_s)
        costs.append([_command("track", log, *form, "--out", out) for form in ([], ["--causal"])])
    figures = []
    for name, (short, long) in zip(("track", "track --causal"), zip(*costs, strict=True), strict=True):
        for k, (cost, unit, most) in enumerate(
            (("time", "s", 12), ("memory", "MB", 1.05 if "causal" in name else None))
        ):
            detail = f"{short[k]:.1f} and {long[k]:.1f} {unit}"
            figures.append(Figure(f"{name}, ten times the log: {cost}", long[k] / short[k], "×", None, most, detail))
    return figures


def _smoothing(log: Path, out: Path) -> list[Figure]:
    figures = []
    for nodes, duration_s, most_s in ((MESH_NODES, 12.2, 8), (4, 10_000, 8), (2, 60_000, 8), (4, 10, 2)):
        rows = len(_simulate(log, nodes, duration_s))
        seconds, megabytes = _command("track", log, "--out", out)
        work = f"track, {rows:,} rows of {nodes} nodes"
        figures += [Figure(work, seconds, "s", at_most=most_s), Figure("  memory", megabytes, "MB", at_most=600)]
    return figures


def _help() -> Figure:
    taken_s = []
    for _ in range(5):
        start_s = time.perf_counter()
        subprocess.run([Path(sys.executable).with_name("jtr"), "--help"], check=True, capture_output=True)
        taken_s.append(time.perf_counter() - start_s)
    return Figure("jtr --help", min(taken_s), "s", at_most=0.3)


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        jtr.Tracker()  # compiles, if need be
        log, out = Path(folder, "log.csv"), Path(folder, "ranges.csv")
        return [*_mesh(log, out), *_smoothing(log, out), *_growth(log, out), _help()]
