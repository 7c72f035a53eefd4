"""Fitting the disturbance ellipsoid to logged rollouts: section XI of Wang, Abdul and Theodorou."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_integer, check_number
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.symbolic.smooth import Smooth


def disturbances(
    dynamics: Callable[..., Any],
    states: npt.ArrayLike,
    inputs: npt.ArrayLike,
    start: npt.ArrayLike,
    *,
    angles: Sequence[int] = (),
    every: int = 1,
) -> Array:
    """Return each rollout's ζ by equations 58 and 59, with shape (rollouts, T + 1, nx).

    Args:
        dynamics: f(x, u) over one step of the planner, as for `RobustProblem`.
        states: The measured states, shape (rollouts, samples + 1, nx).
        inputs: The inputs that were really applied, shape (rollouts, samples, nu).
        start: The commanded start, for all rollouts or for each.
        angles: Which states are angles, whose residuals are wrapped to [−π, π).
        every: How many samples make one step of the planner. The log is thinned to that.
    """
    states = check_array("states", states, (None, None, None))
    count, samples, nx = states.shape
    if count < 1 or samples <= check_integer("every", every, low=1):
        raise InputError(
            f"The log needs a rollout of at least one step, and has shape {states.shape}."
        )
    inputs = check_array("inputs", inputs, (count, samples - 1, None))
    start = check_array("start", start, (nx,), (count, nx))
    angles = [check_integer("Each of angles", k, low=0, high=nx - 1) for k in angles]
    model = Smooth(dynamics, (nx, inputs.shape[2]), "dynamics")
    if model.outputs != nx:
        raise InputError(f"dynamics returns {model.outputs} states, and the log has {nx}.")

    pushes = states[:, ::every].copy()
    points = np.concatenate([pushes[:, :-1], inputs[:, ::every][:, : pushes.shape[1] - 1]], axis=2)
    pushes[:, 1:] -= model(points.reshape(-1, points.shape[2])).reshape(count, -1, nx)
    pushes[:, 0] -= start
    pushes[..., angles] = (pushes[..., angles] + np.pi) % (2 * np.pi) - np.pi
    return pushes


def fit_ellipsoid(pushes: npt.ArrayLike, *, margin: float = 1.0, floor: float = 1e-6) -> Ellipsoid:
    """Fit S = blkdiag(S₀, S_d, ..., S_d), and a τ that covers every rollout: equations 62 and 63.

    The ellipsoid is centred on 0, so S inverts second moments about 0. They are the paper's
    covariances when the residuals have no bias, and stay well scaled when they have one. The set
    covers what was logged; a new rollout may fall outside it.

    Args:
        pushes: What `disturbances` returns.
        margin: Multiplies τ.
        floor: The least spread to assume in any direction, in the states' own units.
    """
    pushes = check_array("pushes", pushes, (None, None, None))
    count, steps, nx = pushes.shape
    if count < nx or steps < 2 or not nx:
        raise InputError(
            f"The start's spread in {nx} states needs at least {nx} rollouts of a step or more, "
            f"and there are {count} of {steps - 1}."
        )
    ridge = check_number("floor", floor, low=0, strict=True) ** 2 * np.eye(nx)
    first, later = pushes[:, 0], pushes[:, 1:].reshape(-1, nx)
    inverses = np.linalg.inv([rows.T @ rows / len(rows) + ridge for rows in (first, later)])
    blocks = (0.5 * (inverses + inverses.mT)).repeat([1, steps - 1], axis=0)
    energies = np.vecdot(pushes, np.matvec(blocks, pushes)).sum(axis=1)
    return Ellipsoid(None, blocks, check_number("margin", margin, low=1) * max(energies.max(), 1.0))
