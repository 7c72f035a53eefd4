"""An arm's episode as a robust problem over decoupled joints.

The paper's model is that already, with torques as its inputs. The full arm becomes it under
computed torque: a plan's inputs are then the accelerations of a reference, which that law tracks.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.actions import admitted
from shieldgym.models.constraint import Constraint
from shieldgym.models.franka import dynamics, geometry, routes, self_contact, stations
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import ArmProblem, joint_motion
from shieldgym.models.franka.self_contact import COLUMN, PLINTH, UPPER_ARM, UPPER_LINK
from shieldgym.models.franka.smoothing import find_motions
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.robust.functions import Shifted, shared
from shieldgym.models.robust.problem import RobustProblem, box_constraint
from shieldgym.models.symbolic.smooth import Smooth

TAU, HORIZON = 0.01, 30
USUAL_STRIDE = 20
"""The environment's steps in one step of a tracked plan, unless time is short."""
_TYPICAL_TRAVEL = 0.08  # metres that a link moves in one of those
_GENTLE_SPEEDS = (0.9, 0.7, 0.7, 0.7, 1.2, 1.2, 1.2)
_BRISK_SPEEDS = (1.3, 1.4, 1.2, 1.7, 1.6, 2.0, 2.0)
_PACE_SHARES = (0.62, 0.55, 0.33)  # the speeds of joints 2 to 4, times these, add up to at most 1
_LEAVING_STEPS = 4
_LEAST_SCALE = 1e-6
_GUESS_ROOM, _GUESSES = 0.045, 3
_BULGES = ((0.0, 0.0), (-0.4, 0.2), (-0.8, 0.3), (0.0, -0.5), (0.0, 0.5))  # of joints 2 and 4


class _FixedParts(NamedTuple):
    """The constraints that no layout changes, and the figures of `ArmPlanning._pieces`."""

    limits: list[Constraint]
    self_contact: list[Constraint]
    radii: Array
    diagonals: Array
    box_reach: Array  # how far each of the fine stations must stay from a box


