"""The section on where the nodes are, relative to each other."""

from __future__ import annotations

import numpy as np

from jtr.estimate.positions import relative_positions
from jtr.report.chart import Chart, limits
from jtr.report.markup import Markup, card, length, section, tag
from jtr.report.view import View, percentile, rms

_MOST_NODES = 150
_MOST_NAMED = 40


def positions(view: View) -> Markup:
    if not 3 <= len(view.nodes) <= _MOST_NODES:
        return section(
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
        return section("Positions", "Too few links have a range at one time to fix a layout.")
    points = points @ np.linalg.svd(points[placed], full_matrices=False)[2].T  # the widest axis first
    detail = f"{points.shape[2]}-D fit; ranges miss it by {length(misfit_m)} RMS"
    size = (1140, 440) if points.shape[2] == 2 else (560, 400)
    cards = [card("Plan", detail, _map(view, points[..., :2], size, "y (m)"))]
    if points.shape[2] == 3:
        cards.append(card("Side", "", _map(view, points[..., ::2], size, "z (m)")))
    note = (
        "From the ranges alone, which fix a layout only up to a shift, a turn and a mirror. Each instant is turned to "
        "match the one before, so a node that stands still can seem to move. A dot is the last position."
    )
    if missing := int((~placed.any(axis=0)).sum()):
        note += f" Not placed, for want of links: {missing} of {len(view.nodes)} nodes."
    return section("Positions", note, tag("div", *cards, class_=f"cards of{len(cards)}"))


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


def _map(view: View, points: np.ndarray, size: tuple[int, int], y_label: str) -> Markup:
    """Draw each node's path, with one scale on both axes."""
    spans = np.array([limits(points[..., axis], least=0.1, margin=0.1) for axis in (0, 1)])
    pixels = np.array(Chart.plot_size(size))
    x, y = spans.mean(axis=1)[:, None] + np.outer(pixels * (np.ptp(spans, axis=1) / pixels).max(), [-0.5, 0.5])
    chart = Chart(size, tuple(x), tuple(y), "x (m)", y_label)
    for node, path in zip(view.nodes, points.swapaxes(0, 1), strict=True):
        path = path[np.isfinite(path[:, 0])]
        if len(path):
            chart.curve(path[:, 0], path[:, 1], f"{view.colour(node)} faint")
            chart.dots(path[-1:, 0], path[-1:, 1], f"{view.colour(node)} node")
            if len(view.nodes) <= _MOST_NAMED:
                chart.text(path[-1, 0], path[-1, 1], view.name(node))
    return chart.svg()
