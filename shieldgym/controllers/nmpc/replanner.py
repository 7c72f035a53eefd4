"""The replanner: it pushes the stretch of the reference that is in sight out of the trees.

    minimise  Σ ‖third difference‖² + Σ (excess speed² + excess acceleration²) + Σ intrusion²

over that stretch's control points, in x and y, within a box that is the room.
"""

import math

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from shieldgym.arrays import Array
from shieldgym.controllers.nmpc.distance_map import DistanceMap, distance
from shieldgym.controllers.nmpc.reference import INTERVAL, Reference, basis
from shieldgym.jit import helper, kernel
from shieldgym.models.forest.problem import ForestProblem

_FIXED = 3  # control points at each end of the stretch, which keep the curve smooth there
_SMOOTHNESS, _FEASIBILITY, _AVOIDANCE = 1.0, 1.0, 3.0
_ROOM = 0.2  # it asks for this much more than the local planner's clearance, in metres
_HURRY, _ACCELERATION = 1.07, 1.5  # the limits: a multiple of the cruising speed, and m/s²
_SAMPLES = 2  # of the distance, in each interval
_ITERATIONS, _SETTLED = 20, 0.02


class Replanner:
    """For a reference that cruises at `speed`, and a vehicle that keeps `clearance`."""

    def __init__(self, problem: ForestProblem, speed: float, clearance: float) -> None:
        self._count = max(math.ceil(min(problem.sensing_radius, 8.0) / (speed * INTERVAL)), 4)
        self._limits = _HURRY * speed, clearance + _ROOM
        self._box = [(min(clearance, x / 2), max(x - clearance, x / 2)) for x in problem.room[:2]]

    def refine(self, reference: Reference, time: float, distances: DistanceMap) -> None:
        """Move control points in place. The curve up to the next knot stays as it is."""
        first = int(time / INTERVAL) + 1
        points = reference.points[first : first + self._count + 2 * _FIXED, :2]
        free = points[_FIXED:-_FIXED]
        if len(free) == 0:
            return
        guess, arguments = free.flatten(), (points.copy(), distances)
        if np.abs(self.cost(guess, *arguments)[1]).max() > _SETTLED:
            options = {"bounds": self._box * len(free), "pgtol": _SETTLED, "maxiter": _ITERATIONS}
            free[:] = fmin_l_bfgs_b(self.cost, guess, args=arguments, **options)[0].reshape(-1, 2)

    def cost(self, free: Array, points: Array, distances: DistanceMap) -> tuple[float, Array]:
        """Return the cost and its gradient, once the flat `free` is the inner rows of `points`."""
        points[_FIXED:-_FIXED], slopes = free.reshape(-1, 2), np.zeros(points.shape)
        total = _cost(points, distances.values, distances.spacing, *self._limits, slopes)
        return total, slopes[_FIXED:-_FIXED].ravel()


@kernel
def _cost(
    points: Array, values: Array, spacing: float, speed: float, clearance: float, slopes: Array
) -> float:
    total = 0.0
    for k in range(len(points) - 3):
        stretch, out = points[k : k + 4], slopes[k : k + 4]
        total += _excess(stretch, (-1.0, 3.0, -3.0, 1.0), 1.0, 0.0, _SMOOTHNESS, out)
        total += _excess(stretch, (0.0, -1.0, 1.0, 0.0), INTERVAL, speed, _FEASIBILITY, out)
        total += _excess(
            stretch, (0.0, 1.0, -2.0, 1.0), INTERVAL**2, _ACCELERATION, _FEASIBILITY, out
        )
        for sample in range(_SAMPLES):
            weights = basis(sample / _SAMPLES)
            x, y = _combine(stretch, weights)
            gap, along_x, along_y = distance(values, spacing, x, y)
            intrusion = max(clearance - gap, 0.0)
            total += _AVOIDANCE * intrusion**2
            _spread(weights, -2 * _AVOIDANCE * intrusion, along_x, along_y, out)
    return total


@helper
def _excess(
    stretch: Array, weights: tuple[float, ...], unit: float, limit: float, price: float, out: Array
) -> float:
    """Price the square of what a difference of control points, over `unit`, exceeds a limit by."""
    x, y = _combine(stretch, weights)
    length = math.hypot(x, y)
    excess = length / unit - limit
    if excess <= 0.0:
        return 0.0
    _spread(weights, 2 * price * excess / (unit * length), x, y, out)
    return price * excess**2


@helper
def _combine(stretch: Array, weights: tuple[float, ...]) -> tuple[float, float]:
    x = y = 0.0
    for j in range(4):
        x, y = x + weights[j] * stretch[j, 0], y + weights[j] * stretch[j, 1]
    return x, y


@helper
def _spread(weights: tuple[float, ...], scale: float, x: float, y: float, out: Array) -> None:
    for j in range(4):
        out[j, 0] += scale * weights[j] * x
        out[j, 1] += scale * weights[j] * y
