"""Finds the tick of coarse stamps.

With a regular schedule their rounding is no white noise: it lies on a line for many rows, and then jumps by a tick.
Taken at its word, that would be no noise at all and a clock step now and then.
"""

import math

import numpy as np

_SAME_S = 3e-13  # closer than this, two values are one
_EVIDENCE = 5  # rows off their neighbours' line; one clock step makes four


def find_tick_m(changes_m: np.ndarray, misses_m: np.ndarray, speed_mps: float) -> float:
    """Return the tick, as a length; 0 if the rounding is lost in the noise, and NaN if it is too early to tell.

    `changes_m` are those of the gap from one row of a direction to the next, and `misses_m` how far rows lie from
    the line through their neighbours.
    """
    same_m, sizes_m = _SAME_S * speed_mps, np.sort(np.abs(changes_m))
    apart_m = np.diff(sizes_m)
    steps_m = np.sort(apart_m[apart_m > same_m])
    if len(steps_m) > 0.8 * len(apart_m):
        return 0.0
    if not len(steps_m):
        return math.nan
    # Each whole multiple pins the tick down better, ready for a larger one.
    tick_m, multiple = float(steps_m[0]), 1.0
    for size_m in np.unique(np.r_[steps_m, sizes_m[sizes_m > same_m]]).tolist():
        count = round(size_m / tick_m)
        if (slack_m := same_m * (1 + count / multiple)) > tick_m / 8:
            break
        if not count or abs(size_m - count * tick_m) > slack_m:
            return 0.0
        tick_m, multiple = size_m / count, count
    return tick_m if np.sum(np.abs(misses_m / tick_m - 1) < 0.75) >= _EVIDENCE else math.nan
