"""Reading the exchange log, whole or as a stream."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from jtr.errors import InputError
from jtr.log.cells import Lines
from jtr.log.exchanges import OPTIONAL_COLUMNS, ExchangeLog
from jtr.log.header import UNITS_HZ
from jtr.log.layouts import PACKET, LogFormat
from jtr.log.numbers import Numbers, read_floats, read_numbers
from jtr.log.optional import OptionalColumns
from jtr.log.rounding import RoundingCheck
from jtr.log.sheet import MAX_NAME_CHARACTERS, Sheet
from jtr.log.time import MAX_SECONDS
from jtr.log.wraps import WrapCounter, warn_if_wrapping

if TYPE_CHECKING:
    from typing_extensions import Unpack

MAX_NODES = 4096
_DEFAULT_NAMES = {"tx_node": "initiator", "rx_node": "responder"}


class _Options(TypedDict, total=False):
    tick_rate_hz: float | None
    wrap_bits: int | None
    time_unit: str | None
    hexadecimal: bool
    columns: Mapping[str, str]
    encoding: str | None
    speed_mps: float


def read_log(path: str | Path, **options: Unpack[_Options]) -> ExchangeLog:
    """Read a whole exchange log, from standard input for "-".

    Args:
        tick_rate_hz: Stamps are counter ticks, of which this many make a second.
        wrap_bits: The counter has this many bits, and wraps.
        time_unit: Stamps are in "s", "ms", "us", "ns" or "ps".
        hexadecimal: Stamps are hexadecimal even where they do not start with 0x.
        columns: The log's own title for each of our columns, such as {"tx_time": "Sent"}.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        speed_mps: The wave speed, used only to say what rounded stamps cost.
    """
    return LogSource(path, LogFormat(**options)).read()


def iter_log(path: str | Path, **options: Unpack[_Options]) -> Iterator[ExchangeLog]:
    """Yield a log in parts as they arrive, in constant memory. The options are those of `read_log`."""
    return LogSource(path, LogFormat(**options)).chunks()


class LogSource:
    """A log and how to read it.

    A damaged row is not in what is read. So that a result can still have one row for each row of the file,
    `unreadable` queues each such row as a placeholder for `TableWriter`.
    """

    def __init__(self, path: str | Path, log_format: LogFormat) -> None:
        self.path = path
        self.format = log_format
        self.unreadable: deque[tuple[int, dict[str, str]]] = deque(maxlen=1 << 20)
        self.rows_per_line = 1  # known once the header is read

    def read(self) -> ExchangeLog:
        parser = _Parser(self)
        parts = list(parser.packets())
        if parser.wraps:  # with the whole log at hand, its wraps can be counted in any order of rows
            parts = [_Packets.concatenate(parts)]
        log = ExchangeLog.concatenate([parser.to_log(part, whole=self.path != "-") for part in parts])
        parser.finish()
        return log

    def chunks(self) -> Iterator[ExchangeLog]:
        parser = _Parser(self)
        for part in parser.packets():
            yield parser.to_log(part, whole=False)
        parser.finish()


@dataclass(frozen=True, eq=False)
class _Packets:
    """Rows whose stamps are still in the file's units. `columns` has tx, rx, line, and what else the file gives."""

    sent: Numbers
    heard: Numbers
    columns: dict[str, np.ndarray]

    @classmethod
    def concatenate(cls, parts: list[_Packets]) -> _Packets:
        columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
        return cls(Numbers.concatenate([p.sent for p in parts]), Numbers.concatenate([p.heard for p in parts]), columns)

    def __getitem__(self, rows: np.ndarray) -> _Packets:
        return _Packets(self.sent[rows], self.heard[rows], {name: c[rows] for name, c in self.columns.items()})

    def answered(self, where: np.ndarray) -> _Packets:
        """Return these packets with the two ends exchanged in the rows `where`."""
        columns = dict(self.columns)
        for ours, theirs in (("tx", "rx"), ("tx_segment", "rx_segment")):
            if ours in columns or theirs in columns:
                one, other = (columns.get(name, np.zeros_like(columns["line"])) for name in (ours, theirs))
                columns[ours], columns[theirs] = np.where(where, other, one), np.where(where, one, other)
        return replace(self, columns=columns)


