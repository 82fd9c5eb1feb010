import hashlib
import zlib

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


def shake_bits(label, count):
    return np.unpackbits(np.frombuffer(hashlib.shake_128(label).digest(count), np.uint8))[:count]


def qpsk(bits):
    return ((1 - 2.0 * bits[::2]) + 1j * (1 - 2.0 * bits[1::2])) / np.sqrt(2)


def test_the_burst_is_as_the_manual_describes_it():
    """Radios of different releases must hear each other, so this follows docs/burst.md and none of the code."""
    body = bytes([200, 0x12, 0x34]) + b"payload".ljust(48, b"\0")
    words = np.zeros((55, 40), int)
    for word, byte in zip(words, body + zlib.crc32(body, 1).to_bytes(4, "big"), strict=True):
        for i in (i for i in range(8) if byte >> i & 1):
            word ^= [(c << i | c >> 8 - i) >> bit & 1 for c in b"\x01\xfb\x36\xb2\xc5" for bit in range(8)]
    data = qpsk(words.T.ravel() ^ shake_bits(b"gr-jtr scrambler", 2200))
    frame = np.column_stack((data.reshape(110, 10), qpsk(shake_bits(b"gr-jtr pilots", 220)))).ravel()
    chirps = [np.exp(1j * np.pi * s * (np.arange(n) - (n - 1) / 2) ** 2 / n) for n, s in ((324, 0.75), (194, -1))]
    symbols = np.concatenate((np.zeros(16), *chirps, frame))

    t, a = np.arange(-48, 49) / 3 + 1e-7, 0.125  # in symbols, on a grid of half samples
    pulse = (np.sin(np.pi * t * (1 - a)) + 4 * a * t * np.cos(np.pi * t * (1 + a))) / (t * (1 - (4 * a * t) ** 2))
    pulse *= np.cos(np.pi / 2 * np.clip(np.abs(t) / 8 - 1, 0, 1)) ** 2
    expected = np.convolve(np.kron(symbols, [1, 0, 0]), pulse)[48::2]
    samples = modulate(Frame(200, 0x1234, b"payload"))
    assert samples == pytest.approx(expected * np.linalg.norm(samples) / np.linalg.norm(expected), abs=5e-4)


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
