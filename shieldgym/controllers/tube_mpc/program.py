"""The optimal control problems of the tube planners, with the tube's size among the states.

    minimise  ∫ 0.02 ‖u − hover‖² + 0.3 ‖r − route‖² dt − γ log det G
    subject to the nominal dynamics and `drag_error.grow`, and input, speed and clearance limits,
    each tightened by the tube.

G is the Gramian of the drag's regressor. A plan either follows a route and ends at rest, or ends in
a given state with λ_min(G) ≥ α. Norms and maxima are smoothed from above, and each obstacle is
replaced by a tangent half-space. An answer is only a candidate: `Tracker` certifies it exactly.
"""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array, Record, as_namespace
from shieldgym.models.drag_quadrotor.problem import INPUT_WEIGHT, POSITION_WEIGHT
from shieldgym.shields.drag_quadrotor import tracking_error

PLANES = 3
"""How many of the nearest obstacles each step is kept from."""

KNOWN = (*tracking_error.BELIEF, "knee", "knee_mismatch", "mismatch_slope")
"""The fields of a node that hold what it knows of the drag."""

_MOTION, _CONTROLS = 8, 4  # (r, ṙ, Φ, ρ), and the acceleration with a slack on clearance
_SMOOTHING, _PUSH_SMOOTHING, _RIDGE = 0.05, 0.5, 1e-3
_SLACK_PRICE, _NO_LIMIT = 1000.0, 100.0
# Room in thrust, speed and clearance: for the solver's tolerance, and for the next plan to start
# from a new noisy measurement. An informative candidate may use most of what its backup left.
_SPARE, _SPARE_TO_EXPLORE = (0.02, 0.05, 0.04), (0.005, 0.01, 0.02)
_OPTIONS = {
    "fatrop": {"print_level": 0, "max_iter": 80, "tol": 1e-4, "mu_init": 1.0},
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-4},
}


class Shape(NamedTuple):
    """What a solver is built for.

    Attributes:
        explores: The drag coefficients, of (θ₁, θ₂), that G is about.
        rejoins: Whether it ends in a given state, and not at rest.
    """

    steps: int
    explores: tuple[int, ...] = ()
    rejoins: bool = False


class Aim(NamedTuple):
    """What one solve is for.

    Attributes:
        route: Where to be after each step, shape (steps, 3). None weighs no position.
        end: The node to rejoin.
        curiosity: γ, and `excitation`, α.
        limits: Whether the input and speed limits apply, and `surfaces`, the walls and obstacles.
        scale: A factor on the cost. A far goal pulls hard enough to outbid the price of the slack
            on clearance, unless the cost is scaled down.
    """

    route: Array | None = None
    end: Record = None
    curiosity: float = 0.0
    excitation: float = 0.0
    limits: bool = True
    surfaces: bool = True
    scale: float = 1.0


class Solution(NamedTuple):
    accelerations: Array
    converged: bool


class Program:
    """Built once for each set of constants and shape, and shared by every agent that has them."""

    def __init__(self, constants: Array, shape: Shape, method: str = "fatrop") -> None:
        self.shape, self._c = shape, as_namespace(constants)
        self._solver, self._upper, self._roll = _build(constants.tobytes(), shape, method)

    def solve(self, node: Record, aim: Aim, planes: Array, guess: Array) -> Solution:
        """Plan from a node of the drag tube, with its belief.

        Args:
            planes: Shape (steps, PLANES, 4): a unit normal n and an offset b for n · r ≥ b.
            guess: Accelerations to start from, shape (steps, 3).
        """
        steps, c = self.shape.steps, self._c
        start = np.zeros(_size(self.shape))
        start[:_MOTION] = _motion(node)
        known = [node[name] for name in KNOWN]
        states = np.array(self._roll(start, guess.T, known)).T
        states[:, 6:8] = np.fmin(states[:, 6:8], c.speed_limit / np.array([4, 4 * c.lam]))
        stages = np.column_stack([np.vstack([start, states[:-1]]), guess, np.zeros(steps)])
        settings = [aim.route is not None, aim.curiosity, aim.excitation]
        settings += [aim.limits, aim.surfaces, aim.scale]
        route = np.zeros((steps, 3)) if aim.route is None else aim.route
        end = np.zeros(_MOTION) if aim.end is None else _motion(aim.end)
        result = self._solver(
            x0=np.append(stages, states[-1]),
            p=np.concatenate([start, known, settings, end, route.ravel(), planes.ravel()]),
            lbg=0.0,
            ubg=self._upper,
        )
        stages = np.array(result["x"])[: -len(start)].reshape(steps, -1)
        return Solution(stages[:, len(start) : -1], bool(self._solver.stats()["success"]))


def _motion(node: Record) -> Array:
    return np.array([*node["position"], *node["velocity"], node["sliding"], node["radius"]])


def _size(shape: Shape) -> int:
    return _MOTION + max(2 * len(shape.explores) - 1, 0)


def _norm(vector: Any, smoothing: float = _SMOOTHING) -> Any:
    return ca.sqrt(ca.sumsqr(vector) + smoothing**2)


