"""Equation 2 of the paper, by multiple shooting, and three ways to solve it.

    minimise  Σ ‖x − x_ref‖²_Q + ‖u − u_ref‖²_R
    subject to the dynamics, bounds on x and u, and ‖p − centre‖ ≥ radius for each disc.

"fatrop" and "ipopt" solve that to convergence. "sqp" linearises the constraints about a guess
first. The distance from a centre is convex, so meeting its tangent is enough.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nmpc.dynamics import COMMANDS, POSE, advance, state_size
from shieldgym.models.sparse_gp import ResidualModel

SOLVERS = ("sqp", "fatrop", "ipopt")
DISCS = 3
"""How many discs each step is kept out of."""

_Q, _R = (4.0, 4.0, 4.0, 1.0), (1.0, 1.0, 1.0, 0.5)
_INTERIOR = {"print_level": 0, "max_iter": 40, "tol": 1e-3, "mu_init": 1e-3}
_PIQP = {
    **dict.fromkeys(("eps_abs", "eps_rel"), 1e-4),
    **dict.fromkeys(("eps_duality_gap_abs", "eps_duality_gap_rel"), 1e-3),
    "max_iter": 40,
    "preconditioner_iter": 0,  # SI units scale it well enough
}


class Shape(NamedTuple):
    """What a solver is built for."""

    horizon: int
    period: float
    model: ResidualModel | None
    solver: str


def improve(shape: Shape, guess: Array, reference: Array, discs: Array, bounds: Array) -> Any:
    """Return the step from a guess to the solution, or None if the solver fails.

    Args:
        guess: Each step's state and command in turn, and the last state. The first state is given.
        reference: A pose and a command for each state.
        discs: x, y and radius, shape (horizon, DISCS, 3), for the states after the first.
        bounds: The lower and the upper ones of the guess's entries.
    """
    solver, limits = _build(shape)
    known = np.concatenate([guess, reference.ravel(), discs.ravel()])
    inputs, step = (np.zeros(len(guess)), known, *(bounds - guess), *limits), np.empty(len(guess))
    buffer, run = solver.buffer()  # converting the arrays would take as long as solving
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    buffer.set_res(0, step.data)
    run()
    return step if buffer.stats()["success"] and np.isfinite(step).all() else None


@functools.lru_cache(maxsize=16)
def _build(shape: Shape) -> tuple[Any, Array]:
    """Return the solver, and the lower and upper bounds of its constraints."""
    steps, size = shape.horizon, state_size(shape.model)
    guess, step = (ca.SX.sym(name, steps * (size + COMMANDS) + size) for name in ("guess", "step"))
    reference = ca.SX.sym("reference", POSE + COMMANDS, steps + 1)
    discs = ca.SX.sym("discs", 3, steps * DISCS)
    stages = ca.horzsplit(ca.reshape(ca.vertcat(guess + step, [0] * COMMANDS), -1, steps + 1))

    # Fatrop wants each stage's dynamics first, and then its other constraints.
    rows: list[tuple[Any, bool]] = []  # an expression, and whether it is = 0 rather than ≥ 0
    cost = 0.0
    for k, stage in enumerate(stages):
        state, command = stage[:size], stage[size:]
        if k < steps:
            following = advance(state, command, shape.period, shape.model)
            rows.append((stages[k + 1][:size] - following, True))
            cost += ca.dot(ca.DM(_R), (command - reference[POSE:, k]) ** 2)
        if k == 0:
            rows.append((step[:size], True))
        else:
            x, y, radius = ca.vertsplit(discs[:, (k - 1) * DISCS : k * DISCS])
            rows.append(((ca.hypot(state[0] - x, state[1] - y) - radius).T, False))
            cost += ca.dot(ca.DM(_Q), (state[:POSE] - reference[:POSE, k]) ** 2)

    equal = np.concatenate([np.full(row.numel(), is_equal) for row, is_equal in rows])
    limits = np.array([np.zeros(len(equal)), np.where(equal, 0.0, np.inf)])
    g = ca.cse(ca.vertcat(*(row for row, _ in rows)))
    problem = {"x": step, "p": ca.vertcat(guess, ca.vec(reference), ca.vec(discs)), "f": cost}
    options: dict[str, Any] = {"error_on_fail": False, "print_time": False}
    if shape.solver == "sqp":
        values, slopes = ca.substitute([g, ca.jacobian(g, step)], [step], [0 * step])
        options["piqp"] = _PIQP
        return ca.qpsol("plan", "piqp", {**problem, "g": values + slopes @ step}, options), limits
    options |= {"show_eval_warnings": False, "calc_lam_p": False}
    if shape.solver == "fatrop":
        options |= {"fatrop": _INTERIOR, "structure_detection": "auto", "equality": equal.tolist()}
    else:
        options["ipopt"] = {**_INTERIOR, "sb": "yes"}
    return ca.nlpsol("plan", shape.solver, {**problem, "g": g}, options), limits
