"""Signs that a converter clipped."""

import numpy as np

_FLAT_COUNT = 16


def is_clipped(samples: np.ndarray, *, noise_like: bool = False) -> bool:
    """Say whether I or Q reaches ±1 and stops there; samples that go beyond are on some other scale.

    A `noise_like` signal also shows clipping at any other level, as when 12-bit samples are stored in 16.
    """
    parts = np.abs(samples.view(np.float32))
    peak = float(parts[parts.argmax()])
    if 0.99 <= peak <= 1.0001:
        return True
    at_peak = np.count_nonzero(parts == peak) if noise_like else 0
    # A signal of only a few quantiser steps also repeats its peak, but has no values just below it.
    return bool(at_peak >= _FLAT_COUNT and np.count_nonzero(parts > 0.9 * peak) > at_peak)
