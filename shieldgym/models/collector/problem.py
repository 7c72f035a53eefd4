"""A robot that finds objects, fetches them to a depot at the origin, and is slowed by its load.

Nenchev, Cassandras and Raisch, "Event-driven optimal control for a robotic exploration, pick-up and
delivery problem", equation 1, with a disturbing force d:

    m ÿ = u + d,      u = force_limit × action / max(1, ‖action‖).

The plant holds an action for `substeps` steps of semi-implicit Euler. Events, and with them changes
of m, happen only between two periods.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array, pack, record
from shieldgym.models.problem import Parts, Problem, measurement_dtype

HIDDEN, WAITING, CARRIED, DELIVERED = range(4)
"""The states of an object. It is waiting from its detection to its pick-up."""

CONSTRAINT_NAMES = ("obstacle", "fence")
AT_OBSTACLE, AT_FENCE = range(2)

ELBOW_ROOM = 0.3
"""What a robot that stands on an object or on the depot keeps clear of every obstacle, in m."""

MEASUREMENT = measurement_dtype(2, position=(float, 2), velocity=(float, 2), mass=float)
_CONSTANTS = {
    "period": float,
    "substeps": np.int64,
    "half_width": float,
    "fence": float,
    "known_clear": bool,
    "sensing_radius": float,
    "sight": float,
    "robot_radius": float,
    "robot_mass": float,
    "heaviest": float,
    "force_limit": float,
    "reach": float,
    "rest_speed": float,
    "disturbance_bound": float,
    "position_noise": float,
    "velocity_noise": float,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CollectorProblem(Problem):
    """What is known about the collecting robot, in SI units.

    Attributes:
        substeps: Physics steps in one period.
        half_width: That of the field: the square about the depot with all objects and obstacles.
        fence: Half the side of the larger square that the robot must stay in.
        known_clear: Whether the robot is told that there is no obstacle.
        sensing_radius: How near an object or an obstacle must be to be detected.
        robot_radius: Radius of the sphere that must touch nothing.
        robot_mass: Its mass without a load.
        masses: The mass of each object.
        force_limit: The largest length of the driving force.
        reach: How near an object or the depot the robot must be for a pick-up or a drop-off,
        rest_speed: and how slow.
        disturbance_bound: Largest disturbing force on each axis.
        position_noise: Largest error of a measured position on each axis.
        velocity_noise: The same for a velocity.
        ground_maps: What each robot has sensed so far, as `seen_ground.GROUND_MAP` records.
        episode: How many times each environment has been reset.
    """

    substeps: int
    half_width: float
    fence: float
    known_clear: bool
    sensing_radius: float
    robot_radius: float
    robot_mass: float
    masses: Array
    force_limit: float
    reach: float
    rest_speed: float
    disturbance_bound: float
    position_noise: float
    velocity_noise: float
    ground_maps: Array
    episode: Array

    parts = Parts(
        tube="shieldgym.shields.collector.tube:CollectorTube",
        estimator="shieldgym.learners.set_membership.collector:LoadMonitor",
        filter_model="shieldgym.shields.filters.point_masses:CollectorModel",
    )

    @property
    def charts(self) -> Array:
        """Another name for `ground_maps`."""
        return self.ground_maps

    @property
    def heaviest(self) -> float:
        """The mass with every object aboard, summed in the order that the plant sums it."""
        return float(np.cumsum([self.robot_mass, *self.masses])[-1])

    @property
    def sight(self) -> float:
        """The radius about a measured position that the sensor is sure to cover."""
        return self.sensing_radius - 2**0.5 * self.position_noise - 1e-9

    def constants(self, dtype: np.dtype[np.void] | None = None, **more: Any) -> Array:
        """Pack the numbers above, and any more that `dtype` adds to them, for compiled code."""
        values = {name: getattr(self, name) for name in _CONSTANTS}
        return pack(dtype or constants_with(), **values, **more)


def constants_with(**fields: Any) -> np.dtype[np.void]:
    """Extend the record of a problem's constants."""
    return record(**_CONSTANTS, **fields)
