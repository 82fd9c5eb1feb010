"""Finding a table's header, its delimiter and its version."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from jtr.errors import InputError
from jtr.log.cells import MAX_LINE_BYTES, cell_text
from jtr.log.text import decode

FORMAT = 1
MAX_TITLE_LINES = 200
UNITS_HZ = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12}

_DELIMITERS = (b",", b";", b"\t", b"|", b" ")
_VERSION_LINE = re.compile(r"#\s*gr-jtr (\w[\w ]*?)\W+format (\d{1,9})")
_LINE = re.compile(rb"([^\r\n]*)(\r*\n|\r(?=\r*[^\r\n]))")


def version_line(kind: str) -> str:
    return f"# gr-jtr {kind}, format {FORMAT}\n"


def check_version(version: int, what: str, newest: int = FORMAT) -> None:
    """Refuse a format that a later release wrote."""
    if version > newest:
        raise InputError(f"{what} is in format {version}, and this gr-jtr reads up to format {newest}; upgrade gr-jtr")


def simplify(title: str) -> str:
    """Reduce "TX Time", "tx-time" and "txTime" to one spelling."""
    return re.sub(r"[\W_]+", "", title.casefold().replace("μ", "u"))


@dataclass(frozen=True)
class Schema:
    """The columns of a kind of table. A header must have all the columns of one of `layouts`."""

    kind: str
    layouts: Sequence[Sequence[str]]
    optional: Sequence[str] = ()
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    timed: Sequence[str] = ()  # columns whose title may end in a unit, as in "t1 (ns)"
    given: Mapping[str, str] = field(default_factory=dict)  # the user's own titles for columns
    remedy: str = ""

    def match(self, titles: Sequence[str]) -> dict[str, list[tuple[int, str | None]]]:
        """Return, for each column that is there, the places of its titles and the units that they state."""
        places: dict[str, list[int]] = {}
        for place, title in enumerate(titles):
            places.setdefault(simplify(title), []).append(place)
        taken = {name: places.pop(simplify(title), []) for name, title in self.given.items()}
        found = {name: [(place, _stated_unit(titles[place])) for place in at] for name, at in taken.items() if at}
        for name in dict.fromkeys(itertools.chain(*self.layouts, self.optional)):
            units = (None, *UNITS_HZ) if name in self.timed else (None,)
            for spelling, unit in itertools.product((name, *self.aliases.get(name, ())), units):
                if name not in found and name not in taken and (at := places.get(simplify(spelling + (unit or "")))):
                    found[name] = [(place, unit) for place in at]
        return found


@dataclass(frozen=True)
class Header:
    """`columns` gives each known column's place, and `units` the units that titles state."""

    titles: list[str]
    layout: Sequence[str]
    columns: dict[str, int]
    units: dict[str, str]
    delimiter: bytes
    newline: bytes
    line: int


def find_header(blocks: Iterator[bytes], schema: Schema, name: str) -> tuple[Header, Iterator[bytes]]:
    """Read up to the header, past comments and a title, and return it with the rest of the stream."""
    lines = _LineReader(blocks, name)
    commented: Header | None = None  # numpy.savetxt writes its header as a comment
    titles: list[bytes] = []
    while len(titles) < MAX_TITLE_LINES and (line := lines.next()) is not None:
        if not line.strip():
            continue
        if line.lstrip(b' "').startswith(b"#"):
            _check_version_line(decode(line), schema, name)
            header = _as_header(line, lines, schema, name)
            if header and not simplify(header.titles[0]) and header.delimiter != b" ":
                return header, lines.rest()  # a first column whose title is "#"
            commented = _as_header(line.lstrip(b"# "), lines, schema, name) or commented
        elif header := _as_header(line, lines, schema, name):
            return header, lines.rest()
        elif commented and len(_titles(line, commented.delimiter)) == len(commented.titles):
            header = Header(**{**vars(commented), "line": lines.number - 1})
            return header, itertools.chain([line + lines.ending], lines.rest())
        else:
            titles.append(line)
    raise InputError(_why_no_header(titles, schema, name))


