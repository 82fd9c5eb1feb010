"""From a log's rows to the filter's packets."""

from __future__ import annotations

import numpy as np

from jtr.estimate import tuning
from jtr.estimate.kalman.packets import PACKET
from jtr.estimate.settings import TrackSettings
from jtr.estimate.tracking.links import by_end, is_outward
from jtr.log.exchanges import ExchangeLog


def stated_sigmas(log: ExchangeLog, settings: TrackSettings) -> np.ndarray:
    """Return those of the log's `sigma_s` that can be used as weights."""
    if log.sigma_s is None or settings.sigma_s is not None:
        return np.zeros(0)
    return log.sigma_s[(log.sigma_s > 0) & (log.sigma_s < np.inf)]


def packets_of(log: ExchangeLog, coarse_s: np.ndarray, usual_sigma_s: float) -> np.ndarray:
    """Return a `PACKET` for each row. Only the ratios of `sigma_s` to the usual one count: the scale is fitted."""
    outward, packets = is_outward(log.nodes, log.tx, log.rx), np.zeros(len(log), PACKET)
    for part in ("whole", "fraction"):
        near, far = by_end(outward, getattr(log.tx_time, part), getattr(log.rx_time, part))
        packets[f"near_{part}"], packets[f"gap_{part}"] = near, far - near
    packets["direction"], packets["coarse_s"], packets["weight"] = np.where(outward, 1, -1), coarse_s, 1.0
    if log.sigma_s is not None:
        ratio, most = log.sigma_s / usual_sigma_s, tuning.MOST_SIGMA_RATIO
        packets["weight"] = np.where((ratio > 0) & (ratio < np.inf), np.clip(ratio, 1 / most, most) ** 2, 1.0)
    return packets
