"""The sections on ranges and on residuals."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from jtr.report.chart import Chart, Gallery, Section
from jtr.report.markup import Markup, card, length, paragraph
from jtr.report.panel import TRUTH, Limits, Panel, limits
from jtr.report.view import Link, View, length_unit, percentile, rms

_MOST_CHARTS = 66
_REJECTED: dict[str, Any] = {"size": 3.0, "marker": "X", "label": "rejected packet"}


def ranges(view: View) -> Section:
    links = view.weakest_links(_MOST_CHARTS)
    below = "its residuals" if view.truth_m is None else "its error against the truth"
    note = f"Each link's range, and below it {below}." + view.which(links)
    if view.error_m is None:
        error_span = about_zero(view.residual_m[~view.rejected])
    else:
        error_span = about_zero(view.error_m, view.track.range_std_m)
    return Section("Ranges", note, [Gallery([_range_chart(view, link, error_span) for link in links])])


def _range_chart(view: View, link: Link, error_span: Limits) -> Chart | Markup:
    if not view.has_range[link.rows].any():
        return card(view.link_name(link), "no range", paragraph(view.trouble(link)))
    if view.error_m is None:
        detail = f"± {length(percentile(view.track.range_std_m[link.rows], 50))}"
    else:
        detail = f"RMSE {length(rms(view.error_m[link.rows]))}"
    return view.link_chart("range", link, detail, partial(_draw_range, view, link, error_span), (0.85, 0.45))


def _draw_range(view: View, link: Link, error_span: Limits, above: Panel, below: Panel) -> None:
    rows, track = link.rows, view.track
    time, band_m, rejected = view.time[rows], 2 * track.range_std_m[rows], view.rejected[rows]
    unit, unit_m = ("km", 1e3) if percentile(track.range_m[rows], 50) >= 1e4 else ("m", 1.0)
    found, band = track.range_m[rows] / unit_m, band_m / unit_m
    truth = np.full(len(rows), np.nan) if view.truth_m is None else view.truth_m[rows] / unit_m
    usual = np.nan_to_num(percentile(band, 50))
    span = limits(found - usual, found + usual, truth, least=0.01 / unit_m)
    above.frame(view.span, span, view.time_label, f"range ({unit})")
    above.line(time, truth, "truth", **TRUTH)
    above.line(time, found, "estimate", label="estimate")
    above.band(time, found - band, found + band)
    above.dots(time[rejected], found[rejected], "rejected", **_REJECTED)
    flagged = view.multipath[rows]
    above.dots(time[flagged], np.full(flagged.sum(), span[0]), "multipath", 2.8, label="multipath")
    above.rules(np.concatenate([view.steps(node) for node in link.ends]), "clock step")

    unit, unit_m = length_unit(error_span[1])
    what = "resid." if view.error_m is None else "error"
    below.frame(view.span, (error_span[0] / unit_m, error_span[1] / unit_m), view.time_label, f"{what} ({unit})")
    if view.error_m is None:
        below.dots(time, np.where(rejected, np.nan, view.residual_m[rows] / unit_m), "estimate", alpha=0.55)
    else:
        below.band(time, -band_m / unit_m, band_m / unit_m)
        below.line(time, view.error_m[rows] / unit_m, "estimate", width=0.7)


def residuals(view: View) -> Section:
    note = (
        "What the fit leaves of each packet's stamps, as a length. Noise gives a bell of steady width; "
        "multipath gives a long tail, and a clock or a motion that the fit cannot follow gives a swelling."
    )
    used_m = np.where(view.rejected, np.nan, view.residual_m)
    if not np.isfinite(used_m).any():
        return Section("Residuals", "No packet could be fitted, so there are none.")
    unit, unit_m = length_unit(about_zero(used_m)[1])
    used, label = used_m / unit_m, f"residual ({unit})"
    span = about_zero(used)

    def over_time(panel: Panel) -> None:
        panel.frame(view.span, span, view.time_label, label)
        panel.dots(view.time, used, "estimate", crowd=8, alpha=0.55)
        panel.dots(view.time[view.rejected], view.residual_m[view.rejected] / unit_m, "rejected", **_REJECTED)

    def distribution(panel: Panel) -> None:
        counts, edges = np.histogram(used[np.isfinite(used)], 61, span)
        panel.frame(span, (0, 1.08 * max(counts.max(), 1)), label, "packets")
        panel.histogram(counts, edges)

    charts = [
        Chart("residuals", "Over time", "those beyond the axis lie on its edge", over_time),
        Chart("residual-histogram", "Distribution", f"RMS {length(rms(used_m))}", distribution),
    ]
    return Section("Residuals", note, [Gallery(charts)])


def about_zero(errors: np.ndarray, deviations: np.ndarray | None = None) -> Limits:
    """Return limits that hold all but the wildest errors, and the usual band of two deviations."""
    band = np.nan if deviations is None else 2.4 * percentile(deviations, 50)
    half = float(np.nanmax([1.4 * percentile(np.abs(errors), 99), band, 1e-4]))
    return -half, half
