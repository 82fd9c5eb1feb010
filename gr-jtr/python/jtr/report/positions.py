"""The section on positions: a map of the paths, and their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jtr.estimate.positions.result import Positions
from jtr.estimate.positions.scaling import procrustes
from jtr.estimate.positions.tuning import MOST_NODES
from jtr.report.chart import Chart, Gallery, Section
from jtr.report.errors import cdf_chart
from jtr.report.locating import misses_the_ranges, relative_layout
from jtr.report.markup import SHORT_NAME, Markup, key, label, length, number, paragraph, table
from jtr.report.panel import Panel, limits
from jtr.report.view import View, percentile, rms

_MOST_NAMED = 40
_SURVEY_M = 0.1  # more than two surveys of one antenna differ by
_DOUBTED = ("undetermined", "inconsistent")
_RELATIVE = (
    "Ranges alone fix a layout only up to a shift, a turn and a mirror, so the frame is a relative one; "
    "--anchors sets a frame of yours."
)


@dataclass(frozen=True, eq=False)
class _Path:
    """One node's rows. `point_m` and `true_m` are in the map's frame, and NaN where they are not known."""

    node: int
    rows: Positions
    point_m: np.ndarray
    true_m: np.ndarray
    is_anchor: bool

    @property
    def sound_m(self) -> np.ndarray:
        return np.where(np.isin(self.rows.status, _DOUBTED)[:, None], np.nan, self.point_m)

    @property
    def error_m(self) -> np.ndarray:
        return np.linalg.norm(self.point_m - self.true_m, axis=1)


def positions(view: View) -> Section | None:
    if view.positions is None:
        view.positions = relative_layout(view)  # kept, for a page and figures of one view
    if (found := view.positions) is None:
        return Section("Positions", f"A map is drawn for 3 to {MOST_NODES} nodes; this log has {len(view.nodes):,}.")
    notes = [paragraph(f"{note[0].upper()}{note[1:]}.") for note in found.notes()]
    if not np.isfinite(found.position_m).any():
        return Section("Positions", "No node could be placed.", notes)
    paths, frame = _paths(view, found)
    dimensions = found.position_m.shape[1]
    detail = f"{dimensions}-D fit; ranges miss it by {length(rms(found.misfit_m))} RMS"
    maps = [_map_chart(view, paths, "map", "Plan", detail, up=1)]
    if dimensions == 3:
        maps.append(_map_chart(view, paths, "map-side", "Side", "", up=2))
    if dimensions == 2 and not found.anchors and misses_the_ranges(view, found):
        notes.append(paragraph("The ranges miss a plane by more than their noise. Calibrate, or give --dimensions 3."))
    if (apart_m := rms(np.concatenate([[np.nan], *(path.error_m for path in paths if path.is_anchor)]))) > _SURVEY_M:
        notes.append(paragraph(f"The truth has the anchors {length(apart_m)} from their places. Is it in their frame?"))
    parts: list[Gallery | Markup] = [*notes, Gallery(maps)]
    errors_m = [path.error_m for path in paths if not path.is_anchor and np.isfinite(path.error_m).any()]
    if errors_m:
        parts.append(Gallery([cdf_chart("position-error-cdf", f"{dimensions}-D position error", "node", errors_m)]))
    return Section("Positions", f"{frame} A dot is a node's last position.", [*parts, _table(view, paths)])


def _paths(view: View, found: Positions) -> tuple[list[_Path], str]:
    """Return each node's path beside its true one, and a sentence on their frame."""
    point_m, true_m = found.position_m, np.full_like(found.position_m, np.nan)
    for place, name in enumerate(found.nodes):
        if view.truth and name in view.truth.nodes:
            rows = found.node == place
            true_m[rows] = view.truth.position_m(name, found.time[rows])[:, : point_m.shape[1]]
    both = np.isfinite(point_m + true_m).all(axis=1)
    if found.anchors and not (view.truth and view.truth.geodetic):
        frame = "The frame is that of the anchors."
    elif len(np.unique(found.node[both])) >= 3:  # with fewer, the fit could hide any error
        point_m = procrustes(point_m, np.where(both[:, None], true_m, np.nan))
        frame = "The frame is the truth's: the paths were moved on to it by the best single shift, turn and mirror."
    else:
        true_m[:] = np.nan
        frame = "The frame is that of the anchors." if found.anchors else _RELATIVE
    paths = []
    for node in view.nodes:
        if (name := view.track.nodes[node]) in found.nodes:
            rows = found.node == found.nodes.index(name)
            paths.append(_Path(node, found[rows], point_m[rows], true_m[rows], name in found.anchors))
    return paths, frame


