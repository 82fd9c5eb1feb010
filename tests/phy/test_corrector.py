from itertools import pairwise

import numpy as np
import pytest

from jtr.errors import InputError
from jtr.log.time import Time
from jtr.phy.corrector import Corrector

RATE, CARRIER = 2e6, 2.4e9
TONES_HZ = np.array([-0.37, -0.11, 0.05, 0.37]) * RATE


def signal(time_s):
    return np.exp(2j * np.pi * np.outer(time_s, TONES_HZ)).sum(axis=1) / 4


def received(count, offset_s, skew_ppm):
    """What a receiver samples whose clock reads offset + ω t, in closed form."""
    reading = np.arange(count) / RATE
    time_s = (reading - offset_s) / (1 + skew_ppm * 1e-6)
    return (signal(time_s) * np.exp(2j * np.pi * CARRIER * (time_s - reading))).astype(np.complex64)


def corrected(samples, offset, skew_ppm, chunk, start=0):
    corrector = Corrector(RATE, CARRIER)
    corrector.set_clock(Time(0), offset, skew_ppm)
    parts = [corrector.push(samples[k : k + chunk], start + k) for k in range(0, len(samples), chunk)]
    parts = [(output, first) for output, first in parts if len(output)]
    assert all(a[1] + len(a[0]) == b[1] for a, b in pairwise(parts))
    return np.concatenate([output for output, _ in parts]), parts[0][1]


def error(output, first):
    """The largest departure from the true signal, but for a constant phase."""
    wanted = signal((first + np.arange(len(output))) / RATE)
    return np.abs(output * np.exp(-1j * np.angle(np.vdot(wanted, output))) - wanted).max()


@pytest.mark.parametrize("skew_ppm", [-48.0, 0.0, 31.7])
def test_output_is_the_signal_on_network_time(skew_ppm):
    output, first = corrected(received(60_000, -1.234567e-3, skew_ppm), Time(0, -1.234567e-3), skew_ppm, 8192)
    assert len(output) > 59_900
    assert error(output, first) < 5e-4


def test_a_clock_at_unix_time_loses_nothing():
    offset = Time(1_800_000_000, 3.3e-7)
    output, first = corrected(received(20_000, 3.3e-7, 20.0), offset, 20.0, 8192, start=1_800_000_000 * 2_000_000)
    assert error(output, first) < 5e-4


@pytest.mark.parametrize("chunk", [7, 1000])
def test_chunk_size_changes_nothing(chunk):
    samples = received(3000, 1e-7, 40.0)
    whole, pieces = corrected(samples, Time(0, 1e-7), 40.0, 3000), corrected(samples, Time(0, 1e-7), 40.0, chunk)
    assert pieces[1] == whole[1]
    np.testing.assert_allclose(pieces[0], whole[0], atol=1e-5)


def test_a_gap_keeps_time_and_phase():
    samples, corrector = received(30_000, 0.0, 25.0), Corrector(RATE, CARRIER)
    corrector.set_clock(Time(0), Time(0), 25.0)
    parts = [corrector.push(samples[:10_000], 0), corrector.push(samples[17_001:], 17_001)]
    gains = [np.vdot(signal((first + np.arange(len(output))) / RATE), output) for output, first in parts]
    assert parts[1][1] > 17_000
    assert error(*parts[1]) < 5e-4
    assert abs(np.angle(gains[1] / gains[0])) < 1e-3


def test_a_small_revision_leaves_no_seam_and_a_large_one_restarts():
    samples, corrector = received(30_000, 0.0, 25.0), Corrector(RATE, CARRIER)
    assert len(corrector.push(samples[:5000], 0)[0]) == 0
    corrector.set_clock(Time(0), Time(0, 1e-10), 25.0)
    before, first = corrector.push(samples[5000:10_000], 5000)
    corrector.set_clock(Time(0), Time(0, -1e-10), 25.0)
    after, second = corrector.push(samples[10_000:20_000], 10_000)
    assert second == first + len(before)
    assert error(np.concatenate([before, after]), first) < 1e-3
    corrector.set_clock(Time(0), Time(3600), 25.0)
    restarted, third = corrector.push(samples[20_000:], 20_000)
    assert len(restarted) > 9_900
    assert third / RATE == pytest.approx((0.01 - 3600) / (1 + 25e-6), abs=1e-4)


def test_bad_parameters_are_refused():
    for rate, carrier in [(0, CARRIER), (np.nan, CARRIER), (RATE, -1), (RATE, np.inf)]:
        with pytest.raises(InputError):
            Corrector(rate, carrier)
    with pytest.raises(InputError, match="skew"):
        Corrector(RATE, CARRIER).set_clock(Time(0), Time(0), np.nan)
