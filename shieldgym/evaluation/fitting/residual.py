"""`shieldgym fit residual`: a sparse Gaussian process for each axis."""

from collections.abc import Sequence
from typing import Any

from shieldgym.errors import InputError, check_choice
from shieldgym.evaluation.fitting.figures import residual_figure
from shieldgym.evaluation.fitting.result import (
    Fit,
    claimed_output,
    error_scores,
    error_table,
    report,
)
from shieldgym.files import PathLike
from shieldgym.learners.fitting import gp
from shieldgym.learners.logs.flight import Samples, command_samples, force_frame, force_samples
from shieldgym.learners.logs.reading import Reading
from shieldgym.learners.logs.source import Logs, Paths
from shieldgym.models.sparse_gp import TARGETS, ResidualModel

_SLACK = 0.05  # the share of the fitted inputs' range by which a scored one may pass them


def fit_residual(
    logs: Paths,
    out: PathLike | None = None,
    *,
    target: str | None = None,
    command: Sequence[str] = (),
    command_frame: str | None = None,
    model_frame: str | None = None,
    period: float = 0.1,
    differentiate: bool = False,
    inputs: Sequence[str] = (),
    points: int = 20,
    method: str = "variational",
    seed: int = 0,
    overwrite: bool = False,
    **reading: Any,
) -> Fit[ResidualModel]:
    """Fit how a vehicle misses its velocity commands, or without commands its specific force.

    The keywords are the flags of `shieldgym fit residual`, and `reading` those of `Reading`.
    """
    source = Logs(logs, Reading(**reading), command=command, inputs=inputs)
    with claimed_output(out, overwrite, source):
        asks_for_force = differentiate or bool(inputs)
        target = target or (
            "velocity" if source.columns("command") and not asks_for_force else "force"
        )
        check_choice("target", target, TARGETS)
        if target == "velocity":
            if asks_for_force:
                raise InputError(
                    "--differentiate and --inputs are for --target force, not velocity."
                )
            frame = model_frame or ("heading" if source.columns("attitude") else "world")
            logged_in = command_frame or source.reading.frame
            split, train, test = command_samples(source, period, logged_in, frame)
            what, unit, step = (
                f"the velocity's miss of its command after {period:g} s",
                "m/s",
                period,
            )
        else:
            frame = force_frame(source)
            if command or command_frame or model_frame not in (None, frame):
                raise InputError(
                    f"This force is fitted in the {frame} frame, without commands. --command, "
                    "--command-frame and --model-frame are for --target velocity."
                )
            split, *both = force_samples(source, period, differentiate)
            train, test = (Samples(one.inputs[:, :2, None], one.outputs) for one in both)
            what, unit, step = "the specific force from the velocity", "m/s²", None

        model = gp.fit_residual(
            *train, target=target, frame=frame, period=step, points=points, method=method, seed=seed
        )
        scores = error_scores(test.outputs, model.mean(test.inputs), step or 1.0)
        low, high = train.inputs.min(axis=0), train.inputs.max(axis=0)
        slack = _SLACK * (high - low)
        beyond = ((test.inputs < low - slack) | (test.inputs > high + slack)).any(axis=(1, 2))
        scores["extrapolated"] = float(beyond.mean())
        text = report(
            split.notes,
            f"Fitted {what}, in the {frame} frame, on {len(train.inputs):,} samples.\n"
            f"Scored on {split.scored_on}:",
            error_table(scores, unit),
            f"{beyond.mean():.1%} of those samples lie beyond the fitted inputs.",
        )
        fit = Fit(model, scores, text, residual_figure(model, train, test))
        if out is not None:
            fit.save(out)
    return fit
