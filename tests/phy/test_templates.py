"""The timestamper with a user's template."""

import numpy as np
import pytest
from scipy import signal

from jtr.phy.clipping import is_clipped
from support.waveforms import CARRIER_HZ, RATE_HZ, add, delay_bound, detect, noise, rms, starts


def band_limited(rng, count, width, centre=0.0):
    spectrum = np.fft.fft(noise(rng, count)) * (np.abs(np.fft.fftfreq(count)) < width / 2)
    return np.fft.ifft(spectrum) * np.exp(2j * np.pi * centre * np.arange(count))


def chirp(count, width):
    return np.exp(1j * np.pi * width / count * (np.arange(count) - count / 2) ** 2)


def zadoff_chu(root, length):
    return np.exp(-1j * np.pi * root * np.arange(length) * np.arange(1, length + 1) / length)


_rng = np.random.default_rng(99)
TEMPLATES = {
    "Barker 13": np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]),
    "short": band_limited(_rng, 32, 0.8),
    "PN": _rng.choice([-1.0, 1.0], 1023),
    "PN, 4 samples a chip": np.repeat(_rng.choice([-1.0, 1.0], 127), 4),
    "on-off keyed": np.repeat(_rng.choice([0.0, 1.0], 64), 8),
    "narrow, off centre": band_limited(_rng, 2048, 0.04, -0.3),
    "chirp": chirp(512, 0.8),
    "Zadoff-Chu": zadoff_chu(25, 139),
    "repeating": np.tile(band_limited(_rng, 16, 0.8), 10),
    "one smooth pulse": np.hanning(60),
    "in silence": np.pad(band_limited(_rng, 200, 0.5), (300, 100)),
    "long": band_limited(_rng, 20000, 0.6),
}
TEMPLATES = {name: template / rms(np.abs(template)) for name, template in TEMPLATES.items()}
PN = TEMPLATES["PN"]


def train(template, count, *, max_frequency=0.0, seed=0, slot=None):
    """Return copies of a template, each delayed by a phase ramp on a much longer transform, and their starts."""
    rng = np.random.default_rng(seed)
    slot = slot or max(4096, 1 << (3 * len(template)).bit_length())
    delays, frequencies = rng.uniform(slot / 4, slot / 2, count), rng.uniform(-1, 1, count) * max_frequency
    rows = np.fft.ifft(np.fft.fft(template, slot) * np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(slot))))
    rows *= np.exp(2j * np.pi * (np.outer(frequencies, np.arange(slot)) + rng.random((count, 1))))
    return rows.ravel().astype(np.complex64), delays + slot * np.arange(count), frequencies


def hiss(stream, snr, seed=1):
    return noise(np.random.default_rng(seed), len(stream), 1 / snr)


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize("total_snr", [300, 30000])
def test_any_template_is_found_once_and_timed_near_the_bound(name, total_snr):
    template = TEMPLATES[name]
    stream, times, _ = train(template, 6 if name == "long" else 50)
    found = detect(stream + hiss(stream, total_snr / len(template)), template=template)
    assert len(found) == len(times)
    errors = starts(found) - times
    assert rms(errors) < 1.4 * delay_bound(template, total_snr / len(template))
    assert 0.5 < rms(errors / [arrival.sigma_samples for arrival in found]) < 1.4
    assert np.median([a.snr_db for a in found]) == pytest.approx(10 * np.log10(total_snr / len(template)), abs=1)


@pytest.mark.parametrize("name", ["short", "PN, 4 samples a chip", "narrow, off centre", "chirp", "in silence"])
def test_with_no_noise_there_is_no_bias(name):
    stream, times, _ = train(TEMPLATES[name], 16)
    assert starts(detect(stream, template=TEMPLATES[name])) == pytest.approx(times, abs=0.001)


@pytest.mark.parametrize("name", ["short", "PN", "narrow, off centre", "chirp", "Zadoff-Chu", "repeating"])
def test_a_frequency_search_finds_the_true_peak_among_its_rivals(name):
    template = TEMPLATES[name]
    reach = min(0.03, 8 / len(template))
    stream, times, frequencies = train(template, 16, max_frequency=reach)
    found = detect(stream + hiss(stream, 1e5 / len(template)), None, template=template, max_cfo_hz=reach * RATE_HZ)
    assert starts(found) == pytest.approx(times, abs=0.2)
    assert np.all(np.abs(starts(found) - times) < [5 * arrival.sigma_samples for arrival in found])
    assert [a.cfo_hz / RATE_HZ for a in found] == pytest.approx(frequencies, abs=0.2 / len(template))


def test_weak_templates_are_found():
    stream, times, _ = train(PN, 200)
    assert starts(detect(stream + hiss(stream, 0.1), template=PN)) == pytest.approx(times, abs=0.3)


@pytest.mark.parametrize("carrier_hz", [CARRIER_HZ, None])
def test_the_start_of_a_stretched_template_is_right(carrier_hz):
    template = TEMPLATES["long"][:4000]
    stream = noise(np.random.default_rng(0), 8000, 0.01)
    add(stream, template, 2000.4, frequency=5e-6 * CARRIER_HZ / RATE_HZ, stretch=-5e-6)
    assert starts(detect(stream, carrier_hz, template=template, max_cfo_hz=13e3)) == pytest.approx([2000.4], abs=0.004)


def test_an_offset_that_comes_from_tuning_is_not_taken_for_stretch():
    stream, times, _ = train(PN, 100)
    stream = stream * np.exp(2j * np.pi * 0.01 * np.arange(len(stream))) + hiss(stream, 1)
    found = detect(stream, 0.01 * RATE_HZ / 220e-6, template=PN, max_cfo_hz=0.011 * RATE_HZ)
    assert np.median(np.abs(starts(found) - times)) < delay_bound(PN, 1)


