import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import InputError
from jtr.phy.burst import BURST_POWER, BURST_SAMPLES, modulate
from jtr.phy.frame import CODED_BITS, PAYLOAD_BYTES, Frame, decode, encode

frames = st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), st.binary(max_size=PAYLOAD_BYTES))


@given(frames)
def test_a_frame_survives_seven_wrong_bits_in_every_word(frame):
    bits = encode(frame).reshape(40, -1)
    assert decode(bits.ravel()) == frame
    rng = np.random.default_rng(frame.seq)
    for word in bits.T:
        word[rng.choice(40, 7, replace=False)] *= -1
    assert decode(bits.ravel()) == frame


def test_noise_and_silence_are_not_frames():
    rng = np.random.default_rng(0)
    assert all(decode(rng.standard_normal(CODED_BITS)) is None for _ in range(200))
    assert decode(np.zeros(CODED_BITS)) is None


@pytest.mark.parametrize("fields", [(256, 0), (-1, 0), (0, 65536), (0, 1.5), (0, 0, bytes(PAYLOAD_BYTES + 1))])
def test_what_does_not_fit_is_refused(fields):
    with pytest.raises(InputError, match="a frame's"):
        Frame(*fields)


@given(frames)
def test_a_burst_stays_within_full_scale_and_its_band_and_ends_in_silence(frame):
    samples = modulate(frame)
    assert samples.dtype == np.complex64 and len(samples) == BURST_SAMPLES
    assert np.abs(samples).max() <= 1
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(BURST_POWER, rel=0.01)
    assert np.abs(samples[[0, 1, -2, -1]]).max() < 1e-3
    power = np.abs(np.fft.fft(samples, 8192)) ** 2
    assert power[np.abs(np.fft.fftfreq(8192)) > 0.4].sum() < 1e-5 * power.sum()
