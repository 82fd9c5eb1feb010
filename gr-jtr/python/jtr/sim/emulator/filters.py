"""The analogue filters of an AD936x: in each direction a third-order Butterworth filter and one further pole."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The Butterworth's corner and the pole, as multiples of half the RF bandwidth, from ADI's filter design wizard.
_CORNERS = {"rx": (1.4, 2.5), "tx": (1.6, 5.0)}
_TUNING_ERROR = 0.01  # the chip tunes them afresh at each change; how well that repeats is not published


class AnalogueFilter(NamedTuple):
    corner_hz: float
    pole_hz: float

    @classmethod
    def tuned(cls, side: str, bandwidth_hz: float, draw: Callable[[tuple[float, float]], float]) -> "AnalogueFilter":
        half_hz = bandwidth_hz / 2 * draw((1 - _TUNING_ERROR, 1 + _TUNING_ERROR))
        return cls(*(half_hz * corner for corner in _CORNERS[side]))

    def response(self, frequency_hz: np.ndarray) -> np.ndarray:
        s = 1j * frequency_hz / self.corner_hz
        return 1 / ((s + 1) * (s * s + s + 1) * (1 + 1j * frequency_hz / self.pole_hz))


@functools.lru_cache(maxsize=256)
def response_of(filters: tuple[AnalogueFilter, ...], sample_rate_hz: float, bins: int) -> np.ndarray:
    """Return the response of some filters in a row, on the bins of an FFT."""
    frequency_hz = np.fft.fftfreq(bins, 1 / sample_rate_hz)
    return np.prod([each.response(frequency_hz) for each in filters], axis=0).astype(np.complex64)
