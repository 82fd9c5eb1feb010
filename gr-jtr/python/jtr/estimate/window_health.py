"""Each link's latest estimate and counts, kept from the rows that the window tracker returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

from jtr.estimate.track_result import LinkReport, Track
from jtr.log.time import Time


@dataclass
class _Tally:
    latest: tuple[Time | None, float, float, float] = (None, math.nan, math.nan, math.nan)
    rows: int = 0
    rejected: int = 0
    steps: int = 0
    squares: float = 0.0
    residuals: int = 0
    reason: str = ""

    def report(self, nodes: tuple[str, str]) -> LinkReport:
        rms_s = math.sqrt(self.squares / self.residuals) if self.residuals else math.nan
        return LinkReport(nodes, *self.latest, self.rows, self.rejected, self.steps, rms_s, self.reason)


class LinkHealth:
    def __init__(self) -> None:
        self._tallies: dict[tuple[str, str], _Tally] = {}

    def count(self, track: Track, reasons: dict[int, str]) -> None:
        """Take in some rows; `reasons` says, by row, why that row's link has no range."""
        columns = track.tx, track.rx, track.status, track.residual_s
        for row, (tx, rx, status, residual_s) in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            first, second = sorted((track.nodes[tx], track.nodes[rx]))
            tally = self._tallies.setdefault((first, second), _Tally())
            tally.rows += 1
            tally.rejected += status == "outlier"
            tally.steps += status == "step"
            if status != "outlier" and not math.isnan(residual_s):
                tally.squares, tally.residuals = tally.squares + residual_s**2, tally.residuals + 1
            if row in reasons or not math.isnan(track.range_m[row]):
                time = None if math.isnan(track.time.fraction[row]) else track.time.at(row)
                tally.latest = (
                    time,
                    track.range_m.item(row),
                    track.range_std_m.item(row),
                    track.range_rate_mps.item(row),
                )
                tally.reason = reasons.get(row, "")

    def reports(self) -> list[LinkReport]:
        return [tally.report(nodes) for nodes, tally in sorted(self._tallies.items())]
