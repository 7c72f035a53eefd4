"""Figures 5 and 6 of the collection paper: one mission at each detection and at its end."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from shieldgym.arrays import Array
from shieldgym.evaluation.report.plots import OBJECT, draw_course
from shieldgym.models.collector.problem import HIDDEN
from shieldgym.models.collector.seen_ground import CELLS, SPLIT
from shieldgym.models.numerics import plane

_STYLES: dict[str, dict[str, Any]] = {
    "driven empty": {"color": "black", "linewidth": 1.2},
    "driven laden": {"color": "#D55E00", "linewidth": 2.4, "linestyle": "--"},
    "planned": {"color": "#0072B2", "linewidth": 1.2, "linestyle": ":"},
    "detected object": OBJECT,
    "hidden object": {**OBJECT, "markerfacecolor": "white"},
}
_UNSEEN = "#e9edf5"


class Snapshot(NamedTuple):
    """One moment of a mission.

    Attributes:
        path: The x, y and mass of each step so far.
        ahead: The complex points of the plan.
        unseen: A mask of the patches, with a row for each cell.
    """

    time: float
    course: dict[str, Any]
    path: Array
    ahead: Array
    states: Array
    unseen: Array


def snapshots_figure(runs: Mapping[str, Sequence[Snapshot]]) -> Figure:
    columns = max(map(len, runs.values()))
    figure = Figure((3.3 * columns, 3.7 * len(runs) + 0.5), layout="constrained")
    lines = [
        line
        for snapshots in runs.values()
        for one in snapshots
        for line in (one.course["field"], one.path[:, :2], plane.pairs(one.ahead))
    ]
    extent = 1.04 * np.abs(np.vstack(lines)).max()
    rows: Any = figure.subfigures(len(runs))
    for row, (name, snapshots) in zip(np.ravel(rows), runs.items(), strict=True):
        row.suptitle(name, fontweight="bold")
        states = np.full_like(snapshots[0].states, HIDDEN)
        for axes, one in zip(row.subplots(1, columns), snapshots, strict=False):
            found = np.flatnonzero((states == HIDDEN) & (one.states != HIDDEN)) + 1
            event = f"Object {', '.join(map(str, found))} found" if len(found) else "Done"
            _draw(axes, one, extent)
            axes.set_title(f"{event} at {one.time:.1f} s", fontsize=10)
            states = one.states
    handles = [*(Line2D([], [], **style) for style in _STYLES.values()), Patch(color=_UNSEEN)]
    figure.legend(handles, [*_STYLES, "unseen"], loc="outside lower center", ncols=6, frameon=False)
    return figure


def _draw(axes: Axes, one: Snapshot, extent: float) -> None:
    unseen = one.unseen.reshape(CELLS, CELLS, SPLIT, SPLIT).transpose(1, 3, 0, 2)
    (x0, x1), (y0, y1) = one.course["field"]
    axes.imshow(
        unseen.reshape(CELLS * SPLIT, -1),
        cmap=ListedColormap(["white", _UNSEEN]),
        vmin=0,
        vmax=1,
        origin="lower",
        extent=(x0, x1, y0, y1),
    )
    draw_course(axes, {**one.course, "objects": []})
    axes.plot(one.ahead.real, one.ahead.imag, **_STYLES["planned"])
    laden = one.path[:, 2] > one.path[0, 2]
    for style, part in (("driven empty", ~laden), ("driven laden", laden)):
        joined = part | np.append(False, part[:-1])
        axes.plot(*np.where(joined, one.path[:, :2].T, np.nan), **_STYLES[style])
    axes.plot(*one.path[-1, :2], "o", color="black", markersize=4)
    for k, (place, state) in enumerate(zip(one.course["objects"], one.states, strict=True), 1):
        axes.plot(*place, **_STYLES["hidden object" if state == HIDDEN else "detected object"])
        axes.annotate(str(k), place, xytext=(5, 4), textcoords="offset points", fontsize=9)
    axes.set(xlabel="", xlim=(-extent, extent), ylim=(-extent, extent))
