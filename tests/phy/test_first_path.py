"""Timing the first path, and decoding through delay spread."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.constants import c

from jtr.errors import InputError, JtrWarning
from jtr.phy.timestamper import Timestamper
from support.channels import CYCLES, SLOT, WIDE_HZ, ad936x, arrivals, digital, errors_m, indoors, paths, received
from support.waveforms import noise, rms, starts

WEAK_THEN_STRONG = paths((0, 0.5), (3.4, 1j))
NOISE = noise(np.random.default_rng(0), 200)
FILTERS = {
    "none": 1.0,
    "analogue": ad936x(0.75),
    "tight analogue": ad936x(0.5),
    "FIR": digital(signal.firwin(31, 0.72)),
    "CIC droop": np.sinc(CYCLES) ** 3,
    "Chebyshev": digital(*signal.cheby1(4, 0.5, 0.75)),
    "ripple": 1 + 0.11 * np.cos(2 * np.pi * 4 * CYCLES),
    "antenna tilt": 1 + 0.14 * CYCLES,
}
FAULTS = {
    "none": {},
    "IQ imbalance": {"after": lambda x: x + 0.05 * x.conj()},
    "clipping": {"after": lambda x: x.view(float).clip(-1.3, 1.3).view(complex)},
}
TEMPLATES = {
    "chirp": np.exp(0.8j * np.pi * (np.arange(1000) - 500) ** 2 / 1000),
    "Zadoff-Chu": np.exp(-25j * np.pi * np.arange(139) * np.arange(1, 140) / 139),
    "code": np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 511), 2),
}


def rooms(count, **options):
    rng = np.random.default_rng(1)
    return [indoors(rng, **options) for _ in range(count)]


def centres(found):
    return starts(found) + [arrival.centre_offset for arrival in found]


def median_and_tail(errors):
    return np.percentile(np.abs(errors), [50, 90])


@pytest.fixture(scope="module")
def in_rooms():
    return received(rooms(60))


def test_indoors_the_first_path_is_far_nearer_the_truth_and_its_deviation_covers_it(in_rooms):
    found = arrivals(in_rooms)
    errors, stated = errors_m(found), c * np.array([arrival.multipath_s for arrival in found])
    assert len(found) == 60
    assert (median_and_tail(errors) < [0.35, 0.85]).all()
    assert median_and_tail(errors_m(arrivals(in_rooms, first_path=False)))[0] > 0.8
    assert np.mean(np.abs(errors) < 2 * stated) >= 0.85
    assert np.median(stated) < 2 * rms(errors)
    assert sum(arrival.tilt_s == 0 for arrival in found) >= 58


def test_chunks_do_not_change_a_first_path(in_rooms):
    stream, timestamper = in_rooms[:100_000], Timestamper(WIDE_HZ)
    found = [arrival for chunk in np.array_split(stream, 77) for arrival in timestamper.push(chunk)]
    whole = arrivals(stream)
    assert len(whole) > 10
    for ours, theirs in zip(found + timestamper.flush(), whole, strict=True):
        # The fit's last bits are not always repeatable.
        rounded = {name: getattr(theirs, name) for name in ("fraction", "sigma_samples", "multipath_s")}
        assert {name: getattr(ours, name) for name in rounded} == pytest.approx(rounded, rel=1e-9, abs=0)
        assert replace(ours, **rounded) == theirs


@pytest.mark.parametrize(
    ("rate_hz", "first_path", "expected"), [(5.9e6, None, 3.4), (6e6, None, 0), (2e6, True, 0), (52e6, False, 3.4)]
)
def test_the_bandwidth_decides_unless_told(rate_hz, first_path, expected):
    found = arrivals(received([WEAK_THEN_STRONG]), rate_hz, first_path=first_path)
    assert errors_m(found, c) == pytest.approx([expected], abs=0.15)


@pytest.mark.parametrize("gain", [1, -2, 1j, 3 * np.exp(1j)])
@pytest.mark.parametrize("delay", [2, 9.5])
def test_the_earlier_of_two_paths_is_timed_whatever_their_phase(delay, gain):
    found = arrivals(received([paths((0, 0.8), (delay, gain))] * 5))
    assert np.median(errors_m(found)) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("name", FILTERS)
def test_one_path_keeps_its_time_through_any_filter_fault_or_noise(name):
    options = [(snr_db, fault) for snr_db in (0, 15, 50) for fault in FAULTS.values()]
    stream = np.concatenate([received([FILTERS[name]] * 2, snr_db, cfo=0.002, **fault) for snr_db, fault in options])
    found = arrivals(stream)
    assert len(found) >= 17
    assert centres(found) == pytest.approx(centres(arrivals(stream, first_path=False)), abs=1e-6, rel=0)
    assert c * max(arrival.multipath_s for arrival in found) < 0.02


def test_a_receive_filter_met_off_tune_is_no_echo():
    stream = received([1.0], 40, cfo=0.03, after=lambda x: signal.lfilter(*signal.butter(4, 0.7), x))
    assert centres(arrivals(stream, 7e6)) == pytest.approx(
        centres(arrivals(stream, 7e6, first_path=False)), abs=1e-6, rel=0
    )


@pytest.mark.parametrize("weak", [(-4, 0.05j), (-15, 0.08j), (60, 0.6j)])
def test_a_faint_precursor_or_a_very_late_echo_is_not_the_first_path(weak):
    assert errors_m(arrivals(received([paths(weak, (0, 1), (2.5, 0.5j))], 40))) == pytest.approx([0], abs=0.5)


def test_noise_is_not_a_first_path():
    code = NOISE[:40]
    errors = errors_m(arrivals(received([paths((0, 1), (2, 0.5j))] * 100, 10, template=code), template=code))
    assert len(errors) > 80
    assert errors.min() > -8


@pytest.mark.parametrize(
    ("room", "snr_db", "least"), [({"direct": 0.25}, 25, 0.74), ({"direct": 5, "decay_s": 8e-9}, 35, 0.85)]
)
def test_the_deviation_covers_a_weak_first_path_and_a_strong_one(room, snr_db, least):
    found = arrivals(received(rooms(50, **room), snr_db))
    assert np.mean(np.abs(errors_m(found)) < 2 * c * np.array([arrival.multipath_s for arrival in found])) >= least


@pytest.mark.parametrize("name", ["analogue", "FIR", "CIC droop"])
def test_a_nodes_own_bursts_keep_their_time_and_show_the_filters_for_its_peers(name):
    (undelayed,) = errors_m(arrivals(received([FILTERS[name]], 50)))
    own = received([FILTERS[name] * response for response in rooms(1, direct=15) * 8], sender=0)
    peers = received([FILTERS[name] * response for response in rooms(24)])
    errors = errors_m(arrivals(np.concatenate((own, peers)))) - undelayed
    assert np.ptp(errors[:8]) < 0.1
    assert np.abs(errors[:8]).max() < 0.25
    assert median_and_tail(errors[8:])[0] < 0.35


@pytest.mark.parametrize(("earlier", "sender"), [("a", 2), ("ab", 2), ("aaa", 1)])
def test_a_channel_that_looks_like_a_filter_is_believed_only_while_it_stays_so(earlier, sender):
    like_filters = {"a": paths((0, 1), (0.8, 0.7)), "b": paths((0, 1), (1.1, 0.9))}
    before, links = received([like_filters[name] for name in earlier], sender=sender), received(rooms(6))
    assert errors_m(arrivals(np.concatenate((before, links))))[-6:] == pytest.approx(
        errors_m(arrivals(links)), abs=0.01
    )


def test_a_sender_that_has_gone_quiet_no_longer_shows_the_filters():
    gone, links = received([paths((0, 1), (0.8, 0.7))] * 2, 50, sender=2), received(rooms(3))
    unclear = received([1.0] * 4, 1, sender=3).reshape(4, SLOT)[:, 500:4000]
    found = arrivals(np.concatenate((gone, np.tile(unclear.ravel(), 65), links)))
    assert [a.multipath_s for a in found[-3:]] == pytest.approx(
        [a.multipath_s for a in arrivals(links)], rel=1e-3, abs=0
    )


@pytest.mark.parametrize("response", [FILTERS["FIR"], 1 + 0.06 * np.cos(10 * np.pi * CYCLES + 1)])
def test_a_filter_that_was_never_seen_alone_does_not_make_the_first_path_early(response):
    (undelayed,) = errors_m(arrivals(received([response], 50)))
    errors = errors_m(arrivals(received([response * room for room in rooms(24)]))) - undelayed
    assert (median_and_tail(errors) < [0.8, 2]).all()


def test_the_scatter_on_a_still_link_is_about_as_stated():
    links = [arrivals(received([response] * 8)) for response in rooms(7)]
    assert 0.3 < np.median([np.std(starts(found) % SLOT) / found[0].sigma_samples for found in links]) < 1.5


def test_bursts_are_decoded_through_long_delay_spread_with_their_true_cfo():
    found = arrivals(received(rooms(60, decay_s=70e-9, direct=0.3), cfo=0.001), first_path=False)
    assert len(found) >= 59
    assert rms([arrival.cfo_hz - 0.001 * WIDE_HZ for arrival in found]) < 20
    assert np.median([arrival.snr_db for arrival in found]) == pytest.approx(25, abs=1.5)


def test_strong_paths_far_apart_are_equalised():
    assert len(arrivals(received([paths((0, 1), (13, 0.9j), (17, -0.9), (-12, 0.9))] * 10, 8))) == 10


def test_echoes_on_a_chirp_are_not_taken_for_an_sfo():
    stream = received(rooms(30, direct=2, decay_s=10e-9), template=TEMPLATES["chirp"])
    assert median_and_tail(errors_m(arrivals(stream, template=TEMPLATES["chirp"])))[1] < 0.5


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_templates_first_path(name):
    template = TEMPLATES[name]
    errors = errors_m(arrivals(received(rooms(30), template=template), template=template))
    assert len(errors) == 30
    assert (median_and_tail(errors) < [0.4, 1]).all()
    alone = received([FILTERS["analogue"]] * 5, 10, template=template)
    assert (
        starts(arrivals(alone, template=template)) == starts(arrivals(alone, template=template, first_path=False))
    ).all()


@pytest.mark.parametrize("template", [NOISE[:12], signal.resample(NOISE, 2000) * np.cos(1.5 * np.arange(2000))])
def test_a_template_that_cannot_show_a_first_path_says_so(template):
    with pytest.warns(JtrWarning, match="too short, or has gaps"):
        Timestamper(WIDE_HZ, template=template, first_path=True)


def test_first_path_is_true_false_or_none():
    with pytest.raises(InputError, match="True, False or None"):
        Timestamper(WIDE_HZ, first_path="no")


@pytest.mark.parametrize(("in_sight", "limits"), [(1, [0.6, 1.7]), (0, [0.8, 2.5])])
def test_measured_responses_of_a_flat(real_data, in_sight, limits):
    table = np.loadtxt(real_data / "indoor-responses" / "responses.csv", delimiter=",", skiprows=1)
    taps = (table[:, 3] + 1j * table[:, 4])[table[:, 1] == in_sight].reshape(-1, 256)
    delays_s = (np.arange(256) - 16) / 998.4e6
    slices = [row * np.exp(-2j * np.pi * hz * delays_s) for row in taps for hz in np.linspace(-2e8, 2e8, 9)]
    errors = errors_m(arrivals(received([paths(*zip(delays_s * WIDE_HZ, row, strict=True)) for row in slices])))
    assert len(errors) >= 0.98 * len(slices)
    assert (median_and_tail(errors) < limits).all()
