"""`jtr report`: a log's results as one HTML page, or as figures."""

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
from jtr.report.figures import FORMATS, make_folder, save_figures
from jtr.report.page import check_page_name, write_page
from jtr.report.view import View


@click.command()
@click.option("--out", metavar="FILE.html", help="The page to write.")
@click.option("--figures", metavar="DIR", help="Save each chart in this folder, sized for one column of a paper.")
@click.option(
    "--format",
    "formats",
    type=click.Choice(FORMATS, case_sensitive=False),
    multiple=True,
    help="The figures' format. May be repeated.  [default: pdf]",
)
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
    out: str | None,
    figures: str | None,
    formats: tuple[str, ...],
    truth: str | None,
    responses: tuple[str, ...],
    causal: bool,
    reference: str | None,
    calibration: Calibration | None,
    speed_mps: float,
) -> None:
    """Track LOG and chart its ranges, positions, clocks and residuals.

    --out writes one page, which needs no network and also has a table of link health. --figures saves the same
    charts as files. Give either or both.
    """
    if out is None and figures is None:
        raise click.UsageError("give --out FILE.html for the page, or --figures DIR for its charts as files")
    if formats and figures is None:
        raise click.UsageError("--format is that of the figures; give --figures DIR too")
    folder = None if figures is None else make_folder(figures)
    if out is not None:
        check_page_name(out)
    check_writable(out, source.path, truth, *responses)
    log = source.read()
    truth_m = None if truth is None else read_true_ranges(truth, log, source)
    result = track(log, causal=causal, reference=reference, calibration=calibration, speed_mps=speed_mps)
    if not np.isfinite(result.range_m).any():
        warnings.warn("no row has a range; the page's table of links says why", JtrWarning, stacklevel=1)
    view = View(log, result, truth_m, speed_mps, list(responses))
    if out is not None:
        write_page(out, view, "/".join(Path(source_name(source.path)).parts[-2:]).lstrip("/"), calibration)
        if out != "-":
            click.echo(f"Wrote {printable(out)}", err=True)
    if folder is not None:
        saved = [path for one in dict.fromkeys(formats or ["pdf"]) for path in save_figures(view, folder, one)]
        click.echo(f"Wrote {len(saved)} figures to {printable(str(folder))}", err=True)