class ArmPlanning:
    """What the `Planning` of both arms shares.

    The ellipsoid passes through the corners of the boxes of start offsets and of disturbances, and
    gives each half of τ.

    Args:
        stride: The environment's steps in one step of a plan.
        disturbance: With `damping`, what each of the plan's joints feels.
    """

    horizon, axes, rest_input = HORIZON, JOINTS, np.zeros(JOINTS)
    steering = np.repeat([0.05, 10.0, 100.0], JOINTS)
    tracking_room: ClassVar[float] = 0.0
    _speeds: Array
    _input_limits: Array
    _cost_scale = 1.0
    _clear_steps: range | None = None  # where plans keep clear of obstacles, if not everywhere

    def __init__(
        self, problem: ArmProblem, stride: int, damping: float, disturbance: Array | float
    ) -> None:
        self.problem, self.goal_size, self._damping = problem, problem.goal_size, damping
        self.stride, self.period = stride, stride * problem.period
        self._dynamics = _joint_model(self.period, self.stride * problem.substeps, damping)

        offset = np.sqrt(2 * JOINTS) * (problem.start_spread + problem.position_noise)
        pushes = np.sqrt(2 * JOINTS * HORIZON) * disturbance
        roots = np.zeros((HORIZON + 1, 2 * JOINTS, JOINTS))
        roots[0, :JOINTS] = offset * np.eye(JOINTS)
        roots[1:] = self._dynamics.jacobians(np.zeros((1, 3 * JOINTS)))[0, :, -JOINTS:] * pushes
        self._shapes = roots @ roots.mT + _LEAST_SCALE**2 * np.eye(2 * JOINTS)
        inverse = np.linalg.inv(self._shapes / TAU)
        self._ellipsoid = Ellipsoid(None, 0.5 * (inverse + inverse.mT), TAU)
        self._fixed: dict[tuple[float, bool], _FixedParts] = {}
        self.budget_scales = np.sqrt(np.diagonal(self._shapes, axis1=1, axis2=2))
        self.budget_scales[1:, :JOINTS] = np.inf  # an angle's push is its speed's over again

    @property
    def start(self) -> Array:
        return np.hstack([self.problem.start, np.zeros_like(self.problem.start)])

    def key(self, index: int) -> tuple[Any, ...]:
        problem = self.problem
        arrays = (
            self._shapes[:2],
            problem.start[index],
            problem.goal[index],
            problem.obstacles[index],
        )
        numbers = self.stride, problem.goal_size, problem.position_noise, problem.velocity_noise
        return type(problem), *numbers, *(array.tobytes() for array in arrays)

    def states(self, measurements: Array) -> Array:
        return np.concatenate([measurements["position"], measurements["velocity"]], axis=-1)

    def stray(self, errors: Array) -> Array:
        return (errors @ dynamics.levers().T).max(axis=1)

    def residuals(self, before: Array, actions: Array, after: Array) -> Array:
        return after - self._dynamics(np.hstack([before, self.to_input(actions)]))

    def to_input(self, actions: Array) -> Array:
        return actions * dynamics.STRONGEST

    def actions_for(self, inputs: Array) -> Array:
        return admitted(np.atleast_2d(inputs / dynamics.STRONGEST)).reshape(inputs.shape)

    def robust_problem(
        self, index: int = 0, room_to_steer: float = 0.0, between_steps: bool = True
    ) -> RobustProblem:
        """Return one environment's episode. The arguments are those of `CourseProblem`'s."""
        problem, goal = self.problem, self.problem.goal[index]
        if (room_to_steer, between_steps) not in self._fixed:
            self._fixed[room_to_steer, between_steps] = self._fixed_parts(
                room_to_steer, between_steps
            )
        before, after, radii, diagonals, box_reach = self._fixed[room_to_steer, between_steps]
        size = np.full(6, problem.goal_size - room_to_steer)
        arrival = Shifted(stations.beyond_cube(), goal, -size, "goal")
        constraints = [*before, Constraint("goal", arrival, [-1], True, of=stations.flange())]
        rows, is_box, steps = problem.obstacles[index], problem.is_box, self._clear_steps
        for number, box in enumerate(rows[is_box], start=1):
            corners = np.tile(geometry.corners(box), len(box_reach)).ravel()
            depths = Shifted(stations.box_depths(), corners, box_reach, f"box {number}")
            constraints.append(Constraint(depths.name, depths, steps, True, stations.fine()))
        for number, (*centre, radius) in enumerate(rows[~is_box, :4].tolist(), start=1):
            reach = stations.from_pieces(np.hypot(radius + radii, diagonals / 2))
            depths = Shifted(
                stations.ball_depths(), np.tile(centre, len(reach)), reach, f"obstacle {number}"
            )
            constraints.append(Constraint(depths.name, depths, steps, True, stations.coarse()))
        return RobustProblem(
            self._dynamics,
            self.start[index],
            HORIZON,
            self._ellipsoid,
            (-self._input_limits, self._input_limits),
            [*constraints, *after],
            input_weight=self._cost_scale,
            gain_weight=0.05 * math.sqrt(self._cost_scale),
            **self._errors(),
        )

    def guesses(self, problem: RobustProblem, index: int = 0) -> list[Array]:
        """Among boxes, search for ways to the goal. Among balls alone, a few curves do."""
        searched = self._searched_guesses(index) if self.problem.is_box.any() else []
        return searched or problem.least_violating_first(self._bulging_guesses(index))

    def _searched_guesses(self, index: int) -> list[Array]:
        """Speed up along each motion for the first part of the plan, and then keep that pace."""
        problem, guesses = self.problem, []
        layout = problem.goal[index], problem.goal_size, problem.obstacles[index]
        paces = np.minimum(np.arange(HORIZON + 1), _LEAVING_STEPS)
        shares = np.r_[0, (paces[1:] + paces[:-1]).cumsum()]
        for postures, _ in find_motions(problem.start[index], *layout, _GUESS_ROOM, _GUESSES):
            knots = routes.at_lengths(
                postures, routes.lengths_along(postures)[-1] * shares / shares[-1]
            )
            speeds = np.gradient(knots, self.period, axis=0)
            speeds[0] = 0.0
            guesses.append(self._inputs_for(speeds))
        return guesses

    def _inputs_for(self, speeds: Array) -> Array:
        return np.diff(speeds, axis=0) / self.period + self._damping * speeds[:-1]

    def _bulging_guesses(self, index: int) -> list[Array]:
        """Move from rest to rest, to a posture at the goal, along curves that bulge or do not."""
        start = self.problem.start[index]
        target = start[None].copy()
        for _ in range(40):
            there = self.problem.postures(target, [index])
            target += joint_motion(
                there.jacobians, 0.2 * (self.problem.goal[index] - there.flanges)
            )
            target = target.clip(dynamics.LOWEST + 0.1, self_contact.HIGHEST - 0.1)
        share, guesses = np.linspace(0, 1, HORIZON + 1)[:, None], []
        for shoulder, elbow in _BULGES:
            bulge = np.array([0, shoulder, 0, elbow, 0, 0, 0]) * np.pi * np.sin(2 * np.pi * share)
            speeds = (6 * share * (1 - share) * (target - start) + bulge) / (HORIZON * self.period)
            guesses.append(self._inputs_for(speeds))
        return guesses

    def _fixed_parts(self, room: float, between_steps: bool) -> _FixedParts:
        speeds = self._speeds if between_steps else dynamics.FASTEST
        moving = self._speeds * between_steps
        low, high = dynamics.LOWEST + 2 * room, self_contact.HIGHEST - 2 * room
        radii, diagonals = self._pieces(moving, room)
        # Only the joints beyond the upper arm move the hand against it.
        folding = self._pieces(moving * (np.arange(JOINTS) > UPPER_LINK), room)
        limits = [
            box_constraint("joint limits", np.r_[low, -speeds], np.r_[high, speeds]),
            Constraint(
                "table",
                lambda p: stations.from_pieces(radii) - p[2::3],
                None,
                True,
                stations.coarse(),
            ),
        ]
        own = [
            stations.clear_of(
                "the arm's base", (PLINTH, COLUMN), stations.coarse(), radii, diagonals
            ),
            stations.clear_of(
                "the upper arm", (UPPER_ARM,), stations.coarse(UPPER_LINK + 1), *folding
            ),
        ]
        fine_radii, fine_diagonals = self._pieces(moving, room, stations.FINE)
        return _FixedParts(
            [*map(_traced, limits + self._more_limits())],
            [*map(_traced, own)],
            radii,
            diagonals,
            stations.from_pieces(np.hypot(fine_radii, fine_diagonals / 2)),
        )

    def _pieces(
        self, speeds: Array, room: float, places: Array = stations.COARSE
    ) -> tuple[Array, Array]:
        """Return the radius of each piece between two stations, and the diagonal of its sweep.

        A piece is bounded by the figures of its outer point.
        """
        outer, (travel, sag) = np.ceil(places[1:]).astype(int), self._sweep(speeds)
        radii = np.array(dynamics.HULL_RADII)[outer - 1] + sag[outer] + room
        return radii, np.hypot(stations.piece_lengths(places), travel[outer])

    def _sweep(self, speeds: Array) -> tuple[Array, Array]:
        """Return how far each point of the hull moves in a step, and strays from its chord."""
        travel = dynamics.levers() @ speeds * self.period
        return travel, travel * speeds.sum() * self.period / 4

    def _more_limits(self) -> list[Constraint]:
        return []

    def _errors(self) -> dict[str, Any]:
        return {}


