"""Writing CSV: files that are whole after every write, and columns formatted in bulk."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtr.errors import InputError
from jtr.log.text import printable
from jtr.log.time import Time, Times

BATCH_ROWS = 1 << 14
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\A[\s#]|\s\Z')


class Output:
    """A UTF-8 file, or standard output for "-". Each write reaches the system at once, so kill -9 loses none."""

    def __init__(self, path: str | Path, *, overwrite: bool = True) -> None:
        self._path = path
        try:
            self._file = None if path == "-" else open(path, "wb" if overwrite else "xb")  # noqa: SIM115
        except FileExistsError:
            raise InputError(f"{path} already exists; move it, or choose another name") from None
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def write(self, text: str) -> None:
        if self._file is None and not hasattr(sys.stdout, "buffer"):  # a notebook
            sys.stdout.write(text)
            return
        file = self._file or sys.stdout.buffer
        if file.isatty():  # a name must not drive the terminal
            text = "\n".join(map(printable, text.split("\n")))
        try:
            file.write(text.encode(errors="backslashreplace"))
            file.flush()
        except OSError as error:
            error.filename = error.filename or str(self._path)
            raise

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # only what `write` has already raised is left to fail
                self._file.close()


def write_text(path: str | Path, text: str) -> None:
    with contextlib.closing(Output(path)) as output:
        output.write(text)


def check_different(first: str | None, second: str | None, options: str) -> None:
    """Refuse two outputs that are one file; `options` names them for the message."""
    if first is not None and second is not None and Path(first).resolve() == Path(second).resolve():
        raise InputError(f"{options} are the same file; give each its own")


def check_writable(path: str | Path | None, *inputs: str | Path | None) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is one of the `inputs`."""
    if path is None or path == "-":
        return
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")
    if target.is_file() and any(_is_same_file(target, source) for source in inputs if source is not None):
        raise InputError(f"{path} is also an input, which writing would destroy; choose another name")


def _is_same_file(target: Path, source: str | Path) -> bool:
    try:
        return os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source))
    except (OSError, ValueError):
        return False


def quote(text: str) -> str:
    """Return a cell that reads back as exactly `text`."""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def format_column(column: Any, text_cell: Callable[[str], str] = quote) -> list[str]:
    """Return the cells of an array, list or `Times`. Floats keep 9 digits and 6 decimals; NaN is empty."""
    if isinstance(column, Times):
        return column.texts()
    if not isinstance(column, np.ndarray) and len(column) and isinstance(column[0], (str, Time)):
        column = np.array(column, dtype=object)
    values = np.asarray(column)
    items = values.tolist()
    if values.dtype.kind == "f":
        large = np.abs(values) >= 1000
        forms = "".join(np.where(large, "%.6f\n", "%.9g\n").tolist()) if large.any() else "%.9g\n" * len(items)
        return (forms % tuple(items)).replace("nan", "").splitlines()
    if values.dtype.kind in "biu":
        return ("%d\n" * len(items) % tuple(items)).splitlines()
    cells = {item: text_cell(item) if isinstance(item, str) else _plain(item) for item in set(items)}
    return list(map(cells.__getitem__, items))


def _plain(item: object) -> str:
    return "" if item is None or item != item else str(item)


def csv_lines(columns: Sequence[Sequence[str]]) -> list[str]:
    """Join columns of cells into lines, without line breaks."""
    return list(map(",".join, zip(*columns, strict=True)))
