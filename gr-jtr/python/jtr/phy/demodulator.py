"""From a candidate to a frame: find the burst's start and frequency from its chirps, then read its symbols."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from jtr.phy import burst
from jtr.phy.burst import BURST_CENTRE, BURST_SAMPLES, FFT_SAMPLES, FFT_SYMBOLS, KNOWN_SYMBOLS, SAMPLES_PER_SYMBOL
from jtr.phy.fit import delayed, energy, peak_offset, phasor
from jtr.phy.frame import Frame, decode
from jtr.phy.search import Candidate
from jtr.phy.window import Window

MAX_FREQUENCY = 0.2  # cycles a sample; further off, too little of the up chirp crosses the band that is searched


class _Chirp(NamedTuple):
    """The middle of a chirp, which starts `offset` samples into the burst and sweeps `rate` cycles a sample²."""

    samples: np.ndarray
    offset: int
    rate: float

    @classmethod
    def of(cls, span: slice, sweep: float, count: int) -> "_Chirp":
        offset = round((span.start + span.stop - 1) / 2 * SAMPLES_PER_SYMBOL - count / 2)
        samples = fft.ifft(burst.spectrum_of(KNOWN_SYMBOLS))[offset : offset + count]
        return cls(samples / np.linalg.norm(samples), offset, sweep / (span.stop - span.start) / SAMPLES_PER_SYMBOL**2)


UP_CHIRP = _Chirp.of(burst.UP, burst.UP_SWEEP, 180)
_DOWN_CHIRP = _Chirp.of(burst.DOWN, burst.DOWN_SWEEP, 288)
_PEAK_GAP_PER_FREQUENCY = 1 / UP_CHIRP.rate - 1 / _DOWN_CHIRP.rate
_UP_LAGS = 6
_DOWN_BINS = 1024
_DOWN_FILTER = fft.fft(_DOWN_CHIRP.samples, _DOWN_BINS).conj()
_DOWN_THRESHOLD = 20

# The frequency left after the chirps is searched on sums of 16 symbols, in cycles a symbol.
_SUM = 16
_OFFSET_STEP = 1e-4
_OFFSETS = np.arange(-60, 61) * _OFFSET_STEP
_OFFSET_BANK = np.exp(-2j * np.pi * np.outer(_OFFSETS, np.arange(0, FFT_SYMBOLS, _SUM))).astype(np.complex64)
_KNOWN_CONJUGATE = KNOWN_SYMBOLS.conj()
_TRAINING = np.flatnonzero(KNOWN_SYMBOLS)
_EQUALISER_LAGS = np.arange(-7, 8)


class Sighting(NamedTuple):
    """A burst that starts about `delay` samples after count `index`, `frequency` cycles a sample off."""

    index: int
    delay: float
    frequency: float


def acquire(window: Window, candidate: Candidate, max_frequency: float) -> Sighting | None:
    """Confirm a peak of the up chirp by the down chirp.

    A frequency offset f moves a chirp's peak by −f / rate, so the two peaks give both time and frequency.
    """
    lags = math.ceil(max_frequency * _PEAK_GAP_PER_FREQUENCY) + _UP_LAGS
    first = _DOWN_CHIRP.offset - UP_CHIRP.offset - lags
    samples = candidate.background.cleaned(window, candidate.position + first, 2 * lags + len(_DOWN_CHIRP.samples))
    match = np.abs(fft.ifft(fft.fft(samples, _DOWN_BINS) * _DOWN_FILTER, overwrite_x=True)[: 2 * lags + 1])
    if not float(match.max()) ** 2 > _DOWN_THRESHOLD * energy(samples) / len(samples):
        return None
    down = first + peak_offset(match) - _DOWN_CHIRP.offset
    samples = candidate.background.cleaned(window, candidate.position - _UP_LAGS, 2 * _UP_LAGS + len(UP_CHIRP.samples))
    up = peak_offset(np.abs(np.correlate(samples, UP_CHIRP.samples))) - _UP_LAGS - UP_CHIRP.offset
    frequency = (down - up) / _PEAK_GAP_PER_FREQUENCY
    start = up + frequency / UP_CHIRP.rate
    return Sighting(candidate.position + round(start), start - round(start), frequency)


def demodulate(
    samples: np.ndarray, sighting: Sighting, response: np.ndarray | np.float32
) -> tuple[Frame | None, float]:
    """Return the frame in a burst's samples, which passed a filter of that response, and a finer frequency."""
    centred = samples * phasor(-sighting.frequency, -BURST_CENTRE, BURST_SAMPLES)
    matched = delayed(fft.fft(centred, FFT_SAMPLES), -sighting.delay) * (burst.PULSE_SPECTRUM * response.conj())
    folded = np.zeros(FFT_SYMBOLS, np.complex64)  # sampling at the symbol rate folds the spectrum
    folded[: FFT_SAMPLES // 2] = matched[: FFT_SAMPLES // 2]
    folded[-FFT_SAMPLES // 2 :] += matched[-FFT_SAMPLES // 2 :]
    symbols = fft.ifft(folded, overwrite_x=True)

    sums = np.einsum("ij->i", (symbols * _KNOWN_CONJUGATE).reshape(-1, _SUM))
    offset = float(_OFFSETS[0]) + _OFFSET_STEP * peak_offset(np.abs(_OFFSET_BANK @ sums))
    symbols *= phasor(-offset, 0, FFT_SYMBOLS)
    gain = complex(np.vdot(KNOWN_SYMBOLS, symbols))
    if gain == 0:
        return None, sighting.frequency
    symbols *= np.complex64(len(_TRAINING) / gain)
    frame = decode(symbols[burst.DATA].view(np.float32)) or decode(_equalised(symbols).view(np.float32))
    return frame, sighting.frequency + offset / SAMPLES_PER_SYMBOL


def _equalised(symbols: np.ndarray) -> np.ndarray:
    """Return the data symbols with echoes undone, by a linear equaliser trained on the chirps and pilots."""
    seen = symbols[_TRAINING[:, None] + _EQUALISER_LAGS]
    normal = seen.conj().T @ seen + np.eye(len(_EQUALISER_LAGS))
    taps = np.linalg.solve(normal, seen.conj().T @ KNOWN_SYMBOLS[_TRAINING])
    return symbols[burst.DATA[:, None] + _EQUALISER_LAGS] @ taps.astype(np.complex64)
