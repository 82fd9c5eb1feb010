"""The CFAR detector: where, and near which CFO, a stream may hold a template.

For a constant false-alarm rate, each output of the matched filter is compared with the mean power of the reference
cells beside it (cell averaging), a ratio that does not depend on the level or colour of the noise.
The stream is searched in frames of a fixed size, so the way it was cut into chunks cannot change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from jtr.phy.matched_filter import MatchedFilter
from jtr.phy.sample_buffer import SampleBuffer
from jtr.phy.template import Template
from jtr.phy.whitening import ORDER, NoiseEstimator, Whitener

_REFERENCE_CELLS = 8  # the noise level is the mean of this many cells, on one side of a candidate's own
_CELL_LOOKS = 16  # independent outputs in a cell
_REFERENCE_MEAN = np.full(_REFERENCE_CELLS, 1 / _REFERENCE_CELLS, np.float32)
_AROUND = _REFERENCE_CELLS + np.arange(-2, 3)
_ESTIMATE_EVERY_SAMPLES = 1 << 19


class Candidate(NamedTuple):
    """A correlation peak. `noise` is the mean power on its quieter side, and `greatest_noise` on the other."""

    position: int
    cfo: float  # cycles a sample
    power: float
    noise: float
    greatest_noise: float
    whitener: Whitener


class CfarDetector:
    """Searches `step` positions at a time, for which it needs `lead` earlier samples and `span` in all.

    Args:
        template: what to look for.
        max_cfo: the search covers this CFO each way, in cycles a sample.
        smallest_of: take the noise level from the quieter side (SO-CFAR); otherwise from after the candidate.
    """

    def __init__(self, template: Template, max_cfo: float = 0.0, *, smallest_of: bool = True) -> None:
        self._noise_estimator = NoiseEstimator(template.samples)
        self._smallest_of = smallest_of
        self._reachable = template.looks / 2  # about what a template attains within a packet of its own strength
        cell = math.ceil(min(_CELL_LOOKS * template.width, max(2 * template.length, 32)))
        self.noise_looks = _REFERENCE_CELLS * cell / template.width
        self._matched_filter = matched_filter = MatchedFilter(template.samples, max_cfo, 2 * _REFERENCE_CELLS * cell)
        self.decimation, self.cfo_step = matched_filter.decimation, matched_filter.cfo_step
        self._cell = max(1, round(cell / self.decimation))
        self._cells = matched_filter.outputs // self._cell
        self._ones = np.ones(self._cell, np.float32)
        self.step = (self._cells - 2 * _REFERENCE_CELLS) * self._cell * self.decimation
        self.lead = _REFERENCE_CELLS * self._cell * self.decimation + ORDER
        self.span = matched_filter.span
        self.restart()

    def restart(self) -> None:
        """Forget the noise estimate, for a new stream."""
        self.whitener, self._since_estimate = Whitener(), _ESTIMATE_EVERY_SAMPLES

    def scan(self, buffer: SampleBuffer, position: int, threshold: float) -> list[Candidate]:
        """Return the peaks among the `step` positions from this one that are `threshold` times the noise."""
        start = position - self.lead
        if self._since_estimate >= _ESTIMATE_EVERY_SAMPLES:
            self._estimate_noise(buffer, max(start, buffer.first))
        self._since_estimate += self.step
        return [
            Candidate(position + offset * self.decimation, cfo, power, noise, greatest_noise, self.whitener)
            for cfo, outputs in self._matched_filter.powers(buffer.read(start, self.span, self.whitener.dc))
            for offset, power, noise, greatest_noise in self._peaks(outputs, threshold)
        ]

    def _estimate_noise(self, buffer: SampleBuffer, start: int) -> None:
        self.whitener = self._noise_estimator.estimate(buffer.read(start, max(0, min(self.step, buffer.end - start))))
        self._matched_filter.set_whitener(self.whitener)
        self._since_estimate = 0

    def _peaks(self, outputs: np.ndarray, threshold: float) -> list[tuple[int, float, float, float]]:
        """Return the offset, power and noise levels of each cell's highest output, where that is high enough."""
        power = outputs[: self._cells * self._cell].reshape(self._cells, self._cell)
        sums = power @ self._ones
        sides = np.correlate(sums, _REFERENCE_MEAN)  # not from a running sum, which would lose weak cells after strong
        before, after = sides[: -_REFERENCE_CELLS - 1], sides[_REFERENCE_CELLS + 1 :]
        noise = np.minimum(before, after) if self._smallest_of else after
        power = power[_REFERENCE_CELLS:-_REFERENCE_CELLS]
        cells = _cells_above(power, float(noise.min()) * threshold / self._cell)
        if not len(cells):
            return []
        best = power.take(cells, axis=0).argmax(axis=1) + cells * self._cell
        peaks = power.take(best)
        (high,) = (peaks > noise[cells] * (threshold / self._cell)).nonzero()
        if len(high) and self._smallest_of:  # beside a quiet stretch, all of a busy one would pass
            around = sums[cells[high, None] + _AROUND].sum(axis=1) / (len(_AROUND) * self._cell)
            high = high[peaks[high] > min(0.8 * threshold, self._reachable) * around]
        return [
            (offset, peak, float(noise[k]) / self._cell, float(max(before[k], after[k])) / self._cell)
            for k, offset, peak in zip(cells[high].tolist(), best[high].tolist(), peaks[high].tolist(), strict=True)
        ]


def _cells_above(power: np.ndarray, level: float) -> np.ndarray:
    """Return rows that include all with a value above the level. In steady noise this spares nearly every argmax."""
    above = power.ravel() > level
    if np.count_nonzero(above) > len(power):
        return np.arange(len(power))
    marked = np.zeros(len(power), bool)
    marked[above.nonzero()[0] // power.shape[1]] = True
    return marked.nonzero()[0]
