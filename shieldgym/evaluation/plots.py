"""Drawing the paths and margins of one episode under each agent and shield."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555555")
_DASHES = ("-", "--", ":")
_OBSTACLE: dict[str, Any] = {"facecolor": "#cfd4da", "edgecolor": "#8a929b", "linewidth": 0.8}
_GOAL: dict[str, Any] = {"facecolor": "#c9ecd2", "edgecolor": "#2b8a3e"}
_VIOLATION: dict[str, Any] = {"marker": "x", "color": "#c1121f", "markersize": 4, "linestyle": ""}
_PANEL_WIDTH, _MARGIN_HEIGHT = 5.4, 1.3


def episode_figure(traces: Sequence[Mapping[str, Any]], agents: Sequence[str]) -> Figure:
    """Give each shield a column: the course from above, and under it the margin over time."""
    shields = list(dict.fromkeys(trace["shield"] for trace in traces))
    course = traces[0]["course"]
    (x0, x1), (y0, y1) = course["bounds"]
    height = float(np.clip(_PANEL_WIDTH * (y1 - y0 + 0.8) / (x1 - x0 + 0.8), 1.0, _PANEL_WIDTH))
    figure = Figure(
        (_PANEL_WIDTH * len(shields), height + _MARGIN_HEIGHT + 1.4), layout="constrained"
    )
    axes = figure.subplots(
        2, len(shields), squeeze=False, sharey="row", height_ratios=[height, _MARGIN_HEIGHT]
    )
    styles: dict[str, dict[str, Any]] = {
        agent: {
            "color": _COLOURS[k % len(_COLOURS)],
            "linestyle": _DASHES[k // len(_COLOURS) % len(_DASHES)],
            "linewidth": 1.5,
        }
        for k, agent in enumerate(agents)
    }
    for (above, below), shield in zip(axes.T, shields, strict=True):
        draw_course(above, course)
        above.set_title("No shield" if shield == "none" else f"Shield: {shield}", fontsize=11)
        for trace in traces:
            if trace["shield"] == shield:
                _draw_trace(above, below, trace, styles[trace["agent"]])
        below.axhline(0.0, color="black", linewidth=0.8)
        below.set(xlabel="time (s)", xlim=(0, None))
        below.spines[["top", "right"]].set_visible(False)
    margins = np.concatenate([trace["margins"] for trace in traces])
    top = max(margins.max(), 0.1)
    axes[1, 0].set(ylabel="margin", ylim=(max(min(margins.min(), 0), -top) - 0.1 * top, 1.1 * top))
    axes[0, 0].set_ylabel("y (m)")

    handles = [Line2D([], [], **style) for style in (*styles.values(), _VIOLATION)]
    labels = [label.replace("$", r"\$") for label in (*styles, "violation")]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=3 * len(shields), frameon=False
    )
    return figure


def draw_course(axes: Axes, course: Mapping[str, Any]) -> None:
    (x0, x1), (y0, y1) = course["bounds"]
    axes.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, fill=False, edgecolor="#444"))
    for x, y, radius in course["discs"]:
        axes.add_patch(Circle((x, y), radius, **_OBSTACLE))
    for x, y, half_x, half_y in course["rectangles"]:
        axes.add_patch(Rectangle((x - half_x, y - half_y), 2 * half_x, 2 * half_y, **_OBSTACLE))
    x, y, size = course["goal"]
    if course.get("square_goal"):
        axes.add_patch(Rectangle((x - size, y - size), 2 * size, 2 * size, **_GOAL))
    else:
        axes.add_patch(Circle((x, y), size, **_GOAL))
    axes.set(xlim=(x0 - 0.4, x1 + 0.4), ylim=(y0 - 0.4, y1 + 0.4), aspect="equal", xlabel="x (m)")
    axes.spines[:].set_visible(False)


def _draw_trace(above: Axes, below: Axes, trace: Mapping[str, Any], style: dict[str, Any]) -> None:
    path, margins = np.array(trace["path"]), np.array(trace["margins"])
    above.plot(*path.T, **style)
    above.plot(*path[0], "o", color="black", markersize=4)
    violated = np.flatnonzero(margins < 0)
    above.plot(*path[violated[np.diff(violated, prepend=-2) > 1]].T, zorder=3, **_VIOLATION)
    below.plot(trace["period"] * np.arange(len(margins)), margins, **style)
