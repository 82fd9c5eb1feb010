"""Where each node is at any instant."""

import numpy as np
from numpy.typing import ArrayLike

from jtr.sim.placement import random_placement
from jtr.sim.randomness import draw
from jtr.sim.scenario import Scenario


class Motion:
    """Methods take numbers or arrays of nodes and true times alike."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        def column(key: str) -> np.ndarray:
            return np.array([getattr(node, key) for node in scenario.nodes])

        self._position, velocity = column("position_m"), column("velocity_mps")
        if scenario.room and scenario.room.random_placement:
            for node in range(len(scenario.nodes)):
                self._position[node], velocity[node] = random_placement(scenario, node, seed)
        self._velocity = velocity * scenario.moving
        self._acceleration = column("acceleration_mps2") * scenario.moving
        self._turn_rate = column("turn_rate_rad_s")
        self._sideways = np.cross([0, 0, 1], self._velocity)
        self._climb = self._velocity * [0, 0, 1]
        self._sway_m, self._sway_rad_s, self._sway_rad = _sways(scenario, seed)

    def position_m(self, node: ArrayLike, time_s: ArrayLike) -> np.ndarray:
        """Return x, y, z along a last axis."""
        node, t = np.asarray(node), np.asarray(time_s, dtype=float)[..., None]
        position_m = self._on_circle(node, t)
        if self._sway_m.size:
            swing = np.sin(self._sway_rad_s[node] * t + self._sway_rad[node])
            position_m += (self._sway_m[node] * swing[..., None]).sum(axis=-2)
        return position_m

    def top_speed_mps(self, time_s: float) -> float:
        """Return a bound on the speed of any node then."""
        sway_mps = (length(self._sway_m) * self._sway_rad_s).sum(axis=1)
        return float((length(self._velocity) + length(self._acceleration) * abs(time_s) + sway_mps).max())

    def _on_circle(self, node: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The horizontal velocity turns at a constant rate."""
        half_angle = self._turn_rate[node][..., None] * t / 2 + 1e-100  # never quite zero: it divides
        sine = np.sin(half_angle)
        climb = self._climb[node]
        heading = (self._velocity[node] - climb) * np.cos(half_angle) + self._sideways[node] * sine
        return self._position[node] + t * (heading * (sine / half_angle) + climb + self._acceleration[node] * (t / 2))


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(axis=-1))


def _sways(scenario: Scenario, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the amplitudes, angular frequencies and phases, with a row for each node and a column for each sway."""
    sways = [node.sway if scenario.moving else () for node in scenario.nodes]
    table = np.zeros((len(sways), max(map(len, sways)), 5))
    for node, own in enumerate(sways):
        for k, sway in enumerate(own):
            phase_rad = draw(sway.phase_rad, seed, "sway", node, k)
            table[node, k] = *sway.amplitude_m, 2 * np.pi * sway.frequency_hz, phase_rad
    return table[..., :3], table[..., 3], table[..., 4]
