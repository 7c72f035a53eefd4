"""What the splitting solvers share: equilibrated data, projections, a penalty and warm starts."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.subproblem import Answer, Cones
from shieldgym.jit import kernel

RELAXATION = 1.6
_RHO_LIMITS, _IMBALANCE = (1e-3, 1e6), 3.0


class Scaled:
    """`Cones`, with each cone's slope and the trust region scaled to length 1."""

    def __init__(self, cones: Cones) -> None:
        lengths = np.linalg.norm(cones.slopes, axis=1)
        self.scales = scales = 1.0 / np.maximum(lengths, 1e-3 * lengths.max(initial=1e-3))
        self.operator, self.base = cones.operator.scaled(scales), cones.base
        self.values, self.slopes = cones.values * scales, cones.slopes * scales[:, None]
        self.penalties = cones.penalty / scales
        # A trust region that is left out becomes one that every step is within.
        size = length(cones.trust) or 1.0
        self.trust = cones.trust / size if len(cones.trust) else np.zeros(len(cones.base))
        self.radius = cones.radius / size

    def input_system(self, weight: float, trust_weight: float) -> Array:
        """Return the inverse of I + weight BᵀB + trust_weight FᵀF."""
        diagonal = np.diag(1.0 + trust_weight * self.trust**2)
        return np.linalg.inv(diagonal + weight * (self.slopes.T @ self.slopes))

    def into_ball(self, vector: Array) -> Array:
        return vector * (self.radius / max(length(vector), self.radius))


class Iterate(NamedTuple):
    """Where a splitting method stands, in the units of `Scaled`.

    Attributes:
        point: A row for each cone. So has `dual`, which holds the multipliers.
    """

    point: Array
    dual: Array
    rho: float
    change: Array
    gains: Array
    converged: bool = False
    iterations: int = 0


class Splitting(ABC):
    """An inner solver that starts from its last solution, each row of which follows its cone.

    A GPU takes the place of `iterate`, between `begin` and `end`.
    """

    first_rho: ClassVar[float]
    iteration_limit: ClassVar[int]

    def __init__(self, tolerance: float = 1e-5, max_iterations: int | None = None) -> None:
        self.tolerance, self.max_iterations = tolerance, max_iterations or self.iteration_limit
        self._rho, self._ids, self._rows = self.first_rho, np.zeros(0, np.int64), np.zeros(0)

    def __call__(self, cones: Cones) -> Answer:
        data, start = self.begin(cones)
        return self.end(cones, data, self.iterate(data, start))

    def begin(self, cones: Cones) -> tuple[Scaled, Iterate]:
        data, point = Scaled(cones), self.cold_point(cones)
        rows, scales = np.stack([point, np.zeros_like(point)]), data.scales[:, None]
        _, here, there = np.intersect1d(cones.ids, self._ids, return_indices=True)
        if len(here):
            rows[:, here] = self._rows[:, there]
        still = np.zeros_like(cones.base), np.zeros(cones.operator.gain_shape)
        return data, Iterate(rows[0] * scales, rows[1] / scales, self._rho, *still)

    def end(self, cones: Cones, data: Scaled, last: Iterate) -> Answer:
        rows = np.stack([last.point / data.scales[:, None], last.dual * data.scales[:, None]])
        if np.isfinite(rows).all():
            self._rho, self._ids, self._rows = last.rho, cones.ids, rows
        return Answer(last.change, last.gains, rows[1, :, 0], last.converged, last.iterations)

    @abstractmethod
    def cold_point(self, cones: Cones) -> Array: ...

    @abstractmethod
    def iterate(self, data: Scaled, start: Iterate) -> Iterate: ...


def length(*parts: Array) -> float:
    """Return the length of some arrays, taken together."""
    return math.sqrt(sum(np.vdot(part, part) for part in parts))


def rebalanced(rho: float, primal: float, dual: float) -> float:
    """Move the penalty towards equal relative residuals, once they are well apart."""
    ratio = float(np.clip(np.sqrt(primal / max(dual, 1e-300)), 0.1, 10.0))
    return rho if 1 / _IMBALANCE < ratio < _IMBALANCE else float(np.clip(rho * ratio, *_RHO_LIMITS))


def project(points: Array, caps: Array) -> Array:
    """Move each row (t, y) towards the cone ‖y‖ ≤ t.

    With an infinite cap this is the projection, equation 34. In general it is the proximal step of
    cap × max(0, ‖y‖ − t), which lets an infeasible subproblem have a solution: t rises by the lift,
    and ‖y‖ falls by as much, though not below 0.
    """
    moved = np.empty_like(points)
    _project(points, caps, moved)
    return moved


@kernel
def _project(points: Array, caps: Array, moved: Array) -> None:
    for j in range(len(points)):
        squares, height = 0.0, points[j, 0]
        for i in range(1, points.shape[1]):
            squares += points[j, i] * points[j, i]
        size = math.sqrt(squares)
        lift = min(max(0.5 * (size - height), -height, 0.0), caps[j])
        shrink = 1.0 - lift / size if lift < size else 0.0
        for i in range(points.shape[1]):
            moved[j, i] = shrink * points[j, i]
        moved[j, 0] = height + lift