def test_phase_and_level_are_those_at_the_centre():
    template = TEMPLATES["in silence"] * np.exp(0.7j * np.arange(600))
    stream = np.zeros(3000, np.complex64)
    add(stream, template, 1000.4, gain=0.1 * np.exp(1j), frequency=0.05)
    (found,) = detect(stream, None, template=template, max_cfo_hz=0.06 * RATE_HZ)
    assert (found.phase_rad, found.level_dbfs) == pytest.approx((1, -20), abs=0.005)


def bursty(rng, count):
    return noise(rng, count) * np.repeat(10 ** rng.choice([0, 0, 1, 2], count // 128), 128).astype(np.float32)


BACKGROUNDS = {
    "zeros": lambda rng, count: np.zeros(count),
    "constant": lambda rng, count: np.full(count, 0.3 + 0.1j),
    "white": lambda rng, count: noise(rng, count, 1e-12),
    "low-pass": lambda rng, count: signal.lfilter([1], [1, -0.99], noise(rng, count)),
    "narrow": lambda rng, count: band_limited(rng, count, 0.05, -0.3),
    "tone and DC": lambda rng, count: noise(rng, count) + 30 + 100 * np.exp(-1.9j * np.arange(count)),
    "impulses": lambda rng, count: noise(rng, count) * np.where(rng.random(count) < 3e-4, 1000, 1),
    "bursty": bursty,
}


@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.parametrize("name", ["short", "PN", "narrow, off centre", "one smooth pulse"])
def test_a_background_alone_gives_nothing(name, background):
    assert detect(BACKGROUNDS[background](np.random.default_rng(0), 1 << 17), template=TEMPLATES[name]) == []


@pytest.mark.parametrize("background", ["white", "low-pass"])
@pytest.mark.parametrize(("name", "max_cfo_hz"), [("short", None), ("Zadoff-Chu", 20e3)])
def test_false_alarms_come_at_about_the_rate_asked_for_and_no_more(background, name, max_cfo_hz):
    stream = BACKGROUNDS[background](np.random.default_rng(0), 1_000_000)
    found = detect(stream, template=TEMPLATES[name], max_cfo_hz=max_cfo_hz, false_alarm_rate_hz=80)
    assert 8 <= len(found) <= 56  # 40 were asked for


@pytest.mark.parametrize("background", ["low-pass", "tone and DC"])
@pytest.mark.parametrize("name", ["PN", "chirp"])
def test_templates_far_below_a_coloured_background_are_found(name, background):
    stream, times, _ = train(TEMPLATES[name], 30)
    found = detect(stream + BACKGROUNDS[background](np.random.default_rng(0), len(stream)), template=TEMPLATES[name])
    assert starts(found) == pytest.approx(times, abs=0.15)
    assert 0.6 < rms((starts(found) - times) / [arrival.sigma_samples for arrival in found]) < 1.4


@pytest.mark.parametrize("name", ["PN", "chirp", "Zadoff-Chu"])
def test_templates_back_to_back_and_at_the_very_ends(name):
    template = TEMPLATES[name]
    stream = np.tile(template, 100)
    found = detect(stream + hiss(stream, 100), template=template)
    assert starts(found) == pytest.approx(len(template) * np.arange(100), abs=0.05)


def test_a_weak_template_near_one_40_db_stronger():
    template = TEMPLATES["chirp"]
    stream = noise(np.random.default_rng(0), 8000, 0.1)
    for start, gain in ((2300.2, 1), (3000.5, 100), (3700.7, 1)):
        add(stream, template, start, gain=gain)
    assert starts(detect(stream, template=template)) == pytest.approx([2300.2, 3000.5, 3700.7], abs=0.05)


@pytest.mark.parametrize(("bits", "before"), [(16, 0), (32, 200)])
def test_a_sync_word_within_a_packet(bits, before):
    rng = np.random.default_rng(3)
    word, stream = rng.choice([-1.0, 1.0], bits), noise(rng, 80_000, 0.003)
    pulse = signal.firwin(33, 0.25, scale=False) * 4
    times = 1000 + 4000 * np.arange(19) + rng.random(19)
    for start in times:
        symbols = np.concatenate((1j ** rng.integers(4, size=before), word, 1j ** rng.integers(4, size=300)))
        add(stream, signal.upfirdn(pulse, symbols, 4), start - 4 * before - 16)
    found = detect(stream, template=signal.upfirdn(pulse, word, 4)[16:-16])
    assert starts(found) == pytest.approx(times, abs=0.3)
    assert min(arrival.snr_db for arrival in found) > 15


def test_a_cut_template_gives_nothing():
    stream = np.pad(PN, 3000) + noise(np.random.default_rng(0), len(PN) + 6000, 0.01)
    assert len(detect(stream, template=PN)) == 1
    for cut in (stream[3100:], stream[:3900], np.delete(stream, slice(3500, 3537))):
        assert detect(cut, template=PN) == []


@pytest.mark.parametrize("chunk", [1, 200, 65536])
def test_chunking_changes_nothing(chunk):
    template = TEMPLATES["Zadoff-Chu"]
    stream, times, _ = train(template, 70, max_frequency=0.005, slot=512)
    stream += hiss(stream, 10)
    whole = detect(stream, template=template, max_cfo_hz=10e3)
    assert len(whole) == len(times)
    assert detect(stream, template=template, max_cfo_hz=10e3, chunk=chunk) == whole


def test_a_peak_that_merely_touches_a_narrow_converters_top_code_is_not_clipped():
    samples = np.round(noise(np.random.default_rng(0), 500).view(np.float32) * 300) / np.float32(32768)
    samples[7] = 2047 / 32768
    assert not is_clipped(samples.view(np.complex64))
