"""Allan deviation of a clock's offsets."""

import numpy as np

_FEWEST_TERMS = 8
_MOST_SAMPLES = 1 << 16


def allan_deviation(time_s: np.ndarray, offset_s: np.ndarray, segment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return averaging times tau, an octave apart, and the overlapping Allan deviation at each.

    sigma(tau)^2 = mean((x(t + 2 tau) - 2 x(t + tau) + x(t))^2) / (2 tau^2), for offsets x in time order.
    Uneven samples are interpolated onto an even grid, which lowers the first point or two. No term spans two
    segments, or has a sample inside a gap.
    """
    spacings_s = np.diff(time_s)
    if (spacings_s > 0).sum() < _FEWEST_TERMS:
        return np.zeros(0), np.zeros(0)
    usual_s = float(np.median(spacings_s[spacings_s > 0]))
    step_s = max(usual_s, (time_s[-1] - time_s[0]) / _MOST_SAMPLES)
    grid_s = time_s[0] + step_s * np.arange(int((time_s[-1] - time_s[0]) / step_s + 1e-6) + 1)
    before = np.clip(np.searchsorted(time_s, grid_s) - 1, 0, len(time_s) - 2)
    known = (spacings_s[before] <= 4 * usual_s) & (segment[before] == segment[before + 1])
    x, part = np.where(known, np.interp(grid_s, time_s, offset_s), np.nan), segment[before]
    taus_s, deviations = [], []
    for lag in 2 ** np.arange(int(np.log2(max(len(x) / 3, 1))) + 1):
        bends = (x[2 * lag :] - 2 * x[lag:-lag] + x[: -2 * lag])[part[2 * lag :] == part[: -2 * lag]]
        bends = bends[np.isfinite(bends)]
        if len(bends) >= _FEWEST_TERMS:
            taus_s.append(lag * step_s)
            deviations.append(np.sqrt(np.mean(bends**2) / 2) / taus_s[-1])
    return np.array(taus_s), np.array(deviations)
