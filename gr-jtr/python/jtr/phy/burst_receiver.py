"""Turns candidates into arrivals of our own burst.

Once the CRC has passed every sample of the burst is known, so all of it is fitted. What the fit leaves gives
the noise, and shows whether the burst was overlapped, cut short or lost samples.
"""

import math
from dataclasses import replace

import numpy as np

from jtr.errors import InputError
from jtr.phy import burst
from jtr.phy.arrival import Arrival, Counts
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES, FFT_SAMPLES
from jtr.phy.cfar import Candidate, CfarDetector
from jtr.phy.clipping import is_clipped
from jtr.phy.demodulator import MAX_CFO, UP_CHIRP, CoarseSync, acquire, demodulate
from jtr.phy.frame import Frame
from jtr.phy.residuals import Residuals
from jtr.phy.sample_buffer import SampleBuffer
from jtr.phy.template import Template
from jtr.phy.toa import MAX_SFO, ToaEstimator, decibels, expected_sfo

_MEAN = np.full(BURST_SAMPLES, 1 / BURST_SAMPLES, np.complex64)
_SILENT_EDGE = 12  # samples at each end of the burst that hold nothing worth having
_CHIRPS_TO_CENTRE = BURST_CENTRE - burst.DOWN.start * burst.SAMPLES_PER_SYMBOL
_MAX_STEPS = 6
_LINEAR_DELAY = 0.08  # a step this short is exact to 0.0002 sample


class BurstReceiver:
    """`reach` is how far from a candidate it reads. The CRC, not `threshold`, keeps false alarms out."""

    reach = BURST_SAMPLES + 512
    threshold = 16.0
    oldest = math.inf

    def __init__(self, sample_rate_hz: float, carrier_hz: float | None, max_cfo_hz: float | None) -> None:
        limit_hz = MAX_CFO * sample_rate_hz
        if max_cfo_hz is not None and max_cfo_hz > limit_hz:
            raise InputError(
                f"at this sample rate the burst can be found up to {limit_hz:g} Hz off, not {max_cfo_hz:g} Hz; "
                "leave the largest frequency offset unset to search all of that"
            )
        self._max_cfo = MAX_CFO if max_cfo_hz is None else max_cfo_hz / sample_rate_hz
        self._sample_rate_hz, self._carrier_hz = sample_rate_hz, carrier_hz
        # What follows the up chirp is its own burst; what comes before may be a far stronger one.
        self.cfar = CfarDetector(Template(UP_CHIRP.samples), smallest_of=False)
        self._estimator = ToaEstimator(FFT_SAMPLES, BURST_SAMPLES, BURST_CENTRE)
        self.counts = Counts()
        self.restart()

    def restart(self) -> None:
        self.cfar.restart()
        self._dead_time_until = -math.inf

    def resolve(self, buffer: SampleBuffer, candidates: list[Candidate], frontier: float) -> list[Arrival]:
        """Return the arrivals among some candidates; none needs to wait for those beyond the frontier."""
        arrivals = []
        for candidate in candidates:
            if candidate.position < self._dead_time_until:
                continue
            sync = acquire(buffer, candidate, self._max_cfo)
            if sync is None:
                continue
            arrival = self._receive(buffer, candidate, sync)
            if arrival is None:
                self._dead_time_until = candidate.position + 4 * self.cfar.decimation  # the same peak's other flank
            else:
                self._dead_time_until = arrival.index + BURST_SAMPLES - 2 * _SILENT_EDGE
                self.counts.decoded += 1
                arrivals.append(arrival)
        return arrivals

    def _receive(self, buffer: SampleBuffer, candidate: Candidate, sync: CoarseSync) -> Arrival | None:
        if not buffer.holds(sync.index + _SILENT_EDGE, sync.index + BURST_SAMPLES - _SILENT_EDGE):
            self.counts.collided += 1
            return None
        samples = candidate.whitener.whitened(buffer, sync.index, BURST_SAMPLES)
        samples = samples - complex(samples @ _MEAN)  # carrier leakage can come and go with the burst
        response = candidate.whitener.response(FFT_SAMPLES, sync.cfo)
        frame, cfo = demodulate(samples, sync, response)
        if frame is None:
            self.counts.failed += 1
            return None
        raw = buffer.read(sync.index, BURST_SAMPLES)
        clipped = is_clipped(raw, noise_like=True)
        arrival = self._time(samples, frame, replace(sync, cfo=cfo), response, clipped)
        self.counts.collided += arrival is None
        return arrival

    def _time(
        self, samples: np.ndarray, frame: Frame, sync: CoarseSync, response: np.ndarray | None, clipped: bool
    ) -> Arrival | None:
        sent = burst.spectrum_of(burst.symbols_of(frame))
        if response is not None:
            sent *= response
        cfo = sync.cfo
        delay = sync.delay + expected_sfo(cfo * self._sample_rate_hz, self._carrier_hz) * _CHIRPS_TO_CENTRE
        for _ in range(_MAX_STEPS):
            spectrum, mixing = sent * self._estimator.delayer(delay), self._estimator.mixer(-cfo)
            fit = self._estimator.fit(samples * mixing, spectrum, tone=mixing)  # the mean took some burst with it
            if fit is None or abs(fit.delay) > 2 or abs(fit.sfo) > MAX_SFO:
                return None
            cfo += fit.cfo
            if abs(fit.delay) < _LINEAR_DELAY and abs(fit.cfo) * BURST_SAMPLES < 0.03:
                break
            delay += fit.delay
        else:
            return None
        assert fit is not None
        residuals = Residuals(fit, spectrum)
        if not residuals.is_stationary(tolerated=0.2 if clipped else 0.05):
            return None

        cfo_hz = cfo * self._sample_rate_hz
        sfo = fit.likely_sfo(expected_sfo(cfo_hz, self._carrier_hz), residuals.toa_noise, sigmas=4)
        delay += fit.delay / residuals.sharpness
        start = delay - sfo * BURST_CENTRE
        return Arrival(
            index=sync.index + math.floor(start),
            fraction=start % 1,
            centre_offset=BURST_CENTRE * (1 + sfo),
            sigma_samples=math.hypot(
                fit.delay_sigma(residuals.toa_noise) / residuals.sharpness, residuals.phase_noise_sigma()
            ),
            cfo_hz=cfo_hz,
            phase_rad=fit.phase_rad(cfo, delay),
            snr_db=decibels(residuals.signal / residuals.noise),
            level_dbfs=decibels(abs(fit.gain) ** 2 * BURST_POWER),
            clipped=clipped,
            frame=frame,
        )
