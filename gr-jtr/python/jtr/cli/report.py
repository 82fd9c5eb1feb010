"""`jtr report`: a log's results as one HTML page."""

import warnings
from pathlib import Path

import click
import numpy as np

from jtr.cli.log_options import log_options
from jtr.cli.options import calibration_option, reference_option, speed_option
from jtr.errors import JtrWarning
from jtr.estimate.calibration import Calibration
from jtr.estimate.calibration.known_ranges import read_true_ranges
from jtr.estimate.tracking import track
from jtr.log.output import check_writable
from jtr.log.reader import LogSource
from jtr.log.text import printable, source_name
from jtr.report.page import check_page_name, write_report


@click.command()
@click.option("--out", required=True, metavar="FILE.html", help="The page to write.")
@click.option("--truth", metavar="FILE", help="CSV with the true range_m of each row or exchange in order, or pair.")
@click.option(
    "--responses",
    multiple=True,
    metavar="FILE",
    help="Draw the delay profiles in this file from `jtr detect --responses`. May be repeated.",
)
@click.option("--causal", is_flag=True, help="Show what a live run would have seen, without smoothing.")
@reference_option
@calibration_option
@speed_option
@log_options
def command(
    source: LogSource,
    out: str,
    truth: str | None,
    responses: tuple[str, ...],
    causal: bool,
    reference: str | None,
    calibration: Calibration | None,
    speed_mps: float,
) -> None:
    """Track LOG and write one page, which needs no network: ranges, positions, clocks, residuals and link health."""
    check_page_name(out)
    check_writable(out, source.path, truth, *responses)
    log = source.read()
    truth_m = None if truth is None else read_true_ranges(truth, log, source)
    result = track(log, causal=causal, reference=reference, calibration=calibration, speed_mps=speed_mps)
    if not np.isfinite(result.range_m).any():
        warnings.warn("no row has a range; the page's table of links says why", JtrWarning, stacklevel=1)
    title = "/".join(Path(source_name(source.path)).parts[-2:]).lstrip("/")
    write_report(
        out, log, result, truth_m, title=title, speed_mps=speed_mps, calibration=calibration, responses=list(responses)
    )
    if out != "-":
        click.echo(f"Wrote {printable(out)}", err=True)
