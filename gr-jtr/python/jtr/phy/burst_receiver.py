"""Turns candidates into arrivals of our own burst.

Once the CRC has passed every sample of the burst is known, so all of it is fitted. What the fit leaves gives
the noise, and shows whether the burst was overlapped, cut short or lost samples.
"""

import math

import numpy as np
from scipy import fft

from jtr.errors import InputError
from jtr.phy import burst
from jtr.phy.arrival import Arrival, Counts
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES, FFT_SAMPLES, SAMPLES_PER_SYMBOL
from jtr.phy.clipping import at_full_scale, flat_topped
from jtr.phy.demodulator import MAX_FREQUENCY, UP_CHIRP, Sighting, acquire, demodulate
from jtr.phy.fit import MAX_STRETCH, Fit, Fitter, decibels, delayed, energy, phasor
from jtr.phy.frame import Frame
from jtr.phy.search import Candidate, Search
from jtr.phy.window import Window

_FITTER = Fitter(FFT_SAMPLES, BURST_SAMPLES, BURST_CENTRE)
_OMEGA_SQUARED = _FITTER.omega**2
_SILENT_EDGE = 12  # samples at each end of the burst that hold nothing worth having
_MAX_STEPS = 6
_LINEAR_DELAY = 0.08  # a step this short is exact to 0.0002 sample
_CHANNEL_BINS = 24  # the channel is taken as flat over this many bins
_BLOCK = 88
_FIRST_DATA_BLOCK = math.ceil(burst.BODY.start * SAMPLES_PER_SYMBOL / _BLOCK)


class BurstReceiver:
    """`reach` is how far from a candidate it reads. The CRC, not `threshold`, keeps false alarms out."""

    reach = BURST_SAMPLES + 512
    threshold = 16.0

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
        self.search = Search(UP_CHIRP.samples, look_back=False)
        self.counts = Counts()
        self.restart()

    def restart(self) -> None:
        self.search.restart()
        self._busy_until = -math.inf

    def resolve(
        self, window: Window, candidates: list[Candidate], frontier: float
    ) -> tuple[list[Arrival], list[Candidate]]:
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
                self._busy_until = arrival.index + BURST_SAMPLES - len(UP_CHIRP.samples) // 2
                self.counts.decoded += 1
                arrivals.append(arrival)
        return arrivals, []

    def _receive(self, window: Window, candidate: Candidate, sighting: Sighting) -> Arrival | None:
        if not window.holds(sighting.index + _SILENT_EDGE, sighting.index + BURST_SAMPLES - _SILENT_EDGE):
            self.counts.collided += 1
            return None
        samples = candidate.background.cleaned(window, sighting.index, BURST_SAMPLES)
        samples -= samples.mean()  # carrier leakage can come and go with the burst
        response = candidate.background.response(FFT_SAMPLES, sighting.frequency)
        frame, frequency = demodulate(samples, sighting, response)
        if frame is None:
            self.counts.failed += 1
            return None
        raw = window.read(sighting.index, BURST_SAMPLES)
        clipped = at_full_scale(raw) or flat_topped(raw)
        arrival = self._time(samples, frame, sighting._replace(frequency=frequency), response, clipped)
        self.counts.collided += arrival is None
        return arrival

    def _time(
        self, samples: np.ndarray, frame: Frame, sighting: Sighting, response: np.ndarray | np.float32, clipped: bool
    ) -> Arrival | None:
        sent = burst.spectrum_of(burst.symbols_of(frame)) * response
        _, delay, frequency = sighting
        for _ in range(_MAX_STEPS):
            spectrum, turn = delayed(sent, delay), phasor(-frequency, -BURST_CENTRE, BURST_SAMPLES)
            fit = _FITTER.fit(samples * turn, spectrum)
            if fit is None or abs(fit.delay) > 2 or abs(fit.stretch) > MAX_STRETCH:
                return None
            frequency += fit.frequency
            if abs(fit.delay) < _LINEAR_DELAY and abs(fit.frequency) * BURST_SAMPLES < 0.03:
                break
            delay += fit.delay
        else:
            return None
        assert fit is not None
        fit.residual[:] -= turn * (np.vdot(turn, fit.residual) / BURST_SAMPLES)  # the burst's share of the mean
        misfit = _Misfit(fit, spectrum)
        if not misfit.is_even(tolerated=0.2 if clipped else 0.05):
            return None

        cfo_hz = frequency * self._sample_rate_hz
        expected = -cfo_hz / (self._carrier_hz + cfo_hz) if self._carrier_hz else 0.0
        stretch = fit.likely_stretch(expected if abs(expected) < MAX_STRETCH else 0.0, misfit.timing_noise)
        start = delay + fit.delay / misfit.sharpness - stretch * BURST_CENTRE
        return Arrival(
            index=sighting.index + math.floor(start),
            fraction=start % 1,
            centre_offset=BURST_CENTRE * (1 + stretch),
            sigma_samples=fit.delay_sigma(misfit.timing_noise) / misfit.sharpness,
            cfo_hz=cfo_hz,
            phase_rad=fit.phase_rad,
            snr_db=decibels(misfit.signal / misfit.noise),
            level_dbfs=decibels(abs(fit.gain) ** 2 * BURST_POWER),
            clipped=clipped,
            frame=frame,
        )


