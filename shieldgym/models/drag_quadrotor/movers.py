"""Moving obstacles: upright cylinders, from floor to ceiling, that swing to and fro along a lane.

A mover's schedule puts its centre at `center` − `swing` cos(`rate` t + `phase`), at t seconds after
the reset. Its true centre is within `deviation` of that at every moment.
"""

import math

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array, Record, extended
from shieldgym.jit import helper
from shieldgym.models.numerics.geometry import OBSTACLE

MOVER = extended(
    OBSTACLE,
    swing=(float, 2),
    rate=float,
    phase=float,
    deviation=float,
)
"""An obstacle at the middle of its lane, with its schedule. `half_size[0]` is its radius."""


@helper
def scheduled(mover: Record, time: float) -> tuple[float, float]:
    """Return where the schedule puts a mover's centre, seen from above."""
    share = math.cos(mover.rate * time + mover.phase)
    return mover.center[0] - share * mover.swing[0], mover.center[1] - share * mover.swing[1]


@helper
def scheduled_velocity(mover: Record, time: float) -> tuple[float, float]:
    share = mover.rate * math.sin(mover.rate * time + mover.phase)
    return share * mover.swing[0], share * mover.swing[1]


@helper
def reach(mover: Record) -> float:
    """Return how far from its scheduled centre a mover's surface can be."""
    return mover.half_size[0] + mover.deviation


@helper
def segment_distance(x: float, y: float, along_x: float, along_y: float) -> float:
    """Return the distance from the origin to the segment that leaves (x, y) along a vector."""
    squared = along_x * along_x + along_y * along_y
    share = min(max(-(x * along_x + y * along_y) / squared, 0.0), 1.0) if squared > 0.0 else 0.0
    return math.sqrt((x + share * along_x) ** 2 + (y + share * along_y) ** 2)


@helper
def lane_distance(mover: Record, x: float, y: float) -> float:
    """Return the distance from a point to the ground that a mover may ever cover."""
    along_x, along_y = mover.swing[0], mover.swing[1]
    first_x, first_y = mover.center[0] - along_x - x, mover.center[1] - along_y - y
    return segment_distance(first_x, first_y, 2.0 * along_x, 2.0 * along_y) - reach(mover)


def schedules(movers: Array, times: npt.ArrayLike) -> Array:
    """Return the scheduled centres of m movers at n times, shape (n, m, 2)."""
    shares = np.cos(np.multiply.outer(times, movers["rate"]) + movers["phase"])
    return movers["center"][:, :2] - shares[..., None] * movers["swing"]
