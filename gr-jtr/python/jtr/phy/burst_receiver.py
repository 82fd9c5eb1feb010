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
from jtr.phy.clipping import is_clipped
from jtr.phy.demodulator import MAX_FREQUENCY, UP_CHIRP, Sighting, acquire, demodulate
from jtr.phy.fit import MAX_STRETCH, Fitter, decibels, expected_stretch
from jtr.phy.frame import Frame
from jtr.phy.misfit import Misfit
from jtr.phy.search import Candidate, Search
from jtr.phy.template import Template
from jtr.phy.window import Window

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
        limit_hz = MAX_FREQUENCY * sample_rate_hz
        if max_cfo_hz is not None and max_cfo_hz > limit_hz:
            raise InputError(
                f"at this sample rate the burst can be found up to {limit_hz:g} Hz off, not {max_cfo_hz:g} Hz; "
                "leave the largest frequency offset unset to search all of that"
            )
        self._max_frequency = MAX_FREQUENCY if max_cfo_hz is None else max_cfo_hz / sample_rate_hz
        self._sample_rate_hz, self._carrier_hz = sample_rate_hz, carrier_hz
        # What follows the up chirp is its own burst; what comes before may be a far stronger one.
        self.search = Search(Template(UP_CHIRP.samples), look_back=False)
        self._fitter = Fitter(FFT_SAMPLES, BURST_SAMPLES, BURST_CENTRE)
        self.counts = Counts()
        self.restart()

    def restart(self) -> None:
        self.search.restart()
        self._busy_until = -math.inf

    def resolve(self, window: Window, candidates: list[Candidate], frontier: float) -> list[Arrival]:
        """Return the arrivals among some candidates; none needs to wait for those beyond the frontier."""
        arrivals = []
        for candidate in candidates:
            if candidate.position < self._busy_until:
                continue
            sighting = acquire(window, candidate, self._max_frequency)
            if sighting is None:
                continue
            arrival = self._receive(window, candidate, sighting)
            if arrival is None:
                self._busy_until = candidate.position + 4 * self.search.decimation  # the same peak's other flank
            else:
                self._busy_until = arrival.index + BURST_SAMPLES - 2 * _SILENT_EDGE
                self.counts.decoded += 1
                arrivals.append(arrival)
        return arrivals

    def _receive(self, window: Window, candidate: Candidate, sighting: Sighting) -> Arrival | None:
        if not window.holds(sighting.index + _SILENT_EDGE, sighting.index + BURST_SAMPLES - _SILENT_EDGE):
            self.counts.collided += 1
            return None
        samples = candidate.background.cleaned(window, sighting.index, BURST_SAMPLES)
        samples = samples - complex(samples @ _MEAN)  # carrier leakage can come and go with the burst
        response = candidate.background.response(FFT_SAMPLES, sighting.frequency)
        frame, frequency = demodulate(samples, sighting, response)
        if frame is None:
            self.counts.failed += 1
            return None
        raw = window.read(sighting.index, BURST_SAMPLES)
        clipped = is_clipped(raw, noise_like=True)
        arrival = self._time(samples, frame, replace(sighting, frequency=frequency), response, clipped)
        self.counts.collided += arrival is None
        return arrival

    def _time(
        self, samples: np.ndarray, frame: Frame, sighting: Sighting, response: np.ndarray | None, clipped: bool
    ) -> Arrival | None:
        sent = burst.spectrum_of(burst.symbols_of(frame))
        if response is not None:
            sent *= response
        frequency = sighting.frequency
        delay = (
            sighting.delay + expected_stretch(frequency * self._sample_rate_hz, self._carrier_hz) * _CHIRPS_TO_CENTRE
        )
        for _ in range(_MAX_STEPS):
            spectrum, turn = sent * self._fitter.delayer(delay), self._fitter.mixer(-frequency)
            fit = self._fitter.fit(samples * turn, spectrum, tone=turn)  # the mean took some burst with it
            if fit is None or abs(fit.delay) > 2 or abs(fit.stretch) > MAX_STRETCH:
                return None
            frequency += fit.frequency
            if abs(fit.delay) < _LINEAR_DELAY and abs(fit.frequency) * BURST_SAMPLES < 0.03:
                break
            delay += fit.delay
        else:
            return None
        assert fit is not None
        misfit = Misfit(fit, spectrum)
        if not misfit.is_even(tolerated=0.2 if clipped else 0.05):
            return None

        cfo_hz = frequency * self._sample_rate_hz
        stretch = fit.likely_stretch(expected_stretch(cfo_hz, self._carrier_hz), misfit.timing_noise, sigmas=4)
        delay += fit.delay / misfit.sharpness
        start = delay - stretch * BURST_CENTRE
        return Arrival(
            index=sighting.index + math.floor(start),
            fraction=start % 1,
            centre_offset=BURST_CENTRE * (1 + stretch),
            sigma_samples=math.hypot(fit.delay_sigma(misfit.timing_noise) / misfit.sharpness, misfit.wander_sigma()),
            cfo_hz=cfo_hz,
            phase_rad=fit.phase_rad(frequency, delay),
            snr_db=decibels(misfit.signal / misfit.noise),
            level_dbfs=decibels(abs(fit.gain) ** 2 * BURST_POWER),
            clipped=clipped,
            frame=frame,
        )
