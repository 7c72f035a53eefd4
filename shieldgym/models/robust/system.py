"""NRTO's problem for a `System`. `System.robust_problem` explains the arguments."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_integer
from shieldgym.models.constraint import Constraint
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.concavity import proved_concave

if TYPE_CHECKING:
    from shieldgym.models.system import System


def robust_problem(
    system: "System",
    start: npt.ArrayLike,
    horizon: int,
    goals: Sequence[Constraint],
    layout: npt.ArrayLike,
    weights: Mapping[str, Any],
) -> RobustProblem:
    _check_fit(system)
    (nx, nu, count), unknown = system.sizes, np.vstack([system.prior, system.signals])
    steps = check_integer("horizon", horizon, low=1) + 1
    layout = system.checked_layout(layout)
    effects = _effects(system, unknown)
    error, gusts = effects[:, :count].sum(axis=1), system.gusts
    disturbance = system.disturbance + effects[:, count:].sum(axis=1)
    if gusts.all():
        scales, error = gusts, error + disturbance
    else:  # by the triangle inequality, this holds the gusts and a box at every step
        box = disturbance * np.sqrt(steps * np.count_nonzero(disturbance))
        scales = ((2 if gusts.any() else 1) * np.maximum(box, gusts)).clip(1e-9)
    anywhere = np.tile([-np.inf, np.inf], (nx, 1))  # NRTO knows no limits to prove it within
    concave = system.concave & (proved_concave(system.rows, anywhere)(layout).full()[:, 0] > 0)
    constraints = [
        Constraint(name, lambda x, k=k: system.rows.function(ca.vertcat(x, layout))[k], None, low)
        for k, (name, low) in enumerate(zip(system.row_names, concave.tolist(), strict=True))
    ]
    return RobustProblem(
        lambda x, u: system.step.function(ca.vertcat(x, system.to_action(u), unknown.mean(axis=1))),
        check_array("start", start, (nx,)),
        horizon,
        Ellipsoid.of_scales(scales, horizon, 1.0),
        (system.input_limits[:, 0], system.input_limits[:, 1]),
        [*constraints, *goals],
        **{
            "input_weight": system.input_weights * np.eye(nu),
            "input_reference": system.to_input(system.rest_action),
            **weights,
        },
        model_error=error,
        state_noise=system.noise,
    )


def _check_fit(system: "System") -> None:
    if len(system.choices):
        cause = "`choices`, because its policies give continuous inputs"
    elif system.windows.periods.any():
        cause = "`periodic`, because its policies would take a wrap for a disturbance"
    elif any(graph.has_kinks(one.function) for one in (system.dynamics, system.rows)):
        cause = "kinks, such as fmin, fmax, fabs or if_else, because it needs bounds on curvature"
    else:
        return
    raise InputError(f"NRTO cannot plan for a System with {cause}. The gatekeeper can shield one.")


def _effects(system: "System", unknown: Array) -> Array:
    """Bound how far each parameter and signal, off its middle, moves each state in a step."""
    nx, nu, _ = system.sizes
    box = np.vstack([system.limits, np.tile([-1.0, 1.0], (nu, 1)), unknown])
    slopes = np.abs(system.slopes(box.T[:1], box.T[1:])[0, :, nx + nu :]).max(axis=2)
    if not (bounded := np.isfinite(slopes).all(axis=0)).all():
        name = (*system.parameter_names, *system.signal_names)[bounded.argmin()]
        raise InputError(
            f"NRTO finds no bound on the effect of {name} within the states' limits. Give finite "
            "limits to the states that it multiplies."
        )
    return slopes * np.ptp(unknown, axis=1) / 2
