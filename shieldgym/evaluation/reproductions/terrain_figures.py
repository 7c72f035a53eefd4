"""Figures 1 and 2 of the predicted reachability paper: the graph, and the path on the ground."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from scipy.spatial import KDTree

from shieldgym.arrays import Array
from shieldgym.controllers.predicted_reach import CERTAIN, IMPOSSIBLE, UNCERTAIN
from shieldgym.controllers.predicted_reach.facets import STEPS
from shieldgym.controllers.predicted_reach.navigator import Navigator
from shieldgym.envs.terrain import painting
from shieldgym.envs.terrain.plant import TerrainPlant
from shieldgym.envs.viewer.rendering import Renderer
from shieldgym.envs.viewer.scene import Scene
from shieldgym.evaluation.report.plots import STEEP, draw_course

_TITLES = {"paper": "The paper's field", "default": "Drawn ground"}
_EDGES = {
    UNCERTAIN: ("uncertain edge", "#b9bec4", 0.0022),
    CERTAIN: ("certain edge", "#0072B2", 0.0036),
    IMPOSSIBLE: ("impossible edge", "#D55E00", 0.0036),
}
_ARROW = {"angles": "xy", "scale_units": "xy", "scale": 1, "headlength": 3, "headaxislength": 3}
_IDENTIFIED: dict[str, Any] = {"facecolor": "#F0E442", "alpha": 0.35, "linewidth": 0}
_TRAIL, _TRAIL_WIDTH = (15, 60, 130), 0.06


class Run(NamedTuple):
    """One episode, with the plant and the navigator as it left them."""

    scenario: str
    plant: TerrainPlant
    navigator: Navigator
    path: Array
    success: bool
    violations: int


def graph_figure(runs: Sequence[Run]) -> Figure:
    figure = Figure((7.6 * len(runs), 8.4), layout="constrained")
    for axes, run in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs, strict=True):
        draw_course(axes, run.plant.plan_view(0))
        _draw_graph(axes, run.navigator)
        axes.plot(*run.path.T, color="black", linewidth=0.7)
        axes.plot(*run.path[0], "o", color="black", markersize=6)
        axes.set(title=_TITLES[run.scenario], ylabel="y (m)")
    handles: list[Any] = [
        axes.plot([], [], "->", color=colour, label=label)[0]
        for label, colour, _ in _EDGES.values()
    ]
    handles += axes.plot([], [], "-o", color="black", linewidth=0.7, label="start and path")
    handles += [
        Patch(label="identified cell", **_IDENTIFIED),
        Patch(label="cannot be held", color=STEEP),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3 * len(runs), frameon=False)
    return figure


def _draw_graph(axes: Axes, navigator: Navigator) -> None:
    graph = navigator.graph
    for rule in (axes.hlines, axes.vlines):
        rule(graph.lines, *graph.lines[[0, -1]], color="#d5d8dc", linewidth=0.5, zorder=0.8)
    for cell in graph.models:
        corner = graph.centres[cell] - graph.width / 2
        axes.add_patch(Rectangle(corner, graph.width, graph.width, zorder=0.7, **_IDENTIFIED))
    for kind, (_, colour, width) in _EDGES.items():
        i, j, exits = np.nonzero(graph.open & (graph.edges["kind"] == kind))
        steps = graph.width * np.array(STEPS)[exits]
        # Each arrow keeps to its right, so that an edge and its reverse stand side by side.
        tails = graph.centres[i, j] + 0.27 * steps + 0.13 * steps[:, ::-1] * [1, -1]
        if len(tails):
            style: dict[str, Any] = {"color": colour, "width": width, **_ARROW}
            axes.quiver(*tails.T, *(0.46 * steps).T, **style)


def ground_figure(runs: Sequence[Run]) -> Figure:
    figure = Figure((5.6 * len(runs), 4.6), layout="constrained")
    for axes, run in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs, strict=True):
        axes.imshow(_overview(run))
        axes.set_title(f"{_TITLES[run.scenario]} in MuJoCo, from the south")
        axes.axis("off")
    return figure


def _overview(run: Run) -> Array:
    """Render the whole map with the path painted on it."""
    scene = Scene(run.plant).show(0)
    along = np.linspace(0, len(run.path) - 1, 4 * len(run.path))
    trail = np.column_stack([np.interp(along, np.arange(len(axis)), axis) for axis in run.path.T])
    gaps, _ = KDTree(trail).query(
        painting.pixel_places(scene.model), distance_upper_bound=_TRAIL_WIDTH
    )
    painting.pixels(scene.model)[np.isfinite(gaps)] = _TRAIL
    with contextlib.closing(Renderer(scene.model)) as renderer:
        camera, half = renderer.camera, run.plant.problem.half_width
        camera.lookat = (0.0, -0.2 * half, -0.1 * half)
        camera.distance, camera.azimuth, camera.elevation = 2.35 * half, 90.0, -45.0
        return renderer.draw(scene.data)
