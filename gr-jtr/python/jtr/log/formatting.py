"""Columns as CSV. Times keep 15 decimals; floats keep 9 digits and 6 decimals; what is not known is empty.

`format_column` defines the text, cell by cell. `csv_rows` gives the same text several times faster for long columns:
each column becomes a matrix of bytes, with a row for each cell and padding wherever a cell has no character. The
matrices are put side by side, and the padding is deleted.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jtr.log.time import Time, Times

BATCH_ROWS = 1 << 13  # so that a batch's matrices stay in the processor's cache
_FEW_ROWS = 200  # below this, NumPy's cost for each call outweighs Python's for each cell
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\A[\s#]|\s\Z')
_PAD = b"\xff"  # which UTF-8 never uses

TextCell = Callable[[str], str]


def quote(text: str) -> str:
    """Return a cell that reads back as exactly `text`."""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def format_column(column: Any, text_cell: TextCell = quote) -> list[str]:
    """Return the cells of an array, list or `Times`."""
    if isinstance(column, Times):
        return column.texts()
    values = _as_array(column)
    items = values.tolist()
    if values.dtype.kind == "f":
        large = np.abs(values) >= 1000
        forms = "".join(np.where(large, "%.6f\n", "%.9g\n").tolist()) if large.any() else "%.9g\n" * len(items)
        return (forms % tuple(items)).replace("nan", "").splitlines()
    if values.dtype.kind in "biu":
        return ("%d\n" * len(items) % tuple(items)).splitlines()
    cells = {item: _cell(item, text_cell) for item in set(items)}
    return list(map(cells.__getitem__, items))


def csv_lines(columns: Sequence[Sequence[str]]) -> list[str]:
    """Join columns of cells into lines, without line breaks."""
    return list(map(",".join, zip(*columns, strict=True)))


def csv_rows(columns: Sequence[Any], ending: str = "\n", text_cell: TextCell = quote) -> bytes:
    """Return columns of one length as UTF-8 lines, each with that ending."""
    rows = len(columns[0])
    if rows < _FEW_ROWS:
        lines = csv_lines([format_column(column, text_cell) for column in columns])
        return "".join(line + ending for line in lines).encode(errors="backslashreplace")
    fields: list[np.ndarray] = []
    for column in columns:
        fields += [*_fields(column, text_cell), _padded([","])]
    fields[-1] = _padded([ending])
    matrix = np.empty(rows, [(f"f{number}", field.dtype) for number, field in enumerate(fields)])
    for number, field in enumerate(fields):
        matrix[f"f{number}"] = field
    return matrix.tobytes().translate(None, _PAD)


def _as_array(column: Any) -> np.ndarray:
    if not isinstance(column, np.ndarray) and len(column) and isinstance(column[0], (str, Time)):
        return np.array(column, dtype=object)
    return np.asarray(column)


def _cell(item: object, text_cell: TextCell) -> str:
    if isinstance(item, str):
        return text_cell(item)
    return "" if item is None or item != item else str(item)


def _padded(cells: Sequence[str]) -> np.ndarray:
    """Return an array with one item of bytes for each cell. NumPy moves whole words much faster than strings."""
    encoded = [cell.encode(errors="backslashreplace") for cell in cells]
    width = max(1, *map(len, encoded))
    width = next((word for word in (1, 2, 4, 8) if width <= word), width)
    return np.frombuffer(b"".join(cell.ljust(width, _PAD) for cell in encoded), f"{'u' if width <= 8 else 'V'}{width}")


def _digit_groups() -> np.ndarray:
    """Return 0000 to 9999 as bytes: whole; without leading zeros; the same but for a last 0; without trailing zeros."""
    digits = np.arange(10_000)[:, None] // np.array([1000, 100, 10, 1]) % 10
    leading, trailing = digits.cumsum(axis=1) == 0, digits[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
    hidden = np.stack([np.zeros_like(leading), leading, leading & (np.arange(4) < 3), trailing])
    return np.where(hidden, _PAD[0], digits + ord("0")).astype(np.uint8).view(np.uint32).ravel()


_GROUPS = _digit_groups()
_LEADING, _UNITS, _TRAILING = 10_000, 20_000, 30_000  # where each form starts in `_GROUPS`
_SIGNS, _POINTS = _padded(["", "-"]), _padded(["", "."])
_LEAST_EXPONENT = -99
_EXPONENTS = _padded([f"e{exponent:03d}" if exponent < -4 else "" for exponent in range(_LEAST_EXPONENT, 4)])
_TENS = 10.0 ** np.arange(9 - _LEAST_EXPONENT)


def _fields(column: Any, text_cell: TextCell) -> list[np.ndarray]:
    """Return the pieces of a column's cells, from left to right."""
    if isinstance(column, Times):
        return _time_fields(column)
    values = _as_array(column)
    if values.dtype.kind == "f":
        return _float_fields(values.astype(float, copy=False))
    if values.dtype.kind in "biu":
        usual = (values > -(10**18)) & (values < 10**18) if values.itemsize == 8 else np.ones(len(values), bool)
        whole = np.where(usual, values, 0).astype(np.int64)
        return _with_exceptions([*_sign(whole < 0), *_whole_digits(np.abs(whole))], values, usual)
    if values.dtype.kind == "U":  # statuses come in long runs, and making a string of each costs more than comparing
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        return [_text_field(values[starts], text_cell).repeat(np.diff(starts, append=len(values)))]
    return [_text_field(values, text_cell)]


