"""Accuracy, sensitivity and streaming of the timestamper on our own burst."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtr.errors import InputError, JtrWarning
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES, modulate
from jtr.phy.frame import Frame
from jtr.phy.timestamper import Timestamper
from support.waveforms import CARRIER_HZ, RATE_HZ, add, delay_bound, detect, noise, rms, starts

GAIN = 0.1
POWER = GAIN**2 * BURST_POWER
BURST = modulate(Frame(7, 0, b"hello"))


class Train:
    """Bursts from radios that are ±50 ppm off, with no noise, at fractional delays that cover a sample evenly."""

    def __init__(self, count):
        rng = np.random.default_rng(0)
        self.frames = [Frame(int(rng.integers(256)), seq, rng.bytes(48)) for seq in range(count)]
        self.starts = 100 + 3100 * np.arange(count) + rng.integers(200, size=count) + np.arange(count) / count
        skews = rng.choice([-50e-6, 50e-6], count)
        self.centres, self.cfo_hz = self.starts + BURST_CENTRE / (1 + skews), skews * CARRIER_HZ
        self.phases = rng.uniform(-3, 3, count)
        self.samples = np.zeros(3100 * count + 200, np.complex64)
        for frame, start, skew, phase in zip(self.frames, self.starts, skews, self.phases, strict=True):
            offsets = {"frequency": skew * CARRIER_HZ / RATE_HZ, "stretch": 1 / (1 + skew) - 1}
            add(self.samples, modulate(frame), start, gain=GAIN * np.exp(1j * phase), **offsets)

    def noisy(self, snr_db, count=None):
        samples = self.samples[: count and 3100 * count]
        return samples + noise(np.random.default_rng(snr_db), len(samples), POWER / 10 ** (snr_db / 10))


@pytest.fixture(scope="module")
def train():
    return Train(400)


def column(arrivals, name):
    return np.array([getattr(arrival, name) for arrival in arrivals])


@pytest.mark.parametrize("snr_db", [0, 3, 10, 20, 30])
def test_times_meet_the_bound_and_say_so(train, snr_db):
    found = detect(train.noisy(snr_db))
    sent = [arrival.frame.seq for arrival in found]
    assert len(found) >= 0.99 * len(train.frames)
    assert [arrival.frame for arrival in found] == [train.frames[seq] for seq in sent]
    bound = delay_bound(BURST, 10 ** (snr_db / 10))
    errors = starts(found) + column(found, "centre_offset") - train.centres[sent]
    assert rms(errors) < 1.15 * bound
    assert rms(starts(found) - train.starts[sent]) < 1.15 * bound
    assert 0.88 < rms(errors / column(found, "sigma_samples")) < 1.12
    assert np.mean(column(found, "snr_db")) == pytest.approx(snr_db, abs=0.1)


@pytest.mark.parametrize("carrier_hz", [CARRIER_HZ, None])
def test_with_no_noise_there_is_no_bias_at_any_fractional_delay(train, carrier_hz):
    found = detect(train.samples, carrier_hz)
    assert starts(found) == pytest.approx(train.starts, abs=0.001)
    assert starts(found) + column(found, "centre_offset") == pytest.approx(train.centres, abs=0.0005)
    assert column(found, "cfo_hz") == pytest.approx(train.cfo_hz, abs=0.5)
    assert column(found, "phase_rad") == pytest.approx(train.phases, abs=0.002)
    assert column(found, "level_dbfs") == pytest.approx(10 * np.log10(POWER), abs=0.1)


@pytest.mark.parametrize(("frequency", "stretch"), [(0.05, 0), (0, 100e-6), (0.06, 50e-6), (-0.19, -200e-6)])
def test_frequency_and_stretch_need_not_agree(frequency, stretch):
    stream = noise(np.random.default_rng(0), 4000, POWER / 1000)
    add(stream, BURST, 500.3, gain=GAIN, frequency=frequency, stretch=stretch)
    (found,) = detect(stream)
    assert found.index + found.fraction == pytest.approx(500.3, abs=0.005)
    assert found.centre_offset == pytest.approx(BURST_CENTRE * (1 + stretch), abs=0.005)
    assert found.cfo_hz == pytest.approx(frequency * RATE_HZ, abs=3)


def test_a_narrow_frequency_search_leaves_out_what_is_beyond_it():
    stream = noise(np.random.default_rng(0), 8000, POWER / 100)
    add(stream, BURST, 500, gain=GAIN, frequency=0.004)
    add(stream, BURST, 4500, gain=GAIN, frequency=0.1)
    assert starts(detect(stream, None, max_cfo_hz=0.005 * RATE_HZ)) == pytest.approx([500], abs=0.01)


@pytest.mark.parametrize("chunk", [1, 200, 8192, 65536])
def test_chunking_changes_nothing(train, chunk):
    stream = train.noisy(10, count=24)
    whole = detect(stream)
    assert len(whole) == 24
    assert detect(stream, chunk=chunk) == whole


@settings(max_examples=8)
@given(st.lists(st.integers(0, 74400), max_size=8), st.integers(0, 2**62))
def test_any_cuts_and_any_counter_give_the_same_stamps(train, cuts, first):
    stream, timestamper = train.noisy(10, count=24), Timestamper(RATE_HZ, CARRIER_HZ)
    edges = [0, *sorted(cuts), len(stream)]
    found = [a for low, high in pairwise(edges) for a in timestamper.push(stream[low:high], first + low)]
    found += timestamper.flush()
    assert [(a.index - first, a.fraction) for a in found] == [(a.index, a.fraction) for a in detect(stream)]


@pytest.mark.parametrize("scale", [1e-9, 1e-2, 1, 1e9])
def test_the_level_does_not_matter(train, scale):
    stream = train.noisy(10, count=4)
    assert starts(detect(stream * scale)) == pytest.approx(starts(detect(stream)), abs=1e-4)
    assert len(detect(stream * scale)) == 4


def test_a_stream_that_is_just_one_burst():
    assert starts(detect(BURST)) == pytest.approx([0], abs=0.001)


def test_zeros_noise_and_tones_give_nothing():
    count = 1 << 19
    hiss, tone = noise(np.random.default_rng(0), count), np.exp(0.1j * np.arange(count))
    for stream in (np.zeros(count), np.ones(count), hiss, hiss * 1e-6, np.cumsum(hiss), tone, hiss + 30 * tone):
        timestamper = Timestamper(RATE_HZ, CARRIER_HZ)
        assert timestamper.push(stream) + timestamper.flush() == []
        assert timestamper.counts.failed == 0


def test_nothing_is_timed_across_a_gap(train):
    stream, timestamper = train.noisy(20, count=3), Timestamper(RATE_HZ, CARRIER_HZ)
    cut = int(train.starts[1]) + BURST_SAMPLES // 2
    found = timestamper.push(stream[:cut], 0) + timestamper.push(stream[cut + 1 :], cut + 1) + timestamper.flush()
    assert starts(found) == pytest.approx(train.starts[[0, 2]], abs=0.01)


def test_a_sample_that_is_not_a_number_hides_nothing(train):
    stream = train.noisy(20, count=3)
    stream[[50, 3000, 5000]] = np.nan, np.inf, 1e30
    with pytest.warns(JtrWarning, match="NaN") as caught:
        assert starts(detect(stream)) == pytest.approx(train.starts[:3], abs=0.01)
    assert len(caught) == 1
    assert np.isnan(stream[50]), "the caller's samples are left alone"


@pytest.mark.parametrize(
    "options",
    [
        {"sample_rate_hz": 0},
        {"sample_rate_hz": np.nan},
        {"sample_rate_hz": "2e6"},
        {"carrier_hz": -1},
        {"max_cfo_hz": np.inf},
        {"max_cfo_hz": 1e6},
        {"false_alarm_rate_hz": 0},
        {"template": np.zeros(64)},
        {"template": np.ones(2)},
        {"template": np.ones((8, 8))},
        {"template": np.full(64, np.nan)},
        {"template": np.ones(64), "max_cfo_hz": 1.1e6},
    ],
)
def test_bad_parameters_are_refused(options):
    with pytest.raises(InputError):
        Timestamper(**{"sample_rate_hz": RATE_HZ, **options})
