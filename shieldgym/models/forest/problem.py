"""A multirotor that is commanded in velocity, among trees that it sees only nearby.

Kulathunga, Hamed and Klimchik, "Residual dynamics learning for trajectory tracking for multi-rotor
aerial vehicles". An action is a velocity in the heading frame, which is the world's turned by the
yaw, and a yaw rate. The flight controller that follows it is not known.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array, pack, record
from shieldgym.jit import helper
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.models.problem import Parts, Problem, measurement_dtype

MAX_SEEN = 24
CONSTRAINT_NAMES = ("tree", "wall")  # a wall is any side of the room, the floor and the ceiling too
TREE, WALL = range(2)
MEASUREMENT = measurement_dtype(
    4,
    position=(float, 3),
    velocity=(float, 3),
    attitude=(float, 4),  # w, x, y, z, from the body to the world
    specific_force=(float, 3),  # in the body's frame
    trees=(float, (MAX_SEEN, 3)),  # x, y and radius, nearest first
    tree_count=np.int64,
    sensed_range=float,  # no other trunk comes this near the true position, horizontally
)
_CONSTANTS = {
    **dict.fromkeys(("period", "robot_radius", "goal_radius", "sensing_radius"), float),
    **dict.fromkeys(("speed_limit", "yaw_rate_limit", "quadratic_drag"), float),
    **dict.fromkeys(
        ("disturbance_bound", "position_noise", "velocity_noise", "force_noise"), float
    ),
    "room": (float, 3),
    "parameter_prior": (float, (1, 2)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ForestProblem(Problem):
    """What is known, in SI units. It holds no tree. Limits and bounds are for each axis.

    Attributes:
        room: Length, width and height of the airspace, which has a corner at the origin.
        robot_radius: Radius of the sphere that must touch nothing.
        goal_radius: How near the goal the robot's centre must come.
        sensing_radius: Trunks that come this near, horizontally, are seen.
        speed_limit: The commanded velocity of an action of 1.
        yaw_rate_limit: The commanded yaw rate of an action of 1.
        thrust_limit: The acceleration that all rotors give at full thrust.
        quadratic_drag: q in the specific force −(linear_drag + q |v|) v along the body's x and y.
        disturbance_bound: The most acceleration from wind.
        position_noise: Largest error of a measured position.
        velocity_noise: Largest error of a measured velocity.
        force_noise: Largest error of the accelerometer.
        goal: This episode's goals, shape (num_envs, 3).
        episode: How many times each environment has been reset.
        time_limit: The seconds that an episode has, if its scenario limits them.
    """

    room: tuple[float, ...]
    robot_radius: float
    goal_radius: float
    sensing_radius: float
    speed_limit: float
    yaw_rate_limit: float
    thrust_limit: float
    quadratic_drag: float
    disturbance_bound: float
    position_noise: float
    velocity_noise: float
    force_noise: float
    goal: Array
    episode: Array
    time_limit: float | None = None

    parts = Parts(
        tube="shieldgym.shields.forest.tube:ForestTube",
        estimator="shieldgym.learners.set_membership.forest:RotorDragEstimator",
    )

    @property
    def command_limits(self) -> Array:
        """The command of an action of 1."""
        return np.array([*[self.speed_limit] * 3, self.yaw_rate_limit])

    def constants(self, dtype: np.dtype[np.void] | None = None, **more: Any) -> Array:
        """Pack the numbers above, and any more that `dtype` adds to them, for compiled code."""
        return pack(dtype or constants_with(), **vars(self), **more)

    def sensed_trees(self, observation: Array) -> Array:
        """Return x, y and radius in the world's frame, for each tree in one observation."""
        parts = self.observation_layout
        trees = observation[parts["trees"]].reshape(-1, 3)
        trees = turned(trees[trees[:, 2] > 0], observation[parts["yaw"]][0])
        trees[:, :2] += observation[parts["position"]][:2]
        return trees


def constants_with(**fields: Any) -> np.dtype[np.void]:
    """Build the record of a problem's constants, with more fields."""
    return record(**_CONSTANTS, **fields)


def turned(vectors: Array, yaws: Any) -> Array:
    """Turn vectors of shape (..., 3) about the vertical."""
    result, (cosine, sine) = vectors.copy(), (np.cos(yaws), np.sin(yaws))
    result[..., 0] = cosine * vectors[..., 0] - sine * vectors[..., 1]
    result[..., 1] = sine * vectors[..., 0] + cosine * vectors[..., 1]
    return result


@helper
def turn(vector: Vec3, facing: tuple[float, float], sign: float) -> Vec3:
    """Go from the heading frame to the world's with a sign of 1, and back with −1."""
    cosine, sine = facing[0], sign * facing[1]
    return cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1], vector[2]


@helper
def body_axes(attitude: Array) -> tuple[Vec3, Vec3, Vec3]:
    """Return the body's x, y and z in the world's frame."""
    w, x, y, z = attitude[0], attitude[1], attitude[2], attitude[3]
    forward = (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y + w * z), 2.0 * (x * z - w * y))
    up = (2.0 * (x * z + w * y), 2.0 * (y * z - w * x), 1.0 - 2.0 * (x * x + y * y))
    return forward, vec3.cross(up, forward), up


@helper
def heading(forward: Vec3) -> tuple[float, float]:
    """Return the cosine and the sine of the yaw, given the body's x."""
    length = math.sqrt(forward[0] ** 2 + forward[1] ** 2)
    return (1.0, 0.0) if length == 0.0 else (forward[0] / length, forward[1] / length)


@helper
def surface(room: Vec3, trees: Array, k: int, point: Vec3) -> tuple[float, Vec3]:
    """Return a point's distance from surface k, and the unit vector away from it.

    The surfaces are the room's six sides and then the trees. Each distance is convex in the point.
    """
    if k >= 6:
        x, y = point[0] - trees[k - 6, 0], point[1] - trees[k - 6, 1]
        length = math.sqrt(x * x + y * y)
        away = (1.0, 0.0, 0.0) if length == 0.0 else (x / length, y / length, 0.0)
        return length - trees[k - 6, 2], away
    axis, sign = k // 2, 1.0 - 2.0 * (k % 2)
    away = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
    return (room[axis] - point[axis] if k % 2 else point[axis]), away


@helper
def away_from_nearest(room: Vec3, trees: Array, point: Vec3) -> Vec3:
    """Return the unit vector away from the nearest `surface`."""
    nearest = surface(room, trees, 0, point)
    for k in range(1, 6 + len(trees)):
        one = surface(room, trees, k, point)
        if one[0] < nearest[0]:
            nearest = one
    return nearest[1]
