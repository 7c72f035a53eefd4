"""The optimal control problem of tube MPC, with the tube's size among the states.

    minimise  Σ 0.02 ‖u − hover‖² + 0.3 ‖r − route‖²
    subject to the nominal dynamics and `drag_error.grow`; input, speed and clearance limits, each
    tightened by the tube; and rest at the end.

Norms and maxima are smoothed from above, and each obstacle is replaced by a tangent half-space.
The solver's answer is only a candidate: `Tracker` certifies it with the exact tube.
"""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.jit import Array
from shieldgym.models.drag import INPUT_WEIGHT, POSITION_WEIGHT
from shieldgym.shields import drag_error

PLANES = 3
"""How many of the nearest obstacles each step is kept from."""

_STATES, _CONTROLS = 8, 4  # (r, ṙ, Φ, ρ), and the acceleration with a slack on clearance
_SMOOTHING = 0.05
_SLACK_PRICE = 1000.0
# Room for the solver's tolerance, and for the next plan to start from a new noisy measurement.
_SPARE_THRUST, _SPARE_SPEED, _SPARE_CLEARANCE = 0.02, 0.05, 0.04


class Solution(NamedTuple):
    accelerations: Array
    converged: bool


class Program:
    """Built once for each set of constants, and shared by every agent that has them."""

    def __init__(self, constants: Array, steps: int) -> None:
        self.steps = steps
        self._c = drag_error.as_namespace(constants)
        self._solver, self._lower, self._upper, self._roll = _build(constants.tobytes(), steps)

    def solve(
        self, state: Array, belief: SimpleNamespace, route: Array, planes: Array, guess: Array
    ) -> Solution:
        """Plan from a measured position and velocity.

        Args:
            route: Where to be after each step, shape (steps, 3).
            planes: Shape (steps, PLANES, 4): a unit normal n and an offset b for n · r ≥ b.
            guess: Accelerations to start from, shape (steps, 3).
        """
        start = np.concatenate([state, drag_error.fresh_tube(self._c)])
        known = [getattr(belief, name) for name in drag_error.BELIEF]
        states = np.array(self._roll(start, guess.T, known)).T
        states[:, 6:] = np.fmin(states[:, 6:], self._c.speed_limit / np.array([4, 4 * self._c.lam]))
        stages = np.column_stack([np.vstack([start, states[:-1]]), guess, np.zeros(self.steps)])
        result = self._solver(
            x0=np.append(stages, states[-1]),
            p=np.concatenate([start, known, route.ravel(), planes.ravel()]),
            lbg=self._lower,
            ubg=self._upper,
        )
        stages = np.array(result["x"])[:-_STATES].reshape(self.steps, -1)
        return Solution(stages[:, _STATES:-1], bool(self._solver.stats()["success"]))


def _norm(vector: Any) -> Any:
    return ca.sqrt(ca.sumsqr(vector) + _SMOOTHING**2)


def _step(c: Any, belief: Any, state: Any, acceleration: Any) -> tuple[Any, Any, Any, Any]:
    """Return the next state, the thrust, the feedback's reserve, and the clearance needed."""
    position, velocity, sliding, radius = state[:3], state[3:6], state[6], state[7]
    speed, push = _norm(velocity), _norm(acceleration)
    mismatch = belief.linear_width + belief.quadratic_width * speed
    grown = drag_error.grow(c, belief, speed, mismatch, push, sliding, radius)
    length = c.period * (speed + c.lead * c.period * push)
    following = ca.vertcat(
        position + c.period * (velocity + c.lead * c.period * acceleration),
        velocity + c.period * acceleration,
        *grown[:2],
    )
    return (
        following,
        acceleration + (belief.linear + belief.quadratic * speed) * velocity,
        drag_error.input_reserve(c, belief, speed, sliding, radius),
        c.robot_radius + grown[1] + grown[2] + length**2 / (8 * c.robot_radius),
    )


@functools.lru_cache(maxsize=8)
def _build(constants: bytes, steps: int) -> tuple[Any, Array, Array, Any]:
    c = drag_error.as_namespace(np.frombuffer(constants, drag_error.TUBE_CONSTANTS))
    start, known = ca.SX.sym("start", _STATES), ca.SX.sym("belief", len(drag_error.BELIEF))
    route, planes = ca.SX.sym("route", 3, steps), ca.SX.sym("planes", 4, steps * PLANES)
    belief = SimpleNamespace(**dict(zip(drag_error.BELIEF, ca.vertsplit(known), strict=True)))
    states = [ca.SX.sym(f"x{k}", _STATES) for k in range(steps + 1)]
    controls = [ca.SX.sym(f"u{k}", _CONTROLS) for k in range(steps)]

    # Fatrop wants each stage's dynamics first, and then its other constraints.
    rows: list[tuple[Any, bool]] = []  # an expression, and whether it is = 0 rather than ≥ 0
    cost = 0.0
    for k, (state, control) in enumerate(zip(states, controls, strict=False)):
        following, thrust, reserve, need = _step(c, belief, state, control[:3])
        position, velocity, slack = following[:3], following[3:6], control[3]
        rows.append((states[k + 1] - following, True))
        if k == 0:
            rows.append((state - start, True))
        spare = c.acceleration_limit - _SPARE_THRUST - reserve
        fastest = (
            c.speed_limit - _SPARE_SPEED - drag_error.speed_error(c, following[6], following[7])
        )
        need += _SPARE_CLEARANCE - slack
        nearby = planes[:, k * PLANES : (k + 1) * PLANES]
        limits = ca.vertcat(
            *(spare - thrust, spare + thrust, fastest - velocity, fastest + velocity),
            *(position - need, ca.DM(c.room) - position - need),
            nearby[:3, :].T @ position - nearby[3, :].T - need,
            slack,
        )
        rows.append((limits, False))
        cost += INPUT_WEIGHT * ca.sumsqr(thrust) + _SLACK_PRICE * slack
        cost += POSITION_WEIGHT * ca.sumsqr(position - route[:, k])
    rows.append((states[-1][3:6], True))

    equal = np.concatenate([np.full(row.numel(), is_equal) for row, is_equal in rows])
    stages = [part for pair in zip(states, controls, strict=False) for part in pair]
    problem = {
        "x": ca.vertcat(*stages, states[-1]),
        "p": ca.vertcat(start, known, ca.vec(route), ca.vec(planes)),
        "f": cost,
        "g": ca.vertcat(*(row for row, _ in rows)),
    }
    options = {
        "structure_detection": "auto",
        "equality": equal.tolist(),
        "print_time": False,
        "show_eval_warnings": False,
        "fatrop": {"print_level": 0, "max_iter": 60, "tol": 1e-4, "mu_init": 0.1},
    }
    acceleration = ca.SX.sym("acceleration", 3)
    roll = ca.Function(
        "roll", [start, acceleration, known], [_step(c, belief, start, acceleration)[0]]
    )
    solver = ca.nlpsol("tube_mpc", "fatrop", problem, options)
    return solver, np.zeros(len(equal)), np.where(equal, 0.0, np.inf), roll.mapaccum(steps)
