"""Faults reported of other burst detectors, tried on samples that came from an emulated Pluto."""

import numpy as np
import pytest

from jtr.phy.burst import BURST_SAMPLES, modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from jtr.radio.pluto.radio import PlutoRadio
from support.pluto import BLOCK, CARRIER_HZ, RATE_HZ, emulator, profile

pytestmark = pytest.mark.libiio
BURST = modulate(Frame(7, 1, b""))
SPACING = 2 * BLOCK


def received(bursts, **node):
    """Return what a radio hears of its own bursts, which timestamp firmware sends exactly SPACING apart."""
    with emulator("timestamp", nodes=[node, {}]) as emulated, PlutoRadio(emulated.uris[0], profile()) as radio:
        for number, burst in enumerate(bursts):
            radio.transmit(burst, (number + 2) * SPACING)
        return np.concatenate([radio.receive().samples for _ in range(2 * len(bursts) + 6)])


def detect(samples, cuts=()):
    timestamper = Timestamper(RATE_HZ, CARRIER_HZ)
    return [arrival for piece in np.split(samples, cuts) for arrival in timestamper.push(piece)] + timestamper.flush()


def delayed(fraction):
    padded = np.pad(0.8 * BURST, 64)
    return np.fft.ifft(np.fft.fft(padded) * np.exp(-2j * np.pi * fraction * np.fft.fftfreq(len(padded))))


def test_any_fractional_delay_is_timed_with_the_peak_at_the_edge_of_a_call():
    """Reported as gnuradio/gnuradio#1021 and #1020: the fraction was out of range, and crashed the next block."""
    fractions = np.arange(11) / 10
    samples = received([delayed(fraction) for fraction in fractions])
    found = detect(samples)
    starts = np.array([arrival.index + arrival.fraction for arrival in found]) - SPACING * np.arange(len(fractions))
    assert starts - starts[0] == pytest.approx(fractions, abs=0.002)
    assert all(0 <= arrival.fraction < 1 for arrival in found)
    for edge in (0, 1, BURST_SAMPLES - 1, BURST_SAMPLES):  # a correlator peaks at the start or at the end
        assert detect(samples, [arrival.index + edge for arrival in found]) == found


def test_zeros_and_noise_give_nothing_and_a_burst_gives_one_arrival_at_any_level():
    """Reported as gnuradio/gnuradio#1207 and #5528: a threshold tagged nearly everything, or nothing."""
    zeros, noise = received([BURST], join_s=100), received([0 * BURST] * 8)
    assert not zeros.any() and noise.any()
    assert detect(zeros) == detect(noise) == []
    (loud,), (quiet,) = (detect(received([scale * BURST])) for scale in (1, 0.01))
    assert loud.level_dbfs - quiet.level_dbfs == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize("chunk", [1, 200, 8192])
def test_short_calls_give_the_very_same_stamps(chunk):
    """Reported as gnuradio/gnuradio#2806: tags were lost when a call was shorter than the block's delay."""
    samples = received([BURST, BURST])
    whole = detect(samples)
    assert len(whole) == 2
    assert detect(samples, range(chunk, len(samples), chunk)) == whole
