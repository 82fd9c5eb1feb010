"""A burst and its quiet copy give one arrival, at the burst's place, however loud they are."""

import zlib

import numpy as np
import pytest

from jtr.net.receiver import Receiver
from jtr.phy import frame as frames
from jtr.phy.burst import BURST_CENTRE, BURST_POWER, BURST_SAMPLES, modulate
from jtr.phy.clipping import is_clipped
from jtr.phy.frame import Frame, QuietFrame
from jtr.phy.quiet_copy import LEAD_SAMPLES, with_quiet_copy
from jtr.phy.timestamper import Timestamper
from jtr.radio.base import Block
from support.waveforms import CARRIER_HZ, RATE_HZ, add, delay_bound, detect, noise, rms, starts

NOISE = 1e-6
SPACING = 9001.37  # so that the pairs fall all over the search's frames


def heard(gain_db, *, count=1, ppm=40.0, quiet_db=36, distort=lambda pair: pair, seed=0, sender=1, first=3000.3):
    """Return a clipped stream of pairs, where each burst starts, and the carrier's phase at each one's centre."""
    rng, stretch = np.random.default_rng(seed), -ppm * 1e-6
    stream, frequency = noise(rng, round(first + (count + 1) * SPACING), NOISE), ppm * 1e-6 * CARRIER_HZ / RATE_HZ
    begins = first + SPACING * np.arange(count)
    for seq, begin in enumerate(begins):
        pair = distort(with_quiet_copy(Frame(sender, seq, rng.bytes(48)), quiet_db, rng))
        add(stream, pair, begin, gain=10 ** (gain_db / 20) * np.exp(0.7j), frequency=frequency, stretch=stretch)
    phase_rad = 0.7 + 2 * np.pi * frequency * LEAD_SAMPLES / 2 * (1 + stretch)
    return stream.view(np.float32).clip(-1, 1).view(np.complex64), begins + LEAD_SAMPLES * (1 + stretch), phase_rad


def without(part):
    def silenced(pair):
        pair[part] = 0
        return pair

    return silenced


def phase_errors(found, phase_rad):
    return np.angle(np.exp(1j * (np.array([each.phase_rad for each in found]) - phase_rad)))


@pytest.mark.parametrize(
    ("gain_db", "quiet"), [(-45, False), (-21, False), (-6, False), (8, True), (30, True)]
)  # the copy is unheard, barely heard and clear; the burst clips a little and a lot
def test_a_pair_is_one_arrival_with_the_bursts_time_and_phase(gain_db, quiet):
    stream, begins, phase_rad = heard(gain_db, count=16)
    timestamper = Timestamper(RATE_HZ, CARRIER_HZ)
    found = timestamper.push(stream) + timestamper.flush()
    assert [(type(a.frame), a.frame.seq, a.quiet, a.clipped) for a in found] == [
        (Frame, seq, quiet, False) for seq in range(16)
    ]
    snr = 10 ** ((gain_db - 36 * quiet) / 10) * BURST_POWER / NOISE
    assert rms(starts(found) - begins) < 1.5 * delay_bound(modulate(Frame(0, 0)), snr) + 3e-4
    assert rms(phase_errors(found, phase_rad)) < 6 / np.sqrt(2 * BURST_SAMPLES * snr) + 4e-3
    assert vars(timestamper.counts) == {"decoded": 16, "collided": 0, "failed": 0}


@pytest.mark.parametrize("chunk", [1000, 50_001])
def test_a_pair_that_straddles_the_searchs_frames_is_still_one_arrival(chunk):
    for first in range(55_000, 60_000, 700):
        stream, begins, _ = heard(20, first=first + 0.3)
        assert starts(detect(stream, chunk=chunk)) == pytest.approx(begins, abs=0.005)


def test_the_copy_stands_in_for_a_burst_that_is_lost_or_cut_off():
    stream, begins, _ = heard(0, distort=without(slice(LEAD_SAMPLES, None)))
    for samples in (stream, stream[: round(begins[0])]):
        assert starts(detect(samples)) == pytest.approx(begins, abs=0.02)


