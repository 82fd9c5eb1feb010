"""Each row's timing noise, and the part of it that rows of one broadcast share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jtr.errors import InputError
from jtr.estimate.least_squares.fit import Fit
from jtr.estimate.least_squares.links import LinkRows, number_clocks
from jtr.log.exchanges import ExchangeLog

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

WEIGHTS = ("sigma", "snr", "equal")
_WIDEST_RATIO = 1e4  # to the median; one absurd value must not become a constraint


def row_noise(log: ExchangeLog, weights: str) -> np.ndarray | None:
    """Return each row's noise up to one factor, or None if all are equal. A row with no value gets the median."""
    if not isinstance(weights, str) or weights not in WEIGHTS:
        raise InputError(f"weights must be one of {', '.join(WEIGHTS)}, not {weights!r}")
    if weights == "snr":
        if not np.isfinite(log.column("snr_db")).any():
            raise InputError("the log has no snr_db to weight by; choose other weights")
        noise = 10 ** (-np.clip(log.column("snr_db"), -200, 200) / 20)
    elif weights == "sigma" and log.sigma_s is not None:
        noise = log.sigma_s
    else:
        return None
    stated = np.isfinite(noise) & (noise > 0)
    if not stated.any():
        return None
    median = np.median(noise[stated])
    return np.where(stated, np.clip(noise, median / _WIDEST_RATIO, median * _WIDEST_RATIO), median)


class SharedDepartures:
    """Rows with the same sender and departure time share that stamp's noise.

    Of a broadcast's least noisy row, the fraction `share` of the variance is the departure's, s². With w the
    weights of what is left to each row, the generalised least-squares cost of one broadcast is

        Σ w² r² − s² / (1 + s² Σ w²) · (Σ w² r)².
    """

    def __init__(self, log: ExchangeLog, noise: np.ndarray | None, share: float) -> None:
        keys = np.rec.fromarrays([number_clocks(log)[1], log.tx_time.whole, log.tx_time.fraction])
        self._broadcast = np.unique(keys, return_inverse=True)[1].ravel()
        variance = np.ones(len(log)) if noise is None else noise**2
        common = np.full(self._broadcast.max() + 1, np.inf)
        np.minimum.at(common, self._broadcast, share * variance)
        self.own_noise = np.sqrt(variance - common[self._broadcast])
        self._common = common

    def correction(self, rows: LinkRows, fit: Fit) -> tuple[csr_matrix, np.ndarray]:
        """Return B and y such that |B x + y|² is the second term, over all broadcasts."""
        from scipy.sparse import csr_matrix

        broadcast = self._broadcast[rows.source]
        precision = fit.used[rows.link] / self.own_noise[rows.source] ** 2
        gain = np.sqrt(self._common / (1 + self._common * np.bincount(broadcast, precision)))
        weighted = gain[broadcast] * precision

        indices, values = fit.entries(fit.row_gradient(rows))
        cells = np.broadcast_to(broadcast, indices.shape).ravel(), indices.ravel()
        at_zero = (fit.basis(rows.link, rows.x) * fit.gamma_at_zero[:, rows.link]).sum(axis=0)
        at_zero += (rows.clock_columns() * fit.network.base[:, rows.link]).sum(axis=0)
        matrix = csr_matrix(((values * weighted).ravel(), cells), shape=(len(gain), fit.size))
        return matrix, np.bincount(broadcast, weighted * at_zero)
