"""Signs that a converter clipped."""

import numpy as np

_FLAT_COUNT = 16
# The top codes of 12 and 14 bits in the low end of a 16-bit word, scaled to ±1 or not. The bottom code is one further.
_RAILS = [(top * step, (top + 1) * step) for top in (2047, 8191) for step in (2.0**-15, 1.0)]
_RAIL_COUNT = 2  # a signal of 16 bits may touch such a code once, by chance


def is_clipped(samples: np.ndarray, *, noise_like: bool = False) -> bool:
    """Say whether I or Q reaches a converter's limit and stops there; samples that go beyond are on another scale.

    The limit is ±1, or that of a narrower converter. A `noise_like` signal also shows clipping at any other level.
    """
    parts = np.abs(samples.view(np.float32))
    peak = float(parts[parts.argmax()])
    if 0.99 <= peak <= 1.0001:
        return True
    for top, bottom in _RAILS:
        if peak in (top, bottom) and samples.view(np.float32).max() <= top:
            return bool(np.count_nonzero(parts >= top) >= _RAIL_COUNT)
    at_peak = np.count_nonzero(parts == peak) if noise_like else 0
    # A signal of only a few quantiser steps also repeats its peak, but has no values just below it.
    if at_peak < _FLAT_COUNT or np.count_nonzero(parts > 0.9 * peak) == at_peak:
        return False
    # On a DC offset it has, and the next step down is then the commoner. The other rail may be one step down too.
    side = samples.view(np.float32) * np.sign(samples.view(np.float32)[parts.argmax()])
    below = side[side < peak].max(initial=-np.inf)
    return bool(np.count_nonzero(side == below) < np.count_nonzero(side == peak))