class _Numbering(dict[Any, int]):
    def __missing__(self, item: Any) -> int:
        return self.setdefault(item, len(self))


def _text_field(values: np.ndarray, text_cell: TextCell) -> np.ndarray:
    numbering = _Numbering()
    numbers = np.fromiter(map(numbering.__getitem__, values.tolist()), np.intp, len(values))
    return _padded([_cell(item, text_cell) for item in numbering]).take(numbers)


def _time_fields(times: Times) -> list[np.ndarray]:
    known = ~np.isnan(times.fraction)
    femtoseconds = np.rint(np.where(known, times.fraction, 0.0) * 1e15).astype(np.int64)
    carry = femtoseconds // 10**15
    whole, femtoseconds = np.where(known, times.whole + carry, 0), femtoseconds - carry * 10**15
    negative = whole < 0
    borrow = negative & (femtoseconds > 0)
    whole, femtoseconds = np.abs(whole + borrow), np.where(borrow, 10**15 - femtoseconds, femtoseconds)
    decimals = [_GROUPS.take(group) for group in _split(femtoseconds, 4)]
    decimals[0].view(np.uint8)[::4] = ord(".")  # in place of the first of 16 digits, which is 0
    return _blanked([*_sign(negative), *_whole_digits(whole), *decimals], known)


def _float_fields(values: np.ndarray) -> list[np.ndarray]:
    size = np.abs(values)
    usual = (size < 1e18) & ((size > 10.0**_LEAST_EXPONENT) | (size == 0))
    size = np.where(usual, size, 0.0)
    large = size >= 1000
    small = np.where(large, 0.0, size)
    exponent = np.floor(np.log10(np.where(small > 0, small, 1.0))).astype(np.intp)
    scaled = small * _TENS.take(8 - exponent)
    digits = np.rint(scaled)
    # A tenth digit after rounding moves the point, and a near tie needs exact arithmetic: leave both to Python.
    usual &= (digits < 1e9) & (np.abs(scaled - digits) < 0.5 - 1e-6)
    in_twelfths = (digits * _TENS.take(np.where(exponent < -4, 4, 4 + exponent))).astype(np.int64)  # units of 1e-12
    whole = in_twelfths // 10**12
    decimals = in_twelfths - whole * 10**12
    if large.any():
        scaled = (size - np.floor(size)) * 1e6
        digits = np.rint(scaled)
        usual &= ~large | ((digits < 1e6) & (np.abs(scaled - digits) < 0.5 - 1e-6))
        whole = np.where(large, size.astype(np.int64), whole)
        decimals = np.where(large, digits.astype(np.int64) % 10**6 * 10**6, decimals)
    fields = [*_sign(np.signbit(values)), *_whole_digits(whole), _POINTS.take((decimals > 0) | large)]
    fields += _decimal_digits(decimals, large)
    if (exponent < -4).any():
        fields.append(_EXPONENTS.take(exponent - _LEAST_EXPONENT))
    return _with_exceptions(fields, values, usual)


def _sign(negative: np.ndarray) -> list[np.ndarray]:
    return [_SIGNS.take(negative)] if negative.any() else []


def _split(numbers: np.ndarray, count: int) -> list[np.ndarray]:
    """Return `count` groups of four digits, the most significant first."""
    groups = []
    for _ in range(count - 1):
        higher = numbers // 10_000
        groups.append(numbers - higher * 10_000)
        numbers = higher
    return [numbers, *groups[::-1]]


def _whole_digits(numbers: np.ndarray) -> list[np.ndarray]:
    groups = _split(numbers, (len(str(numbers.max())) + 3) // 4)
    fields, leading = [], np.ones(len(numbers), bool)
    for group in groups:
        fields.append(_GROUPS.take(group + leading * (_UNITS if group is groups[-1] else _LEADING)))
        leading &= group == 0
    return fields


def _decimal_digits(decimals: np.ndarray, keep_six: np.ndarray) -> list[np.ndarray]:
    """Return twelve decimals without their trailing zeros, or in the rows `keep_six` exactly six."""
    first, second, third = _split(decimals, 3)
    ends_in_second = (third == 0) & ~keep_six
    fields = [
        _GROUPS.take(first + (ends_in_second & (second == 0)) * _TRAILING),
        _GROUPS.take(second + ends_in_second * _TRAILING),
        _GROUPS.take(third + _TRAILING),
    ]
    fields[1].view(np.uint16)[1::2][keep_six] = 0xFFFF
    return fields


def _blanked(fields: list[np.ndarray], keep: np.ndarray) -> list[np.ndarray]:
    if len(rows := np.flatnonzero(~keep)):
        for field in fields:
            field[rows] = np.iinfo(field.dtype).max
    return fields


def _with_exceptions(fields: list[np.ndarray], values: np.ndarray, usual: np.ndarray) -> list[np.ndarray]:
    """Put `format_column`'s text in the rows that are not `usual`."""
    odd = ~usual & (values == values)
    if not odd.any():
        return _blanked(fields, usual)
    return [*_blanked(fields, usual), _padded(["", *format_column(values[odd])]).take(odd.cumsum() * odd)]
