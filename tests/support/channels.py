"""Bursts and templates through multipath and a radio's filters, made in the frequency domain."""

import numpy as np
from scipy import signal
from scipy.constants import c

from jtr.phy.burst import modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from support.waveforms import noise

WIDE_HZ = 52e6
SLOT, START = 8192, 1000.3
CYCLES = np.fft.fftfreq(SLOT)
_LEVEL = 0.1


def paths(*delays_and_gains):
    """The frequency response of some (delay in samples, gain) pairs."""
    delays, gains = np.array(delays_and_gains).T
    knots = np.linspace(-0.5, 0.5, 2049)
    return np.interp(CYCLES, knots, np.exp(-2j * np.pi * np.outer(knots, delays)) @ gains)


def indoors(rng, rate_hz=WIDE_HZ, decay_s=20e-9, direct=1.0):
    """A direct path, and echoes of unit power that come every 3 ns or so and die away."""
    delays_s = np.cumsum(rng.exponential(3e-9, round(5 * decay_s / 3e-9)))
    gains = noise(rng, len(delays_s)) * np.exp(-delays_s / decay_s / 2)
    return paths((0, direct), *zip(delays_s * rate_hz, gains / np.linalg.norm(gains), strict=True))


def digital(*coefficients):
    return signal.freqz(*coefficients, worN=2 * np.pi * CYCLES)[1]


def ad936x(rf_bandwidth):
    """The analogue filters of transmitter and receiver, for a bandwidth given as a share of the sample rate."""
    stages = [signal.butter(n, k * rf_bandwidth / 2, analog=True) for n, k in ((3, 1.4), (1, 2.5), (3, 1.6), (1, 5))]
    return np.prod([signal.freqs(*stage, CYCLES)[1] for stage in stages], axis=0)


def received(responses, snr_db=25, *, template=None, cfo=0.0, sender=1, after=lambda slot: slot):
    """One slot for each response, in which the signal's undelayed start is START. `after` acts before the noise."""
    rng, slots = np.random.default_rng(0), []
    for seq, response in enumerate(responses):
        sent = modulate(Frame(sender, seq, rng.bytes(48))) if template is None else template
        slot = np.fft.ifft(np.fft.fft(sent, SLOT) * response * np.exp(-2j * np.pi * CYCLES * START))
        slot *= np.exp(2j * np.pi * (cfo * np.arange(SLOT) + rng.random())) * np.sqrt(len(sent)) / np.linalg.norm(slot)
        slots.append(after(slot) + noise(rng, SLOT, 10 ** (-snr_db / 10)))
    return (_LEVEL * np.concatenate(slots)).astype(np.complex64)


def arrivals(stream, rate_hz=WIDE_HZ, **options):
    timestamper = Timestamper(rate_hz, **options)
    return timestamper.push(stream) + timestamper.flush()


def errors_m(found, rate_hz=WIDE_HZ):
    return np.array([arrival.index % SLOT + arrival.fraction - START for arrival in found]) * c / rate_hz
