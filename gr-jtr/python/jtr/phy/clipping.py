"""Signs that a converter clipped."""

import numpy as np

_FLAT_COUNT = 16


def at_full_scale(samples: np.ndarray) -> bool:
    """Say whether I or Q reaches ±1 and stops there. Samples that go beyond are on some other scale."""
    return bool(0.99 <= np.abs(samples.view(np.float32)).max() <= 1.0001)


def flat_topped(samples: np.ndarray) -> bool:
    """Say whether a noise-like signal was clipped at any level, as when 12-bit samples are stored in 16."""
    parts = np.abs(samples.view(np.float32))
    peak = parts.max()
    at_peak = np.count_nonzero(parts == peak)
    # A signal of only a few quantiser steps also repeats its peak, but has no values just below it.
    return at_peak >= _FLAT_COUNT and np.count_nonzero(parts > 0.9 * peak) > at_peak
