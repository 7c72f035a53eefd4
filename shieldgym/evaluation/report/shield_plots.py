"""Drawing what shields did and knew in one episode: tubes, interventions and parameter bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.path import Path

from shieldgym.arrays import Array
from shieldgym.evaluation.report import marks, plots

Trace: TypeAlias = Mapping[str, Any]
_TUBE, _SPINE = "#a5d0f2", "#2f7fc1"
_FREE: dict[str, Any] = {"color": "#222222", "linewidth": 0.9}
_OVERRIDDEN: dict[str, Any] = {"color": "#e8590c", "linewidth": 1.6}
_WITHDRAWN: dict[str, Any] = {"marker": "v", "color": "#862e9c", "markersize": 7, "linestyle": ""}
_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": "--"}
_HALF_RIM = np.exp(1j * np.pi * np.linspace(-0.5, 0.5, 9))


def tube_figure(traces: Sequence[Trace], agents: Sequence[str]) -> Figure:
    """Give each agent and shield a view of the course, and beside it one tube from close up."""
    course = traces[0]["course"]
    (x0, x1), (y0, y1) = course["bounds"]
    ratio = float(np.clip((x1 - x0 + 0.8) / (y1 - y0 + 0.8), 0.6, 6.0))
    across = 1 if ratio > 2.5 else 2
    width, columns = plots.PAGE_WIDTH / across, min(across, len(traces))
    rows, side = math.ceil(len(traces) / columns), (width - 0.6) / (ratio + 1)
    figure = Figure((width * columns, rows * (side + 0.55) + 0.6), layout="constrained")
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[ratio, 1] * columns)
    for k, trace in enumerate(traces):
        whole, near = figure.add_subplot(grid[2 * k]), figure.add_subplot(grid[2 * k + 1])
        tubes = [tube for tube in trace.get("tubes", ()) if tube["sections"]]
        _draw_all(whole, trace, tubes)
        marks.draw_rays(whole, trace, marks.RAY)
        whole.tick_params(labelsize=8)
        whole.set_title(
            ", ".join(plots.literal(trace[key]) for key in ("agent", "shield")), fontsize=10
        )
        if tubes:
            _close_up(near, whole, trace, tubes, max(x1 - x0, y1 - y0))
        else:
            near.set_axis_off()
    entries = [
        ("agent's action", _FREE),
        ("intervention", _OVERRIDDEN),
        ("committed tube", {"color": _TUBE, "linewidth": 7}),
    ]
    if any(trace.get("uncertified") is not None for trace in traces):
        entries += [("guarantee withdrawn", _WITHDRAWN)]
    entries += (marks.violation_keys(traces) | marks.scene_keys(traces)).items()
    plots.add_legend(figure, entries)
    return figure


def bounds_figure(traces: Sequence[Trace], agents: Sequence[str]) -> Figure:
    """Give each shield a column, and each parameter a row."""
    titles = plots.shields_of(traces)
    shields = list(titles)
    names, styles = traces[0]["parameters"]["names"], plots.agent_styles(agents)
    width = plots.PAGE_WIDTH / max(len(shields), 2) * len(shields)
    figure = Figure((width, 1.3 * len(names) + 1.6), layout="constrained")
    grid = figure.subplots(len(names), len(shields), squeeze=False, sharex="col", sharey="row")
    for trace in traces:
        record, style = trace["parameters"], styles[trace["agent"]]
        times = trace["period"] * np.array(record["steps"])
        bounds = np.array(record["bounds"])
        for k, axes in enumerate(grid[:, shields.index(trace["shield"])]):
            axes.fill_between(times, *bounds[:, k].T, color=style["color"], alpha=0.08, linewidth=0)
            axes.plot(times, bounds[:, k], **{**style, "linewidth": 1.0})
            if "truth" in record:
                axes.plot(times, np.array(record["truth"])[:, k], zorder=3, **_TRUTH)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(plots.literal(name.replace("_", " ")))
    for column, shield in zip(grid.T, shields, strict=True):
        column[0].set_title(titles[shield], fontsize=11)
        column[-1].set(xlabel="time (s)", xlim=(0, None))
    shown = dict.fromkeys(trace["agent"] for trace in traces)
    truth = [("truth", _TRUTH)] if "truth" in traces[0]["parameters"] else []
    plots.add_legend(figure, [*((agent, styles[agent]) for agent in shown), *truth])
    return figure


def _close_up(
    near: Axes, whole: Axes, trace: Trace, tubes: Sequence[Trace], course_size: float
) -> None:
    """Show the longest tube that was committed at an intervention, or else the longest of all."""
    overridden = set(trace["interventions"])
    tube = max(
        tubes, key=lambda one: (one["step"] in overridden, np.ptp(one["sections"], 0)[:2].max())
    )
    sections = np.array(tube["sections"])
    half = max(0.7 * np.ptp(sections, axis=0)[:2].max(), 3 * sections[:, 2].max())
    half = float(np.clip(half, course_size / 40, course_size / 10))
    middle = (sections.min(axis=0) + sections.max(axis=0))[:2] / 2
    x, y = middle.clip(sections[0, :2] - 0.8 * half, sections[0, :2] + 0.8 * half)
    _draw_all(near, trace, [tube])
    near.set(xlim=(x - half, x + half), ylim=(y - half, y + half), xticks=[], yticks=[])
    near.spines[:].set(visible=True, color="#888")
    near.set_title(f"{2 * half:.2g} m, at {tube['step'] * trace['period']:.1f} s", fontsize=9)
    frame = Rectangle((x - half, y - half), 2 * half, 2 * half, fill=False, color="#888", lw=0.7)
    whole.add_artist(frame)


def _draw_all(axes: Axes, trace: Trace, tubes: Sequence[Trace]) -> None:
    plots.draw_course(axes, trace["course"], compact=True)
    axes.set_xlabel("")
    if tubes:
        sections = [np.array(tube["sections"]) for tube in tubes]
        # As a picture, thousands of shapes stay small in the file.
        shapes = [_sweep(tube) for tube in sections]
        look: dict[str, Any] = {"zorder": 1.2, "rasterized": True}
        axes.add_collection(PathCollection(shapes, color=_TUBE, lw=0, **look), autolim=False)
        spines = [tube[:, :2] for tube in sections]
        axes.add_collection(LineCollection(spines, color=_SPINE, lw=0.6, **look), autolim=False)
    path, steps = np.array(trace["path"]), np.array(trace["interventions"], int)
    plots.draw_path(axes, trace, _FREE)
    if len(steps):
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        stretches = [[*path[run[0] - 1 : run[-1] + 1], (np.nan, np.nan)] for run in runs]
        axes.plot(*np.vstack(stretches).T, solid_capstyle="round", **_OVERRIDDEN)
    if (withdrawn := trace.get("uncertified")) is not None:
        axes.plot(*path[withdrawn], zorder=4, **_WITHDRAWN)


def _sweep(sections: Array) -> Path:
    """Join successive discs by their hulls: the back half of one rim, and the front of the next."""
    ends = np.vstack([sections, sections[-1:]])
    centres, radii = ends[:, :1] + 1j * ends[:, 1:2], ends[:, 2:]
    front = np.exp(1j * np.angle(np.diff(centres, axis=0))) * _HALF_RIM
    rims = np.hstack([centres[:-1] - radii[:-1] * front, centres[1:] + radii[1:] * front])
    return Path.make_compound_path_from_polys(np.dstack([rims.real, rims.imag]))
