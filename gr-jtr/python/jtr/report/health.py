"""The section on link health: a table of links, and one of statuses."""

from __future__ import annotations

import math

import numpy as np

from jtr.estimate.tracking.result import STATUSES
from jtr.report.chart import Section
from jtr.report.markup import key, length, number, table
from jtr.report.view import Link, View, percentile, rms

_MOST_TABLE_ROWS = 500


def health(view: View) -> Section:
    links = view.weakest_links(_MOST_TABLE_ROWS)
    columns = [_health_row(view, link) for link in links]
    headers = [name for name in columns[0] if any(row[name] not in ("–", "") for row in columns)]
    left = [place for place, name in enumerate(headers) if name in ("link", "good rows", "trouble")]
    words, counts = np.unique(view.track.status, return_counts=True)
    tally = sorted(zip(counts.tolist(), words.tolist(), strict=True), reverse=True)
    statuses = table(("status", "rows", "meaning"), ((w, f"{n:,}", STATUSES.get(w, "")) for n, w in tally), left=(0, 2))
    note = "Both directions of a link count together. Range and deviation are medians." + view.which(links)
    return Section(
        "Link health", note, [table(headers, ([r[n] for n in headers] for r in columns), left=left), statuses]
    )


def _health_row(view: View, link: Link) -> dict[str, object]:
    rows, track = link.rows, view.track
    grade = "good" if link.health >= 0.9 else "fair" if link.health >= 0.5 else "poor"
    return {
        "link": view.link_name(link),
        "rows": f"{len(rows):,}",
        "good rows": key(f"var(--{grade})", f"{math.floor(100 * link.health)}%"),
        "rejected": f"{view.rejected[rows].sum():,}",
        "clock steps": f"{sum(len(view.steps(node)) for node in link.ends):,}",
        "range (m)": number(percentile(track.range_m[rows], 50)),
        "deviation": length(percentile(track.range_std_m[rows], 50)),
        "residual RMS": length(rms(view.residual_m[rows][~view.rejected[rows]])),
        "RMSE": length(math.nan if view.error_m is None else rms(view.error_m[rows])),
        "SNR (dB)": number(math.nan if view.log.snr_db is None else percentile(view.log.snr_db[rows], 50), ".1f"),
        "trouble": view.trouble(link) if grade != "good" else "",
    }
