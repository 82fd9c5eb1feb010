"""Templates in real IQ, beyond the one case that `jtr detect` is tested on."""

import numpy as np
import pytest
from scipy import signal

from jtr.log.sigmf.samples import read_template
from jtr.phy.timestamper import Timestamper
from support.waveforms import add, noise, starts

RATE_HZ = 1.92e6
SAMPLES = 480_000  # fifty of the cell's periods


@pytest.fixture(scope="module")
def recordings(real_data):
    whole = {name: read_template(real_data / "lte-pss" / name, RATE_HZ, 1 << 21) for name in ("cell", "no-cell")}
    return {name: samples[:SAMPLES] / samples.std() for name, samples in whole.items()}


def lte_sync(root, length=128):
    n, spectrum = np.arange(63), np.zeros(length, complex)
    spectrum[n - 31] = np.exp(-1j * np.pi * root * n * (n + 1) / 63) * (n != 31)
    return np.fft.ifft(spectrum)


def search(stream, template, rate_hz=RATE_HZ, max_cfo_hz=60e3):
    timestamper = Timestamper(rate_hz, template=template, max_cfo_hz=max_cfo_hz)
    return starts(timestamper.push(stream) + timestamper.flush())


@pytest.mark.parametrize(("up", "down"), [(3, 4), (10, 1)])
def test_the_cell_at_another_sample_rate_and_under_a_tone(recordings, up, down):
    stream, rate_hz = signal.resample_poly(recordings["cell"], up, down), RATE_HZ * up / down
    stream += 10 * np.exp(0.03j * np.arange(len(stream)))
    times_s = search(stream, lte_sync(29, 128 * up // down), rate_hz) / rate_hz
    assert len(times_s) == 50
    assert np.std(times_s - 5e-3 * (1 + 21.7e-6) * np.arange(50)) < 16e-9


@pytest.mark.parametrize("root", [25, 34])
def test_other_cells_sequences_are_not_found(recordings, root):
    assert len(search(recordings["cell"], lte_sync(root))) == 0


@pytest.mark.parametrize("background", ["cell", "no-cell"])
@pytest.mark.parametrize("length", [64, 1024])
def test_a_template_in_a_real_background(recordings, background, length):
    rng, stream = np.random.default_rng(0), recordings[background].copy()
    template, times = signal.resample(noise(rng, length * 3 // 4), length), 12000 * np.arange(1, 39) + rng.random(38)
    for start in times:
        add(stream, template, start, gain=np.sqrt(400 / length), frequency=0.002)
    assert search(stream, template, max_cfo_hz=5e3) == pytest.approx(times, abs=0.2)