def test_a_burst_that_an_amplifier_has_limited_below_full_scale_gives_way_to_its_copy():
    def limited(pair):
        pair[LEAD_SAMPLES:] = np.roll(0.03 * np.exp(1j * np.angle(pair[LEAD_SAMPLES:])), 1)  # and a sample late
        return pair

    stream, begins, _ = heard(20, distort=limited)
    assert starts(detect(stream)) == pytest.approx(begins, abs=0.005)


def test_a_near_peers_leaking_carrier_does_not_move_its_arrivals():
    stream, begins, _ = heard(-6, count=12)
    stream += (0.5 * 10 ** (-50 / 20) * np.exp(2j * np.pi * 0.048 * np.arange(len(stream)))).astype(np.complex64)
    assert starts(detect(stream)) == pytest.approx(begins, abs=0.001)


def test_a_weak_burst_on_the_receivers_own_carrier_leak_does_not_pass_for_clipped():
    rng = np.random.default_rng(0)
    stream = noise(rng, 200_000, 1.0) + np.complex64(80 - 30j)  # in the converter's steps
    for start in range(20_000, 190_000, 4000):
        add(stream, modulate(Frame(1, 1, rng.bytes(48))), start, gain=3 + start / 1e5)
    found = detect((np.round(stream / 2) / 2048).astype(np.complex64))
    assert len(found) > 40 and not any(arrival.clipped for arrival in found)


@pytest.mark.parametrize("seed", range(4))
def test_clipping_at_uneven_rails_on_any_scale_is_still_seen(seed):
    steps = np.round(300 * modulate(Frame(seed, 0)).view(np.float32)).clip(-128, 127)
    assert is_clipped((steps / 1000).astype(np.float32).view(np.complex64), noise_like=True)


def test_a_receiver_that_knows_only_version_1_reads_the_burst_and_not_the_copy():
    def passes_version_1(frame):
        words = (frames.encode(frame) * frames._SCRAMBLER).reshape(40, 55)
        data = np.packbits(words[:8] < 0, axis=0, bitorder="little").tobytes()
        return zlib.crc32(data[:51], 1).to_bytes(4, "big") == data[51:]

    assert passes_version_1(Frame(3, 4, b"hi")) and not passes_version_1(QuietFrame(3, 4, b"hi"))
    pair = with_quiet_copy(Frame(3, 4, b"hi"), 30, np.random.default_rng(0))
    assert np.array_equal(pair[LEAD_SAMPLES:], modulate(Frame(3, 4, b"hi")))


def test_the_dacs_rounding_of_a_copy_averages_out():
    rng = np.random.default_rng(0)
    steps = np.array([with_quiet_copy(Frame(0, 0), 42, rng)[:BURST_SAMPLES] for _ in range(200)]) * 2048
    errors = np.round(steps) - steps
    assert errors.mean(axis=0).std() < 0.1 * errors.std()


def own_stamps(stream):
    receiver = Receiver(0, RATE_HZ, CARRIER_HZ)
    return receiver.push(Block(stream, 0)).stamps + receiver.flush().stamps


def test_a_departures_phase_is_as_good_as_the_copy_allows():
    stream, begins, phase_rad = heard(6, count=24, ppm=0, sender=0)
    stamps, snr = own_stamps(stream), 10 ** ((6 - 36) / 10) * BURST_POWER / NOISE
    assert [float(stamp.time) * RATE_HZ - BURST_CENTRE for stamp in stamps] == pytest.approx(begins, abs=0.004)
    assert rms(phase_errors(stamps, phase_rad)) < 1.5 / np.sqrt(2 * BURST_SAMPLES * snr)


def test_a_node_does_not_stamp_its_own_clipped_burst_when_the_copy_was_lost():
    whole, _, _ = heard(30, ppm=0, sender=0)
    bare, _, _ = heard(30, ppm=0, sender=0, distort=without(slice(LEAD_SAMPLES)))
    assert [stamp.clipped for stamp in own_stamps(bare)] == [True]  # as from a node that sends no copies
    assert [stamp.clipped for stamp in own_stamps(np.concatenate([whole, bare]))] == [False]
