"""The medium that simulated radios share: samples go in at one node's count, and come out at every node's."""

import math

import numpy as np

from jtr.errors import InputError
from jtr.sim.channel import Channel, Path
from jtr.sim.noise import Noise
from jtr.sim.randomness import key_for
from jtr.sim.waveform import RINGING_SAMPLES
from jtr.sim.world import World

_PIECE_SAMPLES = 8000  # long transmissions are rendered piece by piece; the pieces' ringing adds up to the whole
_BACKLOG_SAMPLES = 1 << 22
_NOISE_PEAK = 7  # no I or Q of the noise is this many times its rms


class Medium:
    """Counts are those of each node's oscillator, which runs whether or not anyone takes its samples.

    Each node renders forwards at its own pace, in blocks of any size and with any gaps; none of that changes a
    sample. It hears what was transmitted before it rendered, so transmit no earlier than `earliest_count`.
    A node that falls behind the others keeps the last four million samples' worth of transmissions.
    Threads that share an `Medium` must share a lock.
    """

    def __init__(self, world: World) -> None:
        self.world = world
        self._channel = Channel(world)
        self._noise = [Noise(key_for(world.seed, "noise", node)) for node in range(len(world.names))]
        self._paths: list[list[Path]] = [[] for _ in world.names]
        self._front_s = -math.inf  # the latest true time that any node has rendered

    def transmit(self, node: int, samples: np.ndarray, at_count: float) -> None:
        """Send samples (1 is full scale) so that the first leaves the antenna when the node's count is `at_count`."""
        samples = np.asarray(samples, dtype=np.complex64)
        if samples.ndim != 1 or not np.isfinite(samples).all():
            raise InputError("a transmission must be one row of finite samples")
        whole = math.floor(at_count)
        for first in range(0, len(samples), _PIECE_SAMPLES):
            if (piece := samples[first : first + _PIECE_SAMPLES]).any():
                for rx, path in self._channel.paths(node, piece, whole + first, float(at_count - whole)):
                    self._paths[rx].append(path)
                    self._forget_backlog(rx)

    def earliest_count(self, node: int) -> float:
        """Return the node's first count from which nobody has rendered past any part of a transmission."""
        if self._front_s == -math.inf:
            return -math.inf
        return self.world.clocks[node].oscillator.count_at(self._front_s) + RINGING_SAMPLES + 2

    def render(self, node: int, start: int, count: int, gain_db: float = 0.0) -> np.ndarray:
        """Return what the node's converter gives from count `start` on, with extra gain ahead of the converter."""
        radio = self.world.scenario.radio
        start, end = int(start), int(start) + int(count)
        steps = 2 ** (radio.bits - 1)
        gain = steps * 10 ** (gain_db / 20)  # the samples are in the converter's steps until the end
        noise_rms = gain * 10 ** (radio.noise_dbfs / 20)
        samples = self._noise[node].samples(start, end - start, noise_rms)
        loud = [samples] if _NOISE_PEAK * noise_rms > steps - 1 else []
        for path in self._paths[node]:
            low, high = max(start, path.first), min(end, path.end)
            if low < high:
                loud.append(samples[low - start : high - start])
                loud[-1] += path.samples[low - path.first : high - path.first] * np.float32(gain)
        self._paths[node] = [path for path in self._paths[node] if path.end > end]
        self._front_s = max(self._front_s, self.world.clocks[node].oscillator.time_of(end))

        for parts in (stretch.view(np.float32) for stretch in loud):
            if abs(parts).max(initial=0) > steps - 1:
                parts.clip(-steps, steps - 1, out=parts)
        parts = samples.view(np.float32)
        np.rint(parts, out=parts)
        parts *= np.float32(1 / steps)
        return samples

    def _forget_backlog(self, node: int) -> None:
        paths = self._paths[node]
        if len(paths) % 64 or self._front_s == -math.inf:  # looking now and then is enough
            return
        now = self.world.clocks[node].oscillator.count_at(self._front_s)
        past = sorted((path for path in paths if path.end < now), key=lambda path: -path.end)
        too_old = np.cumsum([path.waveform.size for path in past]) > _BACKLOG_SAMPLES
        if too_old.any():
            self._paths[node] = [path for path in paths if path.end > past[too_old.argmax()].end]
