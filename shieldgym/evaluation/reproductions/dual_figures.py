"""Figures 2 and 3 of the dual gatekeeper's paper: what was planned, flown and learnt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from shieldgym.arrays import Array
from shieldgym.controllers.dual_gatekeeper import Commit
from shieldgym.evaluation.report.plots import draw_course
from shieldgym.models.drag_quadrotor.problem import DragProblem

_STYLES: dict[str, dict[str, Any]] = {
    "backup": {"color": "#0072B2", "linewidth": 1.2},
    "unsafe candidate": {"color": "#D55E00", "linewidth": 1, "linestyle": ":"},
    "other candidate": {"color": "#777777", "linewidth": 1, "linestyle": "--"},
    "committed candidate": {"color": "#E69F00", "linewidth": 5, "alpha": 0.7},
    "flown": {"color": "black", "linewidth": 1.4},
}


class Run(NamedTuple):
    """One episode. `bounds` are the agent's at each step, shape (steps, p, 2)."""

    course: dict[str, Any]
    problem: DragProblem
    truth: Array
    path: Array
    bounds: Array
    commits: list[Commit]
    cost: float
    success: bool
    violations: int


def paths_figure(runs: Sequence[Run]) -> Figure:
    heights = [8.3 * (run.problem.room[1] + 0.4) / run.problem.room[0] for run in runs]  # inches
    figure = Figure((9, sum(heights) + 2.2), layout="constrained")
    for case, (axes, run) in enumerate(
        zip(figure.subplots(len(runs), height_ratios=heights), runs, strict=True), 1
    ):
        draw_course(axes, run.course)
        axes.set(title=f"Case {case}, from above", ylabel="y (m)")
        for commit in run.commits:
            axes.plot(*commit.backup_path[:, :2].T, **_STYLES["backup"])
            axes.plot(*commit.backup_path[0, :2], "o", color="black", markersize=5, zorder=4)
            for one in commit.candidates:
                kind = "unsafe" if one.verdict.startswith("unsafe") else "other"
                style = _STYLES[f"{'committed' if one is commit.chosen else kind} candidate"]
                if one.path is not None:
                    axes.plot(*one.path[:, :2].T, **style)
        axes.plot(*run.path.T, **_STYLES["flown"])
    handles = [axes.plot([], [], **style)[0] for style in _STYLES.values()]
    handles += axes.plot([], [], "o", color="black", markersize=5)
    figure.legend(handles, [*_STYLES, "commit"], loc="outside lower center", ncols=3, frameon=False)
    return figure


def bounds_figure(runs: Sequence[Run]) -> Figure:
    panels = [(case, run, k) for case, run in enumerate(runs, 1) for k in range(len(run.truth))]
    figure = Figure((3.6 * len(panels), 3.4), layout="constrained")
    for axes, (case, run, k) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        times = run.problem.period * np.arange(len(run.bounds))
        handles: list[Any] = [
            axes.fill_between(times, *run.bounds[:, k].T, step="post", color="#56B4E9", zorder=2),
            axes.axhline(run.truth[k], color="black", linestyle="--", linewidth=1, zorder=3),
            axes.axvspan(0, 0, color="#fbe8c0"),
        ]
        for commit in run.commits:
            if commit.chosen:
                axes.axvspan(commit.time, commit.time + commit.duration, color="#fbe8c0")
        name = run.problem.parameter_names[k].replace("_", " ")
        axes.set(title=f"Case {case}: {name}", xlabel="time (s)", xlim=(0, times[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    labels = ["bounds", "truth", "informative commit"]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
