"""A single integrator on unknown ground.

Zhang, Puthumanaillam, Vora and Ornik, "Motion Planning and Control with Unknown Nonlinear Dynamics
through Predicted Reachability", equation 3, with a disturbance:

    ẋ = f(x) + g(x) u + d,      u = input_limit × action.

The plant holds an action for `substeps` Euler steps. docs/terrain-bounds.md derives the bounds.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.problem import Parts, Problem, measurement_dtype

SQRT2 = math.sqrt(2.0)
ROUNDING = 1e-9
"""Added to bounds on a speed, in m/s, to cover floating point."""

MAX_CRATERS = 32
PARAMETERS = ("drift_x", "gain_xx", "gain_xy", "drift_y", "gain_yx", "gain_yy")
"""The matrix [f g] at one place, row by row. Entry 3i + j multiplies (1, u₁, u₂)ⱼ in ẋᵢ."""

CONSTRAINTS = ("crater", "edge", "steep ground")
"""The shield also keeps off ground that cannot be held. That is no violation, and has no margin."""
CRATER, EDGE, STEEP_GROUND = range(3)

STEEP = 0.7
"""A range sensor's ray stops where the drift on an axis is over this share of the input limit."""

MEASUREMENT = measurement_dtype(2, position=(float, 2))
LAYOUT = record(
    episode=np.int64,  # how many times the environment has been reset
    start=(float, 2),
    goal=(float, 2),
    pad=(float, (6, 2)),  # lower and upper bounds of `PARAMETERS` at the start
    craters=(float, (MAX_CRATERS, 3)),  # x, y and radius
)
LOCAL_SET = record(
    bounds=(float, (6, 2)),  # of `PARAMETERS` where the robot stands
    input=(float, 2),  # the last u
    velocity=(float, (2, 2)),  # bounds on each axis of f + g u there, for that u
)
_CONSTANTS = {
    **dict.fromkeys(("period", "half_width", "robot_radius", "goal_size", "input_limit"), float),
    **dict.fromkeys(("drift_lipschitz", "gain_lipschitz", "lipschitz"), float),
    **dict.fromkeys(("position_noise", "velocity_error", "wobble", "input_rounding"), float),
    "substeps": np.int64,
    "crater_count": np.int64,
    "parameter_prior": (float, (6, 2)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class TerrainProblem(Problem):
    """What is known about the ground, in SI units. `parameter_prior` holds everywhere.

    Lipschitz constants are for each row i of the dynamics, in the Euclidean norm.

    Attributes:
        substeps: Physics steps in one period.
        half_width: The robot's centre must stay within this of the origin, on each axis.
        cells: Cells along each side of a planner's grid.
        robot_radius: Radius of the sphere that must touch no crater.
        goal_size: Half-width of the square that the robot's centre must enter.
        input_limit: The input u of an action of 1.
        drift_lipschitz: L_f, the Lipschitz constant of fᵢ.
        jacobian_lipschitz: L_df, that of the gradient of fᵢ, on the map.
        gain_lipschitz: L_g, that of row i of g.
        disturbance_bound: Largest d on each axis.
        position_noise: Largest error of a measured position on each axis.
        crater_count: How many rows of a layout's `craters` are used.
        layouts: This episode's `LAYOUT` records, shape (num_envs,).
        time_limit: When the scenario ends an episode, if it does.
        sensor_range: How far the `ranges` of an observation reach, if it has any.
    """

    substeps: int
    half_width: float
    cells: int
    robot_radius: float
    goal_size: float
    input_limit: float
    drift_lipschitz: float
    jacobian_lipschitz: float
    gain_lipschitz: float
    disturbance_bound: float
    position_noise: float
    crater_count: int
    layouts: Array
    time_limit: float | None = None
    sensor_range: float = 0.0

    parts = Parts(
        tube="shieldgym.shields.terrain.tube:TerrainTube",
        estimator="shieldgym.learners.set_membership.terrain:FieldEstimator",
    )

    @property
    def craters(self) -> Array:
        """Each crater's x, y and radius, shape (num_envs, crater_count, 3)."""
        return self.layouts["craters"][:, : self.crater_count]

    @property
    def lipschitz(self) -> float:
        """L, the Lipschitz constant of ẋᵢ in x under any input."""
        return self.drift_lipschitz + SQRT2 * self.gain_lipschitz * self.input_limit

    @property
    def top_speed(self) -> float:
        """V, a bound on ‖ẋ‖."""
        largest = np.abs(self.parameter_prior).max(axis=1).reshape(2, 3)
        axes = largest @ [1.0, self.input_limit, self.input_limit] + self.disturbance_bound
        return math.hypot(*axes)

    @property
    def velocity_error(self) -> float:
        """e: how far a step's measured velocity is from the mean of f + g u, on each axis."""
        return self.disturbance_bound + 2.0 * self.position_noise / self.period + ROUNDING

    @property
    def wobble(self) -> float:
        """b: how far the true path is from the chord between two measured positions."""
        spread = self.lipschitz * self.top_speed * self.period + 2.0 * self.disturbance_bound
        return SQRT2 * (self.position_noise + spread * self.period / 4.0)

    @property
    def input_rounding(self) -> float:
        """The most that rounding an action to float32 changes u, on each axis."""
        return FLOAT32_ROUNDING * self.input_limit

    def constants(self, dtype: np.dtype[np.void] | None = None, **more: Any) -> Array:
        """Pack these numbers, and any more that `dtype` adds to them, for compiled code."""
        known = {name: getattr(self, name) for name in _CONSTANTS}
        return pack(dtype or constants_with(), **known, **more)


def constants_with(**fields: Any) -> np.dtype[np.void]:
    """Build the record of a problem's constants, with more fields."""
    return record(**_CONSTANTS, **fields)


@helper
def hazard(c: Record, layout: Record, k: int, x: float, y: float) -> tuple[float, float, float]:
    """Return the robot's clearance from hazard k, and the unit vector away from it.

    The hazards are the craters and then the map's four edges. Each clearance is a convex function
    of the position, so it lies above its tangent plane.
    """
    if k < c.crater_count:
        dx, dy = x - layout.craters[k, 0], y - layout.craters[k, 1]
        distance = math.sqrt(dx * dx + dy * dy)
        clearance = distance - layout.craters[k, 2] - c.robot_radius
        return (
            (clearance, 1.0, 0.0) if distance == 0.0 else (clearance, dx / distance, dy / distance)
        )
    edge = k - c.crater_count
    sign = 1.0 if edge % 2 == 0 else -1.0
    if edge < 2:
        return c.half_width + sign * x, sign, 0.0
    return c.half_width + sign * y, 0.0, sign


@helper
def hazard_kind(c: Record, k: int) -> int:
    """Return hazard k's index in `CONSTRAINTS`."""
    return CRATER if k < c.crater_count else EDGE


@helper
def nearest_hazard(c: Record, layout: Record, x: float, y: float) -> tuple[float, float, float]:
    """Return `hazard` for the nearest one."""
    nearest = hazard(c, layout, 0, x, y)
    for k in range(1, c.crater_count + 4):
        one = hazard(c, layout, k, x, y)
        if one[0] < nearest[0]:
            nearest = one
    return nearest


def ray_directions(count: int) -> Array:
    """Return the range sensors' unit vectors, which go anticlockwise from +x in equal steps."""
    angles = np.linspace(0, 2 * math.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def cell_clearances(lines: Array, craters: Array) -> Array:
    """Return the distance from each cell of a square grid to the nearest crater's rim.

    Args:
        lines: Where the grid's lines cross either axis, in rising order.
        craters: Rows of x, y and radius.
    """
    centres = craters[:, :2, None]
    gaps = np.maximum(np.maximum(lines[:-1] - centres, centres - lines[1:]), 0.0)
    distances = np.hypot(gaps[:, 0, :, None], gaps[:, 1, None, :]) - craters[:, 2, None, None]
    return distances.min(axis=0, initial=math.inf)
