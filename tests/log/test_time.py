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