def _map_chart(view: View, paths: list[_Path], name: str, title: str, detail: str, up: int) -> Chart:
    """Chart x against the axis `up`, with one scale on both."""
    paths = [path for path in paths if np.isfinite(path.point_m).any()]
    # A stretch that is in doubt may be far away, and must not shrink the rest.
    shown_m = [path.sound_m if np.isfinite(path.sound_m).any() else path.point_m for path in paths]
    every_m = np.concatenate([*shown_m, *(path.true_m for path in paths)])[:, [0, up]]
    unit, unit_m = ("km", 1e3) if np.nanmax(np.abs(every_m)) >= 1e4 else ("m", 1.0)
    x, y = (limits(axis / unit_m, least=0.1, margin=0.1) for axis in every_m.T)
    last = np.array([shown[np.isfinite(shown[:, 0])][-1, [0, up]] for shown in shown_m]) / unit_m

    def draw(panel: Panel) -> None:
        panel.map_frame(x, y, f"x ({unit})", f"{'xyz'[up]} ({unit})")
        for path, end in zip(paths, last, strict=True):
            if path.is_anchor:
                panel.point(end, "ink", marker="^", label="anchor")
                continue
            points, sound, true = (each[:, [0, up]] / unit_m for each in (path.point_m, path.sound_m, path.true_m))
            colour, share = view.colour(path.node), 1 / len(paths)
            panel.path(true, share, "muted", 3.0, alpha=0.3, label="truth")
            panel.path(np.where(np.isnan(sound), points, np.nan), share, "muted", 0.6, linestyle=":", label="in doubt")
            panel.path(sound, share, colour)
            panel.point(end, colour, marker="o")
        if len(paths) <= _MOST_NAMED:
            panel.names(last, [label(view.name(path.node), SHORT_NAME) for path in paths])

    height = np.clip(1.75 * np.ptp(y) / np.ptp(x), 1.3 if up == 1 else 0.8, 1.9)
    return Chart(name, title, detail, draw, (float(height),))


def _table(view: View, paths: list[_Path]) -> Markup:
    rows = [_table_row(view, path) for path in paths]
    headers = [name for name in rows[0] if any(row[name] != "–" for row in rows)]
    return table(headers, ([row[name] for name in headers] for row in rows), left=(0, len(headers) - 1))


def _table_row(view: View, path: _Path) -> dict[str, object]:
    name = view.name(path.node)
    placed = path.point_m[np.isfinite(path.point_m[:, 0])]
    last_m = placed[-1] if len(placed) else np.full(path.point_m.shape[1], np.nan)
    words, counts = np.unique(path.rows.status, return_counts=True)
    shares = ", ".join(f"{words[k]} {counts[k] / counts.sum():.0%}" for k in np.argsort(-counts))
    std_m = np.nan if path.is_anchor else percentile(np.linalg.norm(path.rows.position_std_m, axis=1), 50)
    return {
        "node": key("var(--ink)", name, "triangle") if path.is_anchor else key(view.colour(path.node), name),
        **{f"last {axis} (m)": number(value) for axis, value in zip("xyz", last_m, strict=False)},
        "median deviation": length(std_m),
        "RMSE": length(rms(path.error_m)),
        "status": "anchor" if path.is_anchor else shares,
    }
