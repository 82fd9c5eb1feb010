"""What becomes of a transmission on its way to each receiver's converter."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jtr.errors import InputError
from jtr.phy.burst import BURST_POWER
from jtr.sim.fading import filters
from jtr.sim.multipath import Multipath, Rays
from jtr.sim.randomness import draw
from jtr.sim.scenario import Echo
from jtr.sim.waveform import RINGING_SAMPLES, Waveform, rotation
from jtr.sim.world import World

_MAX_TAIL_SAMPLES = 1 << 16
_KNOTS = np.linspace(0, 1, 17)  # where in a transmission the clocks and the flight time are evaluated


@dataclass(eq=False)
class Path:
    """One transmission at one receiver, whose counts `first` to `end` it covers.

    `delay` is how many samples each of the waveform's `knots` lands later than `first` + its own place.
    One oscillator drives both sample clock and carrier, so the same delay turns the carrier's phase.
    """

    waveform: Waveform
    first: int
    knots: np.ndarray
    delay: np.ndarray
    gain: complex
    echoes: list[tuple[float, complex]]
    carrier: float  # this and the filter's cut-off in cycles a sample
    cut_off: float | None
    fading: Callable[[int], Iterator[tuple[np.ndarray, np.ndarray]]] | None = None

    @cached_property
    def end(self) -> int:
        return self.first + self.waveform.size + round(float(self.delay[-1]))

    @cached_property
    def samples(self) -> np.ndarray:
        delay = np.interp(np.arange(self.end - self.first), self.knots + self.delay, self.delay)
        if self.fading is None:
            received = self.waveform.delayed(delay, self._response if self.echoes or self.cut_off else None)
        else:
            received = np.zeros(len(delay), np.complex64)
            for rays, weight in self.fading(len(delay)):
                received += weight * self.waveform.delayed(delay, partial(self._response, rays=rays))
        received *= rotation(delay * -self.carrier)
        received *= np.complex64(self.gain)
        return received

    def _response(self, cycles: np.ndarray, rays: np.ndarray | None = None) -> np.ndarray:
        response = np.ones(len(cycles)) if rays is None else rays
        response = sum((gain * rotation(cycles * -delay) for delay, gain in self.echoes), response)
        if not self.cut_off:
            return response
        # A third-order Butterworth, as in the AD936x, about the receiver's carrier. Its delay there, 2 / ω,
        # counts as receive latency, which the clock already holds.
        sfo = (self.delay[-1] - self.delay[0]) / self.waveform.size
        s = 1j * (cycles * (1 - sfo) - self.carrier * sfo) / self.cut_off
        return response * np.exp(2 * s) / ((s + 1) * (s * s + s + 1))


class Channel:
    """Turns a transmission into a `Path` for every node that can hear it, the sender included."""

    def __init__(self, world: World) -> None:
        self._world, self._multipath = world, Multipath(world)
        radio, channel = world.scenario.radio, world.scenario.channel
        self._rate_hz = radio.sample_rate_hz
        self._cut_off = radio.rx_bandwidth_hz and radio.rx_bandwidth_hz / 2 / self._rate_hz
        self._reference_gain = 10 ** ((radio.noise_dbfs + channel.snr_db) / 20) / math.sqrt(BURST_POWER)
        self._carrier = radio.carrier_hz / self._rate_hz
        nodes = range(len(world.names))
        self._tx_turns, self._rx_turns = ([draw((0, 1), world.seed, lo, n) for n in nodes] for lo in ("tx lo", "rx lo"))
        echoes = [*channel.echoes, *(echo for node in world.scenario.nodes for echo in node.leakage_echoes)]
        self._tail = math.ceil(max((echo.delay_s for echo in echoes), default=0) * self._rate_hz)
        if self._tail > _MAX_TAIL_SAMPLES:
            raise InputError(
                f"an echo comes {self._tail} samples late; keep delay_s within {_MAX_TAIL_SAMPLES} samples"
            )
        if self._cut_off and self._cut_off < 0.1:
            raise InputError("radio.rx_bandwidth_hz must be at least a fifth of the sample rate; widen it")

    def paths(self, tx: int, samples: np.ndarray, at_count: int, fraction: float) -> list[tuple[int, Path]]:
        """Return each receiver and its path, for samples that leave from the sender's count `at_count + fraction`."""
        world = self._world
        sender = world.clocks[tx].oscillator
        reach_s = self._multipath.longest_delay_s(tx, sender.time_of(at_count)) if self._multipath.reflects else 0
        waveform = Waveform(samples, max(self._tail, math.ceil(reach_s * self._rate_hz)))
        knots = _KNOTS * waveform.size
        time_s, after_s = sender.instants(at_count - RINGING_SAMPLES, fraction + knots)
        receivers = [rx for rx in np.flatnonzero(world.reaches[tx]).tolist() if not self._lost(tx, rx, at_count)]
        flights_s = world.flight_s(tx, np.array(receivers, dtype=int)[:, None], time_s + after_s)
        leakage_s = np.full(len(knots), world.leakage_delays_s[tx])
        paths = []
        reflects = self._multipath.reflects
        ways = [(tx, leakage_s, False), *((rx, f, reflects) for rx, f in zip(receivers, flights_s, strict=True))]
        if reflects:
            ways.append((tx, 0 * leakage_s, True))
        for rx, flight_s, by_rays in ways:
            first, counts = world.clocks[rx].oscillator.counts(time_s, after_s + flight_s)
            # The whole samples of delay turn the carrier too.
            turns = _fraction_of_product(at_count - RINGING_SAMPLES - first, self._carrier) + self._carrier * fraction
            turns += self._tx_turns[tx] - self._rx_turns[rx]
            gain = cmath.rect(self._amplitude(tx, rx, float(flight_s[0])), 2 * math.pi * turns)
            echoes = [] if by_rays and tx == rx else self._echoes(tx, rx, time_s)
            path = Path(waveform, first, knots, counts - knots, gain, echoes, self._carrier, self._cut_off)
            if by_rays:
                path.fading = partial(self._fading, tx, rx, time_s + after_s, waveform.size)
            paths.append((rx, path))
        return paths

    def _fading(
        self, tx: int, rx: int, times_s: np.ndarray, size: int, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def rays_at(places: np.ndarray) -> Rays:
            return self._multipath.rays(tx, rx, np.interp(places, _KNOTS, times_s))

        carrier_hz, skew = self._world.scenario.radio.carrier_hz, self._world.clocks[tx].oscillator.skew
        return filters(rays_at, size, count, self._rate_hz, carrier_hz, skew)

    def _lost(self, tx: int, rx: int, at_count: int) -> bool:
        loss = self._world.scenario.channel.loss
        return loss > 0 and draw((0, 1), self._world.seed, "loss", tx, rx, at_count) < loss

    def _amplitude(self, tx: int, rx: int, flight_s: float) -> float:
        scenario = self._world.scenario
        if tx == rx:
            return 10 ** (scenario.nodes[tx].leakage_dbfs / 20)
        distance = max(flight_s * scenario.speed_mps / scenario.channel.reference_range_m, 1e-3)
        return self._reference_gain * distance ** (-scenario.channel.path_loss_exponent / 2)

    def _echoes(self, tx: int, rx: int, time_s: float) -> list[tuple[float, complex]]:
        """Return each echo's delay in samples and its gain, which are the same in both directions of a link."""
        scenario = self._world.scenario
        echoes: Sequence[Echo] = scenario.nodes[tx].leakage_echoes if tx == rx else scenario.channel.echoes
        found = []
        for number, echo in enumerate(echoes):
            phase_rad = draw(echo.phase_rad, self._world.seed, "echo", min(tx, rx), max(tx, rx), number)
            phase_rad += 2 * math.pi * echo.fade_rate_hz * time_s
            found.append((echo.delay_s * self._rate_hz, cmath.rect(10 ** (echo.gain_db / 20), phase_rad)))
        return found


def _fraction_of_product(whole: int, factor: float) -> float:
    """Return whole · factor modulo 1, exactly."""
    numerator, denominator = factor.as_integer_ratio()
    return whole * numerator % denominator / denominator
