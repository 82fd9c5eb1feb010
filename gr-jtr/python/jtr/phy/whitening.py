"""Estimates a stream's DC offset, tones and coloured noise, and makes the filter that whitens them away."""

from dataclasses import dataclass

import numpy as np

from jtr.phy.fourier import forward, inverse, power_of
from jtr.phy.sample_buffer import SampleBuffer

ORDER = 32
_BINS = 256
_ROWS = 32
_TAPER = np.hanning(_BINS + 1)[:-1].astype(np.float32)
_MEAN = np.full(_BINS, 1 / _BINS, np.complex64)
_COLOURED = 5  # in white noise no bin's median stands this far above the floor


@dataclass(frozen=True, eq=False)
class Whitener:
    """A DC offset, and a whitening filter of ORDER + 1 taps (None where the noise is white enough)."""

    dc: complex = 0j
    taps: np.ndarray | None = None

    def whitened(self, buffer: SampleBuffer, start: int, count: int) -> np.ndarray:
        """Return some samples less the offset and whitened; with nothing to remove, a view that must not be changed."""
        history = 0 if self.taps is None else ORDER
        samples = buffer.read(start - history, count + history, self.dc)
        if self.dc:
            samples = samples - self.dc
        return samples if self.taps is None else np.convolve(samples, self.taps, "valid")

    def response(self, bins: int, cfo: float = 0.0) -> np.ndarray | None:
        """Return the filter's spectrum as seen by a signal that is `cfo` cycles a sample off centre."""
        if self.taps is None:
            return None
        turned = self.taps * np.exp(-2j * np.pi * cfo * np.arange(ORDER + 1))
        return forward(turned.astype(np.complex64), bins)


class NoiseEstimator:
    """Estimates the noise spectrum, and from it the whitener for one template.

    Bursts are ignored by taking medians over the quieter rows of samples. The filter inverts `noise spectrum + floor`,
    where the floor is the level in the quietest quarter of the template's band. So it lowers what stands above the
    floor but never lifts an empty band, where a real signal would not match its template.
    """

    def __init__(self, template: np.ndarray) -> None:
        fine = _BINS * -(-len(template) // _BINS)
        energy = np.roll(power_of(forward(template, fine)), fine // _BINS // 2).reshape(_BINS, -1).sum(axis=1)
        self._share = energy / energy.sum()

    def estimate(self, samples: np.ndarray) -> Whitener:
        rows = samples[: len(samples) // _BINS * _BINS].reshape(-1, _BINS)
        if len(rows) < _ROWS:
            return Whitener()
        rows = rows[:: max(1, len(rows) // (2 * _ROWS))]
        varying = (rows - (rows @ _MEAN)[:, None]).view(np.float32)
        rows = rows[np.argsort(np.einsum("ij,ij->i", varying, varying))[: min(_ROWS, len(rows) // 2 + _ROWS // 4)]]
        dc = _steady_mean(rows)
        power = power_of(forward((rows - dc) * _TAPER))
        power /= power.sum(axis=1, keepdims=True) + np.float32(1e-35)  # or bursts would unsettle the median
        spectrum = np.sort(power.T)[:, len(rows) // 2].astype(float)
        ranked = np.argsort(spectrum)
        floor = spectrum[ranked[np.searchsorted(np.cumsum(self._share[ranked]), 0.25)]]
        if not _COLOURED * floor < spectrum.max():
            return Whitener(dc)
        return Whitener(dc, _whitening_taps(spectrum + max(floor, 1e-8 * spectrum.max())))


def _steady_mean(rows: np.ndarray) -> complex:
    """Return the rows' median mean, or zero if that could be chance."""
    means, middle = rows @ _MEAN, len(rows) // 2
    median = complex(np.sort(means.real)[middle], np.sort(means.imag)[middle])
    scatter = np.sort(np.abs(means - median))[middle]
    return median if abs(median) * len(rows) ** 0.5 > 6 * scatter else 0j


def _whitening_taps(spectrum: np.ndarray) -> np.ndarray:
    """Return the prediction-error filter for a power spectrum, from the Yule-Walker equations."""
    correlation = inverse(spectrum / spectrum.max())
    lags = np.arange(ORDER)
    predictor = np.linalg.solve(correlation[lags[:, None] - lags], correlation[1 : ORDER + 1])
    return np.concatenate(([1], -predictor)).astype(np.complex64)
