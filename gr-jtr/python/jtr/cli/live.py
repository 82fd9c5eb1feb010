"""The tables of links and clocks that the commands show."""

import math
from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.table import Table

from jtr.cli.terminal import number, table
from jtr.estimate.tracking.result import ClockReport, LinkReport


def live_table(
    links: Sequence[LinkReport],
    clocks: Sequence[ClockReport],
    true_ranges_m: Mapping[tuple[str, str], float] | None = None,
) -> RenderableType:
    """Return the latest ranges and clocks; `true_ranges_m` is by `LinkReport.nodes`."""
    rows = [
        (
            clock.node,
            str(clock.offset)[:-3],
            number(clock.offset_std_s * 1e9),
            number(clock.skew_ppm, ".5f"),
            number(clock.skew_std_ppm, ".5f"),
            str(clock.segment),
        )
        for clock in clocks
    ]
    headers = ("node", "offset s", "± ns", "skew ppm", "± ppm", "steps")
    return Group(links_table("Ranges", links, true_ranges_m), table("Clocks", headers, rows))


def links_table(
    title: str, links: Sequence[LinkReport], true_ranges_m: Mapping[tuple[str, str], float] | None = None
) -> Table:
    headers = ["link", "range m", "± m", "rate m/s", "rows", "rejected", "steps", "rms ns"]
    if true_ranges_m is not None:
        headers[3:7] = ["truth m", "error m", "rate m/s", "rows"]
    headers += ["change mm", "± mm"] * (true_ranges_m is None and any(link.arc >= 0 for link in links))
    headers += ["why no range"] * any(link.reason for link in links)
    rows = []
    for link in links:
        true_m = (true_ranges_m or {}).get(link.nodes, math.nan)
        cells = {
            "link": " - ".join(link.nodes),
            "range m": number(link.range_m),
            "± m": number(link.range_std_m),
            "truth m": number(true_m),
            "error m": number(link.range_m - true_m, "+.3f"),
            "rate m/s": number(link.range_rate_mps, "+.2f"),
            "rows": str(link.rows),
            "rejected": str(link.rejected),
            "steps": str(link.steps),
            "rms ns": number(link.residual_rms_s * 1e9, ".2f"),
            "change mm": number(link.range_change_m * 1e3, "+.1f"),
            "± mm": number(link.range_change_std_m * 1e3, ".1f"),
            "why no range": link.reason,
        }
        rows.append([cells[header] for header in headers])
    return table(title, headers, rows, left=(0, len(headers) - 1) if "why no range" in headers else (0,))
