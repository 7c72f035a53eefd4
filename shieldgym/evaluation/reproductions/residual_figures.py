"""Figures 3, 5 and 6 of the residual dynamics paper. Like it, they show the y axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from shieldgym.evaluation.reproductions.forest_flights import Log, rms
from shieldgym.models.sparse_gp import ResidualModel, SparseGP

_Y = 1
_BLUE, _ORANGE, _GREEN, _PINK = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
_DATA: dict[str, Any] = {"color": "#9aa1a9", "marker": ".", "markersize": 2, "linestyle": ""}
_COMMAND, _RESIDUAL = "commanded $v_y$ (m/s)", "residual $y_y$ (m/s²)"
_NEARBY = 0.08  # data are shown with a slice when their velocity is this near, in m/s


def posterior_figure(
    log: Log, model: ResidualModel, calm: Log, simple: Sequence[SparseGP]
) -> Figure:
    """The posterior against the command: of one input on the `calm` flights, and of ours."""
    figure = Figure((12, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    commands, residuals = calm.inputs[:, _Y, 1], calm.residuals[:, _Y]
    grid, process = np.linspace(commands.min(), commands.max(), 200), simple[_Y]
    left.plot(commands, residuals, label="training data", zorder=0, **_DATA)
    _band(left, grid, process, grid[:, None], _BLUE, "mean, ± 2 deviations with and without noise")
    points = process.points[(process.points[:, 0] >= grid[0]) & (process.points[:, 0] <= grid[-1])]
    left.plot(points, process.mean(points), "^", color=_PINK, label="inducing points")
    (velocities, commands), residuals = log.inputs[:, _Y].T, log.residuals[:, _Y]
    grid = np.linspace(commands.min(), commands.max(), 200)
    for velocity, colour in ((-0.6, _ORANGE), (0.0, _BLUE), (0.6, _GREEN)):
        near = np.abs(velocities - velocity) < _NEARBY
        right.plot(commands[near], residuals[near], zorder=0, **{**_DATA, "color": colour})
        inputs = np.column_stack([np.full(len(grid), velocity), grid])
        _band(right, grid, model.axes[_Y], inputs, colour, f"moving at {velocity:g} m/s")
    left.set(title="From the command alone")
    right.set(title="From the command and the velocity, as gp-nmpc has it")
    for axes in (left, right):
        axes.set(xlabel=_COMMAND, ylabel=_RESIDUAL)
        axes.legend(loc="upper right")
    return figure


def residual_figure(
    test: Log, training: Log, model: ResidualModel, cluster: ResidualModel
) -> Figure:
    """One held-out trajectory, what each model leaves of it, and where their points lie."""
    figure = Figure((12, 7), layout="constrained")
    (signal, left_over), (fitted, places) = figure.subplots(2, 2)
    times, residuals = test.period * np.arange(len(test.inputs)), test.residuals[:, _Y]
    signal.plot(times, test.inputs[:, _Y, 1], color=_ORANGE, label=_COMMAND)
    signal.plot(times, residuals, color="black", linewidth=0.8, label=_RESIDUAL)
    fitted.plot(times, residuals, label="measured", **{**_DATA, "markersize": 4})
    places.plot(*training.inputs[:, _Y].T, label="training data", **{**_DATA, "markersize": 1})
    for name, one, colour, marker in (
        ("nominal", None, "black", ""),
        ("cluster selection", cluster, _GREEN, "o"),
        ("sparse GP", model, _PINK, "^"),
    ):
        errors = test.errors(one)[:, _Y]
        label = f"{name}: {rms(errors):.4f}"
        left_over.plot(times, errors, color=colour, linewidth=0.9, label=label)
        if one is not None:
            fitted.plot(times, one.mean(test.inputs)[:, _Y], color=colour, linewidth=1, label=name)
            places.plot(*one.axes[_Y].points.T, marker, color=colour, label=name)
    signal.set(title="A held-out trajectory", xlabel="time (s)")
    fitted.set(title="Its residual, predicted", xlabel="time (s)", ylabel=_RESIDUAL)
    left_over.set(
        title="What is left, and its RMSE", xlabel="time (s)", ylabel="error of $v_y$ (m/s)"
    )
    places.set(title="Inducing points", xlabel="$v_y$ (m/s)", ylabel=_COMMAND)
    for axes in figure.axes:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.15 * (high - low))
        axes.legend(loc="upper center", ncols=3, fontsize=8, frameon=False)
    return figure


def cost_figure(rows: Sequence[dict[str, Any]]) -> Figure:
    """Accuracy and the time for a step, against the number of inducing points."""
    figure = Figure((10, 3.8), layout="constrained")
    accuracy, speed = figure.subplots(1, 2)
    counts = [row["points"] for row in rows]
    accuracy.plot(counts, [row["rmse"] for row in rows], "o-", color=_BLUE)
    for solver, colour in (("ipopt", _ORANGE), ("sqp", _BLUE)):
        speed.plot(counts, [row[f"{solver}_ms"] for row in rows], "o-", color=colour, label=solver)
    accuracy.set_ylabel("held-out RMSE (m/s)")
    speed.set_ylabel("time for a step (ms)")
    speed.legend()
    for axes in (accuracy, speed):
        axes.set(xlabel="inducing points", xticks=counts, ylim=(0, 1.1 * axes.get_ylim()[1]))
    return figure


def _band(axes: Any, grid: Any, process: SparseGP, inputs: Any, colour: str, label: str) -> None:
    mean, deviation = process.mean(inputs), process.deviation(inputs)
    axes.plot(grid, mean, color=colour, label=label)
    for width in (2 * deviation, 2 * np.hypot(deviation, process.noise)):
        axes.fill_between(grid, mean - width, mean + width, color=colour, alpha=0.2, linewidth=0)
