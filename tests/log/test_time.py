import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jtr.errors import InputError
from jtr.log.time import Time, Times

times = st.builds(Time, st.integers(-(10**12), 10**12), st.floats(-3, 3))
seconds = st.floats(-1e9, 1e9)


def exact(time):
    return time.whole + Fraction(time.fraction)


@given(times, seconds)
def test_addition_is_exact_to_a_femtosecond_at_any_size(time, step):
    total = time + step
    assert 0 <= total.fraction < 1
    assert abs(exact(total) - exact(time) - Fraction(step)) < 3e-16
    assert abs(exact((Times.of([time]) + step).at(0)) - exact(total)) < 4e-16


@given(times, times)
def test_difference_and_order_agree_with_fractions(one, other):
    assert one - other == pytest.approx(float(exact(one) - exact(other)), rel=3e-16, abs=3e-16)
    assert (one < other) == (exact(one) < exact(other))


@given(st.integers(-(10**27), 10**27))
def test_text_with_15_decimals_survives_a_round_trip(femtoseconds):
    text = f"{Decimal(f'{femtoseconds}e-15'):.15f}"
    assert str(Time.parse(text)) == text
    assert Times.of([text]).texts() == [text]


@given(st.integers(0, 2**62), st.floats(-1, 1), st.sampled_from([2e6, 61.44e6, 1e6 / 3]))
def test_a_sample_count_of_any_size_keeps_its_fraction(index, fraction, rate_hz):
    true = (index + Fraction(fraction)) / Fraction(rate_hz)
    assert abs(exact(Time.from_samples(index, fraction, rate_hz)) - true) < 4e-16


def test_fractions_at_the_edges_carry():
    edges = Times([5, 5, -1, 5], [-1e-30, 1 - 1e-16, 0.75, math.nan])
    assert edges.texts() == ["5.000000000000000", "6.000000000000000", "-0.250000000000000", ""]


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e17", "1e999999999", "12:30", "1,5"])
def test_what_is_not_a_time_is_refused(text):
    with pytest.raises(InputError, match="not a time"):
        Time.parse(text)


def test_arrays_are_taken_as_exactly_as_they_are_given():
    assert Times.of(np.array([2**56 + 1])).at(0) == Time(2**56 + 1)
    assert Times.of(np.array([-0.25])).at(0) == Time(-1, 0.75)


@given(times, seconds)
def test_seconds_are_added_and_subtracted_from_either_side(time, step):
    assert abs(exact(time - step) - exact(time) + Fraction(step)) < 3e-16
    assert step + time == np.float64(step) + time == time + step
    assert step - time == pytest.approx(float(Fraction(step) - exact(time)), rel=3e-16, abs=3e-16)
    assert (time < step, time >= step) == (exact(time) < step, exact(time) >= step)
    for array in (Times.of([time]) - step, np.array([-step]) + Times.of([time]), time - np.array([step])):
        assert abs(exact(array[0]) - exact(time - step)) < 4e-16


def test_times_behave_as_numbers_and_arrays_do():
    both = Times.of(["10.25", 20])
    assert Time(5) - 0.5 == Time(4, 0.5) == Time(4.5) == 4.5
    assert Time(5) - np.uint8(1) == 4
    assert {Time(4, 0.5)} == {4.5}
    assert np.asarray(both).tolist() == np.array(list(both), dtype=float).tolist() == [10.25, 20]
    assert ((both > 15).tolist(), (Time(15) > both).tolist(), np.mean(both)) == ([False, True], [True, False], 15.125)
    assert (both - both[0]).tolist() == [0, 9.75]
    assert np.isnan(np.asarray(Times([1], [math.nan]))).all()
    assert f"{Time.parse('1700000000.000000001'):.9f}" == "1700000000.000000001"
    assert Times.of(np.array(["2023-11-14T22:13:20.000000001"], "M8[ns]"))[0] == Time(1_700_000_000, 1e-9)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Time(1) + Time(2),
        lambda: Time(1) - "2",
        lambda: Time(1) + None,
        lambda: Time(1) + math.inf,
        lambda: Time("1.5"),
        lambda: Times.of(5),
        lambda: Times.of([1, 2]) + Times.of([1, 2]),
        lambda: Times.of([1, 2]) - np.zeros(3),
    ],
)
def test_other_arithmetic_is_an_input_error(misuse):
    with pytest.raises(InputError):
        misuse()
