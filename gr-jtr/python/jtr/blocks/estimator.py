"""The streaming estimator block."""

import math
from collections.abc import Iterator
from pathlib import Path

from jtr.blocks.base import Adapter
from jtr.blocks.messages import Clock, Range
from jtr.estimate.calibration import read_calibration
from jtr.estimate.tracking import Tracker
from jtr.estimate.tracking.result import ClockTable, Track
from jtr.log.exchanges import SPEED_OF_LIGHT_MPS, Exchange, ExchangeLog


class estimator(Adapter):
    """Follows ranges and clocks, as `jtr track --causal` does.

    In: `exchanges`, in the order of events. Out: `ranges`, one for each exchange, and `clocks`.

    Args:
        model: "wander" lets clocks and ranges wander; "window" fits polynomials over the last `window_s`.
        method: "mgls" for the whole network at once, or "mpls" link by link.
        order: The coefficients of a range (1 fixed, 2 with a rate, 3 with acceleration), or "auto".
        reference: The node whose clock is network time, or "mean"; by default the one whose name sorts first.
        calibration: A file from `jtr calibrate`.
    """

    def __init__(
        self,
        *,
        model: str = "wander",
        method: str = "mgls",
        window_s: float | None = None,
        order: int | str = "auto",
        reference: str | None = None,
        calibration: str | Path | None = None,
        speed_mps: float = SPEED_OF_LIGHT_MPS,
    ) -> None:
        super().__init__(ports=["ranges", "clocks"])
        self._tracker = Tracker(
            model=model,
            method=method,
            order=order,
            window_s=window_s,
            reference=reference or None,
            speed_mps=speed_mps,
            calibration=read_calibration(calibration) if calibration else None,
        )
        self._subscribe("exchanges", [Exchange], self._on_exchanges)

    def _on_exchanges(self, exchanges: list[Exchange]) -> None:
        self._report(self._tracker.push(ExchangeLog.from_rows(exchanges)))

    def _finish(self) -> None:
        self._report(self._tracker.flush())

    def _report(self, track: Track) -> None:
        self._publish("ranges", _ranges(track))
        self._publish("clocks", _clocks(track.clocks))


def _ranges(track: Track) -> Iterator[Range]:
    for row in range(len(track)):
        yield Range(
            track.nodes[track.tx[row]],
            track.nodes[track.rx[row]],
            float(track.range_m[row]),
            None if math.isnan(track.time.fraction[row]) else track.time.at(row),
            float(track.range_std_m[row]),
            float(track.range_rate_mps[row]),
            str(track.status[row]),
            float(track.residual_s[row]),
        )


def _clocks(table: ClockTable) -> Iterator[Clock]:
    for row in range(len(table)):
        if math.isfinite(table.time.fraction[row] + table.offset.fraction[row] + table.skew_ppm[row]):
            yield Clock(
                table.nodes[table.node[row]],
                table.time.at(row),
                table.offset.at(row),
                float(table.skew_ppm[row]),
                float(table.offset_std_s[row]),
                float(table.skew_std_ppm[row]),
                int(table.segment[row]),
            )
