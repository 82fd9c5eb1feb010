"""Print the table of error_budget.md: what each flaw of a radio or a site, alone, does to a simulated range."""

import math
import warnings

import numpy as np

from jtr import JtrWarning, load_scenario, simulate, solve

RANGE_M = 150.0  # where the channel's snr_db holds
PHASES_RAD = (0, math.pi / 2, math.pi, -math.pi / 2)
CLEAN = load_scenario("pair").updated(
    duration_s=2,
    nodes=[{"position_m": [0, 0], "skew_ppm": 25}, {"position_m": [RANGE_M, 0], "skew_ppm": -25}],
    every_node={"white_adev": 0, "walk_adev": 0},
    channel={"snr_db": 40},
)


def echoes(gain_db: float, delay_ns: float) -> list[list[dict[str, float]]]:
    return [[{"gain_db": gain_db, "delay_s": delay_ns * 1e-9, "phase_rad": phase}] for phase in PHASES_RAD]


# Each flaw, and the changes to the clean scenario among which the worst is reported.
FLAWS: dict[str, list[dict]] = {
    "None: SNR 40 dB": [{}],
    **{f"Noise: SNR {db} dB": [{"channel": {"snr_db": db}}] for db in (20, 5)},
    "Noise: SNR 20 dB at 3 MS/s": [{"channel": {"snr_db": 20}, "radio": {"sample_rate_hz": 3e6}}],
    **{f"Clipping: own burst {db} dB over full scale": [{"every_node": {"leakage_dbfs": db}}] for db in (3, 6, 12)},
    **{
        f"Echo on both leakage paths: {db} dB, 20 ns": [{"every_node": {"leakage_echoes": e}} for e in echoes(db, 20)]
        for db in (-40, -20)
    },
    **{f"Receive filter: {mhz} MHz wide": [{"radio": {"rx_bandwidth_hz": mhz * 1e6}}] for mhz in (18, 4, 2)},
    **{
        f"Multipath: {db} dB, {ns} ns": [{"channel": {"echoes": e}} for e in echoes(db, ns)]
        for db, ns in ((-20, 10), (-10, 30), (-10, 200))
    },
}


def measure(changes: dict) -> tuple[float, float, float]:
    """Return the error of the whole run's range, its deviation, and the scatter of one row, in metres."""
    log = simulate(CLEAN.updated(**changes), seed=1).log
    (link,) = solve(log, order=1).links
    return link.range_m - RANGE_M, link.range_std_m, link.range_std_m * math.sqrt(len(log))


def main() -> None:
    warnings.simplefilter("ignore", JtrWarning)
    print("| Flaw | Worst error of the mean (cm) | Scatter of one burst (cm) |\n|---|---:|---:|")
    for flaw, cases in FLAWS.items():
        error_cm, std_cm, scatter_cm = 100 * np.array(max(map(measure, cases), key=lambda found: abs(found[0])))
        print(f"| {flaw} | {error_cm:+.1f} ± {std_cm:.1f} | {scatter_cm:.1f} |", flush=True)


if __name__ == "__main__":
    main()
