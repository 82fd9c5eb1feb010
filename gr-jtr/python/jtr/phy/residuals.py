"""The residuals of a burst's fit: the noise, the channel's frequency response, and signs of collisions and cuts."""

import math
from typing import NamedTuple

import numpy as np

from jtr.phy.burst import BODY, BURST_SAMPLES, FFT_SAMPLES, SAMPLES_PER_SYMBOL
from jtr.phy.fourier import energy, forward, inverse, omegas, power_of
from jtr.phy.toa import ToaFit

_OMEGA_SQUARED = (omegas(FFT_SAMPLES) ** 2).astype(np.float32)
_CHANNEL_BINS = 24  # the channel is taken as flat over this many bins
_REAL_ONES, _COMPLEX_ONES = np.ones(_CHANNEL_BINS, np.float32), np.ones(_CHANNEL_BINS, np.complex64)
_BLOCK = 88
_DATA_BLOCKS = slice(math.ceil(BODY.start * SAMPLES_PER_SYMBOL / _BLOCK), None)
_BLOCK_SYMBOLS = _BLOCK / SAMPLES_PER_SYMBOL
_REAL_BLOCK, _COMPLEX_BLOCK = np.ones(2 * _BLOCK, np.float32), np.ones(_BLOCK, np.complex64)
# On a chirp, wandering phase looks like delay. This is √Σ(ω² on the chirps' blocks) / Σ(ω² on all blocks).
_DELAY_PER_PHASE = 0.08
_ROUNDING = 1e-14  # float32's own noise


class Residuals:
    """Splits a single-path fit's residual into the channel's response (filters, multipath) and noise.

    With X the model's spectrum and R the residual's, the delay's error is Σ ω Im(R X*) / Σ ω² |X|². So the sum
    of those terms' squares gives its variance whatever the noise's colour, and counts the jitter that echoes add.
    `toa_noise` is the white noise that would do as much. `signal` and `noise` are powers on the model's scale.
    If the fit `kept` only some samples, all of this is about those.
    """

    def __init__(self, fit: ToaFit, spectrum: np.ndarray, kept: np.ndarray | None = None) -> None:
        self._fit, self._spectrum, self._kept = fit, spectrum, kept
        self._blocks = _blocks(fit.model, fit.residual, kept)
        count = BURST_SAMPLES if kept is None else np.count_nonzero(kept)
        residual_spectrum = forward(fit.residual if kept is None else fit.residual * kept, FFT_SAMPLES)
        fitted = spectrum if kept is None else forward(fit.model * kept, FFT_SAMPLES)
        cross, power = residual_spectrum * fitted.conj(), power_of(fitted)
        curvature = float(_OMEGA_SQUARED @ power)
        self.toa_noise = max(2 * float(_OMEGA_SQUARED @ cross.imag**2) / curvature / count, _ROUNDING)
        # A filter that droops makes the true correlation peak blunter than the model's.
        self.sharpness = max(1 + float(_OMEGA_SQUARED @ cross.real) / curvature, 0.2)

        band_cross = cross.reshape(-1, _CHANNEL_BINS) @ _COMPLEX_ONES
        self._channel = band_cross / (power.reshape(-1, _CHANNEL_BINS) @ _REAL_ONES + 1e-20)
        unexplained = energy(residual_spectrum) - float(np.vdot(self._channel, band_cross).real)
        self.noise = max(unexplained / (FFT_SAMPLES - len(self._channel)) / count, _ROUNDING)
        self.signal = energy(fit.model) / BURST_SAMPLES

    def equalised(self) -> np.ndarray:
        """Return the residual of every sample, less what the channel's response explains."""
        return self._fit.residual - inverse(self._spectrum * np.repeat(self._channel, _CHANNEL_BINS))[:BURST_SAMPLES]

    def is_stationary(self, tolerated: float, refitted: "Residuals") -> bool:
        """Say whether the burst fits equally well all along; `tolerated` is a share of the signal's power.

        `refitted` are the residuals of a fit through the channel's response, or these same ones. They are not enough
        alone, since samples lost in mid-burst look like two paths and an even noise.
        """
        if _is_stationary(self._blocks, tolerated):
            return True
        # A chirp visits one frequency at a time, so an uneven channel alone makes it fit unevenly.
        equalised = _blocks(refitted._fit.model, refitted.equalised(), self._kept)
        return _is_stationary(self._blocks[_DATA_BLOCKS], tolerated) and _is_stationary(equalised, tolerated)

    def phase_noise_sigma(self) -> float:
        """Return the deviation, in samples, that the oscillators' phase noise adds; the data's blocks show it."""
        data = self._blocks[_DATA_BLOCKS]
        beyond_chance = sum(block.gain.imag**2 - block.residual_power / _BLOCK_SYMBOLS for block in data) / len(data)
        return _DELAY_PER_PHASE * math.sqrt(max(beyond_chance, 0))


class _Block(NamedTuple):
    """A block's residual as a share of the signal: its power, and its projection on the signal."""

    residual_power: float
    gain: complex


def _blocks(model: np.ndarray, residual: np.ndarray, kept: np.ndarray | None) -> list[_Block]:
    if kept is not None:  # close the gaps, so that every block is as long as usual
        chosen = np.flatnonzero(kept)[-(np.count_nonzero(kept) // _BLOCK) * _BLOCK :]
        model, residual = model[chosen], residual[chosen]
    signal = np.square(model.view(np.float32)).reshape(-1, 2 * _BLOCK) @ _REAL_BLOCK
    power = np.square(residual.view(np.float32)).reshape(-1, 2 * _BLOCK) @ _REAL_BLOCK
    gain = (residual * model.conj()).reshape(-1, _BLOCK) @ _COMPLEX_BLOCK / signal
    return list(map(_Block, (power * (len(signal) / sum(signal.tolist()))).tolist(), gain.tolist()))


def _is_stationary(blocks: list[_Block], tolerated: float) -> bool:
    """Look for a block with more residual than the quiet ones (an overlap) or less of the burst (a cut or a slip)."""
    powers = sorted(block.residual_power for block in blocks)
    quiet, lost = powers[len(powers) // 4], -min(block.gain.real for block in blocks)
    return powers[-1] < 2.2 * quiet + tolerated and lost < max(0.3, 5 * math.sqrt(quiet / (2 * _BLOCK_SYMBOLS)))