class _Parser:
    """One pass over one file."""

    def __init__(self, source: LogSource) -> None:
        self._source, self._format = source, source.format
        self._sheet = sheet = Sheet(source.path, self._format.schema(), self._format.encoding)
        self._rate_hz = self._format.rate_hz(sheet.header, sheet.name)
        self._stamps = [name for name in sheet.header.layout if name not in PACKET[:2]]
        self._optional = OptionalColumns(sheet)
        self._nodes: dict[str, int] = {}
        self._placeholders = 0
        self._rounding = RoundingCheck(sheet.name, self._rate_hz, self._format.speed_mps)
        bits = self._format.wrap_bits
        self.wraps = None if bits is None else WrapCounter(sheet.name, int(bits), float(self._rate_hz))
        source.unreadable.clear()
        source.rows_per_line = len(self._stamps) // 2

    def packets(self) -> Iterator[_Packets]:
        for lines in self._sheet:
            part = self._parse(lines)
            if part is not None:
                yield part
        if not self._sheet.rows:
            self._sheet.finish()
            raise InputError(f"{self._sheet.name} has a header but no rows")

    def to_log(self, part: _Packets, *, whole: bool) -> ExchangeLog:
        sent, heard = part.sent, part.heard
        if self.wraps:
            sent, heard = self.wraps.unwrap(sent, heard, part.columns, any_order=whole)
        given = {name: values for name, values in part.columns.items() if name in OPTIONAL_COLUMNS}
        given = {name: values for name, values in given.items() if values.dtype != float or not np.isnan(values).all()}
        ends = part.columns["tx"], part.columns["rx"]
        return ExchangeLog(
            tuple(self._nodes), *ends, sent.seconds(self._rate_hz), heard.seconds(self._rate_hz), **given
        )

    def finish(self) -> None:
        kept = f"; `jtr track` keeps the place of {self._placeholders:,} with the status 'unreadable'"
        self._sheet.finish(kept if self._placeholders else "")
        self._rounding.finish(tuple(self._nodes))
        if self.wraps:
            self.wraps.finish()

    def _parse(self, lines: Lines) -> _Packets | None:
        sheet = self._sheet
        names, ends = self._names(lines)
        stamps = [
            read_numbers(sheet.column(lines, name), hexadecimal=self._format.hexadecimal) for name in self._stamps
        ]
        timed = [numbers.known & (np.abs(numbers.whole) < MAX_SECONDS * float(self._rate_hz)) for numbers in stamps]
        before = sheet.rows
        if self._rate_hz != 1 and not self._format.hexadecimal:
            self._refuse_bare_hexadecimal(lines, timed)
        good = sheet.sift(lines, self._faults(names, ends, timed))
        if not good.all():
            self._keep_places(names, ends, np.any(timed, axis=0), good, before)
            lines, ends, stamps = lines[good], ends[:, good], [numbers[good] for numbers in stamps]
        if not len(lines):
            return None
        tx, rx = self._number_nodes(names, ends, lines)
        columns = {name: self._optional.read(lines, name) for name in OPTIONAL_COLUMNS if name in sheet.header.columns}
        columns.update(tx=tx, rx=rx, line=lines.number)
        if self.wraps and "host_time" in sheet.header.columns:
            unit_hz = UNITS_HZ[sheet.header.units.get("host_time", "s")]
            columns["host_time"] = read_floats(sheet.column(lines, "host_time")) / unit_hz
        if self._format.tick_rate_hz and not (self.wraps or before):
            warn_if_wrapping(stamps[0], stamps[1], tx, rx, sheet.name)
        self._rounding.look_at(stamps[1], rx)
        first = _Packets(stamps[0], stamps[1], columns)
        return first if len(stamps) == 2 else self._with_replies(first, stamps)

    def _refuse_bare_hexadecimal(self, lines: Lines, timed: list[np.ndarray]) -> None:
        """Skipping such rows would not do, for the rest of them pass as decimal."""
        for row in np.flatnonzero(~np.any(timed, axis=0))[:20].tolist():
            cells = [self._sheet.column(lines[row : row + 1], name).text(0) for name in self._stamps]
            if all(re.fullmatch(r"(?=.*\d)[0-9a-fA-F]{4,16}", cell) for cell in cells):
                where = f"{self._sheet.name}, line {lines.number[row]}"
                raise InputError(f"{where}: {cells[0]!r} looks hexadecimal; if the stamps are, give --hex")

    def _names(self, lines: Lines) -> tuple[list[str], np.ndarray]:
        """Return the names in these lines, and which of them is at each end of each line."""
        names: dict[str, int] = {}
        ends = np.empty((2, len(lines)), dtype=np.intp)
        for end, (column, default) in zip(ends, _DEFAULT_NAMES.items(), strict=True):
            texts, index = self._sheet.texts(lines, column) if column in self._sheet.header.columns else ([default], 0)
            end[:] = np.array([names.setdefault(text, len(names)) for text in texts])[index]
        return list(names), ends

    def _faults(self, names: list[str], ends: np.ndarray, timed: list[np.ndarray]) -> list[tuple[np.ndarray, str, str]]:
        unusable = np.array([not 0 < len(name) <= MAX_NAME_CHARACTERS for name in names])
        named = [(end, name) for end, name in zip(ends, PACKET, strict=False) if name in self._sheet.header.columns]
        faults = [(unusable[end], name, f"is longer than {MAX_NAME_CHARACTERS} characters") for end, name in named]
        faults += [(ends[0] == ends[1], name, "is both the sender and the receiver") for _, name in named[:1]]
        return faults + [(~known, name, "is not a time") for known, name in zip(timed, self._stamps, strict=True)]

    def _keep_places(
        self, names: list[str], ends: np.ndarray, timed: np.ndarray, good: np.ndarray, before: int
    ) -> None:
        """Queue the skipped lines that were meant as rows, unlike a note or a total: two nodes, or names and a time."""
        packets = self._source.rows_per_line
        rows_before = before + np.cumsum(good)
        first_row = np.full(len(names), len(good))
        np.minimum.at(first_row, ends[:, good], np.flatnonzero(good))
        for row in np.flatnonzero(~good).tolist():
            pair = [names[end] for end in ends[:, row]]
            known = [names[end] in self._nodes or first_row[end] < row for end in ends[:, row]]
            if all(known) or (timed[row] and (any(known) or (all(pair) and not rows_before[row]))):
                cells = {"tx_node": pair[0][:MAX_NAME_CHARACTERS], "rx_node": pair[1][:MAX_NAME_CHARACTERS]}
                self._source.unreadable += [
                    (int(rows_before[row]) * packets, {**cells, "status": "unreadable"})
                ] * packets
                self._placeholders += 1

    def _number_nodes(self, names: list[str], ends: np.ndarray, lines: Lines) -> np.ndarray:
        """Number the nodes in the order in which the log first names them."""
        if any(name not in self._nodes for name in names):
            used, first = np.unique(ends.T, return_index=True)
            for at, end in sorted(zip(first.tolist(), used.tolist(), strict=True)):
                if self._nodes.setdefault(names[end], len(self._nodes)) == MAX_NODES:
                    where = f"{self._sheet.name}, line {lines.number[at // 2]}"
                    raise InputError(f"{where}: more than {MAX_NODES:,} nodes; do tx_node and rx_node hold names?")
        return np.array([self._nodes.get(name, -1) for name in names], dtype=np.int32)[ends]

    def _with_replies(self, first: _Packets, stamps: list[Numbers]) -> _Packets:
        """Unfold lines that hold a whole exchange into one row for each packet."""
        count = len(first.sent.whole)
        columns = {name: values for name, values in first.columns.items() if name not in ("seq", "cfo_hz", "phase_rad")}
        packets = [_Packets(sent, heard, columns) for sent, heard in zip(stamps[::2], stamps[1::2], strict=True)]
        from_responder = [np.zeros(count, dtype=bool), np.ones(count, dtype=bool)]
        if len(packets) == 3:
            from_responder.append(self._responder_sent_last(packets))
        turned = [packet.answered(where) for packet, where in zip(packets, from_responder, strict=True)]
        return _Packets.concatenate(turned)[np.arange(count * len(packets)).reshape(-1, count).T.ravel()]

    def _responder_sent_last(self, packets: list[_Packets]) -> np.ndarray:
        """The third packet is usually the initiator's, but some radios answer twice. Its clock offset tells."""
        modulus = 1 << int(self._format.wrap_bits or 200)
        out, back, last = (p.heard.whole.astype(object) - p.sent.whole.astype(object) for p in packets)
        out_part, back_part, last_part = (p.heard.fraction - p.sent.fraction for p in packets)

        def distance_s(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            wrapped = (last - whole + modulus // 2) % modulus - modulus // 2
            return np.abs(wrapped.astype(float) + (last_part - part)) / float(self._rate_hz)

        return distance_s(out, out_part) > 10 * distance_s(back, back_part) + 1e-5