class DecoupledPlanning(ArmPlanning):
    """The paper's model, whose plans are the torques themselves."""

    _speeds, _input_limits = np.full(JOINTS, 1.3), dynamics.STRONGEST

    def __init__(self, problem: ArmProblem) -> None:
        super().__init__(problem, 1, problem.body["damping"].item(), problem.disturbance_bound)

    def _errors(self) -> dict[str, Any]:
        noise = np.repeat([self.problem.position_noise, self.problem.velocity_noise], JOINTS)
        return {"model_error": 1e-7, "state_noise": noise}  # no link is quite massless in MuJoCo


class TrackedPlanning(ArmPlanning):
    """The full arm, whose plans are a reference. That feels the start offset alone.

    A time limit that the usual plan does not fit into shortens its steps, and raises its limits.
    """

    tracking_room = 0.015

    def __init__(self, problem: ArmProblem) -> None:
        steps = problem.step_limit or HORIZON * USUAL_STRIDE
        stride = min(max(steps // HORIZON, 1), USUAL_STRIDE)
        self._hurried = stride < USUAL_STRIDE
        self._speeds = np.array(_BRISK_SPEEDS if self._hurried else _GENTLE_SPEEDS)
        self._input_limits = np.full(JOINTS, 10.0 if self._hurried else 3.0)
        super().__init__(problem, stride, damping=0.0, disturbance=0.0)
        if self._hurried or problem.is_box.any():
            # Against the cost of such a plan the solver's first penalty would be too cheap: it
            # would give up the goal, and with it the guess's way round the obstacles.
            self._cost_scale = 0.02
        if problem.is_box.any():
            # A start in a tight place may lack the room that plans keep, and needs time to gain it.
            self._clear_steps = range(_LEAVING_STEPS, HORIZON + 1)

    def _more_limits(self) -> list[Constraint]:
        """The tube cannot follow joints 2, 3 and 4 all at their brisk limits."""
        rows = ca.DM(np.array([*itertools.product((-1, 1), repeat=3)]) * _PACE_SHARES)
        pace = Constraint("joint speeds together", lambda x: rows @ x[JOINTS + 1 : JOINTS + 4] - 1)
        return [pace] if self._hurried else []

    def _sweep(self, speeds: Array) -> tuple[Array, Array]:
        """Typical figures do here, because the tube checks every step exactly."""
        travel, sag = super()._sweep(speeds)
        return travel.clip(max=_TYPICAL_TRAVEL), 0 * sag


@functools.cache
def _joint_model(period: float, substeps: int, damping: float) -> Smooth:
    """Equations 53 to 56 without their clamps. Plans keep to where those are idle."""

    def step(state: Any, control: Any) -> Any:
        angles, speeds = state[:JOINTS], state[JOINTS:]
        for _ in range(substeps):
            speeds = speeds + period / substeps * (control - damping * speeds)
            angles = angles + period / substeps * speeds
        return ca.vertcat(angles, speeds)

    return Smooth(step, (2 * JOINTS, JOINTS), "dynamics")


def _traced(constraint: Constraint) -> Constraint:
    size = constraint.of.outputs if isinstance(constraint.of, Smooth) else 2 * JOINTS
    return replace(constraint, function=shared(constraint.function, (size,), constraint.name))
