"""The report: one HTML page with no script and nothing to fetch."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jtr import __version__
from jtr.errors import InputError
from jtr.estimate.track_result import Track
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, ExchangeLog
from jtr.log.output import write_text
from jtr.report.clocks import clocks
from jtr.report.layout import positions
from jtr.report.links import health, ranges, residuals
from jtr.report.markup import Markup, label, length, tag
from jtr.report.view import View, percentile, rms

_HEAD = """<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
_SECTIONS = {"Ranges": ranges, "Positions": positions, "Clocks": clocks, "Residuals": residuals, "Link health": health}


def write_report(
    path: str | Path,
    log: ExchangeLog,
    track: Track,
    truth_m: ArrayLike | None = None,
    *,
    title: str = "Ranges and clocks",
    speed_mps: float = SPEED_OF_LIGHT_MPS,
) -> None:
    """Write the page for a log and its track. `truth_m` is the true range in metres for each row, or NaN."""
    ranges_m = None if truth_m is None else np.asarray(truth_m, dtype=float)
    if not len(log) or len(track) != len(log) or (ranges_m is not None and ranges_m.shape != (len(log),)):
        raise InputError("a report needs a log with rows, and for each row one row of the track and of the truth")
    view = View(log, track, ranges_m, speed_mps)
    style = Markup((files("jtr.report") / "page.css").read_text(encoding="utf-8"))
    head = tag("head", Markup(_HEAD), tag("title", f"{label(title)} · gr-jtr"), tag("style", style))
    contents = tag("nav", *(tag("a", name, href=f"#{name.lower().split()[0]}") for name in _SECTIONS))
    body = tag(
        "body",
        tag("header", tag("h1", label(title)), contents),
        _summary(view),
        *(make(view) for make in _SECTIONS.values()),
        tag("footer", f"Time 0 is network time {str(view.epoch)[:-9]} s. Written by gr-jtr {__version__}."),
    )
    write_text(path, f"<!doctype html>\n{tag('html', head, body, lang='en')}\n")


def _summary(view: View) -> Markup:
    track, seconds = view.track, view.duration_s
    figures = {
        "nodes, links": f"{len(view.nodes):,}, {len(view.links):,}",
        f"rows in {seconds:,.0f} s" if seconds >= 10 else f"rows in {seconds:.2g} s": f"{len(track):,}",
        "have a range": _share(view.has_range),
        "median deviation": length(percentile(track.range_std_m, 50)),
        "rejected": f"{view.rejected.sum():,}",
        "clock steps": f"{sum(len(view.steps(node)) for node in view.nodes):,}",
    }
    if view.error_m is not None and (compared := np.isfinite(view.error_m)).any():
        figures["RMSE to truth"] = length(rms(view.error_m))
        figures["within 2 deviations"] = _share((np.abs(view.error_m) <= 2 * track.range_std_m)[compared])
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items()))


def _share(which: np.ndarray) -> str:
    """Never round up to all."""
    return "100%" if which.all() else f"{min(which.mean(), 0.999):.1%}"
