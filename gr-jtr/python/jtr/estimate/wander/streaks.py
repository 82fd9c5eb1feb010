"""Finds where a smoother did not follow its link: the residuals there keep one sign."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from jtr.estimate.wander.noise import Noise
from jtr.estimate.wander.screen import Run
from jtr.estimate.wander.smooth import Smoothed

_LENGTHS = (8, 24, 96, 384)
_CLIP = 3.0  # deviations, so that no one corrupt row makes a streak


def walks_needed(runs: Iterable[tuple[Run, Smoothed]], noise: Noise, spacing_s: float) -> dict[str, float]:
    """Return the walks, of the clock or the range, that must be much stronger to follow the worst streak."""
    walks: dict[str, float] = {}
    for run, smoothed in runs:
        series = run.series
        variance = noise.stamp * series.weight + 3 * noise.path_variance()  # three rows may share a path
        size = np.clip(np.nan_to_num(smoothed.residual_m) / np.sqrt(variance), -_CLIP, _CLIP) * ~smoothed.echo
        by_chance = math.sqrt(2 * math.log(len(series))) + 2.5
        chains = {"skew_walk": np.cumsum(np.r_[0, size]), "rate_walk": np.cumsum(np.r_[0, size * series.direction])}
        for (name, total), rows in itertools.product(chains.items(), [n for n in _LENGTHS if n < len(series)]):
            streaks = np.abs(total[rows:] - total[:-rows]) / math.sqrt(rows)
            first = int(np.argmax(streaks))
            span_s = max(series.time_s[first + rows - 1] - series.time_s[first], spacing_s)
            enough = 200 * float(variance[first]) / rows / span_s**3
            if streaks[first] > by_chance and enough > max(3 * getattr(noise, name), walks.get(name, 0.0)):
                walks[name] = enough
    return walks