class _LineReader:
    def __init__(self, blocks: Iterator[bytes], name: str) -> None:
        self._blocks, self._name = blocks, name
        self._data, self._at = b"", 0
        self.number, self.ending = 0, b""

    def next(self) -> bytes | None:
        while not (found := _LINE.match(self._data, self._at)):
            self._data, self._at = self._data[self._at :], 0
            if len(self._data) > MAX_LINE_BYTES:
                raise InputError(f"{self._name}, line {self.number + 1}: longer than {MAX_LINE_BYTES:,} bytes")
            block = next(self._blocks, None)
            if block is None:
                line, self._data, self.ending = self._data.rstrip(b"\r"), b"", b""
                self.number += 1
                return line or None
            self._data += block
        self._at, self.number, self.ending = found.end(), self.number + 1, found[2]
        return found[1]

    def rest(self) -> Iterator[bytes]:
        return itertools.chain([self._data[self._at :]], self._blocks)


def _titles(line: bytes, delimiter: bytes) -> list[str]:
    if delimiter == b" ":
        return [cell_text(cell) for cell in line.split()]
    border = re.escape(delimiter)
    return [cell_text(cell) for cell in re.findall(rb'( *"[^"]*" *|[^%b]*)%b' % (border, border), line + delimiter)]


def _stated_unit(title: str) -> str | None:
    last = re.findall(r"[^\W_]+", title)[1:][-1:]
    return simplify(last[0]) if last and simplify(last[0]) in UNITS_HZ else None


def _as_header(line: bytes, lines: _LineReader, schema: Schema, name: str) -> Header | None:
    for delimiter in _DELIMITERS:
        titles = _titles(line, delimiter)
        if delimiter == b" " and not all(re.fullmatch(r"[\w()\[\]-]+", title) for title in titles):
            continue  # a sentence that mentions the columns
        found = schema.match(titles)
        layout = next((layout for layout in schema.layouts if set(layout) <= set(found)), None)
        if layout is None:
            continue
        where = f"{name}, line {lines.number}"
        if missing := [title for column, title in schema.given.items() if column not in found]:
            raise InputError(f"{where}: the header has no column {missing[0]!r}; it has {_listed(titles)}")
        if twice := [column for column, places in found.items() if len(places) > 1]:
            raise InputError(f"{where}: the header has {twice[0]} twice; rename or remove one of them")
        columns = {column: places[0][0] for column, places in found.items()}
        units = {column: unit for column, ((_, unit),) in found.items() if unit}
        return Header(
            titles, layout, columns, units, delimiter, b"\r" if lines.ending == b"\r" else b"\n", lines.number
        )
    return None


def _check_version_line(line: str, schema: Schema, name: str) -> None:
    if stated := _VERSION_LINE.search(line):
        if stated[1] != schema.kind:
            advice = "; `jtr assemble` makes an exchange log from stamp logs" if stated[1] == "stamp log" else ""
            raise InputError(f"{name} is a gr-jtr {stated[1]}, not the {schema.kind} that is needed here{advice}")
        check_version(int(stated[2]), name)


def _why_no_header(lines: list[bytes], schema: Schema, name: str) -> str:
    wanted = schema.layouts[0]
    if not lines:
        return f"{name} is empty; it needs a header with {', '.join(wanted)}, and rows below that"
    if re.search(rb"[\x01-\x08\x0e-\x19]", b"".join(lines[:5])):
        return f"{name} is not text; it should be CSV with the columns {', '.join(wanted)}"
    candidates = (_titles(line, delimiter) for line in lines[:20] for delimiter in _DELIMITERS[:-1])
    titles = max(candidates, key=lambda titles: (len(schema.match(titles)), len(titles)))
    found = schema.match(titles)
    nearest = max(schema.layouts, key=lambda layout: len(set(layout) & set(found)) / len(layout))
    missing = ", ".join(schema.given.get(column, column) for column in nearest if column not in found)
    return f"{name}: no header with {missing}; the likeliest line has {_listed(titles)}{schema.remedy}"


def _listed(titles: Sequence[str]) -> str:
    return ", ".join(repr(title[:30]) for title in titles[:12]) + (", ..." if len(titles) > 12 else "")
