"""Long columns are formatted in bulk, and must come out exactly as Python formats their cells."""

import numpy as np
import pytest

from jtr.log.formatting import csv_rows, format_column
from jtr.log.time import Time, Times, format_time

ROWS = 20_000


def cells(column):
    return csv_rows([column]).decode().split("\n")[:-1]


def floats(rng):
    awkward = [0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324, 1e-99, 1e300, 1e18, 0.5, 1e-4, 1e-5, 1000.0, 2.5e-9]
    awkward += [999.9999999, 0.99999999999, 9.9999999996e-5, 1000.9999999, 1.000000005, 1234.0000005, 10_000.0]
    powers = 10.0 ** np.arange(-30, 20)
    return {
        "any size": rng.normal(size=ROWS) * 10.0 ** rng.integers(-110, 25, ROWS),
        "ranges": rng.uniform(0, 2000, ROWS),
        "round": rng.integers(-(10**5), 10**5, ROWS) / 10.0 ** rng.integers(0, 12, ROWS),
        "ties": (rng.integers(10**8, 10**9, ROWS) + 0.5) / 10.0 ** rng.integers(6, 20, ROWS),
        "awkward": np.tile([*awkward, *powers, *np.nextafter(powers, 0), *np.nextafter(powers, np.inf)], 3),
        "single": rng.normal(size=ROWS).astype(np.float32),
        "unknown": np.full(ROWS, np.nan),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", floats(np.random.default_rng(0)))
def test_floats_keep_nine_digits_and_six_decimals(name):
    values = floats(np.random.default_rng(1))[name]
    assert cells(values) == ["" if x != x else format(x, ".6f" if abs(x) >= 1000 else ".9g") for x in values.tolist()]


def test_times_keep_their_femtoseconds():
    rng = np.random.default_rng(2)
    whole = rng.integers(-(10**17), 10**17, ROWS) // 10 ** rng.integers(0, 19, ROWS)
    fraction = np.where(rng.random(ROWS) < 0.3, rng.choice([0, 1e-16, 1 - 2e-16, np.nan], ROWS), rng.random(ROWS))
    assert cells(Times(whole, fraction)) == list(map(format_time, whole.tolist(), fraction.tolist()))


@pytest.mark.parametrize(
    "column",
    [
        np.array([0, -1, 9999, 10_000, 10**8, -(2**63), 2**63 - 1] * 50),
        np.array([0, 2**64 - 1] * 150, np.uint64),
        np.array([-128, 127] * 150, np.int8),
        np.array([True, False] * 150),
        np.array(["ok"] * 299 + ["downweighted", "", "ok"]),
        np.array(["a,b", "ÿ", "屋根", "\udc80", "x" * 99, None, 7] * 50, object),
        [Time(3, 0.25)] * 300,
        [""] * 300,
    ],
)
def test_other_columns(column):
    assert cells(column) == [cell.encode(errors="backslashreplace").decode() for cell in format_column(column)]


@pytest.mark.parametrize("rows", [0, 1, 1000])
def test_columns_are_joined(rows):
    text = csv_rows([["a"] * rows, np.full(rows, -1.5), np.arange(rows)], ",x/1\n").decode()
    assert text == "".join(f"a,-1.5,{row},x/1\n" for row in range(rows))
