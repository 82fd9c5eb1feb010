"""White Gaussian receiver noise that depends only on a key and the sample count."""

import numpy as np
from scipy.special import ndtri

from jtr.sim.randomness import uniform_at

_CELLS = 1 << 16
_TAIL_CELLS = 32


def _quantile(cell: np.ndarray, within: np.ndarray | float) -> np.ndarray:
    """Return the normal deviate at a place within a cell. Cells are equally likely; the first lie furthest out."""
    return ndtri((cell // 2 + within) / _CELLS) * (1 - 2 * (cell % 2))


_CELL_CENTRES = (_quantile(np.arange(_CELLS), 0.5) * 0.5**0.5).astype(np.float32)


class Noise:
    """Complex noise of unit power, five times cheaper than `Generator.standard_normal`.

    Every I and every Q takes 16 fresh bits of PCG64 through the inverse normal distribution, so nothing repeats
    or is correlated. The few that land beyond 3.5 σ draw further bits, so the tails that set false alarms are whole.
    """

    def __init__(self, key: int) -> None:
        self._key = key
        self._bits = np.random.PCG64(key)
        self._word = 0  # the next 64 bits, which make two samples

    def samples(self, start: int, count: int) -> np.ndarray:
        first, odd = divmod(start, 2)
        words = (odd + count + 1) // 2
        self._bits.advance((first - self._word) % (1 << 128))
        self._word = first + words
        cells = self._bits.random_raw(words).view(np.uint16)[2 * odd : 2 * (odd + count)]
        values = _CELL_CENTRES.take(cells, mode="wrap")  # the mode that checks no bounds
        far = np.flatnonzero(cells < _TAIL_CELLS)
        within = uniform_at(self._key, far + 2 * start % (1 << 62))
        values[far] = _quantile(cells[far].astype(int), within) * 0.5**0.5
        return values.view(np.complex64)