def _step(c: Any, shape: Shape, belief: Any, state: Any, acceleration: Any) -> tuple[Any, ...]:
    """Return the next state, the thrust, the feedback's reserve, and the clearance needed."""
    position, velocity, sliding, radius = state[:3], state[3:6], state[6], state[7]
    speed, push = _norm(velocity), _norm(acceleration, _PUSH_SMOOTHING)
    below = belief.linear_width + belief.mismatch_slope * speed
    above = belief.knee_mismatch + belief.quadratic_width * (speed - belief.knee)
    mismatch = 0.5 * (below + above + _norm(below - above, 0.005))
    grown = tracking_error.grow(c, belief, speed, mismatch, push, sliding, radius)
    length = c.period * (speed + c.lead * c.period * push)
    # The regressor's columns are v and ‖v‖v, so G's entries are integrals of powers of the speed.
    powers = sorted({2 + a + b for a in shape.explores for b in shape.explores})
    following = ca.vertcat(
        position + c.period * (velocity + c.lead * c.period * acceleration),
        velocity + c.period * acceleration,
        *grown[:2],
        *(state[_MOTION + k] + c.period * speed**power for k, power in enumerate(powers)),
    )
    return (
        following,
        acceleration + (belief.linear + belief.quadratic * speed) * velocity,
        tracking_error.input_reserve(c, belief, speed, sliding, radius),
        c.robot_radius + grown[1] + grown[2] + length**2 / (8 * c.robot_radius),
    )


def _minors(gramian: Any, shift: Any) -> Any:
    """Return the leading minors of G + shift × I, from G's distinct entries."""
    first = gramian[0] + shift
    if gramian.numel() == 1:
        return first
    return ca.vertcat(first, first * (gramian[2] + shift) - gramian[1] ** 2)


@functools.lru_cache(maxsize=48)
def _build(constants: bytes, shape: Shape, method: str) -> tuple[Any, Array, Any]:
    c = as_namespace(np.frombuffer(constants, tracking_error.TUBE_CONSTANTS))
    steps, size = shape.steps, _size(shape)
    start, known = ca.SX.sym("start", size), ca.SX.sym("belief", len(KNOWN))
    settings, end = ca.SX.sym("settings", 6), ca.SX.sym("end", _MOTION)
    route, planes = ca.SX.sym("route", 3, steps), ca.SX.sym("planes", 4, steps * PLANES)
    follows, curiosity, excitation, with_limits, with_surfaces, scale = ca.vertsplit(settings)
    belief = SimpleNamespace(**dict(zip(KNOWN, ca.vertsplit(known), strict=True)))
    states = [ca.SX.sym(f"x{k}", size) for k in range(steps + 1)]
    controls = [ca.SX.sym(f"u{k}", _CONTROLS) for k in range(steps)]
    informative = shape.rejoins and shape.explores
    spare_thrust, spare_speed, spare_clearance = _SPARE_TO_EXPLORE if informative else _SPARE

    # Fatrop wants each stage's dynamics first, and then its other constraints.
    rows: list[tuple[Any, bool]] = []  # an expression, and whether it is = 0 rather than ≥ 0
    cost = 0.0
    for k, (state, control) in enumerate(zip(states, controls, strict=False)):
        following, thrust, reserve, need = _step(c, shape, belief, state, control[:3])
        position, velocity, slack = following[:3], following[3:6], control[3]
        rows.append((states[k + 1] - following, True))
        if k == 0:
            rows.append((state - start, True))
        freed = _NO_LIMIT * (1 - with_limits)
        spare = c.acceleration_limit - spare_thrust - reserve + freed
        fastest = (
            c.speed_limit
            - spare_speed
            - tracking_error.speed_error(c, following[6], following[7])
            + freed
        )
        need += spare_clearance - slack - _NO_LIMIT * (1 - with_surfaces)
        nearby = planes[:, k * PLANES : (k + 1) * PLANES]
        limits = ca.vertcat(
            *(spare - thrust, spare + thrust, fastest - velocity, fastest + velocity),
            *(position - need, ca.DM(c.room) - position - need),
            nearby[:3, :].T @ position - nearby[3, :].T - need,
            slack,
        )
        rows.append((limits, False))
        cost += scale * INPUT_WEIGHT * ca.sumsqr(thrust) + _SLACK_PRICE * slack
        cost += scale * follows * POSITION_WEIGHT * ca.sumsqr(position - route[:, k])
    last = states[-1]
    rows.append((last[:6] - end[:6] if shape.rejoins else last[3:6], True))
    if shape.rejoins:  # its tube must fit inside the one that it joins
        rows.append((end[6:] - last[6:8] + _NO_LIMIT * (1 - with_limits), False))
    if shape.explores:
        determinant = _minors(last[_MOTION:], _RIDGE)[-1]
        cost -= scale * curiosity / c.period * ca.log(_norm(determinant, _RIDGE**2))
    if shape.explores and shape.rejoins:
        rows.append((_minors(last[_MOTION:], -excitation), False))

    equal = np.concatenate([np.full(row.numel(), is_equal) for row, is_equal in rows])
    stages = [part for pair in zip(states, controls, strict=False) for part in pair]
    problem = {
        "x": ca.vertcat(*stages, last),
        "p": ca.vertcat(start, known, settings, end, ca.vec(route), ca.vec(planes)),
        "f": cost,
        "g": ca.vertcat(*(row for row, _ in rows)),
    }
    options = {"print_time": False, "show_eval_warnings": False, method: _OPTIONS[method]}
    if method == "fatrop":
        options |= {"structure_detection": "auto", "equality": equal.tolist()}
    acceleration = ca.SX.sym("acceleration", 3)
    following = _step(c, shape, belief, start, acceleration)[0]
    roll = ca.Function("roll", [start, acceleration, known], [following]).mapaccum(steps)
    return ca.nlpsol("plan", method, problem, options), np.where(equal, 0.0, np.inf), roll
