"""The response of an arrival, and its two measures of multipath in a narrow band."""

import numpy as np
import pytest
from scipy import signal
from scipy.constants import c

from support.channels import CYCLES, ad936x, arrivals, errors_m, indoors, paths, received
from support.waveforms import RATE_HZ, rms


def measures_m(found):
    return c * np.array([(arrival.tilt_s, arrival.multipath_s) for arrival in found]).T


@pytest.mark.parametrize("template", [None, np.exp(0.7j * np.pi * (np.arange(600) - 300) ** 2 / 600)])
def test_the_response_and_delay_profile_are_the_channels(template):
    (arrival,) = arrivals(received([paths((0, 1), (6, 0.3j))], 40, template=template), RATE_HZ, template=template)
    response = arrival.response
    expected = 1 + 0.3j * np.exp(-2j * np.pi * response.frequency_hz * 6 / RATE_HZ)
    assert np.abs(response.gain - expected).max() < 0.08
    delay_s, power_db = response.delay_profile()
    late = delay_s * RATE_HZ > 3
    assert (delay_s[power_db.argmax()], power_db.max()) == pytest.approx((0, 0), abs=0.3)
    assert delay_s[late][power_db[late].argmax()] * RATE_HZ == pytest.approx(6, abs=0.2)
    assert power_db[late].max() == pytest.approx(20 * np.log10(0.3), abs=0.7)
    assert power_db[delay_s * RATE_HZ < -4].max() < -30


def test_the_responses_noise_is_as_stated():
    found = arrivals(received([1.0] * 10, 10), RATE_HZ)
    assert rms([np.abs(a.response.gain - 1) / a.response.gain_std for a in found]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("tilt_s", [-2e-8, 5e-9])
def test_tilt_is_the_amplitudes_slope_as_a_time(tilt_s):
    (arrival,) = arrivals(received([1 + 2 * np.pi * CYCLES * RATE_HZ * tilt_s], 50), RATE_HZ)
    assert arrival.tilt_s == pytest.approx(tilt_s, rel=0.02)
    assert arrival.multipath_s == 0


@pytest.mark.parametrize("snr_db", [0, 20, 60])
def test_one_path_through_filters_shows_only_noise(snr_db):
    found = arrivals(received([ad936x(0.6)] * 80, snr_db), RATE_HZ)
    tilt_m, multipath_m = measures_m(found)
    assert rms(tilt_m) < 1.3 * np.std(errors_m(found, RATE_HZ)) + 0.02
    assert np.count_nonzero(multipath_m) <= 1


def test_a_receive_filter_met_off_tune_gives_opposite_tilts_in_the_two_directions_and_nothing_more():
    low_pass = signal.butter(3, 0.8)
    slots = [received([1.0], 40, cfo=cfo, after=lambda x: signal.lfilter(*low_pass, x)) for cfo in (0.04, -0.04)]
    tilt_m, multipath_m = measures_m(arrivals(np.concatenate(slots), RATE_HZ))
    assert abs(tilt_m.mean()) < 0.1 * abs(tilt_m[0])
    assert not multipath_m.any()


def test_echoes_that_cause_no_tilt_are_still_seen():
    found = arrivals(received([paths((0, 1), (0.8, 0.2j), (2.4, -0.2j * 0.8))]), RATE_HZ)
    assert measures_m(found)[1] > 5


@pytest.mark.parametrize("decay_s", [20e-9, 200e-9])
def test_the_two_measures_cover_the_bias(decay_s):
    rng = np.random.default_rng(0)
    found = arrivals(received([indoors(rng, RATE_HZ, decay_s) for _ in range(80)]), RATE_HZ)
    errors, (tilt_m, multipath_m) = errors_m(found, RATE_HZ), measures_m(found)
    stated = np.hypot(2.5 * tilt_m, multipath_m)
    assert np.mean(np.abs(errors) < 2 * stated) >= 0.8
    assert np.median(stated) < 2 * rms(errors)
