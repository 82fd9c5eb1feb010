"""`jtr track`: ranges and clocks over time."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from jtr.cli.live import links_table
from jtr.cli.log_options import log_options
from jtr.cli.options import calibration_option, reference_option, speed_option
from jtr.cli.terminal import console
from jtr.errors import JtrWarning
from jtr.estimate.health import LinkHealth
from jtr.estimate.least_squares.solve import METHODS
from jtr.estimate.track_result import CLOCK_COLUMNS, STATUSES, TRACK_COLUMNS, Track
from jtr.estimate.tracking import MODELS, Tracker, track
from jtr.log.checks import check_reference
from jtr.log.output import check_different, check_writable
from jtr.log.reader import LogSource
from jtr.log.table import TableWriter

_LINKS_SHOWN = 60
_LEARNED = "  [default: learned]"


@click.command(epilog="\b\nStatuses:\n" + "\n".join(f"  {word:13}{meaning}" for word, meaning in STATUSES.items()))
@click.option("--out", default="-", metavar="FILE", help="The CSV of ranges.  [default: standard output]")
@click.option("--clocks", metavar="FILE", help="Also write each clock's offset and skew over time, as CSV.")
@click.option("--causal", is_flag=True, help="Use no later packets, as a live run must; streams in constant memory.")
@click.option(
    "--model",
    type=click.Choice(MODELS),
    help="Let clocks and ranges wander, or slide a window of MGLS along.  [default: wander, or window with --window]",
)
@click.option("--window", "window_s", type=float, metavar="S", help="The window's length in seconds.  [default: 1]")
@click.option(
    "--order",
    default="auto",
    show_default=True,
    metavar="auto|L",
    help="Coefficients of each range: 1 for fixed nodes, 2 with speed, 3 with acceleration.",
)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="mgls",
    show_default=True,
    help="Clocks from all links, or each from one path to the reference.",
)
@reference_option
@calibration_option
@click.option("--sigma", "sigma_s", type=float, metavar="S", help="Each row's timing noise in seconds." + _LEARNED)
@click.option("--wander", type=float, metavar="ADEV", help="Each clock's Allan deviation at 1 s." + _LEARNED)
@click.option(
    "--acceleration", "acceleration_mps2", type=float, metavar="M_PER_S2", help="Typical acceleration." + _LEARNED
)
@click.option(
    "--clock-interval",
    "clock_interval_s",
    type=float,
    metavar="S",
    help="Seconds between entries of --clocks.  [default: 0.1; more for sparse or long logs]",
)
@speed_option
@log_options
def command(source: LogSource, out: str, clocks: str | None, causal: bool, **options: Any) -> None:
    """Give the range, with its deviation, at every row of LOG (a file, or - for standard input).

    Timing noise, clock wander and motion are learned from the log. Each link's health goes to standard error.
    """
    options["model"] = options["model"] or ("wander" if options["window_s"] is None else "window")
    for path in (out, clocks):
        check_writable(path, source.path)
    check_different(out, clocks, "--out and --clocks")
    tracker = Tracker(**options)  # a bad option should not wait for a long log to be read
    health, statuses, ranged = LinkHealth(), Counter[str](), 0
    with contextlib.ExitStack() as files:
        ranges = files.enter_context(TableWriter(out, "track", TRACK_COLUMNS, placeholders=source.unreadable))
        offsets = files.enter_context(TableWriter(clocks, "clocks", CLOCK_COLUMNS)) if clocks else None
        for done in _stream(source, tracker) if causal else [track(source.read(), **options)]:
            health.add(done)
            statuses.update(done.status.tolist())
            ranged += int(np.isfinite(done.range_m).sum())
            _write(done, ranges, offsets)
    _summarise(health, statuses, ranged, options["reference"])


def _stream(source: LogSource, tracker: Tracker) -> Iterator[Track]:
    for chunk in source.chunks():
        yield tracker.push(chunk)
    yield tracker.flush()


def _write(done: Track, ranges: TableWriter, offsets: TableWriter | None) -> None:
    names = np.array(done.nodes, dtype=object)
    numbers = (done.range_m, done.range_std_m, done.range_rate_mps)
    ranges.write(names[done.tx], names[done.rx], done.time, *numbers, done.status, done.residual_s)
    if offsets:
        table = done.clocks
        numbers = (table.offset_std_s, table.skew_ppm, table.skew_std_ppm)
        offsets.write(
            np.array(table.nodes, dtype=object)[table.node], table.time, table.segment, table.offset, *numbers
        )


def _summarise(health: LinkHealth, statuses: Counter[str], ranged: int, reference: str | None) -> None:
    links, errors = health.reports(), console(stderr=True)
    check_reference(reference, {node for link in links for node in link.nodes})
    if not ranged:
        why = "; ".join(f"{' - '.join(link.nodes)}: {link.reason}" for link in links[:3])
        warnings.warn(f"no row has a range ({why}); a link needs several packets each way", JtrWarning, stacklevel=1)
        return
    worst = sorted(links, key=lambda link: (not link.reason, -link.rejected - link.steps))[:_LINKS_SHOWN]
    title = "Links at their last row" + (f" (the least healthy of {len(links)})" if len(worst) < len(links) else "")
    errors.print(links_table(title, sorted(worst, key=lambda link: link.nodes)))
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    errors.print(f"{ranged:,} of {statuses.total():,} rows have a range ({counts}).")
