"""The section on where the nodes are, relative to each other."""

from __future__ import annotations

from functools import partial

import numpy as np

from jtr.estimate.positions import relative_positions
from jtr.report.chart import Chart, Gallery, Section
from jtr.report.markup import length
from jtr.report.panel import Panel, limits
from jtr.report.view import View, percentile, rms

_MOST_NODES = 150
_MOST_NAMED = 40


def positions(view: View) -> Section:
    if not 3 <= len(view.nodes) <= _MOST_NODES:
        return Section(
            "Positions", f"A layout is drawn for 3 to {_MOST_NODES} nodes; this log has {len(view.nodes):,}."
        )
    ranges_m = _ranges_over_time(view, instants=40 if len(view.nodes) <= 20 else 8 if len(view.nodes) <= 50 else 2)
    points, misfit_m = _fit(ranges_m, 2)
    if len(view.nodes) > 4 and misfit_m > 2 * percentile(view.track.range_std_m, 50):
        solid, solid_misfit_m = _fit(ranges_m, 3)
        if solid_misfit_m < 0.7 * misfit_m and np.isfinite(solid[..., 0]).sum() >= np.isfinite(points[..., 0]).sum():
            points, misfit_m = solid, solid_misfit_m
    placed = np.isfinite(points[..., 0])
    if not placed.any():
        return Section("Positions", "Too few links have a range at one time to fix a layout.")
    points = points @ np.linalg.svd(points[placed], full_matrices=False)[2].T  # the widest axis first
    detail = f"{points.shape[2]}-D fit; ranges miss it by {length(misfit_m)} RMS"
    cards = [Chart("map", "Plan", detail, partial(_map, view, points[..., :2], "y (m)"), (1.7,))]
    if points.shape[2] == 3:
        cards.append(Chart("map-side", "Side", "", partial(_map, view, points[..., ::2], "z (m)"), (1.7,)))
    note = (
        "From the ranges alone, which fix a layout only up to a shift, a turn and a mirror. Each instant is turned to "
        "match the one before, so a node that stands still can seem to move. A dot is the last position."
    )
    if missing := int((~placed.any(axis=0)).sum()):
        note += f" Not placed, for want of links: {missing} of {len(view.nodes)} nodes."
    return Section("Positions", note, [Gallery(cards)])


def _ranges_over_time(view: View, instants: int) -> np.ndarray:
    """Return a matrix of ranges for each instant. A link has none where it is silent for unusually long."""
    times = np.linspace(*view.span, instants + 2)[1:-1]
    place = {node: k for k, node in enumerate(view.nodes)}
    ranges_m = np.full((instants, len(place), len(place)), np.nan)
    for link in view.links:
        rows = link.rows[view.has_range[link.rows] & np.isfinite(view.time[link.rows])]
        if len(rows):
            known = view.time[rows]
            after = np.searchsorted(known, times)
            nearest = np.abs(known.take([after - 1, after], mode="clip") - times).min(axis=0)
            reach = max(2 * np.nan_to_num(percentile(np.diff(known), 90)), (view.span[1] - view.span[0]) / 50)
            values = np.interp(times, known, view.track.range_m[rows])
            ranges_m[:, place[link.ends[0]], place[link.ends[1]]] = np.where(nearest <= reach, values, np.nan)
    return ranges_m


def _fit(ranges_m: np.ndarray, dimensions: int) -> tuple[np.ndarray, float]:
    points = relative_positions(ranges_m, dimensions)
    return points, rms(np.linalg.norm(points[:, :, None] - points[:, None], axis=3) - ranges_m)


def _map(view: View, points: np.ndarray, y_label: str, panel: Panel) -> None:
    """Draw each node's path, with one scale on both axes."""
    x, y = (limits(points[..., axis], least=0.1, margin=0.1) for axis in (0, 1))
    panel.map_frame(x, y, "x (m)", y_label)
    for node, path in zip(view.nodes, points.swapaxes(0, 1), strict=True):
        path = path[np.isfinite(path[:, 0])]
        if len(path):
            panel.curve(path[:, 0], path[:, 1], view.colour(node), alpha=0.55)
            panel.dots(path[-1:, 0], path[-1:, 1], view.colour(node), 6)
            if len(view.nodes) <= _MOST_NAMED:
                panel.name(path[-1, 0], path[-1, 1], view.name(node))
