"""The sections on links: ranges, residuals and health."""

from __future__ import annotations

import math

import numpy as np

from jtr.estimate.tracking.result import STATUSES
from jtr.report.chart import Chart, Limits, limits
from jtr.report.markup import Markup, card, legend, length, number, section, table, tag
from jtr.report.view import Link, View, percentile, rms

_MOST_CHARTS = 66
_MOST_TABLE_ROWS = 500
_WIDE = (560, 230)


def ranges(view: View) -> Markup:
    links = view.weakest_links(_MOST_CHARTS)
    below = "its residuals" if view.truth_m is None else "its error against the truth"
    note = f"Each link's range, with two standard deviations either side, and below it {below}."
    keys = {"estimate": "estimate", "truth": "truth", "rejected": "rejected packet", "step": "clock step"}
    if view.truth_m is None:
        del keys["truth"]
    if view.multipath.any():
        keys["multipath"] = "multipath"
    columns = 4 if len(links) > 12 else 3 if len(links) > 4 else min(len(links), 2)
    errors = view.residual_m[~view.rejected] if view.error_m is None else view.error_m
    error_span = _about_zero(errors)
    cards = [_range_card(view, link, 1160 // columns - 20, error_span) for link in links]
    return section("Ranges", note + _which(links, view), legend(keys), tag("div", *cards, class_=f"cards of{columns}"))


def _range_card(view: View, link: Link, width: int, error_span: Limits) -> Markup:
    rows, track = link.rows, view.track
    time, range_m, band_m = view.time[rows], track.range_m[rows], 2 * track.range_std_m[rows]
    if not view.has_range[rows].any():
        return card(view.link_name(link), "no range", tag("p", _trouble(view, link), class_="note"))
    truth_m = np.full(len(rows), np.nan) if view.truth_m is None else view.truth_m[rows]
    usual_m = np.nan_to_num(percentile(band_m, 50))
    span = limits(range_m - usual_m, range_m + usual_m, truth_m, least=0.01)
    above = Chart((width, 100 + width // 8), view.span, span, y_label="range (m)")
    above.band(time, range_m - band_m, range_m + band_m, "band")
    above.line(time, truth_m, "truth")
    above.line(time, range_m, "estimate")
    above.dots(time[view.rejected[rows]], range_m[view.rejected[rows]], "rejected", most=60)
    flagged = view.multipath[rows]
    above.dots(time[flagged], np.full(flagged.sum(), span[0]), "multipath bold", most=width // 3)
    above.rules(np.concatenate([view.steps(node) for node in link.ends]), "step")
    y_label = "resid. (m)" if view.error_m is None else "error (m)"
    below = Chart((width, 80 + width // 16), view.span, error_span, view.time_label, y_label)
    if view.error_m is None:
        below.dots(time, np.where(view.rejected[rows], np.nan, view.residual_m[rows]), "estimate faint")
        detail = f"± {length(usual_m / 2)}"
    else:
        below.band(time, -band_m, band_m, "band")
        below.line(time, view.error_m[rows], "estimate thin")
        detail = f"RMSE {length(rms(view.error_m[rows]))}"
    return card(view.link_name(link), detail, above.svg(), below.svg())


def residuals(view: View) -> Markup:
    note = (
        "What the fit leaves of each packet's stamps, as a length. Noise gives a bell of steady width; "
        "multipath gives a long tail, and a clock or a motion that the fit cannot follow gives a swelling."
    )
    used_m = np.where(view.rejected, np.nan, view.residual_m)
    if not np.isfinite(used_m).any():
        return section("Residuals", "No packet could be fitted, so there are none.")
    span = _about_zero(used_m)
    over_time = Chart(_WIDE, view.span, span, view.time_label, "residual (m)")
    over_time.dots(view.time, used_m, "estimate faint", most=4000)
    over_time.dots(view.time[view.rejected], view.residual_m[view.rejected], "rejected", most=400)
    counts, edges = np.histogram(used_m[np.isfinite(used_m)], 61, span)
    spread = Chart(_WIDE, span, (0, 1.08 * max(counts.max(), 1)), "residual (m)", "packets")
    spread.curve(np.repeat(edges, 2), np.r_[0, np.repeat(counts, 2), 0], "estimate filled")
    cards = [
        card("Over time", "those beyond the axis lie on its edge", over_time.svg()),
        card("Distribution", f"RMS {length(rms(used_m))}", spread.svg()),
    ]
    return section("Residuals", note, tag("div", *cards, class_="cards of2"))


def health(view: View) -> Markup:
    links = view.weakest_links(_MOST_TABLE_ROWS)
    columns = [_health_row(view, link) for link in links]
    headers = [name for name in columns[0] if any(row[name] not in ("–", "") for row in columns)]
    left = [place for place, name in enumerate(headers) if name in ("link", "good rows", "trouble")]
    words, counts = np.unique(view.track.status, return_counts=True)
    tally = sorted(zip(counts.tolist(), words.tolist(), strict=True), reverse=True)
    statuses = table(("status", "rows", "meaning"), ((w, f"{n:,}", STATUSES.get(w, "")) for n, w in tally), left=(0, 2))
    note = "Both directions of a link count together. Range and deviation are medians." + _which(links, view)
    return section("Link health", note, table(headers, ([r[n] for n in headers] for r in columns), left=left), statuses)


def _health_row(view: View, link: Link) -> dict[str, object]:
    rows, track = link.rows, view.track
    grade = "good" if link.health >= 0.9 else "fair" if link.health >= 0.5 else "poor"
    return {
        "link": view.link_name(link),
        "rows": f"{len(rows):,}",
        "good rows": tag("span", tag("i", class_=f"key {grade}"), f"{math.floor(100 * link.health)}%"),
        "rejected": f"{view.rejected[rows].sum():,}",
        "clock steps": f"{sum(len(view.steps(node)) for node in link.ends):,}",
        "range (m)": number(percentile(track.range_m[rows], 50)),
        "deviation": length(percentile(track.range_std_m[rows], 50)),
        "residual RMS": length(rms(view.residual_m[rows][~view.rejected[rows]])),
        "RMSE": length(math.nan if view.error_m is None else rms(view.error_m[rows])),
        "SNR (dB)": number(math.nan if view.log.snr_db is None else percentile(view.log.snr_db[rows], 50), ".1f"),
        "trouble": _trouble(view, link) if grade != "good" else "",
    }


def _trouble(view: View, link: Link) -> str:
    """Return the meaning of the link's commonest status other than ok."""
    status = view.track.status[link.rows]
    words, counts = np.unique(status[status != "ok"], return_counts=True)
    if len(words) == 0:
        return ""
    word = str(words[counts.argmax()])
    return STATUSES.get(word, word).split(";")[0]


def _about_zero(values: np.ndarray) -> Limits:
    half = max(1.4 * np.nan_to_num(percentile(np.abs(values), 99)), 1e-4)
    return -half, half


def _which(links: list[Link], view: View) -> str:
    if len(links) == len(view.links):
        return ""
    return f" Shown are the {len(links)} of {len(view.links):,} links with the smallest share of good rows."
