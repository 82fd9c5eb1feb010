"""One experiment's RMSE beside its bound."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jtr.log.file_kinds import RESULT
from jtr.log.safe_files import OutputFile
from jtr.study.experiments import Experiment
from jtr.study.study import StudyRow

_PANELS = (
    ("skew", "skew_rmse", "skew_bound"),
    ("offset (s)", "offset_rmse_s", "offset_bound_s"),
    ("distance (m)", "range_rmse_m", "range_bound_m"),
)
_AXES = {"packets": "packets on each link, K", "sigma_s": "timing noise σ (s)", "links": "links"}
_LEAST_SPAN = 2.5  # of an axis, top over bottom, so that 1% of scatter does not look like a miss
_MARKERS = {"lcls": "x", "mpls": "s", "mgls": "o", "mean": "^", "nullspace": "v", "three": "D"}


def plot_experiment(path: str | Path, experiment: Experiment, rows: Sequence[StudyRow]) -> None:
    """Draw RMSE as markers and the bound as lines. Against the noise, both are divided by it to part the curves."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    by_noise = experiment.against == "sigma_s"
    by_order = len({each.order for each in experiment.estimators}) > 2
    for axes, (title, rmse, bound) in zip(figure.subplots(1, 3), _PANELS, strict=True):
        for number, estimator in enumerate(experiment.estimators):
            own = [row for row in rows if (row.experiment, row.estimator) == (experiment.name, estimator.label)]
            x, found, least = (
                np.array([getattr(row, name) for row in own]) for name in (experiment.against, rmse, bound)
            )
            scale = 1e-9 / x if by_noise else 1.0
            colour = "black" if estimator.order == "auto" else f"C{int(estimator.order) - 1 if by_order else number}"
            marker = (
                "+" if estimator.order == "auto" else _MARKERS.get(estimator.constraint, _MARKERS[estimator.method])
            )
            axes.plot(
                x, least * scale, color=colour, linewidth=0.9, linestyle="--" if estimator.method == "mpls" else "-"
            )
            axes.plot(x, found * scale, marker, color=colour, fillstyle="none", label=estimator.label)
        axes.set(xlabel=_AXES[experiment.against], title=title + (" for each ns of σ" if by_noise else ""))
        if any(np.nansum(line.get_ydata()) > 0 for line in axes.lines):
            axes.set(xscale="log" if by_noise else "linear", yscale="log")
            low, high = axes.get_ylim()
            wider = max(np.sqrt(_LEAST_SPAN * low / high), 1.0)
            axes.set_ylim(low / wider, high * wider)
        axes.grid(which="both", alpha=0.2)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    figure.suptitle(f"{experiment.title}: RMSE over {rows[0].runs:,} runs (markers) and Cramér-Rao bound (lines)")
    with OutputFile(path, RESULT) as output:
        figure.savefig(output.file, format="png", dpi=90)
        output.file.flush()
