"""The time of arrival of a burst that has been decoded.

Once the CRC has passed every sample of the burst is known, so all of it is fitted. The residuals give the noise,
and show whether the burst was hit by pulses, overlapped, cut short or lost samples.
"""

import math
from typing import NamedTuple

import numpy as np

from jtr.phy import burst
from jtr.phy.arrival import Arrival
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES, FFT_SAMPLES
from jtr.phy.clipping import is_clipped
from jtr.phy.demodulator import CoarseSync
from jtr.phy.frame import Frame
from jtr.phy.pulse_blanking import is_cut, pulses_in, samples_between
from jtr.phy.residuals import Residuals
from jtr.phy.toa import MAX_SFO, ToaEstimator, ToaFit, decibels, expected_sfo

_CHIRPS_TO_CENTRE = BURST_CENTRE - burst.DOWN.start * burst.SAMPLES_PER_SYMBOL
_MAX_STEPS = 6
_LINEAR_DELAY = 0.08  # a step this short is exact to 0.0002 sample
_TOLERATED = {False: 0.05, True: 0.2}  # the excess residual, as a share of the signal, without and with clipping


class _Converged(NamedTuple):
    """`delay` is from before the last step, which is `fit`, and `cfo` from after it."""

    fit: ToaFit
    residuals: Residuals
    delay: float
    cfo: float


class BurstToa:
    def __init__(self, sample_rate_hz: float, carrier_hz: float | None) -> None:
        self._sample_rate_hz, self._carrier_hz = sample_rate_hz, carrier_hz
        self._estimator = ToaEstimator(FFT_SAMPLES, BURST_SAMPLES, BURST_CENTRE)

    def arrival(
        self,
        raw: np.ndarray,
        samples: np.ndarray,
        response: np.ndarray | None,
        frame: Frame,
        sync: CoarseSync,
        kept: np.ndarray | None,
    ) -> Arrival | None:
        """Time `samples`, which are the `raw` ones through a whitener of that response, and without their mean.

        `kept` marks the samples that are not yet known to hold pulses; None is all of them.
        """
        sent = burst.spectrum_of(burst.symbols_of(frame))
        if response is not None:
            sent *= response
        delay = sync.delay + expected_sfo(sync.cfo * self._sample_rate_hz, self._carrier_hz) * _CHIRPS_TO_CENTRE
        if (found := self._converge(samples, sent, delay, sync.cfo, kept)) is None:
            return None
        clipped = is_clipped(raw, noise_like=True)
        if kept is not None or not found.residuals.is_stationary(_TOLERATED[clipped]):
            return self._between_pulses(raw, samples, sent, found, sync.index, frame)
        return self._describe(found, sync.index, frame, clipped)

    def _between_pulses(
        self, raw: np.ndarray, samples: np.ndarray, sent: np.ndarray, found: _Converged, index: int, frame: Frame
    ) -> Arrival | None:
        """Fit again without the pulses. That is done twice, since they spoil the residuals that first show them."""
        for last in (False, True):
            model, residual = found.fit.model, found.residuals.equalised()
            pulses = pulses_in(model, residual)
            if (kept := samples_between(pulses)) is None or (last and is_cut(model, residual, pulses)):
                return None
            if (refitted := self._converge(samples, sent, found.delay + found.fit.delay, found.cfo, kept)) is None:
                return None
            found, clipped = refitted, is_clipped(raw[kept], noise_like=True)
        stationary = found.residuals.is_stationary(_TOLERATED[clipped])
        return self._describe(found, index, frame, clipped) if stationary else None

    def _converge(
        self, samples: np.ndarray, sent: np.ndarray, delay: float, cfo: float, kept: np.ndarray | None
    ) -> _Converged | None:
        if kept is not None:  # the pulses were in the mean
            samples = samples - samples[kept].mean()
        for _ in range(_MAX_STEPS):
            spectrum, mixing = sent * self._estimator.delayer(delay), self._estimator.mixer(-cfo)
            fit = self._estimator.fit(samples * mixing, spectrum, mixing, kept)  # the mean took some burst with it
            if fit is None or abs(fit.delay) > 2 or abs(fit.sfo) > MAX_SFO:
                return None
            cfo += fit.cfo
            if abs(fit.delay) < _LINEAR_DELAY and abs(fit.cfo) * BURST_SAMPLES < 0.03:
                return _Converged(fit, Residuals(fit, spectrum, kept), delay, cfo)
            delay += fit.delay
        return None

    def _describe(self, found: _Converged, index: int, frame: Frame, clipped: bool) -> Arrival:
        fit, residuals, delay, cfo = found
        cfo_hz = cfo * self._sample_rate_hz
        sfo = fit.likely_sfo(expected_sfo(cfo_hz, self._carrier_hz), residuals.toa_noise, sigmas=4)
        delay += fit.delay / residuals.sharpness
        start = delay - sfo * BURST_CENTRE
        thermal_sigma = fit.delay_sigma(residuals.toa_noise) / residuals.sharpness
        return Arrival(
            index=index + math.floor(start),
            fraction=start % 1,
            centre_offset=BURST_CENTRE * (1 + sfo),
            sigma_samples=math.hypot(thermal_sigma, residuals.phase_noise_sigma()),
            cfo_hz=cfo_hz,
            phase_rad=fit.phase_rad(cfo, delay),
            snr_db=decibels(residuals.signal / residuals.noise),
            level_dbfs=decibels(abs(fit.gain) ** 2 * BURST_POWER),
            clipped=clipped,
            frame=frame,
        )
