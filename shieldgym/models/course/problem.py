"""Crossing a room of round obstacles in a fixed time, as a robust problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.constraint import Constraint
from shieldgym.models.course.system import course_system
from shieldgym.models.course.vehicles import Vehicle
from shieldgym.models.problem import Parts, Problem
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.robust.problem import RobustProblem, box_constraint, depth_in_ball
from shieldgym.models.system import System

_BULGES = (0.0, 0.5, -0.5, 1.0, -1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class CourseProblem(Problem):
    """What is known about a unicycle or a quadcopter on its course.

    Attributes:
        horizon: The steps in an episode. The robot must be in the goal after the last.
        substeps: Physics steps in one period.
        room: Its extent on each axis, from a corner at the origin.
        goal_size: The half-width of the goal, a square or a cube.
        tau: With `disturbance_scales`, the ellipsoid Σ_k ‖ζ_k / scales‖² ≤ τ.
        model_error: What rounding may put between MuJoCo's step and the model's, in each state.
        state_noise: The largest error of each measured state.
        start: This episode's nominal start states, shape (num_envs, nx).
        goal: The centres of its goals, shape (num_envs, dimensions).
        obstacles: The centres and radii of its obstacles, shape (num_envs, k, dimensions + 1).
    """

    vehicle: Vehicle
    horizon: int
    substeps: int
    room: Array
    goal_size: float
    tau: float
    disturbance_scales: Array
    model_error: Array
    state_noise: Array
    start: Array
    goal: Array
    obstacles: Array

    parts = Parts(
        tube="shieldgym.shields.course.tube:course_tube",
        estimator="shieldgym.learners.set_membership.system:SystemEstimator",
        planning="shieldgym.models.course.problem:CourseProblem.planning",
        plan_shield="shieldgym.shields.robust_policy.shield:SteeringShield",
    )

    tracking_room = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraint_names", self.vehicle.constraint_names)

    @property
    def constraint_aliases(self) -> dict[str, str]:
        """The kind of each constraint that `system` and `robust_problem` call otherwise."""
        states, count = self.vehicle.state_names, self.obstacles.shape[1]
        return {
            **dict.fromkeys(("walls", *states[: self.axes]), "wall"),
            **dict.fromkeys(states[self.axes :], "envelope"),
            **{f"obstacle {number}": "obstacle" for number in range(1, count + 1)},
        }

    @property
    def axes(self) -> int:
        return self.vehicle.dimensions

    @property
    def rest_input(self) -> Array:
        return self.vehicle.rest_input

    @property
    def steering(self) -> Array:
        return self.vehicle.steering

    @property
    def budget_scales(self) -> Array:
        return np.tile(np.sqrt(self.tau) * self.disturbance_scales, (self.horizon + 1, 1))

    @property
    def system(self) -> System:
        gusts = np.sqrt(self.tau) * self.disturbance_scales
        bounds: Any = tuple(tuple(x.tolist()) for x in (self.model_error, gusts, self.state_noise))
        timing, room = (self.period, self.substeps, self.horizon), tuple(self.room.tolist())
        return course_system(type(self.vehicle), timing, room, self.obstacles.shape[1], bounds)

    @property
    def layouts(self) -> Array:
        return self.obstacles

    def planning(self) -> "CourseProblem":
        """A course is its own `Planning`."""
        return self

    def states(self, measurements: Array) -> Array:
        return measurements["state"]

    def stray(self, errors: Array) -> Array:
        return np.linalg.norm(errors, axis=1)

    def to_input(self, actions: Array) -> Array:
        return self.vehicle.to_input(actions)

    @property
    def ellipsoid(self) -> Ellipsoid:
        return Ellipsoid.of_scales(self.disturbance_scales, self.horizon, self.tau)

    def residuals(self, before: Array, actions: Array, after: Array) -> Array:
        """Estimate each step's disturbance from two measured states: equation 59."""
        points = np.hstack([before, self.vehicle.to_input(actions)])
        return after - self.vehicle.dynamics(self.period, self.substeps)(points)

    def actions_for(self, inputs: Array) -> Array:
        """Return the actions, clipped and rounded as the plant will, that give these inputs."""
        return self.vehicle.to_action(inputs).clip(-1.0, 1.0).astype(np.float32).astype(float)

    def plan_view(self, index: int) -> dict[str, Any]:
        """Describe an episode from above, for `evaluation.report.plots`."""
        return {
            "bounds": [[0.0, side] for side in self.room[:2].tolist()],
            "discs": self.obstacles[index][:, [0, 1, -1]].tolist(),
            "rectangles": [],
            "goal": [*self.goal[index, :2].tolist(), self.goal_size],
            "square_goal": True,
        }

    def key(self, index: int) -> tuple[Any, ...]:
        """Return everything that the plan for one environment's episode depends on."""
        arrays = self.room, self.disturbance_scales, self.model_error, self.state_noise
        episode = self.start[index], self.goal[index], self.obstacles[index]
        numbers = self.horizon, self.period, self.substeps, self.goal_size, self.tau
        return type(self.vehicle), *numbers, *(array.tobytes() for array in (*arrays, *episode))

    def robust_problem(
        self, index: int = 0, room_to_steer: float = 0.0, between_steps: bool = True
    ) -> RobustProblem:
        """Return one environment's episode, with constraints at the steps that cover the path.

        Args:
            room_to_steer: Keep this much further from every surface, and inside the goal.
            between_steps: False constrains the steps alone, as the paper does.
        """
        vehicle, axes = self.vehicle, self.vehicle.dimensions
        jump = np.sqrt(self.tau) * self.disturbance_scales[:axes].max()
        gap, half = vehicle.keep_out(self.period, jump) if between_steps else (vehicle.radius, 0.0)
        gap += room_to_steer
        goal, size = self.goal[index], self.goal_size - room_to_steer
        constraints = [
            box_constraint("walls", np.full(axes, gap), self.room - gap),
            box_constraint("goal", goal - size, goal + size, [-1]),
        ]
        if np.isfinite(vehicle.envelope).any():
            constraints.append(box_constraint("envelope", -vehicle.envelope, vehicle.envelope))
            constraints.append(
                box_constraint("arrival speed", -vehicle.arrival, vehicle.arrival, [-1])
            )
        for number, (*centre, radius) in enumerate(self.obstacles[index].tolist(), start=1):
            reach = float(np.hypot(radius + gap, half))
            constraints.append(_outside(f"obstacle {number}", centre, reach))
        return RobustProblem(
            vehicle.dynamics(self.period, self.substeps),
            self.start[index],
            self.horizon,
            self.ellipsoid,
            (vehicle.input_bounds[0], vehicle.input_bounds[1]),
            constraints,
            input_weight=vehicle.input_weight,
            gain_weight=vehicle.gain_weight,
            input_reference=vehicle.rest_input,
            model_error=self.model_error,
            state_noise=self.state_noise,
        )

    def guesses(self, problem: RobustProblem, index: int = 0) -> list[Array]:
        """Return inputs for the optimiser to start from, with the least violation first."""
        offset = self.goal[index] - self.start[index, : self.vehicle.dimensions]
        guesses = [
            self.vehicle.guess(offset, bulge, self.horizon, self.period) for bulge in _BULGES
        ]
        return problem.least_violating_first(guesses)

    def clearances(self, positions: Array) -> Array:
        """Return the robot's clearance from each wall and obstacle.

        Positions of shape (num_envs, n, dimensions) give clearances (num_envs, n, surfaces).
        """
        offsets = positions[:, :, None, :] - self.obstacles[:, None, :, :-1]
        gaps = np.linalg.norm(offsets, axis=3) - self.obstacles[:, None, :, -1]
        return np.concatenate([positions, self.room - positions, gaps], 2) - self.vehicle.radius

    def towards_nearest(self, positions: Array) -> Array:
        """Return, for one position in each environment, the direction of its nearest surface."""
        offsets, inward = positions[:, None] - self.obstacles[..., :-1], np.eye(self.axes)
        walls = np.tile(np.vstack([inward, -inward]), (len(positions), 1, 1))
        balls = offsets / np.linalg.norm(offsets, axis=2, keepdims=True).clip(1e-12)
        nearest = self.clearances(positions[:, None])[:, 0].argmin(axis=1)
        return -np.concatenate([walls, balls], axis=1)[np.arange(len(positions)), nearest]


def _outside(name: str, centre: list[float], reach: float) -> Constraint:
    def depth(x: Any) -> Any:
        return depth_in_ball(x[: len(centre)], centre, reach)

    return Constraint(name, depth, concave=True)
