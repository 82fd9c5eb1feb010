"""Faults that must cost a stamp, and imperfections that must not."""

import numpy as np
import pytest
from scipy import signal

from jtr.phy.burst import BURST_POWER, BURST_SAMPLES, modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from support.waveforms import CARRIER_HZ, RATE_HZ, add, detect, noise, rms, starts

GAIN = 0.01
START = 3000.3
OURS, THEIRS = modulate(Frame(1, 1, b"ours")), modulate(Frame(2, 2, b"theirs"))


def hiss(snr_db, count=9000, seed=0):
    return noise(np.random.default_rng(seed), count, GAIN**2 * BURST_POWER / 10 ** (snr_db / 10))


def rendered(burst, start, count=9000, **options):
    stream = np.zeros(count, np.complex64)
    add(stream, burst, start, **{"gain": GAIN, **options})
    return stream


@pytest.fixture(scope="module")
def train():
    """Thirty bursts, and when they start."""
    rng = np.random.default_rng(1)
    stream, times = np.zeros(30 * 8000, np.complex64), 8000 * np.arange(30) + rng.uniform(500, 900, 30)
    for seq, start in enumerate(times):
        add(stream, modulate(Frame(1, seq, rng.bytes(48))), start, gain=GAIN * np.exp(1j * seq), frequency=0.03)
    return stream, times


@pytest.mark.parametrize("snr_db", [3, 20, 50])
@pytest.mark.parametrize("lost", [1, 2, 5, 37, 4096])
def test_samples_lost_unannounced_give_no_stamp_or_a_right_one(snr_db, lost):
    whole, count = rendered(OURS, START, 12000) + hiss(snr_db, 12000), 0
    for at in range(3010, 3000 + BURST_SAMPLES, 87):
        for found in detect(np.delete(whole, slice(at, at + lost)), None):
            count += 1
            centre = found.index + found.fraction + found.centre_offset - (BURST_SAMPLES - 1) / 2
            assert min(abs(centre - START), abs(centre - START + lost)) < 5 * found.sigma_samples + 0.002, at
    assert count <= 5, "only a loss at the very ends may pass"


@pytest.mark.parametrize("snr_db", [3, 20])
@pytest.mark.parametrize("silent", [(0, 400), (1320, 2640), (2000, 2640), (2400, 2640), (1200, 1400)])
def test_a_burst_with_a_silent_part_gives_no_stamp(snr_db, silent):
    cut = OURS.copy()
    cut[slice(*silent)] = 0
    assert detect(rendered(cut, START) + hiss(snr_db)) == []


def test_a_burst_cut_by_the_ends_of_the_stream_gives_no_stamp():
    stream = rendered(OURS, START) + hiss(20)
    assert detect(stream[3050:]) == detect(stream[: 3000 + BURST_SAMPLES - 50]) == []


@pytest.mark.parametrize("ratio_db", [0, -6, -15, -30])
def test_a_collision_gives_no_stamp_or_one_within_its_stated_deviation(ratio_db):
    ours = rendered(OURS, START) + hiss(40)
    timestamper, rng, scores = Timestamper(RATE_HZ), np.random.default_rng(0), []
    for other in START + np.linspace(-2400, 2400, 24):
        theirs = rendered(THEIRS, other, gain=GAIN * 10 ** (ratio_db / 20), frequency=rng.uniform(-0.06, 0.06))
        for found in timestamper.push(ours + theirs, 0) + timestamper.flush():
            centre = found.index + found.fraction + found.centre_offset - (BURST_SAMPLES - 1) / 2
            scores.append((centre - (START if found.frame.sender == 1 else other)) / found.sigma_samples)
    assert np.all(np.abs(scores) < 4)
    if ratio_db > -10:
        assert timestamper.counts.collided >= 12 and len(scores) <= 10
    else:
        assert len(scores) == 24


@pytest.mark.parametrize("ratio_db", [30, 50])
@pytest.mark.parametrize("frequency", [-0.12, 0, 0.12])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_peer_right_beside_a_far_stronger_burst(ratio_db, frequency, side):
    own = START + side * (BURST_SAMPLES + 0.4)
    stream = rendered(THEIRS, START, frequency=frequency) + hiss(10)
    add(stream, OURS, own, gain=GAIN * 10 ** (ratio_db / 20))
    assert starts(detect(stream, None)) == pytest.approx(sorted([START, own]), abs=0.015)


def clip(stream, level):
    return np.clip(stream.view(np.float32), -level, level).view(np.complex64)


@pytest.mark.parametrize(("over_db", "level"), [(-1, 1), (3, 1), (6, 1), (12, 1), (20, 1), (6, 1 / 16)])
def test_a_clipped_burst_is_kept_and_flagged(over_db, level):
    stream = rendered(OURS, START) + hiss(50)
    stream *= level * 10 ** (over_db / 20) / np.abs(stream.view(np.float32)).max()
    (found,) = detect(clip(stream, level))
    assert found.clipped == (over_db > 0)
    assert found.index + found.fraction == pytest.approx(START, abs=0.02)


def echo(stream, delay, gain):
    return stream + gain * np.fft.ifft(np.fft.fft(stream) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(len(stream))))


def phase_noise(stream):
    return stream * np.exp(1j * np.cumsum(np.random.default_rng(0).normal(0, 0.003, len(stream))))


IMPERFECTIONS = {
    "near echo": lambda x: echo(x, 0.3, 0.7j),
    "echo": lambda x: echo(x, 1.5, -0.7),
    "late echo": lambda x: echo(x, 7.2, 0.6),
    "very late echo": lambda x: echo(x, 60, 0.3),
    "two echoes": lambda x: echo(echo(x, 1.1, 0.6j), 3.3, -0.5),
    "narrow filter": lambda x: signal.lfilter(*signal.butter(3, 0.5), x),
    "compression": lambda x: x * (1 - 0.3 * np.abs(x / GAIN) ** 2) * np.exp(0.3j * np.abs(x / GAIN) ** 2),
    "IQ imbalance": lambda x: x + 0.1 * x.conj(),
    "phase noise": phase_noise,
    "DC offset": lambda x: x + 10 * GAIN,
    "tone": lambda x: x + 3 * GAIN * np.exp(0.4j * np.arange(len(x))),
    "weak tone": lambda x: x + 0.1 * GAIN * np.exp(1.7j * np.arange(len(x))),
    "coloured noise": lambda x: x + signal.lfilter([1], [1, -0.98j], hiss(12, len(x), 5)),
}


@pytest.mark.parametrize("snr_db", [15, 50])
@pytest.mark.parametrize("name", IMPERFECTIONS)
def test_an_imperfect_channel_loses_no_burst_and_the_scatter_is_as_stated(train, name, snr_db):
    stream, times = train
    found = detect(IMPERFECTIONS[name](stream) + hiss(snr_db, len(stream)), None)
    assert len(found) == len(times)
    errors = starts(found) + [a.centre_offset - (BURST_SAMPLES - 1) / 2 for a in found] - times
    assert np.std(errors) < 1.5 * rms([a.sigma_samples for a in found]) + 1e-4
    assert np.std(errors) < 0.02
    if "echo" not in name and "filter" not in name:
        assert abs(np.mean(errors)) < 0.004


def test_a_filter_is_not_taken_for_noise(train):
    stream, _ = train
    found = detect(signal.lfilter(*signal.butter(2, 0.85), stream) + hiss(30, len(stream)), CARRIER_HZ)
    assert np.median([arrival.snr_db for arrival in found]) == pytest.approx(30, abs=1)
