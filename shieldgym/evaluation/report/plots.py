"""Drawing the paths and margins of one episode under each agent and shield."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle
from matplotlib.path import Path

from shieldgym.evaluation.report import marks
from shieldgym.evaluation.report.tables import PRIVILEGED
from shieldgym.evaluation.statistics.kinds import UNPROVEN, UNSHIELDED, shield_kind

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555555")
_DASHES = ("-", "--", ":")
_OBSTACLE: dict[str, Any] = {"facecolor": "#cfd4da", "linewidth": 0}
_RIM: dict[str, Any] = {"facecolor": "none", "edgecolor": "#8a929b", "linewidth": 1.1}
_GOAL: dict[str, Any] = {"facecolor": "#c9ecd2", "edgecolor": "#2b8a3e"}
VIOLATION = marks.VIOLATION
STEEP = "#f8e9e1"
OBJECT: dict[str, Any] = {"marker": "D", "color": "#8a4b08", "markersize": 5, "linestyle": ""}
_BOUND: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "-."}
PAGE_WIDTH, _MARGIN_HEIGHT, _LEGEND_ROW, _LONGEST_NAME = 11.0, 1.3, 0.25, 40


def episode_figure(traces: Sequence[Mapping[str, Any]], agents: Sequence[str]) -> Figure:
    """Give each shield a column: the course from above, and under it the margin over time."""
    shields = shields_of(traces)
    course = traces[0]["course"]
    width = PAGE_WIDTH / max(len(shields), 2)
    height = course_height(course, width)
    figure = Figure((width * len(shields), height + _MARGIN_HEIGHT + 1.5), layout="constrained")
    axes = figure.subplots(
        2, len(shields), squeeze=False, sharey="row", height_ratios=[height, _MARGIN_HEIGHT]
    )
    styles = {
        agent: style
        for agent, style in agent_styles(agents).items()
        if any(trace["agent"] == agent for trace in traces)
    }
    keys = marks.violation_keys(traces) or {"violation": VIOLATION}
    keys |= marks.scene_keys(traces) | ({"object": OBJECT} if "objects" in course else {})
    if (least := course.get("least_time")) is not None:
        keys[f"lower bound on the time, {least:.1f} s"] = _BOUND
        for below in axes[1]:
            below.axvline(least, **_BOUND)
    for (above, below), shield in zip(axes.T, shields, strict=True):
        draw_course(above, course, compact=True)
        above.set_title(shields[shield], fontsize=11)
        own = [trace for trace in traces if trace["shield"] == shield]
        for trace in own:
            _draw_trace(above, below, trace, styles[trace["agent"]])
        furthest = max(own, key=lambda one: np.hypot(*np.ptp(one["path"], axis=0)))
        marks.draw_rays(above, furthest, styles[furthest["agent"]]["color"])
        below.axhline(0.0, color="black", linewidth=0.8)
        below.set(xlabel="time (s)", xlim=(0, None))
        below.spines[["top", "right"]].set_visible(False)
    margins = np.concatenate([trace["margins"] for trace in traces])
    margins = margins[np.isfinite(margins)]
    top = margins.max(initial=0.1)
    axes[1, 0].set(ylabel="margin", ylim=(max(margins.min(initial=0), -top) - 0.1 * top, 1.1 * top))
    axes[0, 0].set_ylabel(_axis_title(traces[0]["course"], 1))

    add_legend(figure, [*styles.items(), *keys.items()])
    return figure


def agent_styles(agents: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Give each agent the line that it has in every figure. A privileged one's is black."""
    rivals = [agent for agent in agents if not agent.endswith(PRIVILEGED)]
    looks = {
        agent: (_COLOURS[k % len(_COLOURS)], _DASHES[k // len(_COLOURS) % len(_DASHES)])
        for k, agent in enumerate(rivals)
    }
    for k, agent in enumerate([agent for agent in agents if agent not in looks], 1):
        looks[agent] = "black", _DASHES[k % len(_DASHES)]
    return {
        agent: {"color": looks[agent][0], "linestyle": looks[agent][1], "linewidth": 1.5}
        for agent in agents
    }


def add_legend(figure: Figure, entries: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """Name lines and markers under a figure, in as many columns as fit. It grows to hold them."""
    labels = [literal(label) for label, _ in entries]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, labels)))))
    handles = [Line2D([], [], **style) for _, style in entries]
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * (rows - 1))
    legend = figure.legend(
        handles, ["-"] * len(labels), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # given directly, one that begins with "_" may be left out


def literal(name: str) -> str:
    """Keep Matplotlib from reading a name as mathematics, and a long one from filling a figure."""
    short = name if len(name) <= _LONGEST_NAME else f"{name[:24]}…{name[-15:]}"
    return short.replace("$", r"\$")


def shield_title(shield: str, kind: str) -> str:
    if kind == UNSHIELDED:
        return "No shield"
    return f"Shield: {literal(shield)}" + "\n(no proof)" * (kind == UNPROVEN)


def shields_of(traces: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Return the title of each shield in some traces, by the `shield_kind` that they may carry."""
    kinds = {x["shield"]: x.get("shield_kind") or shield_kind(x["shield"], {}) for x in traces}
    return {shield: shield_title(shield, kind) for shield, kind in kinds.items()}


def course_height(course: Mapping[str, Any], width: float) -> float:
    """Return the height, in inches, of a course that is drawn so wide."""
    (x0, x1), (y0, y1) = course["bounds"]
    return float(np.clip(width * (y1 - y0 + 0.8) / (x1 - x0 + 0.8), 1.0, 0.8 * width))


def draw_course(axes: Axes, course: Mapping[str, Any], compact: bool = False) -> None:
    """If `compact`, a crowd of obstacles becomes a picture, which keeps a vector file small."""
    (x0, x1), (y0, y1) = course["bounds"]
    axes.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, fill=False, edgecolor="#444"))
    if "steepness" in course:  # the share of the input that holding takes, in rows from the south
        axes.contourf(
            course["steepness"], [1, 1e9], colors=STEEP, extent=(x0, x1, y0, y1), zorder=0.5
        )
    if "field" in course:
        corner, sides = np.min(course["field"], axis=1), np.ptp(course["field"], axis=1)
        axes.add_patch(Rectangle(corner, *sides, fill=False, edgecolor="#999", linestyle="--"))
    for x, y in course.get("objects", ()):
        axes.plot(x, y, zorder=3, **OBJECT)
    marks.draw_lanes(axes, course)
    _draw_obstacles(axes, course, compact)
    x, y, size = course["goal"]
    if course.get("square_goal"):
        axes.add_patch(Rectangle((x - size, y - size), 2 * size, 2 * size, **_GOAL))
    else:
        axes.add_patch(Circle((x, y), size, **_GOAL))
    axes.set(xlim=(x0 - 0.4, x1 + 0.4), ylim=(y0 - 0.4, y1 + 0.4), aspect="equal")
    axes.set_xlabel(_axis_title(course, 0))
    axes.spines[:].set_visible(False)


def _axis_title(course: Mapping[str, Any], axis: int) -> str:
    return literal(f"{course.get('axes', 'xy')[axis]} (m)")


def _draw_obstacles(axes: Axes, course: Mapping[str, Any], compact: bool) -> None:
    """Fill them as one shape on top of all their rims, so that those that touch become one."""
    square = Path([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)], closed=True)
    shapes = [Path.circle((x, y), radius) for x, y, radius in course["discs"]]
    shapes += [
        Path(square.vertices * box[2:] + box[:2], square.codes) for box in course["rectangles"]
    ]
    if shapes:
        whole, crowded = [Path.make_compound_path(*shapes)], compact and len(shapes) > 50
        for look in (_RIM, _OBSTACLE):
            layer = PathCollection(whole, rasterized=crowded, snap=False, **look)
            axes.add_collection(layer, autolim=False)


def _draw_trace(above: Axes, below: Axes, trace: Mapping[str, Any], style: dict[str, Any]) -> None:
    draw_path(above, trace, style)
    below.plot(trace["period"] * np.arange(len(trace["margins"])), trace["margins"], **style)


def draw_path(axes: Axes, trace: Mapping[str, Any], style: Mapping[str, Any]) -> None:
    """Draw a path from its start, with its violations and its nearest passes of any movers."""
    path = np.array(trace["path"])
    axes.plot(*path.T, **style)
    axes.plot(*path[0], "o", color="black", markersize=4)
    marks.draw_passes(axes, trace, style["color"])
    for _, look, steps in marks.violations(trace):
        axes.plot(*path[steps].T, zorder=3, **look)
