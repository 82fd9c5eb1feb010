"""Writing the exchange log."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jtr.log.exchanges import OPTIONAL_COLUMNS, ExchangeLog
from jtr.log.header import version_line
from jtr.log.output import BATCH_ROWS, Output, csv_lines, format_column


class LogWriter:
    """Writes an exchange log as it grows, to a file or to standard output for "-".

    `columns` are the optional columns to write. Without `overwrite`, an existing file is refused.
    """

    def __init__(self, path: str | Path, columns: Iterable[str] = OPTIONAL_COLUMNS, *, overwrite: bool = True) -> None:
        self._columns = list(columns)
        self._output = Output(path, overwrite=overwrite)
        header = ",".join(["tx_node", "rx_node", "tx_time", "rx_time", *self._columns])
        self._output.write(f"{version_line('exchange log')}{header}\n")

    def write(self, log: ExchangeLog) -> None:
        names = np.array(log.nodes, dtype=object)
        for at in range(0, len(log), BATCH_ROWS):
            part = log[at : at + BATCH_ROWS]
            cells = [format_column(column) for column in (names[part.tx], names[part.rx], part.tx_time, part.rx_time)]
            for name in self._columns:
                column = format_column(part.column(name))
                cells.append(["" if cell == "-1" else cell for cell in column] if name == "seq" else column)
            self._output.write("\n".join(csv_lines(cells)) + "\n")

    def close(self) -> None:
        self._output.close()

    def __enter__(self) -> LogWriter:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def write_log(path: str | Path, log: ExchangeLog) -> None:
    """Write a whole log, with the optional columns that it has."""
    with LogWriter(path, [name for name in OPTIONAL_COLUMNS if getattr(log, name) is not None]) as writer:
        writer.write(log)
