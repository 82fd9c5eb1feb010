"""The log sink block."""

import weakref
from pathlib import Path
from typing import Any

from jtr.blocks.base import Adapter
from jtr.blocks.messages import Clock, Range
from jtr.errors import InputError
from jtr.estimate.track_result import CLOCK_COLUMNS, TRACK_COLUMNS
from jtr.log.exchanges import Exchange, ExchangeLog
from jtr.log.output import check_writable
from jtr.log.stamp import Stamp
from jtr.log.stamp_file import StampWriter
from jtr.log.table import TableWriter
from jtr.log.writer import LogWriter

_KINDS = {"exchanges": Exchange, "stamps": Stamp, "ranges": Range, "clocks": Clock}
_TABLES = {"ranges": ("track", TRACK_COLUMNS), "clocks": ("clocks", CLOCK_COLUMNS)}


class log_sink(Adapter):
    """Writes messages to a CSV file as they come, so the file is whole however the program ends.

    In: `in`.

    Args:
        path: The file. It is not touched before the flowgraph starts.
        kind: "exchanges" or "stamps" for a log of them; "ranges" or "clocks" for that table of `jtr track`.
        overwrite: Whether to replace an existing file. Otherwise it is refused.
    """

    def __init__(self, *, path: str | Path = "log.csv", kind: str = "exchanges", overwrite: bool = False) -> None:
        super().__init__()
        if kind not in _KINDS:
            raise InputError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
        prepare_output(path, overwrite)
        self._path, self._kind, self._overwrite = path, kind, overwrite
        self._writer: Any = None
        self._subscribe("in", [_KINDS[kind]], self._write)

    def _begin(self) -> None:
        if self._writer is not None:
            return
        if self._kind in _TABLES:
            self._writer = TableWriter(self._path, *_TABLES[self._kind])
        else:
            writer = LogWriter if self._kind == "exchanges" else StampWriter
            self._writer = writer(self._path, overwrite=self._overwrite)
        weakref.finalize(self, self._writer.close)  # not on stopping, which a mere lock and unlock does too

    def _write(self, values: list[Any]) -> None:
        if self._kind in _TABLES:
            self._writer.write(*([getattr(value, name) for value in values] for name in _TABLES[self._kind][1]))
        else:
            self._writer.write(ExchangeLog.from_rows(values) if self._kind == "exchanges" else values)


def prepare_output(path: str | Path, overwrite: bool) -> None:
    """Make the file's folder, and refuse a file that cannot or may not be written."""
    if not path:
        raise InputError("give the name of a file to write")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder of {path}: {error.strerror}") from None
    check_writable(path)
    if not overwrite and Path(path).is_file():
        raise InputError(f"{path} already exists; move it, choose another name, or allow overwriting")
