"""Each link's latest range and its health so far, gathered from the rows of any tracker."""

from __future__ import annotations

from dataclasses import replace
from math import isfinite, nan, sqrt

import numpy as np

from jtr.estimate.track_result import STATUSES, LinkReport, Track
from jtr.log.exchanges import link_codes
from jtr.log.time import Time

_SILENT_S, _SILENT_ROWS = 2.0, 30
_MOST_WAITING = 64


class LinkHealth:
    def __init__(self) -> None:
        self._waiting: list[Track] = []
        self._reports: dict[tuple[str, str], LinkReport] = {}
        self._residuals: dict[tuple[str, str], int] = {}
        self._first: dict[tuple[str, str], Time] = {}

    def add(self, track: Track) -> None:
        """Count these rows, now or later: a tally of a few costs as much as one of thousands."""
        if len(track):
            self._waiting.append(track)
        if len(self._waiting) > _MOST_WAITING or len(track) > _MOST_WAITING:
            self._tally()

    def _tally(self) -> None:
        if not self._waiting:
            return
        track, self._waiting = Track.concatenate(self._waiting), []
        link = link_codes(track.tx, track.rx, len(track.nodes))
        codes, link = np.unique(link, return_inverse=True)
        ranged, rejected = np.isfinite(track.range_m), track.status == "outlier"
        used = np.isfinite(track.residual_s) & ~rejected
        weights = (None, rejected, track.status == "step", used, np.where(used, track.residual_s, 0.0) ** 2)
        sums = np.array([np.bincount(link, weight) for weight in weights]).T.tolist()
        time_s = np.nan_to_num(track.time.whole - track.time.whole[-1] + track.time.fraction, nan=-np.inf)
        # One rejected row says nothing about the link, so the latest row that counts is another if there is one.
        latest = np.lexsort((time_s, ranged | ~rejected, link))[np.cumsum(np.bincount(link)) - 1]
        for code, row, (rows, outliers, steps, residuals, squares) in zip(codes, latest.tolist(), sums, strict=True):
            first, second = sorted(track.nodes[node] for node in divmod(int(code), len(track.nodes)))
            nodes = (first, second)
            before = self._reports.get(nodes) or LinkReport(nodes, None, nan, nan, nan, 0, 0, 0, nan, "")
            count = self._residuals.get(nodes, 0)
            squares += count * before.residual_rms_s**2 if count else 0.0
            count = self._residuals[nodes] = count + int(residuals)
            report = replace(
                before,
                rows=before.rows + int(rows),
                rejected=before.rejected + int(outliers),
                steps=before.steps + int(steps),
                residual_rms_s=sqrt(squares / count) if count else nan,
            )
            if ranged[row] or not rejected[row] or not isfinite(before.range_m):
                report = self._with_row(report, track, row)
            self._reports[nodes] = report

    def _with_row(self, report: LinkReport, track: Track, row: int) -> LinkReport:
        time = track.time.at(row) if isfinite(track.time.fraction[row]) else None
        if time:
            self._first.setdefault(report.nodes, time)
        return replace(
            report,
            time=time,
            range_m=float(track.range_m[row]),
            range_std_m=float(track.range_std_m[row]),
            range_rate_mps=float(track.range_rate_mps[row]),
            reason="" if isfinite(track.range_m[row]) else STATUSES[track.status[row]],
        )

    def reports(self, *, live: bool = False) -> list[LinkReport]:
        """Return every link's report. If `live`, a link that has fallen silent no longer shows its last range."""
        self._tally()
        reports = [report for _, report in sorted(self._reports.items())]
        now = max((report.time for report in reports if report.time), default=None)
        return [self._aged(report, now) for report in reports] if live and now else reports

    def _aged(self, report: LinkReport, now: Time) -> LinkReport:
        if report.time is None:
            return report
        silent_s, spacing_s = now - report.time, (report.time - self._first[report.nodes]) / report.rows
        if silent_s < max(_SILENT_S, _SILENT_ROWS * spacing_s):
            return report
        nothing = dict.fromkeys(("range_m", "range_std_m", "range_rate_mps"), nan)
        return replace(report, reason=f"nothing has been heard for {silent_s:.0f} s", **nothing)  # type: ignore[arg-type]
