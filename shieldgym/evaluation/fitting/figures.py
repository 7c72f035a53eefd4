"""The plot of each fit. Fitted samples are grey, held-out ones blue, and the model is orange."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shieldgym.arrays import Array
from shieldgym.learners.logs.flight import Samples
from shieldgym.models.drag_quadrotor.drag_set import LAWS, DragSet, regressors
from shieldgym.models.sparse_gp import ResidualModel

_FITTED, _SCORED, _MODEL = "#a9afb6", "#0072B2", "#D55E00"
_BAND: dict[str, Any] = {"color": _MODEL, "alpha": 0.18, "linewidth": 0}
_MOST_DOTS, _MOST_STEPS = 4000, 2000


def residual_figure(model: ResidualModel, train: Samples, test: Samples) -> Figure:
    """Give each axis a column: the residual against its input, and the scored samples in order."""
    figure, panels = _grid(2, len(model.axes))
    predicted = model.mean(test.inputs)
    for k, (axis, (above, below)) in enumerate(zip(model.axes, panels.T, strict=True)):
        if model.target == "force":
            name, across = "specific force", "velocity"
            places = [one.inputs[:, k, 0] for one in (train, test)]
            line = _span(places)
            mean, spread = axis.mean(line[:, None]), axis.deviation(line[:, None])
            reach = 2 * np.hypot(spread, axis.noise)
            above.fill_between(line, mean - reach, mean + reach, label="± 2σ", **_BAND)
            above.plot(line, mean, color=_MODEL, label="model", zorder=3)
        else:
            name, across = "residual", "command − velocity"
            places = [np.diff(one.inputs[:, k])[:, 0] for one in (train, test)]
            _dots(above, places[1], predicted[:, k], _MODEL, "model", zorder=3)
        _both(above, places, train.outputs[:, k], test.outputs[:, k])
        above.set(title=f"{model.frame} {'xyz'[k]}", xlabel=f"{across} (m/s)")
        below.plot(test.outputs[:_MOST_STEPS, k], color=_SCORED, linewidth=0.7)
        below.plot(predicted[:_MOST_STEPS, k], color=_MODEL, linewidth=1.0)
        below.set_xlabel("scored sample")
    for panel in panels[:, 0]:
        panel.set_ylabel(f"{name} (m/s²)")
    return _with_legend(figure, panels[0, 0])


def drag_figure(
    found: DragSet, train: Samples, test: Samples, counts: Array, history: Array
) -> Figure:
    """Give each axis a row: the samples, the set, and its bounds after each count of samples."""
    figure, panels = _grid(2, 3)
    coefficient = f"{found.law} drag ({LAWS[found.law]})"
    across = "velocity (m/s)" if found.law == "linear" else "speed × velocity (m²/s²)"
    for k, (samples, plane, stages) in enumerate(panels):
        places = [regressors(one.inputs, found.law)[:, k] for one in (train, test)]
        (drag, bias), bound, line = found.centers[k], found.error_bounds[k], _span(places)
        mean = bias - drag * line
        samples.fill_between(line, mean - bound, mean + bound, label="± error bound", **_BAND)
        samples.plot(line, mean, color=_MODEL, label="centre of the set", zorder=3)
        _both(samples, places, train.outputs[:, k], test.outputs[:, k])
        samples.set(title=f"{found.frame} {'xy'[k]}", xlabel=across, ylabel="specific force (m/s²)")
        plane.fill(*found.polygons[k].T, facecolor=(_MODEL, 0.4), edgecolor=_MODEL)
        plane.plot(drag, bias, "+", color=_MODEL)
        plane.set(title="the set", xlabel=coefficient, ylabel="bias (m/s²)")
        stages.fill_between(counts, *history[:, k].T, facecolor=(_MODEL, 0.4), edgecolor=_MODEL)
        stages.set(title="as samples come in", xlabel="samples", ylabel=coefficient)
    return _with_legend(figure, panels[0, 0])


def disturbance_figure(
    names: Sequence[str], train: Array, test: Array, fitted: Array, scored: Array
) -> Figure:
    """Draw each rollout's energy, and under it the spread of each state's disturbance."""
    columns = min(len(names), 3)
    rows = 1 + -(-len(names) // columns)
    figure = Figure((10, 2.3 * rows + 0.5), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    top = figure.add_subplot(grid[0, :])
    order = np.arange(len(fitted) + len(scored))
    top.plot(order[: len(fitted)], fitted, ".", color=_FITTED, label="fitted")
    top.plot(order[len(fitted) :], scored, ".", color=_SCORED, label="scored")
    top.axhline(1, color=_MODEL, label="edge of the ellipsoid")
    top.set(xlabel="rollout", ylabel="energy ζᵀSζ / τ", ylim=(0, None))
    for k, name in enumerate(names):
        panel = figure.add_subplot(grid[1 + k // columns, k % columns])
        steps = [pushes[:, 1:, k].ravel() for pushes in (train, test)]
        reach = 1.01 * max(np.abs(np.concatenate(steps)).max(), 1e-9)
        edges = np.linspace(-reach, reach, 42).tolist()
        panel.hist(steps[0], edges, density=True, color=_FITTED)
        panel.hist(steps[1], edges, density=True, color=_SCORED, histtype="step")
        panel.set_xlabel(f"disturbance of {name} in a step", parse_math=False)
        panel.set_yticks([])
        panel.locator_params("x", nbins=4)
    return _with_legend(figure, top)


def _grid(rows: int, columns: int) -> tuple[Figure, Array]:
    figure = Figure((max(4.0 * columns, 10), 3.1 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _span(places: Sequence[Array]) -> Array:
    return np.linspace(min(map(np.min, places)), max(map(np.max, places)), 200)


def _both(panel: Axes, places: Sequence[Array], fitted: Array, scored: Array) -> None:
    _dots(panel, places[0], fitted, _FITTED, "fitted")
    _dots(panel, places[1], scored, _SCORED, "scored")


def _dots(panel: Axes, x: Array, y: Array, colour: str, label: str, zorder: int = 2) -> None:
    every = 1 + len(x) // _MOST_DOTS
    panel.plot(x[::every], y[::every], ".", color=colour, markersize=2, label=label, zorder=zorder)


def _with_legend(figure: Figure, labelled: Axes) -> Figure:
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    handles, labels = labelled.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=4, frameon=False, markerscale=2.5
    )
    return figure
