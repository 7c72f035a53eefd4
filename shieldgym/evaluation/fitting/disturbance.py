"""`shieldgym fit disturbance`: the ellipsoid that NRTO plans against."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import check_integer, check_number
from shieldgym.evaluation.fitting.figures import disturbance_figure
from shieldgym.evaluation.fitting.result import Fit, claimed_output, report
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.files import PathLike
from shieldgym.learners.fitting.ellipsoid import fit_ellipsoid
from shieldgym.learners.logs.reading import Reading
from shieldgym.learners.logs.rollouts import POINT_MASS, read_model, read_point_mass, rollouts
from shieldgym.learners.logs.source import Logs, Paths
from shieldgym.models.robust.ellipsoid import Ellipsoid


def fit_disturbance(
    logs: Paths,
    out: PathLike | None = None,
    *,
    model: str | Callable[..., Any] = POINT_MASS,
    period: float = 0.1,
    horizon: int = 10,
    margin: float = 1.2,
    position: Sequence[str] = (),
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    angles: Sequence[str] = (),
    start: Sequence[float] = (),
    substeps: int = 1,
    overwrite: bool = False,
    **reading: Any,
) -> Fit[Ellipsoid]:
    """Fit the set of a model's errors over a horizon: section XI of Wang, Abdul and Theodorou.

    The keywords are the flags of `shieldgym fit disturbance`, and `reading` those of `Reading`.
    Here `model` may also be the function f(x, u) itself, as for `RobustProblem`.
    """
    check_number("period", period, low=1e-4)
    check_integer("horizon", horizon, low=1)
    check_integer("substeps", substeps, low=1, high=1000)
    source = Logs(logs, Reading(**reading), position=position, states=states, inputs=inputs)
    with claimed_output(out, overwrite, source):
        if isinstance(model, str) and model == POINT_MASS:
            split, plant = read_point_mass(source, period)
        else:
            split, plant = read_model(source, period, model, angles, substeps)
        train, test = (rollouts(part, plant, horizon, start) for part in (split.train, split.test))
        kind = f"rollouts of {horizon} steps of {period:g} s"
        if len(train) < len(plant.names):
            raise split.too_few(f"{len(train)} {kind} to fit", len(plant.names))
        if not len(test):
            raise split.too_few(f"no {kind} to score on", 1)
        if len(start):
            used = len(train) + (0 if split.test is split.train else len(test))
            split.notes.append(f"{used:,} of {split.runs:,} runs are whole from start to horizon.")

        ellipsoid = fit_ellipsoid(train, margin=margin)
        fitted, held = (_energies(ellipsoid, pushes) for pushes in (train, test))
        scores = {"covered": float(np.mean(held <= 1 + 1e-9)), "largest_energy": float(held.max())}
        spreads = np.sqrt(np.diagonal(np.linalg.inv(ellipsoid.s[:2]), axis1=1, axis2=2))
        rows = [
            [name, *(f"{value:.3g}" for value in (first, later, later * np.sqrt(ellipsoid.tau)))]
            for name, first, later in zip(plant.names, *spreads, strict=True)
        ]
        headings = [
            ("", "State"),
            ("RMS at", "the start"),
            ("RMS in", "a step"),
            ("Most in", "a step"),
        ]
        text = report(
            split.notes,
            f"Fitted {len(train):,} {kind}: tau = {ellipsoid.tau:.4g}, "
            f"with a margin of {margin:g}.",
            lay_out(headings, rows),
            f"Scored on {split.scored_on}:\n{scores['covered']:.1%} of {len(test):,} rollouts are "
            f"inside the ellipsoid. The largest energy is {held.max():.2f} tau.",
        )
        fit = Fit(
            ellipsoid, scores, text, disturbance_figure(plant.names, train, test, fitted, held)
        )
        if out is not None:
            fit.save(out)
    return fit


def _energies(ellipsoid: Ellipsoid, pushes: Array) -> Array:
    """Return ζᵀSζ / τ for each rollout."""
    return np.vecdot(pushes, np.matvec(ellipsoid.s, pushes)).sum(axis=1) / ellipsoid.tau
