"""From a candidate to a frame: find the burst's start and frequency from its chirps, then read its symbols."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jtr.phy import burst
from jtr.phy.burst import BURST_CENTRE, BURST_SAMPLES, FFT_SAMPLES, FFT_SYMBOLS, KNOWN_SYMBOLS, SAMPLES_PER_SYMBOL
from jtr.phy.fourier import Ramp, energy, forward, inverse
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
        samples = inverse(burst.spectrum_of(KNOWN_SYMBOLS))[offset : offset + count]
        return cls(samples / np.linalg.norm(samples), offset, sweep / (span.stop - span.start) / SAMPLES_PER_SYMBOL**2)


UP_CHIRP = _Chirp.of(burst.UP, burst.UP_SWEEP, 180)
_DOWN_CHIRP = _Chirp.of(burst.DOWN, burst.DOWN_SWEEP, 288)
_PEAK_GAP_PER_FREQUENCY = 1 / UP_CHIRP.rate - 1 / _DOWN_CHIRP.rate
_UP_LAGS = 6
_DOWN_BINS = 1024
_DOWN_FILTER = forward(_DOWN_CHIRP.samples, _DOWN_BINS).conj()
_DOWN_THRESHOLD = 20

# The frequency left after the chirps is searched on sums of 16 symbols, in cycles a symbol.
_SUM = 16
_OFFSET_STEP = 1e-4
_OFFSETS = np.arange(-60, 61) * _OFFSET_STEP
_OFFSET_BANK = np.exp(-2j * np.pi * np.outer(_OFFSETS, np.arange(0, FFT_SYMBOLS, _SUM))).astype(np.complex64)
_ONES = np.ones(_SUM, np.complex64)
_MIXER, _SYMBOL_MIXER = Ramp.for_mixing(BURST_SAMPLES, BURST_CENTRE), Ramp.for_mixing(FFT_SYMBOLS, 0)
_DELAYER = Ramp.for_delaying(FFT_SAMPLES)
_PULSE = burst.PULSE_SPECTRUM.astype(np.complex64)
_KNOWN_CONJUGATE = KNOWN_SYMBOLS.conj()
_TRAINING = np.flatnonzero(KNOWN_SYMBOLS)
_EQUALISER_LAGS = np.arange(-7, 8)


@dataclass(frozen=True)
class Sighting:
    """A burst that starts about `delay` samples after count `index`, `frequency` cycles a sample off."""

    index: int
    delay: float
    frequency: float


def acquire(window: Window, candidate: Candidate, max_frequency: float) -> Sighting | None:
    """Confirm a peak of the up chirp by the down chirp.

    A frequency offset f moves a chirp's peak by −f / rate, so the two peaks give both time and frequency.
    """
    background, position = candidate.background, candidate.position
    lags = math.ceil(max_frequency * _PEAK_GAP_PER_FREQUENCY) + _UP_LAGS
    first = _DOWN_CHIRP.offset - UP_CHIRP.offset - lags
    samples = background.cleaned(window, position + first, 2 * lags + len(_DOWN_CHIRP.samples))
    spectrum, up_chirp = forward(samples, _DOWN_BINS) * _DOWN_FILTER, UP_CHIRP.samples
    if background.taps is not None:  # whiten the chirps too, or the filter's phase would move their peaks
        spectrum *= forward(background.taps, _DOWN_BINS).conj()
        up_chirp = np.convolve(up_chirp, background.taps)
    match = np.abs(inverse(spectrum)[: 2 * lags + 1])
    if not float(match[match.argmax()]) ** 2 > _DOWN_THRESHOLD * energy(samples) / len(samples):
        return None
    down = first + _peak_place(match) - _DOWN_CHIRP.offset
    samples = background.cleaned(window, position - _UP_LAGS, 2 * _UP_LAGS + len(up_chirp))
    up = _peak_place(np.abs(np.correlate(samples, up_chirp))) - _UP_LAGS - UP_CHIRP.offset
    frequency = (down - up) / _PEAK_GAP_PER_FREQUENCY
    start = up + frequency / UP_CHIRP.rate
    return Sighting(position + round(start), start - round(start), frequency)


def demodulate(samples: np.ndarray, sighting: Sighting, response: np.ndarray | None) -> tuple[Frame | None, float]:
    """Return the frame in a burst's samples, which passed a filter of that response, and a finer frequency."""
    spectrum = forward(samples * _MIXER(-sighting.frequency), FFT_SAMPLES)
    matched = spectrum * _DELAYER(-sighting.delay) * (_PULSE if response is None else _PULSE * response.conj())
    folded = np.zeros(FFT_SYMBOLS, np.complex64)  # sampling at the symbol rate folds the spectrum
    folded[: FFT_SAMPLES // 2] = matched[: FFT_SAMPLES // 2]
    folded[-FFT_SAMPLES // 2 :] += matched[-FFT_SAMPLES // 2 :]
    symbols = inverse(folded, out=folded)

    sums = (symbols * _KNOWN_CONJUGATE).reshape(-1, _SUM) @ _ONES
    offset = float(_OFFSETS[0]) + _OFFSET_STEP * _peak_place(np.abs(_OFFSET_BANK @ sums))
    symbols *= _SYMBOL_MIXER(-offset)
    gain = complex(np.vdot(KNOWN_SYMBOLS, symbols))
    if gain == 0:
        return None, sighting.frequency
    symbols *= len(_TRAINING) / gain
    frame = decode(symbols.take(burst.DATA).view(np.float32)) or decode(_equalised(symbols).view(np.float32))
    return frame, sighting.frequency + offset / SAMPLES_PER_SYMBOL


def _peak_place(magnitudes: np.ndarray) -> float:
    """Return where the largest lies, between indices. Square roots fit a parabola best at these bandwidths."""
    best = int(magnitudes.argmax())
    if not 0 < best < len(magnitudes) - 1:
        return best
    before, top, after = map(math.sqrt, magnitudes[best - 1 : best + 2].tolist())
    return best + 0.5 * (after - before) / (2 * top - before - after)


def _equalised(symbols: np.ndarray) -> np.ndarray:
    """Return the data symbols with echoes undone, by a linear equaliser trained on the chirps and pilots."""
    seen = symbols[_TRAINING[:, None] + _EQUALISER_LAGS]
    normal = seen.conj().T @ seen + np.eye(len(_EQUALISER_LAGS))
    taps = np.linalg.solve(normal, seen.conj().T @ KNOWN_SYMBOLS[_TRAINING])
    return symbols[burst.DATA[:, None] + _EQUALISER_LAGS] @ taps.astype(np.complex64)
