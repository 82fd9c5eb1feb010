"""The coarse search: where, and near which frequency, a stream may hold a template.

It correlates by overlap-save, transforms back only the band that the template fills, and compares each output
with the mean power of the outputs beside it. That ratio does not depend on the level or colour of the noise.
The stream is searched in frames of a fixed size, so the way it was cut into chunks cannot change a result.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from jtr.phy.background import ORDER, Background, BackgroundLearner
from jtr.phy.window import Window

_SIDE_CELLS = 8  # the noise level is the mean of this many cells, on one side of a candidate's own
_CELL_LOOKS = 16  # independent outputs in a cell
_AROUND = _SIDE_CELLS + np.arange(-2, 3)
_RELEARN_SAMPLES = 1 << 17


class Candidate(NamedTuple):
    """A correlation peak. `power` and `noise` are for the template scaled to unit energy."""

    position: int
    frequency: float  # cycles a sample
    power: float
    noise: float
    background: Background


def correlation_width(spectrum: np.ndarray) -> float:
    """Return how many samples make one independent correlator output: the energy of the unit autocorrelation."""
    power = np.abs(spectrum).astype(float) ** 2
    return float(np.mean(power**2) / np.mean(power) ** 2)


class Search:
    """Searches `step` positions at a time, for which it needs `lead` earlier samples and `span` in all.

    Args:
        template: the samples to look for.
        max_frequency: the search covers this offset each way, in cycles a sample.
        look_back: take the noise level from the quieter side; otherwise always from after the candidate.
    """

    def __init__(self, template: np.ndarray, max_frequency: float = 0.0, *, look_back: bool = True) -> None:
        template = template / np.linalg.norm(template)
        self._learner = BackgroundLearner(template)
        self._look_back = look_back
        length = len(template) + 2 * ORDER
        width = correlation_width(fft.fft(template, fft.next_fast_len(2 * len(template))))
        cell = min(_CELL_LOOKS * width, max(2 * len(template), 32))
        self.noise_looks = _SIDE_CELLS * cell / width

        least = max(4096, (4 if length < 1 << 16 else 2) * length, 2 * _SIDE_CELLS * cell)
        self._size = 1 << math.ceil(math.log2(least))
        self._rows = 8 if self._size <= 8192 else 4
        spectrum = fft.fft(np.roll(np.pad(template, (0, self._size - len(template))), ORDER))
        self._first_bin, bins = _occupied_band(np.abs(spectrum) ** 2)
        self.decimation = self._size // bins
        self._filter = (np.roll(spectrum, -self._first_bin)[:bins].conj() / self.decimation).astype(np.complex64)
        self._shifts = _frequency_shifts(max_frequency * self._size, self._size / len(template))
        self.frequency_step = (self._shifts[1] - self._shifts[0]) / self._size if len(self._shifts) > 1 else 0.0

        self._hop = (self._size - length) // self.decimation * self.decimation
        self._cell = max(1, round(cell / self.decimation))
        self._cells = self._rows * self._hop // self.decimation // self._cell
        self.step = (self._cells - 2 * _SIDE_CELLS) * self._cell * self.decimation
        self.lead = _SIDE_CELLS * self._cell * self.decimation + ORDER
        self.span = (self._rows - 1) * self._hop + self._size
        self.restart()

    def restart(self) -> None:
        """Forget the background, for a new stream."""
        self._background, self._weights, self._unlearned = Background(), np.ones(0), _RELEARN_SAMPLES

    def scan(self, window: Window, position: int, threshold: float) -> list[Candidate]:
        """Return the peaks among the `step` positions from this one that are `threshold` times the noise."""
        start = position - self.lead
        if self._unlearned >= _RELEARN_SAMPLES:
            self._learn(window, start)
        self._unlearned += self.step
        samples = window.read(start, self.span)
        rows = np.ndarray((self._rows, self._size), np.complex64, samples, strides=(8 * self._hop, 8))
        spectra = fft.fft(rows)
        spectra[:, 0] -= self._size * self._background.dc
        if self._background.taps is not None:
            spectra *= self._weights
        found = []
        for shift in self._shifts:
            for offset, power, noise in self._peaks(self._correlate(spectra, shift), threshold):
                at = position + offset * self.decimation
                found.append(Candidate(at, shift / self._size, power, noise, self._background))
        return sorted(found, key=lambda candidate: candidate.position)

    def _learn(self, window: Window, start: int) -> None:
        start = max(start, window.first)
        self._background = self._learner.learn(window.read(start, max(0, min(self.step, window.end - start))))
        self._weights = np.abs(self._background.response(self._size)) ** 2
        self._unlearned = 0

    def _correlate(self, spectra: np.ndarray, shift: int) -> np.ndarray:
        """Return the correlator's output power, a cell to a row."""
        bins = len(self._filter)
        first = (self._first_bin + shift) % self._size
        split = min(bins, self._size - first)
        band = np.empty((self._rows, bins), np.complex64)
        np.multiply(spectra[:, first : first + split], self._filter[:split], out=band[:, :split])
        np.multiply(spectra[:, : bins - split], self._filter[split:], out=band[:, split:])
        parts = fft.ifft(band, overwrite_x=True).view(np.float32)
        np.square(parts, out=parts)
        valid = 2 * self._hop // self.decimation
        power = parts[:, 0:valid:2] + parts[:, 1:valid:2]
        return power.reshape(-1)[: self._cells * self._cell].reshape(self._cells, self._cell)

    def _peaks(self, power: np.ndarray, threshold: float) -> list[tuple[int, float, float]]:
        """Return the offset, power and noise level of each cell's highest output, where that is high enough."""
        sides = sums = np.einsum("ij->i", power)
        for cells in (1, 2, 4):  # sums of _SIDE_CELLS by doubling; a running sum would lose weak cells after strong
            sides = sides[:-cells] + sides[cells:]
        noise = sides[_SIDE_CELLS + 1 :]
        if self._look_back:
            noise = np.minimum(noise, sides[: -_SIDE_CELLS - 1])
        noise = noise / np.float32(_SIDE_CELLS * self._cell)
        power = power[_SIDE_CELLS:-_SIDE_CELLS]
        high = np.flatnonzero(power > (noise * np.float32(threshold))[:, None])
        if not len(high):
            return []
        cells = np.unique(high // self._cell)
        best = cells * self._cell + power[cells].argmax(axis=1)
        peaks = power.reshape(-1)[best]
        if self._look_back:  # beside a quiet stretch, all of a busy one would pass
            around = sums[cells[:, None] + _AROUND].sum(axis=1) / (len(_AROUND) * self._cell)
            keep = peaks > 0.8 * threshold * around
            cells, best, peaks = cells[keep], best[keep], peaks[keep]
        return list(zip(best.tolist(), peaks.tolist(), noise[cells].tolist(), strict=True))


def _occupied_band(power: np.ndarray) -> tuple[int, int]:
    """Return the first bin and the size of the narrowest band whose middle four fifths hold 95% of the power."""
    size = len(power)
    running = np.cumsum(np.tile(power / power.sum(), 2), dtype=float)
    first, bins = 0, size
    while bins > 256:
        middle = bins * 2 // 5
        held = running[middle : middle + size] - running[:size]
        if held.max() < 0.95:
            break
        bins //= 2
        first = int(held.argmax()) - bins // 10
    return first % size, bins


def _frequency_shifts(reach: float, resolution: float) -> list[int]:
    """Return shifts, in bins, that leave no frequency within ±reach more than 0.9 dB down."""
    spacing = max(1, int(resolution / 2))
    count = max(0, math.ceil(reach / spacing - 0.5))
    return [spacing * k for k in range(-count, count + 1)]
