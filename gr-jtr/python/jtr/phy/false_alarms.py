"""From a false-alarm rate to a threshold on the ratio of a correlation peak to the noise."""

import math

import numpy as np

from jtr.phy.fourier import fast_length, forward, power_of

_TYPICAL_THRESHOLD = 20  # the count of peaks depends only weakly on the threshold itself


def log_trials(template: np.ndarray, max_frequency: float) -> float:
    """Return ln k, where noise makes k·exp(−T) peaks a sample that are above T times its mean power.

    By Rice's formula, and its form in two dimensions, k = β √(T/π) + Δω β σ (2T − 1) / 2π. Here β is the
    template's RMS bandwidth and Δω the width of the frequency search, in radians a sample, and σ its RMS duration.
    """
    bins = fast_length(2 * len(template))
    bandwidth = _spread(2 * np.pi * np.fft.fftfreq(bins), power_of(forward(template, bins)))
    duration = _spread(np.arange(len(template)), power_of(template))
    in_delay = math.sqrt(_TYPICAL_THRESHOLD / math.pi)
    in_both = 2 * max_frequency * duration * (2 * _TYPICAL_THRESHOLD - 1)
    return math.log(bandwidth * (in_delay + in_both))


def threshold(log_odds: float, looks: float) -> float:
    """Return the ratio that noise passes once in exp(log_odds), if its level is the mean of so many looks.

    The chance is (1 + T / looks) ** −looks.
    """
    return looks * math.expm1(max(log_odds, 4) / looks)


def _spread(values: np.ndarray, weights: np.ndarray) -> float:
    mean = np.average(values, weights=weights)
    return math.sqrt(np.average((values - mean) ** 2, weights=weights))
