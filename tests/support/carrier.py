"""Logs with carrier phase, made from the definitions of the log's columns and nothing of the simulator."""

from dataclasses import dataclass, replace

import numpy as np

from jtr import ExchangeLog
from jtr.log.time import Times

C = 299_792_458.0
CARRIER_HZ = 2.44e9
WAVELENGTH_M = C / CARRIER_HZ
_STEP_S = 1e-3


def walking(t):
    return 12 + 6 * np.sin(0.7 / 6 * t) + 0.04 * np.sin(2 * np.pi * 0.8 * t)


@dataclass
class Made:
    log: ExchangeLog
    time_s: np.ndarray
    range_m: np.ndarray
    grid_s: np.ndarray
    readings_s: np.ndarray  # each node's clock minus true time, on the grid
    carriers_rad: np.ndarray  # each node's carrier, less the nominal one's phase at true time

    def changed(self, **columns):
        return replace(self, log=replace(self.log, **columns))

    def __getitem__(self, rows):
        return replace(self, log=self.log[rows], time_s=self.time_s[rows], range_m=self.range_m[rows])


def carrier_log(
    seed=0,
    duration_s=20.0,
    motion=walking,
    nodes=2,
    rate_hz=20.0,
    sigma_s=8e-10,
    phase_rad=0.02,
    cfo_hz=2.5,
    skew=25e-6,
    rounding=15e-9,
    white=3e-11,
    walk=1e-9,
    jitter_s=1e-3,
    reply_s=None,
    carrier_hz=CARRIER_HZ,
):
    """Every node sends in turn to all others. The range of a link is `motion`, at a time of that link's own."""
    rng, grid_s = np.random.default_rng(seed), np.arange(-1, duration_s + 1, _STEP_S)
    steps = rng.normal(size=(2, nodes, len(grid_s))) * np.sqrt(_STEP_S)
    rates = np.linspace(-skew, skew, nodes)[:, None] + np.sqrt(3) * walk * np.cumsum(steps[0], axis=1)
    readings_s = rng.uniform(0, 5, (nodes, 1)) + np.cumsum(rates * _STEP_S + white * steps[1], axis=1)
    roundings = np.linspace(rounding, -rounding, nodes)
    carriers_rad = 2 * np.pi * carrier_hz * (readings_s + roundings[:, None] * grid_s)

    turns = np.arange(0, duration_s, 1 / rate_hz)[:, None] + np.arange(nodes) * (reply_s or 1 / rate_hz / nodes)
    sent_s = np.repeat((turns + jitter_s * rng.uniform(-1, 1, turns.shape)).ravel(), nodes - 1)
    tx = np.repeat(np.tile(np.arange(nodes), len(turns)), nodes - 1)
    rx = (tx + np.tile(np.arange(1, nodes), turns.size)) % nodes
    own_s = sent_s + 3.0 * (tx + rx - 1)
    range_m, rate_mps = motion(own_s), (motion(own_s + 1e-4) - motion(own_s - 1e-4)) / 2e-4

    def at(table, node, time_s):
        return np.choose(node, [np.interp(time_s, grid_s, line) for line in table])

    flight_s, noise = range_m / C, rng.normal(size=(3, len(tx)))
    heard_s = sent_s + flight_s
    constants = rng.uniform(-np.pi, np.pi, (nodes, nodes))[tx, rx]
    phase = at(carriers_rad, tx, sent_s) - at(carriers_rad, rx, heard_s) - 2 * np.pi * carrier_hz * flight_s
    own_phase = rng.uniform(-np.pi, np.pi, len(tx))
    fast_tx, fast_rx = 1 + at(rates, tx, sent_s), 1 + at(rates, rx, heard_s)
    offset = (fast_tx + roundings[tx]) * (1 - rate_mps / C) / fast_rx - 1 - roundings[rx]
    log = ExchangeLog(
        tuple(f"n{k}" for k in range(nodes)),
        tx,
        rx,
        Times(0, sent_s) + at(readings_s, tx, sent_s),
        Times(0, sent_s) + at(readings_s, rx, heard_s) + (flight_s + sigma_s * noise[0]),
        cfo_hz=carrier_hz * offset + cfo_hz * noise[1],
        phase_rad=np.angle(np.exp(1j * (phase + constants + own_phase + phase_rad * noise[2]))),
        tx_phase_rad=own_phase,
        carrier_hz=np.full(len(tx), carrier_hz),
    )
    return Made(log, sent_s, range_m, grid_s, readings_s, carriers_rad)
