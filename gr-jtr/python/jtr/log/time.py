"""Exact time: whole seconds and a fraction.

One float64 resolves 238 ns at the size of Unix time, which is 71 m. An integer and a fraction resolve
0.1 fs at any size. Subtracting two times gives a float, so subtract a nearby epoch before other arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context, Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtr.errors import InputError

MAX_SECONDS = 10**17
_DECIMAL = Context(prec=60)


@dataclass(frozen=True, order=True, slots=True)
class Time:
    """One reading of one clock: `whole + fraction` seconds, with 0 <= fraction < 1."""

    whole: int
    fraction: float = 0.0

    def __post_init__(self) -> None:
        if not math.isfinite(self.fraction):
            raise InputError(f"a time must be finite, not {self.fraction}")
        carry = math.floor(self.fraction)
        fraction = float(self.fraction - carry)
        if fraction == 1.0:  # a tiny negative fraction rounds up to it
            carry, fraction = carry + 1, 0.0
        object.__setattr__(self, "whole", int(self.whole) + carry)
        object.__setattr__(self, "fraction", fraction)

    @classmethod
    def parse(cls, text: str) -> Time:
        """Read decimal seconds without passing through one float."""
        try:
            value = Decimal(text.strip())
        except InvalidOperation:
            value = Decimal("NaN")
        if not value.is_finite() or value.copy_abs() >= MAX_SECONDS:
            raise InputError(f"{text[:40]!r} is not a time; write decimal seconds, such as 12.000000345")
        whole = value.to_integral_value(ROUND_FLOOR)
        return cls(int(whole), float(_DECIMAL.subtract(value, whole)))

    @classmethod
    def from_samples(cls, index: int, fraction: float, sample_rate_hz: float) -> Time:
        """Return the reading of a sample counter that stands at `index + fraction`."""
        rate = Fraction(sample_rate_hz)
        whole, rest = divmod(int(index) * rate.denominator, rate.numerator)
        return cls(whole, rest / rate.numerator + fraction / sample_rate_hz)

    def __add__(self, seconds: float) -> Time:
        whole = math.trunc(seconds)
        return Time(self.whole + whole, self.fraction + (seconds - whole))

    def __sub__(self, other: Time) -> float:
        return (self.whole - other.whole) + (self.fraction - other.fraction)

    def __float__(self) -> float:
        return self.whole + self.fraction

    def __str__(self) -> str:
        return format_time(self.whole, self.fraction)


def exact_sum(one: Time, other: Time) -> Time:
    return Time(one.whole + other.whole, one.fraction + other.fraction)


def exact_difference(one: Time, other: Time) -> Time:
    """Return `one - other` with all its digits, for times that may be far apart."""
    return Time(one.whole - other.whole, one.fraction - other.fraction)


def format_time(whole: int, fraction: float) -> str:
    """Write decimal seconds to 1 fs; an unknown time (NaN fraction) is empty."""
    if math.isnan(fraction):
        return ""
    femtoseconds = whole * 10**15 + round(fraction * 1e15)
    seconds, rest = divmod(abs(femtoseconds), 10**15)
    return f"{'-' if femtoseconds < 0 else ''}{seconds}.{rest:015d}"


class Times:
    """An array of exact times. A NaN fraction marks a time that is not known."""

    __slots__ = ("fraction", "whole")

    def __init__(self, whole: ArrayLike, fraction: ArrayLike) -> None:
        seconds = np.asarray(fraction, dtype=np.float64)
        if seconds.size and seconds.shape == np.shape(whole) and seconds.min() >= 0 and seconds.max() < 1:
            self.whole: np.ndarray = np.array(whole, dtype=np.int64)  # the usual case: nothing to carry
            self.fraction: np.ndarray = seconds.copy()
            return
        known = np.isfinite(seconds)
        carry = np.floor(np.where(known, seconds, 0.0))
        carry += seconds - carry == 1.0  # a tiny negative fraction rounds up to it
        self.whole = np.asarray(whole, dtype=np.int64) + carry.astype(np.int64)
        rest = np.where(known, np.maximum(seconds - carry, 0.0), np.nan)
        self.fraction = rest if rest.shape == self.whole.shape else rest + np.zeros(self.whole.shape)

    @classmethod
    def of(cls, values: Times | Iterable[Any]) -> Times:
        """Convert floats, integers, decimal strings or `Time`s, each as exactly as it was given."""
        if isinstance(values, Times):
            return values
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
            _check_size(np.abs(values[np.isfinite(values)], dtype=float).max(initial=0))
            return cls(0, values) if values.dtype.kind == "f" else cls(values, 0.0)
        times = [as_time(value) for value in values]
        _check_size(max((abs(time.whole) for time in times), default=0))
        return cls([time.whole for time in times], [time.fraction for time in times])

    @classmethod
    def concatenate(cls, parts: Sequence[Times]) -> Times:
        """Join arrays of times end to end."""
        return cls(np.concatenate([part.whole for part in parts]), np.concatenate([part.fraction for part in parts]))

    def __len__(self) -> int:
        return len(self.whole)

    def __getitem__(self, rows: slice | np.ndarray) -> Times:
        return Times(self.whole[rows], self.fraction[rows])

    def at(self, row: int) -> Time:
        """Return one time, which must be known."""
        return Time(int(self.whole[row]), float(self.fraction[row]))

    def __add__(self, seconds: ArrayLike) -> Times:
        step = Times(0, seconds)
        return Times(self.whole + step.whole, self.fraction + step.fraction)

    def __sub__(self, other: Times | Time) -> np.ndarray:
        return (self.whole - other.whole) + (self.fraction - other.fraction)

    def texts(self) -> list[str]:
        """Return each time as decimal seconds."""
        unusual = (self.whole < 0) | ~(self.fraction < 1 - 1e-15)  # negative, not known, or about to carry
        parts = np.stack([self.whole, np.rint(np.where(unusual, 0.0, self.fraction) * 1e15).astype(np.int64)], axis=1)
        texts = ("%d.%015d\n" * len(self) % tuple(parts.ravel().tolist())).splitlines()
        for row in np.flatnonzero(unusual).tolist():
            texts[row] = format_time(int(self.whole[row]), float(self.fraction[row]))
        return texts


def _check_size(seconds: float) -> None:
    if seconds >= MAX_SECONDS:
        raise InputError(f"a time must be under {MAX_SECONDS:.0e} s; give seconds, not ticks or nanoseconds")


def as_time(value: Time | str | float) -> Time:
    """Convert a float, an integer or decimal text."""
    if isinstance(value, Time):
        return value
    if isinstance(value, (int, np.integer)):
        return Time(int(value))
    return Time(0, float(value)) if isinstance(value, (float, np.floating)) else Time.parse(str(value))
