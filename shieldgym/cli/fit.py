"""`shieldgym fit`: each function's signature and docstring are a subcommand's flags and help."""

from pathlib import Path
from typing import Any

from shieldgym.imports import load
from shieldgym.learners.logs.reading import Reading


class _Flags(Reading):
    __doc__ = Reading.__doc__

    def __post_init__(self) -> None:
        """The fit checks the values. The parser would word a refusal with names of its own."""


_READING = _Flags()


def summary() -> None:
    """Fit a residual, drag or disturbances to your own CSV logs."""
    # Only the help lists this function: `main` hands `fit` to its own subcommands.


def residual(
    logs: list[Path],
    /,
    out: Path,
    target: str | None = None,
    command: tuple[str, ...] = (),
    command_frame: str | None = None,
    model_frame: str | None = None,
    period: float = 0.1,
    differentiate: bool = False,
    inputs: tuple[str, ...] = (),
    points: int = 20,
    method: str = "variational",
    seed: int = 0,
    overwrite: bool = False,
    reading: _Flags = _READING,
) -> None:
    """Fit a sparse Gaussian process to how a vehicle misses its commands, or to its drag.

    Args:
        logs: CSV files.
        out: The file for the model, such as residual.npz. The plot goes beside it.
        target: "velocity", the miss of a commanded velocity, or "force", the specific force. By
            default, "velocity" if the log has commands.
        command: Three columns of commanded velocity. By default cmd_vx cmd_vy cmd_vz, if any.
        command_frame: The commands' frame, if it is not the velocity's.
        model_frame: The frame of a velocity model. By default "heading" if the log has an
            attitude, and else "world".
        period: Seconds from a command to its achieved velocity, or to differentiate over.
        differentiate: Take the force from the velocity, even if there is an accelerometer.
        inputs: Three columns of world acceleration from thrust and gravity. The force is then what
            they leave unexplained, in the world frame.
        points: How many inducing points each axis has.
        method: "variational" learns the points, and "cluster" picks them by k-means.
        seed: Seeds the first choice of points.
        overwrite: Replace the file and its plot if they exist.
    """
    _run("fit_residual", **locals())


def drag(
    logs: list[Path],
    /,
    out: Path,
    bound: float | None = None,
    outliers: float = 0.01,
    prior: tuple[float, float] = (0.0, 2.0),
    law: str = "linear",
    period: float = 0.1,
    differentiate: bool = False,
    inputs: tuple[str, ...] = (),
    overwrite: bool = False,
    reading: _Flags = _READING,
) -> None:
    """Bound a multirotor's drag by set membership, with an allowance for outliers.

    Args:
        logs: CSV files.
        out: The file for the set, such as drag.json. The plot goes beside it.
        bound: The largest error of the model at a sample, in m/s². By default it is calibrated.
        outliers: The share of samples that may break the bound, by any amount.
        prior: The least and the greatest drag to consider.
        law: "linear" or "quadratic" in the velocity.
        period: Seconds to differentiate the velocity over, without an accelerometer.
        differentiate: Take the force from the velocity, even if there is an accelerometer.
        inputs: Three columns of world acceleration from thrust and gravity. The force is then what
            they leave unexplained, in the world frame.
        overwrite: Replace the file and its plot if they exist.
    """
    _run("fit_drag", **locals())


def disturbance(
    logs: list[Path],
    /,
    out: Path,
    model: str = "point-mass",
    period: float = 0.1,
    horizon: int = 10,
    margin: float = 1.2,
    position: tuple[str, ...] = (),
    states: tuple[str, ...] = (),
    inputs: tuple[str, ...] = (),
    angles: tuple[str, ...] = (),
    start: tuple[float, ...] = (),
    substeps: int = 1,
    overwrite: bool = False,
    reading: _Flags = _READING,
) -> None:
    """Fit the ellipsoid of a model's errors, for NRTO to plan against.

    Args:
        logs: CSV files.
        out: The file for the ellipsoid, such as ellipsoid.npz. The plot goes beside it.
        model: "point-mass", "unicycle", "quadcopter", or FILE.py:function for your own f(x, u).
        period: The planner's step, in seconds.
        horizon: The planner's number of steps.
        margin: Multiplies the τ that just covers the fitted rollouts.
        position: The point mass's three columns. By default px py pz.
        states: The columns of any other model's state.
        inputs: The columns of the applied input. The point mass's are its world acceleration from
            thrust and gravity, which by default comes from the accelerometer and the attitude.
        angles: Which states of your own model are angles.
        start: The commanded start, if every run in the logs is a rollout from it.
        substeps: Integration steps of the unicycle or the quadcopter in one period.
        overwrite: Replace the file and its plot if they exist.
    """
    _run("fit_disturbance", **locals())


def _run(name: str, out: Path, reading: _Flags, **options: Any) -> None:
    fit = load(f"shieldgym.evaluation.fitting:{name}")(out=out, **options, **vars(reading))
    print(f"{fit}\n\nThe result is in {out}, and its plot in {out.with_suffix('.png')}")
