"""The rays by which one node hears another, or itself, in the scenario's surroundings."""

import math
from typing import NamedTuple

import numpy as np

from jtr.phy.burst import BURST_POWER
from jtr.sim.images import ground_images, room_images
from jtr.sim.world import World

_DELAY_TOLERANCE_S = 1e-13  # a quarter of a thousandth of a turn at 2.4 GHz


class Rays(NamedTuple):
    """One row for each instant and one column for each ray: H(f) = Σ gain · exp(−2πi f delay_s).

    f is measured from the nominal carrier, and H = 1 is the direct path in free space.
    """

    delay_s: np.ndarray
    gain: np.ndarray

    def joined(self, other: "Rays") -> "Rays":
        return Rays(np.hstack([self.delay_s, other.delay_s]), np.hstack([self.gain, other.gain]))


class Multipath:
    """The level of each link, and its rays."""

    def __init__(self, world: World) -> None:
        self._world, self._scenario = world, world.scenario
        room, ground = self._scenario.room, self._scenario.ground
        self._images = room_images(room) if room else ground_images(ground) if ground else None

    @property
    def reflects(self) -> bool:
        """Whether there are surfaces, which also send a node's own signal back to it."""
        return self._images is not None

    def amplitude(self, tx: int, rx: int, flight_s: np.ndarray) -> np.ndarray:
        """Return what a full-scale sample is received as, by the leakage or by the direct path in free space."""
        if tx == rx:
            return np.full_like(flight_s, 10 ** (self._scenario.nodes[tx].leakage_dbfs / 20))
        return self._amplitude_after(flight_s)

    def longest_delay_s(self, tx: int, time_s: float) -> float:
        """Return a bound on the delays of the rays that leave a node then."""
        scenario, detour_m = self._scenario, 0.0
        if scenario.room:  # no image is further than this from its source
            detour_m = (scenario.room.order + 1) * math.hypot(*scenario.room.size_m)
        elif scenario.ground:
            detour_m = 2 * abs(float(self._world.position_m(tx, time_s)[2]))
        return detour_m / scenario.speed_mps / (1 - self._world.top_speed_mps(time_s) / scenario.speed_mps)

    def rays(self, tx: int, rx: int, time_s: np.ndarray) -> Rays:
        """Return the rays that arrive together with the direct waves that leave at these true times.

        From a node to itself these are the reflections alone, relative to the leakage's level at no delay.
        """
        assert self._images is not None
        flight_s = self._world.flight_s(tx, rx, time_s)[:, None]
        delay_s = self._image_delays_s(tx, rx, time_s[:, None], flight_s)
        level = self._amplitude_after(flight_s + delay_s) / self.amplitude(tx, rx, flight_s)
        gain = self._images.reflection * level * np.exp(-2j * np.pi * self._scenario.radio.carrier_hz * delay_s)
        if tx == rx:
            gain[:, 0] = 0
        return Rays(delay_s, gain)

    def _amplitude_after(self, flight_s: np.ndarray) -> np.ndarray:
        scenario, channel = self._scenario, self._scenario.channel
        reference = 10 ** ((scenario.radio.noise_dbfs + channel.snr_db) / 20) / math.sqrt(BURST_POWER)
        distance = np.maximum(flight_s * scenario.speed_mps / channel.reference_range_m, 1e-3)
        return reference * distance ** (-channel.path_loss_exponent / 2)

    def _image_delays_s(self, tx: int, rx: int, time_s: np.ndarray, flight_s: np.ndarray) -> np.ndarray:
        """Return each e with c (τ + e) = |p_rx(t + τ) − image of p_tx(t − e)|: a longer ray left earlier."""
        assert self._images is not None
        world, speed_mps = self._world, self._scenario.speed_mps
        target_m = world.position_m(rx, time_s + flight_s) - self._images.shift_m
        mach = world.top_speed_mps(float(abs(time_s).max())) / speed_mps
        delay_s = np.zeros_like(time_s)
        for _ in range(40):  # each turn gains a factor v / c
            last_s = delay_s
            span_m = target_m - self._images.mirror * world.position_m(tx, time_s - delay_s)
            delay_s = np.sqrt(np.einsum("...k,...k", span_m, span_m)) / speed_mps - flight_s
            if mach * abs(delay_s - last_s).max() < _DELAY_TOLERANCE_S:
                break
        return delay_s