class _Misfit:
    """What a single-path fit leaves, split into the channel's shape (filters, echoes) and noise.

    With X the model's spectrum and R the residual's, the delay's error is Σ ω Im(R X*) / Σ ω² |X|². So the sum
    of those terms' squares gives its variance whatever the noise's colour, and counts the jitter that echoes add.
    """

    def __init__(self, fit: Fit, spectrum: np.ndarray) -> None:
        self._fit = fit
        left = fft.fft(fit.residual, FFT_SAMPLES)
        cross, power = left * spectrum.conj(), spectrum.real**2 + spectrum.imag**2
        curvature = float(_OMEGA_SQUARED @ power)
        self.timing_noise = max(2 * float(_OMEGA_SQUARED @ cross.imag**2) / curvature / BURST_SAMPLES, 1e-14)
        # A filter that droops makes the true correlation peak blunter than the model's.
        self.sharpness = max(1 + float(_OMEGA_SQUARED @ cross.real) / curvature, 0.2)

        band_power = np.einsum("ij->i", power.reshape(-1, _CHANNEL_BINS)) + np.float32(1e-20)
        shape = np.einsum("ij->i", cross.reshape(-1, _CHANNEL_BINS)) / band_power
        self._unexplained = left - (spectrum.reshape(-1, _CHANNEL_BINS) * shape[:, None]).reshape(-1)
        self.noise = max(energy(self._unexplained) / (FFT_SAMPLES - len(shape)) / BURST_SAMPLES, 1e-14)
        self.signal = float(band_power.sum()) / FFT_SAMPLES / BURST_SAMPLES

    def is_even(self, tolerated: float) -> bool:
        """Say whether the burst fits equally well all along; `tolerated` is a share of the signal's power."""
        model, residual = self._fit.model.reshape(-1, _BLOCK), self._fit.residual.reshape(-1, _BLOCK)
        if _is_even(model, residual, tolerated):
            return True
        # A chirp visits one frequency at a time, so an uneven channel alone makes it fit unevenly.
        equalised = fft.ifft(self._unexplained)[:BURST_SAMPLES].reshape(-1, _BLOCK)
        data = slice(_FIRST_DATA_BLOCK, None)
        return _is_even(model[data], residual[data], tolerated) and _is_even(model, equalised, tolerated)


def _is_even(model: np.ndarray, residual: np.ndarray, tolerated: float) -> bool:
    """Look for a block with more residual than the quiet ones (an overlap) or less of the burst (a cut or a slip)."""
    model, residual = model.view(np.float32), residual.view(np.float32)
    signal, left = np.einsum("ij,ij->i", model, model), np.einsum("ij,ij->i", residual, residual)
    lost = -np.einsum("ij,ij->i", model, residual) / signal
    ranked, mean_signal = np.sort(left).tolist(), float(signal.sum()) / len(signal)
    quiet = ranked[len(ranked) // 4]
    lost_sigma = math.sqrt(quiet / mean_signal / (2 * _BLOCK / SAMPLES_PER_SYMBOL))
    return ranked[-1] < 2.2 * quiet + tolerated * mean_signal and lost.max() < max(0.3, 5 * lost_sigma)
