"""A channel for testing the timestamper, which shares no code with it: a long windowed sinc in float64."""

import json
from pathlib import Path

import numpy as np
from scipy.special import i0

from jtr.phy.timestamper import Timestamper

RATE_HZ = 2e6
CARRIER_HZ = 2.4e9
_HALF_TAPS = 24
_KERNEL_TIME = np.linspace(-_HALF_TAPS, _HALF_TAPS, 2 * _HALF_TAPS * 2048 + 1)
_KERNEL = np.sinc(_KERNEL_TIME) * i0(10 * np.sqrt(1 - (_KERNEL_TIME / _HALF_TAPS) ** 2)) / i0(10)


def noise(rng, count, power=1.0):
    return rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(np.sqrt(power / 2))


def add(stream, signal, start, *, gain=1.0, frequency=0.0, stretch=0.0):
    """Add a signal that starts at a fractional sample. The gain's phase holds at the signal's centre."""
    at = np.arange(max(0, int(start) - _HALF_TAPS), min(len(stream), int(start) + len(signal) + _HALF_TAPS))
    time = (at - start) / (1 + stretch)
    whole = np.floor(time).astype(int)
    padded, margin = np.pad(signal, 3 * _HALF_TAPS), 3 * _HALF_TAPS
    place = (time - whole) * 2048
    row, rest = place.astype(int), place % 1
    value = np.zeros(len(at), complex)
    for tap in range(1 - _HALF_TAPS, _HALF_TAPS + 1):
        kernel = _KERNEL[(_HALF_TAPS - tap) * 2048 :]
        value += padded[whole + (tap + margin)] * (kernel[row] * (1 - rest) + kernel[row + 1] * rest)
    centre = start + (len(signal) - 1) / 2 * (1 + stretch)
    stream[at] += gain * value * np.exp(2j * np.pi * frequency * (at - centre))


def detect(stream, carrier_hz=CARRIER_HZ, *, chunk=None, **options):
    timestamper = Timestamper(RATE_HZ, carrier_hz, **options)
    chunk = chunk or max(1, len(stream))
    found = [a for first in range(0, len(stream), chunk) for a in timestamper.push(stream[first : first + chunk])]
    return found + timestamper.flush()


def starts(arrivals):
    return np.array([arrival.index + arrival.fraction for arrival in arrivals])


def delay_bound(signal, snr):
    """The Cramér-Rao bound on arrival time, in samples, for a linear SNR a sample."""
    power = np.abs(np.fft.fft(signal, 4 * len(signal))) ** 2
    omega = 2 * np.pi * np.fft.fftfreq(len(power))
    spread = np.average((omega - np.average(omega, weights=power)) ** 2, weights=power)
    return 1 / np.sqrt(2 * snr * len(signal) * spread)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def save(stem, values, datatype="cf32_le", captures=({"core:sample_start": 0},), **fields):
    """Write a SigMF recording as another tool would. `fields` are global `core:` fields; None leaves one out."""
    info = {"datatype": datatype, "sample_rate": RATE_HZ, "version": "1.2.0", **fields}
    info = {f"core:{key}": value for key, value in info.items() if value is not None}
    values.tofile(f"{stem}.sigmf-data")
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps({"global": info, "captures": list(captures), "annotations": []}))
    return path
