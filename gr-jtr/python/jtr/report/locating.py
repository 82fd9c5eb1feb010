"""The positions that a report shows when it is told nothing of anchors or dimensions."""

from __future__ import annotations

import numpy as np

from jtr.estimate.positions.api import locate
from jtr.estimate.positions.result import Positions
from jtr.estimate.positions.tuning import INTERVAL_S, MOST_NODES
from jtr.report.view import View, percentile

_MOST_POINTS = 3000  # of all paths together, which takes a few seconds
_INSTANTS = (20, 300)


def relative_layout(view: View, causal: bool = False) -> Positions | None:
    """Place the nodes in a plane, or in space if a plane clearly does not fit their ranges."""
    if not 3 <= len(view.nodes) <= MOST_NODES:
        return None
    interval_s = view.duration_s / np.clip(_MOST_POINTS / len(view.nodes), *_INSTANTS)

    def fit(dimensions: int) -> Positions:
        return locate(
            view.log,
            track=view.track,
            dimensions=dimensions,
            causal=causal,
            interval_s=float(interval_s) if interval_s > INTERVAL_S else None,
            speed_mps=view.speed_mps,
            calibration=view.calibration,
        )

    flat = fit(2)
    # Four nodes fit in space whatever their ranges, so that would show nothing.
    if len(view.nodes) > 4 and misses_the_ranges(view, flat):
        solid = fit(3)
        is_closer = percentile(solid.misfit_m, 50) < 0.7 * percentile(flat.misfit_m, 50)
        if is_closer and _placed(solid) >= 0.9 * _placed(flat):
            return solid
    return flat


def misses_the_ranges(view: View, positions: Positions) -> bool:
    return percentile(positions.misfit_m, 50) > 2 * percentile(view.track.range_std_m, 50)


def _placed(positions: Positions) -> int:
    return int(np.isfinite(positions.position_m[:, 0]).sum())
