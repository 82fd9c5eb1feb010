"""The coarse search: where, and near which frequency, a stream may hold a template.

Each correlator output is compared with the mean power of the outputs beside it, a ratio that does not depend on
the level or colour of the noise.
The stream is searched in frames of a fixed size, so the way it was cut into chunks cannot change a result.
"""

import math
from typing import NamedTuple

import numpy as np

from jtr.phy.background import ORDER, Background, BackgroundLearner
from jtr.phy.correlator import Correlator
from jtr.phy.template import Template
from jtr.phy.window import Window

_SIDE_CELLS = 8  # the noise level is the mean of this many cells, on one side of a candidate's own
_CELL_LOOKS = 16  # independent outputs in a cell
_SIDE_MEAN = np.full(_SIDE_CELLS, 1 / _SIDE_CELLS, np.float32)
_AROUND = _SIDE_CELLS + np.arange(-2, 3)
_RELEARN_SAMPLES = 1 << 19


class Candidate(NamedTuple):
    """A correlation peak. `noise` is the mean power on its quieter side, and `loud_noise` on the other."""

    position: int
    frequency: float  # cycles a sample
    power: float
    noise: float
    loud_noise: float
    background: Background


class Search:
    """Searches `step` positions at a time, for which it needs `lead` earlier samples and `span` in all.

    Args:
        template: what to look for.
        max_frequency: the search covers this offset each way, in cycles a sample.
        look_back: take the noise level from the quieter side; otherwise always from after the candidate.
    """

    def __init__(self, template: Template, max_frequency: float = 0.0, *, look_back: bool = True) -> None:
        self._learner = BackgroundLearner(template.samples)
        self._look_back = look_back
        self._reachable = template.looks / 2  # about what a template attains within a packet of its own strength
        cell = math.ceil(min(_CELL_LOOKS * template.width, max(2 * template.length, 32)))
        self.noise_looks = _SIDE_CELLS * cell / template.width
        self._correlator = correlator = Correlator(template.samples, max_frequency, 2 * _SIDE_CELLS * cell)
        self.decimation, self.frequency_step = correlator.decimation, correlator.frequency_step
        self._cell = max(1, round(cell / self.decimation))
        self._cells = correlator.outputs // self._cell
        self._ones = np.ones(self._cell, np.float32)
        self.step = (self._cells - 2 * _SIDE_CELLS) * self._cell * self.decimation
        self.lead = _SIDE_CELLS * self._cell * self.decimation + ORDER
        self.span = correlator.span
        self.restart()

    def restart(self) -> None:
        """Forget the background, for a new stream."""
        self._background, self._unlearned = Background(), _RELEARN_SAMPLES

    def scan(self, window: Window, position: int, threshold: float) -> list[Candidate]:
        """Return the peaks among the `step` positions from this one that are `threshold` times the noise."""
        start = position - self.lead
        if self._unlearned >= _RELEARN_SAMPLES:
            self._learn(window, max(start, window.first))
        self._unlearned += self.step
        return [
            Candidate(position + offset * self.decimation, frequency, power, noise, loud_noise, self._background)
            for frequency, outputs in self._correlator.powers(window.read(start, self.span, self._background.dc))
            for offset, power, noise, loud_noise in self._peaks(outputs, threshold)
        ]

    def _learn(self, window: Window, start: int) -> None:
        self._background = self._learner.learn(window.read(start, max(0, min(self.step, window.end - start))))
        self._correlator.discount(self._background)
        self._unlearned = 0

    def _peaks(self, outputs: np.ndarray, threshold: float) -> list[tuple[int, float, float, float]]:
        """Return the offset, power and noise levels of each cell's highest output, where that is high enough."""
        power = outputs[: self._cells * self._cell].reshape(self._cells, self._cell)
        sums = power @ self._ones
        sides = np.correlate(sums, _SIDE_MEAN)  # not from a running sum, which would lose weak cells after strong
        before, after = sides[: -_SIDE_CELLS - 1], sides[_SIDE_CELLS + 1 :]
        noise = np.minimum(before, after) if self._look_back else after
        power = power[_SIDE_CELLS:-_SIDE_CELLS]
        cells = _cells_above(power, float(noise.min()) * threshold / self._cell)
        if not len(cells):
            return []
        best = power.take(cells, axis=0).argmax(axis=1) + cells * self._cell
        peaks = power.take(best)
        (high,) = (peaks > noise[cells] * (threshold / self._cell)).nonzero()
        if len(high) and self._look_back:  # beside a quiet stretch, all of a busy one would pass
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
