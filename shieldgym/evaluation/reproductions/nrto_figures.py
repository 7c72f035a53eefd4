"""Rollouts of a policy among obstacles, and where they end, in the manner of Figures 6 and 7."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from shieldgym.evaluation.report.plots import draw_course
from shieldgym.models.course.problem import CourseProblem

_INSIDE, _EDGE, _FAILED = "#0072B2", "#E69F00", "#c1121f"


def rollout_figure(course: CourseProblem, panels: Mapping[str, Any]) -> Figure:
    """Give each `Trial` a column: from above, from the side if it flies, and at the goal."""
    views = [(0, 1), (0, 2)][: course.vehicle.dimensions - 1]
    heights = [*(4.2 * course.room[up] / course.room[0] + 0.5 for _, up in views), 2.4]
    figure = Figure((max(4.4 * len(panels), 7), sum(heights) + 1.3), layout="constrained")
    columns = figure.subplots(len(heights), len(panels), squeeze=False, height_ratios=heights).T
    for (*paths, ends), (title, (policy, _, rollouts)) in zip(columns, panels.items(), strict=True):
        found = f"{rollouts.satisfied:.1%} satisfied\nmargins hold on the {policy.holds_on} model"
        paths[0].set_title(f"{title}: {found}", fontsize=11)
        for axes, view in zip(paths, views, strict=True):
            _draw_scene(axes, course, view[1])
            for chosen, colour in ((rollouts.on_edge, _EDGE), (~rollouts.on_edge, _INSIDE)):
                lines = rollouts.states[chosen][..., view]
                axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.4, alpha=0.1))
            axes.plot(*policy.states[:, view].T, color="black", linewidth=1, label="plan")
        _draw_ends(ends, course, rollouts)
    handles = columns[0, 0].get_lines() + columns[0, -1].get_legend_handles_labels()[0]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=4, frameon=False, markerscale=3
    )
    return figure


def _draw_scene(axes: Axes, course: CourseProblem, up: int) -> None:
    """Draw each obstacle, with a dotted ring where the robot's centre would touch it."""
    discs = course.obstacles[0][:, [0, up, -1]].tolist()
    view = {
        **course.plan_view(0),
        "bounds": [[0, course.room[0]], [0, course.room[up]]],
        "discs": discs,
        "goal": [*course.goal[0, [0, up]], course.goal_size],
    }
    draw_course(axes, view)
    for x, y, radius in discs:
        reach = radius + course.vehicle.radius
        axes.add_patch(Circle((x, y), reach, fill=False, linestyle=":", edgecolor="#8a929b"))
    axes.set_ylabel(f"{'xyz'[up]} (m)")


def _draw_ends(axes: Axes, course: CourseProblem, rollouts: Any) -> None:
    draw_course(axes, {**course.plan_view(0), "discs": []})
    ends = rollouts.states[:, -1, :2]
    for chosen, colour, label in (
        (rollouts.on_edge, _EDGE, "edge disturbance"),
        (~rollouts.on_edge, _INSIDE, "interior disturbance"),
        (rollouts.worst > 0, _FAILED, "broke a constraint"),
    ):
        x, y = ends[chosen].T
        axes.scatter(x, y, s=3, color=colour, linewidths=0, label=label, zorder=3)
    (x, y), size = course.goal[0, :2], 1.2 * course.goal_size
    axes.set(xlim=(x - size, x + size), ylim=(y - size, y + size), ylabel="y (m)")
    axes.set_title("Final positions", fontsize=10)
