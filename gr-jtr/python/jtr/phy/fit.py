"""Fine timing: a joint least-squares fit of gain, delay, frequency and stretch to known samples.

With s the known signal and t the time from its centre, the model is

    y(t) = g · exp(j ω t) · s((t − τ) / (1 + ε))

and `fit` takes one Gauss-Newton step on it. In white noise its covariance is the Cramér-Rao bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

_PHASE, _DELAY, _TURN, _STRETCH = 1, 2, 3, 4
MAX_STRETCH = 500e-6
_CONSISTENT_SIGMAS = 4
_FINE = np.arange(64)


def phasor(frequency: float, first: float, count: int) -> np.ndarray:
    """Return exp(2πj · frequency · n) for n from `first`, as a product of two short tables, which is quicker."""
    step = 2j * math.pi * frequency
    coarse = np.exp(step * np.arange(first, first + count, len(_FINE))).astype(np.complex64)
    return (coarse[:, None] * np.exp(step * _FINE).astype(np.complex64)).reshape(-1)[:count]


def delayed(spectrum: np.ndarray, delay: float) -> np.ndarray:
    """Return the spectrum, of an even number of bins, of the signal delayed by any number of samples."""
    half = len(spectrum) // 2
    ramp = phasor(-delay / len(spectrum), -half, len(spectrum))
    return spectrum * np.concatenate((ramp[half:], ramp[:half]))


def peak_offset(values: np.ndarray) -> float:
    """Return where the largest of some magnitudes lies, between indices, by a parabola through three."""
    best = int(values.argmax())
    if not 0 < best < len(values) - 1:
        return best
    before, top, after = values[best - 1 : best + 2].tolist()
    return best + 0.5 * (after - before) / (2 * top - before - after)


def energy(samples: np.ndarray) -> float:
    return float(np.vdot(samples, samples).real)


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)


class Fit(NamedTuple):
    """One step. `model` is s before the step, and `residual` is what the step leaves of y / gain.

    `covariance` is that of `step`, for a residual of unit power in each sample.
    """

    gain: complex
    step: np.ndarray
    covariance: np.ndarray
    model: np.ndarray
    residual: np.ndarray

    @property
    def delay(self) -> float:
        return float(self.step[_DELAY])

    @property
    def frequency(self) -> float:
        """Cycles a sample."""
        return float(self.step[_TURN]) / (2 * math.pi)

    @property
    def stretch(self) -> float:
        return float(self.step[_STRETCH])

    @property
    def phase_rad(self) -> float:
        return float(np.angle(self.gain * np.exp(1j * self.step[_PHASE])))

    def delay_sigma(self, noise: float) -> float:
        return math.sqrt(noise * self.covariance[_DELAY, _DELAY])

    def likely_stretch(self, expected: float, noise: float) -> float:
        """Return the expected stretch, which is far the more precise, unless the samples contradict it."""
        sigma = math.sqrt(noise * self.covariance[_STRETCH, _STRETCH])
        return expected if abs(self.stretch - expected) <= _CONSISTENT_SIGMAS * sigma else self.stretch

    def given_stretch(self, stretch: float) -> "Fit":
        """Return the step that would have been taken with the stretch known."""
        coupling = self.covariance[_STRETCH] / self.covariance[_STRETCH, _STRETCH]
        return self._replace(
            step=self.step + coupling * (stretch - self.stretch),
            covariance=self.covariance - np.outer(coupling, self.covariance[_STRETCH]),
        )


class Fitter:
    """Fits `count` samples to a signal that is given by its spectrum on `bins` bins; `centre` is where t = 0."""

    def __init__(self, bins: int, count: int, centre: float, *, fit_frequency: bool = True) -> None:
        self.omega = (2 * np.pi * fft.fftfreq(bins)).astype(np.float32)
        self._slope = (-1j * self.omega).astype(np.complex64)
        self._time = (np.arange(count) - centre).astype(np.complex64)
        self._turn = self._time * np.complex64(1j if fit_frequency else 0)

    def fit(self, samples: np.ndarray, spectrum: np.ndarray) -> Fit | None:
        """Return the step from a model that is already close, or None if the samples hold nothing of it."""
        count = len(samples)
        columns = np.empty((6, count), np.complex64)
        model = columns[0] = fft.ifft(spectrum)[:count]
        gain = complex(np.vdot(model, samples)) / energy(model)
        if not 1e-30 < abs(gain) < 1e30:
            return None
        np.multiply(model, np.complex64(1j), out=columns[_PHASE])
        columns[_DELAY] = fft.ifft(spectrum * self._slope, overwrite_x=True)[:count]
        np.multiply(model, self._turn, out=columns[_TURN])
        np.multiply(columns[_DELAY], self._time, out=columns[_STRETCH])
        np.subtract(samples * np.complex64(1 / gain), model, out=columns[5])
        real = columns.view(np.float32)
        products = (real[:5] @ real.T).astype(float)
        normal = products[:, :5]
        normal.flat[::6] = normal.diagonal() * (1 + 1e-6) + 1e-12  # a column may be zero, or repeat another
        inverse = np.linalg.inv(normal)
        step = inverse @ products[:, 5]
        residual = (real[5] - step.astype(np.float32) @ real[:5]).view(np.complex64)
        return Fit(gain, step, inverse / 2, model, residual)
