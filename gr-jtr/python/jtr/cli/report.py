"""`jtr report`: a log's results as one HTML page."""

import warnings
from pathlib import Path

import click
import numpy as np

from jtr.cli.log_options import log_options
from jtr.cli.options import calibration_option, reference_option, speed_option
from jtr.errors import InputError, JtrWarning
from jtr.estimate.calibration import Calibration
from jtr.estimate.tracking import track
from jtr.log.exchanges import ExchangeLog
from jtr.log.output import check_writable
from jtr.log.reader import LogSource
from jtr.log.table import read_columns
from jtr.log.text import printable, source_name
from jtr.report.page import write_report


@click.command()
@click.option("--out", required=True, metavar="FILE.html", help="The page to write.")
@click.option("--truth", metavar="FILE", help="CSV with the true range_m for each row of the log, in its order.")
@click.option("--causal", is_flag=True, help="Show what a live run would have seen, without smoothing.")
@reference_option
@calibration_option
@speed_option
@log_options
def command(
    source: LogSource,
    out: str,
    truth: str | None,
    causal: bool,
    reference: str | None,
    calibration: Calibration | None,
    speed_mps: float,
) -> None:
    """Track LOG and write one page, which needs no network: ranges, positions, clocks, residuals and link health."""
    check_writable(out, source.path, truth)
    log = source.read()
    truth_m = None if truth is None else _read_truth(truth, log, source)
    result = track(log, causal=causal, reference=reference, calibration=calibration, speed_mps=speed_mps)
    if not np.isfinite(result.range_m).any():
        warnings.warn("no row has a range; the page's table of links says why", JtrWarning, stacklevel=1)
    title = Path(source_name(source.path))
    write_report(out, log, result, truth_m, title="/".join(title.parts[-2:]).lstrip("/"), speed_mps=speed_mps)
    if out != "-":
        click.echo(f"Wrote {printable(out)}", err=True)


def _read_truth(path: str, log: ExchangeLog, source: LogSource) -> np.ndarray:
    """Return the true range of each row. Where a line of the log is a whole exchange, one line of truth will do."""
    table = read_columns(path, {"range_m": float, "tx_node": str, "rx_node": str}, optional=("tx_node", "rx_node"))
    lines, rows = len(table["range_m"]), len(log) + len(source.unreadable)
    if lines not in (rows, rows // source.rows_per_line):
        raise InputError(f"{path} has {lines:,} rows and the log {rows:,}; give one row for each row of the log")
    skipped = [before + k for k, (before, _) in enumerate(source.unreadable)]
    line = np.delete(np.arange(rows), skipped) // (rows // lines)
    if "tx_node" in table and "rx_node" in table:
        names = np.array(log.nodes, dtype=object)
        ours, theirs = np.stack([names[log.tx], names[log.rx]]), np.stack([table["tx_node"], table["rx_node"]])[:, line]
        if (wrong := (ours != theirs).any(axis=0) & (ours != theirs[::-1]).any(axis=0)).any():
            row = int(np.argmax(wrong))
            given, needed = (" and ".join(map(repr, ends[:, row])) for ends in (theirs, ours))
            raise InputError(f"{path}, row {line[row] + 1}: it is for {given}, but the log's is for {needed}")
    return table["range_m"][line]
