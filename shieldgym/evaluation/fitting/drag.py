"""`shieldgym fit drag`: the set of drag coefficients that a log allows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.evaluation.fitting.figures import drag_figure
from shieldgym.evaluation.fitting.result import (
    Fit,
    claimed_output,
    error_scores,
    error_table,
    report,
)
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.files import PathLike
from shieldgym.learners.fitting.drag import allowance, fit_drag_set, narrowing
from shieldgym.learners.logs.flight import force_frame, force_samples
from shieldgym.learners.logs.reading import Reading
from shieldgym.learners.logs.source import Logs, Paths
from shieldgym.models.drag_quadrotor.drag_set import LAWS, DragSet

_STAGES = 16  # how many times the plot shows the bounds as the samples come in


def fit_drag(
    logs: Paths,
    out: PathLike | None = None,
    *,
    bound: float | None = None,
    outliers: float = 0.01,
    prior: tuple[float, float] = (0.0, 2.0),
    law: str = "linear",
    period: float = 0.1,
    differentiate: bool = False,
    inputs: Sequence[str] = (),
    overwrite: bool = False,
    **reading: Any,
) -> Fit[DragSet]:
    """Bound the drag on the x and y axes by set membership. See `DragSet`.

    The keywords are the flags of `shieldgym fit drag`, and `reading` those of `Reading`.
    """
    source = Logs(logs, Reading(**reading), inputs=inputs)
    with claimed_output(out, overwrite, source):
        split, train, test = force_samples(source, period, differentiate)
        frame = force_frame(source)
        found = fit_drag_set(
            *train, bound=bound, outliers=outliers, prior=prior, law=law, frame=frame
        )
        predicted = found.force(test.inputs)
        scores = error_scores(test.outputs, predicted)
        beyond = (np.abs(test.outputs - predicted) > found.error_bounds).mean(axis=0)
        scores |= {"x_beyond": float(beyond[0]), "y_beyond": float(beyond[1])}

        count = len(train.inputs)
        origin = (
            "was calibrated on them; state your own with --bound" if bound is None else "is yours"
        )
        text = report(
            split.notes,
            _set_table(found),
            f"The true {law} drag is in these ranges if it is in the prior, {prior[0]:g} to "
            f"{prior[1]:g}, and its error passes\nthe bound at no more than "
            f"{allowance(outliers, count):,} of the {count:,} samples on each axis.\n"
            f"The bound {origin}.\n"
            f"A scenario's drag_prior for both axes is [{_outwards(*found.span, ', ')}].",
            f"The centre of the set, scored on {split.scored_on}:",
            error_table(scores, "m/s²"),
            f"Its error passes the bound at {beyond[0]:.1%} of those samples on x and "
            f"{beyond[1]:.1%} on y. The allowance is {outliers:.1%}.",
        )
        counts = np.linspace(0, count, _STAGES + 1).astype(int)
        history = np.concatenate([narrowing(found, *train, counts[:-1]), [found.bounds]])
        fit = Fit(found, scores, text, drag_figure(found, train, test, counts, history))
        if out is not None:
            fit.save(out)
    return fit


def _outwards(low: float, high: float, between: str) -> str:
    """Round a range so that it loses nothing."""
    return f"{math.floor(low * 1e3) / 1e3:.3f}{between}{math.ceil(high * 1e3) / 1e3:.3f}"


def _set_table(found: DragSet) -> str:
    rows = [
        [
            f"{found.frame} {axis}",
            _outwards(low, high, " to "),
            f"{(high - low) / np.ptp(found.prior):.1%}",
            *(f"{value:.3f}" for value in (*centre, bound)),
        ]
        for axis, (low, high), centre, bound in zip(
            "xy", found.bounds, found.centers, found.error_bounds, strict=True
        )
    ]
    headings = [
        ("", "Axis"),
        ("Drag", f"({LAWS[found.law]})"),
        ("Share of", "the prior"),
        ("Central", "drag"),
        ("Central", "bias (m/s²)"),
        ("Error", "bound (m/s²)"),
    ]
    return lay_out(headings, rows)
