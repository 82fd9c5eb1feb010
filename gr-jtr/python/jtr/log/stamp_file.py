"""The stamp log: what one node heard, as it heard it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import fields
from fractions import Fraction
from pathlib import Path

import numpy as np

from jtr.log.header import Schema, version_line
from jtr.log.numbers import read_numbers
from jtr.log.optional import OptionalColumns
from jtr.log.output import Output, csv_lines, format_column
from jtr.log.sheet import Sheet
from jtr.log.stamp import Stamp
from jtr.log.time import Time

_COLUMNS = [field.name for field in fields(Stamp)]
_SCHEMA = Schema("stamp log", [_COLUMNS[:4]], _COLUMNS[4:])
_BATCH_ROWS = 1024


class StampWriter:
    """Writes a stamp log as it grows. Without `overwrite`, an existing file is refused."""

    def __init__(self, path: str | Path, *, overwrite: bool = True) -> None:
        self._output = Output(path, overwrite=overwrite)
        self._output.write(version_line(_SCHEMA.kind) + ",".join(_COLUMNS) + "\n")

    def write(self, stamps: Iterable[Stamp]) -> None:
        if rows := list(stamps):
            cells = [format_column([getattr(stamp, name) for stamp in rows]) for name in _COLUMNS]
            self._output.write("\n".join(csv_lines(cells)) + "\n")

    def close(self) -> None:
        self._output.close()

    def __enter__(self) -> StampWriter:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read_stamps(path: str | Path) -> Iterator[Stamp]:
    """Yield a stamp log's stamps in its order, in constant memory. Damaged lines are skipped, with a warning."""
    sheet = Sheet(path, _SCHEMA)
    optional = OptionalColumns(sheet)
    present = [name for name in _COLUMNS[4:] if name in sheet.header.columns]
    for block in sheet:
        for at in range(0, len(block), _BATCH_ROWS):
            lines = block[at : at + _BATCH_ROWS]
            nodes, senders = (np.array(t, dtype=object)[k] for t, k in (sheet.texts(lines, n) for n in _COLUMNS[:2]))
            seq = optional.read(lines, "seq")
            times = read_numbers(sheet.column(lines, "time")).seconds(Fraction(1))
            faults = [
                (nodes == "", "node", "is empty"),
                (senders == "", "sender", "is empty"),
                (seq < 0, "seq", "is not a packet number"),
                (np.isnan(times.fraction), "time", "is not a time"),
            ]
            good = sheet.sift(lines, faults)
            columns = [nodes, senders, seq, times.whole, times.fraction, *(optional.read(lines, n) for n in present)]
            for node, sender, number, whole, fraction, *rest in zip(*(c[good].tolist() for c in columns), strict=True):
                yield Stamp(node, sender, number, Time(whole, fraction), **dict(zip(present, rest, strict=True)))
    if sheet.rows:  # a node that was killed in its first line heard nothing, which is no fault
        sheet.finish()
