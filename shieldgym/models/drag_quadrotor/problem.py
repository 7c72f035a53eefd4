"""A quadrotor as a point mass with unknown drag.

Naveed, Agrawal and Panagou, "A Formal gatekeeper Framework for Safe Dual Control with Active
Exploration", equations 65 and 66:

    r̈ = −(θ₁ + θ₂‖ṙ‖) ṙ + g + u + d,      u = −g + acceleration_limit × action.

The plant holds an action for `substeps` steps of semi-implicit Euler.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shieldgym.arrays import Array, extended, pack, record
from shieldgym.jit import helper
from shieldgym.models.drag_quadrotor.movers import MOVER
from shieldgym.models.problem import Parts, Problem, measurement_dtype

COEFFICIENTS = ("linear_drag", "quadratic_drag")
"""θ₁ in 1/s and θ₂ in 1/m. One that is not among a problem's parameters is known to be zero."""

CONSTRAINT_NAMES = ("obstacle", "wall", "speed", "moving obstacle")
"""The last is left out where nothing moves."""
STILL, WALL, SPEED, MOVING = range(4)

MEASUREMENT = measurement_dtype(3, position=(float, 3), velocity=(float, 3))
CONSTANTS = record(
    period=float,
    substeps=np.int64,
    room=(float, 3),
    robot_radius=float,
    goal_radius=float,
    speed_limit=float,
    acceleration_limit=float,
    disturbance_bound=float,
    position_noise=float,
    velocity_noise=float,
)

INPUT_WEIGHT = 0.02
POSITION_WEIGHT = 0.3
"""With `INPUT_WEIGHT`, the mission cost ∫ 0.02 ‖u‖² + 0.3 ‖r − goal‖² dt of equation 64."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DragProblem(Problem):
    """What is known about a drag quadrotor. Limits and bounds hold on each axis, in SI units.

    Attributes:
        substeps: Physics steps in one period.
        room: Length, width and height of the room, which has a corner at the origin.
        robot_radius: Radius of the sphere that must touch nothing.
        goal_radius: How near the goal the robot's centre must come.
        speed_limit: Largest allowed speed.
        acceleration_limit: The thrust, beyond hovering, of an action of 1.
        disturbance_bound: Largest disturbance d.
        position_noise: Largest error of a measured position.
        velocity_noise: Largest error of a measured velocity.
        goal: This episode's goals, shape (num_envs, 3).
        obstacles: This episode's `geometry.OBSTACLE` records, shape (num_envs, k).
        episode: How many times each environment has been reset.
        movers: This episode's `movers.MOVER` records, shape (num_envs, m). Only a
            `MovingDragProblem` has any.
        chambers: Into how many equal chambers partitions divide the length and the width.
    """

    substeps: int
    room: tuple[float, ...]
    robot_radius: float
    goal_radius: float
    speed_limit: float
    acceleration_limit: float
    disturbance_bound: float
    position_noise: float
    velocity_noise: float
    goal: Array
    obstacles: Array
    episode: Array
    movers: Array = field(default_factory=lambda: np.zeros((1, 0), MOVER))
    chambers: tuple[int, ...] = (1, 1)

    parts = Parts(
        tube="shieldgym.shields.drag_quadrotor.tube:DragTube",
        estimator="shieldgym.learners.set_membership.drag_quadrotor:DragEstimator",
        filter_model="shieldgym.shields.filters.point_masses:DragModel",
    )

    @property
    def unknown(self) -> list[int]:
        """Where each unknown parameter sits in (θ₁, θ₂)."""
        return [COEFFICIENTS.index(name) for name in self.parameter_names]

    @property
    def coefficient_prior(self) -> Array:
        """Lower and upper bounds of both θ₁ and θ₂, shape (2, 2)."""
        prior = np.zeros((2, 2))
        prior[self.unknown] = self.parameter_prior
        return prior

    def constants(self, dtype: np.dtype[np.void] = CONSTANTS, **more: Any) -> Array:
        """Pack the numbers above, and any more that `dtype` adds to them, for compiled code."""
        return pack(dtype, **vars(self), **more)


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingDragProblem(DragProblem):
    """A `DragProblem` with moving obstacles, which need a tube that knows the time."""

    parts = DragProblem.parts._replace(tube="shieldgym.shields.drag_quadrotor.lanes:LaneTube")


def constants_with(**fields: Any) -> np.dtype[np.void]:
    """Extend the `CONSTANTS` record."""
    return extended(CONSTANTS, **fields)


@helper
def drag_slope(linear: Any, quadratic: Any, speed: Any) -> Any:
    """Return the Lipschitz constant, in 1/s, of the drag among velocities up to `speed`."""
    return linear + 2.0 * quadratic * speed
