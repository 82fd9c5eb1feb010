"""Reads the range, or the clocks, off the carrier's state."""

from __future__ import annotations

import numpy as np

from jtr.estimate.carrier.model import BACK, CARRIER_SKEW, OUT
from jtr.estimate.compiled import Record, record, routine
from jtr.estimate.kalman.model import OFFSET, RANGE, RATE, SKEW
from jtr.estimate.kalman.smoother import smoothed_mean, smoothed_variance

# A level is the range or the offset. The phase is that level as the carrier gives it, up to a constant of the arc.
READING = record(
    near_whole=np.int64,  # these three are the state's
    near_fraction=float,
    gap_whole=np.int64,
    level_m=float,
    slope_mps=float,
    phase_m=float,
    phase_slope_mps=float,
    level_variance=float,
    slope_variance=float,
    phase_variance=float,
)


@routine
def read(state: Record, adjoint: Record, of_range: bool, reading: Record) -> None:
    """With an `adjoint` of zeros this is the filter's estimate."""
    (level, slope), sign, p = (RANGE, RATE) if of_range else (OFFSET, SKEW), -1 if of_range else 1, state.covariance
    reading.level_m, reading.slope_mps = smoothed_mean(state, adjoint, level), smoothed_mean(state, adjoint, slope)
    reading.level_variance = smoothed_variance(p[level], p[level, level], adjoint)
    ambiguity_m = (smoothed_mean(state, adjoint, OUT) + sign * smoothed_mean(state, adjoint, BACK)) / 2
    reading.phase_m, cross = reading.level_m + ambiguity_m, adjoint.nk
    for k in range(len(cross)):
        cross[k] = p[level, k] + (p[OUT, k] + sign * p[BACK, k]) / 2
    reading.phase_variance = smoothed_variance(cross, cross[level] + (cross[OUT] + sign * cross[BACK]) / 2, adjoint)
    if not of_range:
        reading.near_whole, reading.near_fraction, reading.gap_whole = (
            state.near_whole,
            state.near_fraction,
            state.gap_whole,
        )
        reading.slope_variance = smoothed_variance(p[slope], p[slope, slope], adjoint)
        reading.phase_slope_mps = reading.slope_mps + smoothed_mean(state, adjoint, CARRIER_SKEW)
