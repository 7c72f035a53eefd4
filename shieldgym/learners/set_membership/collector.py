"""Watching the collecting robot, which has no unknown parameter, for data that refute its model."""

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.jit import kernel
from shieldgym.models.collector.problem import MEASUREMENT, CollectorProblem
from shieldgym.models.numerics import plane
from shieldgym.models.problem import out_of_step

MASS_RANGE = record(bounds=(float, 2))
_ROUNDING = 1e-9


class LoadMonitor:
    """Holds each step, on each axis, to |Δv̂ − Δ u/m| ≤ Δ D/m + 2 × velocity noise.

    Attributes:
        sets: The least and the greatest mass that the robot can come to have.
        bounds: Empty, with shape (num_envs, 0, 2).
        falsified: Whether a step of this episode has broken that bound.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: CollectorProblem) -> None:
        count = problem.num_envs
        self.sets = np.zeros(count, MASS_RANGE)
        self.sets["bounds"] = problem.robot_mass, problem.heaviest
        self.bounds = np.zeros((count, 0, 2))
        self.falsified, self.contradicted = np.zeros(count, bool), np.zeros(count, bool)
        self._constants = problem.constants()
        self._last = np.zeros(count, MEASUREMENT)

    def reset(self, measurements: Array, ids: Array) -> None:
        self._last[ids], self.falsified[ids] = measurements[ids], False

    def update(self, measurements: Array) -> None:
        if _update(self._constants, measurements, self._last, self.falsified, self.contradicted):
            raise out_of_step("SetMembership")


@kernel
def _update(
    constants: Array, measurements: Array, last: Array, falsified: Array, contradicted: Array
) -> bool:
    c = constants[0]
    for i in range(len(last)):
        now, before = measurements[i], last[i]
        if now.tick != before.tick + 1:
            return True
        response = c.period / before.mass
        force = c.force_limit * plane.limited(plane.load(now.action), 1.0)
        error = plane.load(now.velocity) - plane.load(before.velocity) - response * force
        bound = response * c.disturbance_bound + 2.0 * c.velocity_noise + _ROUNDING
        falsified[i] |= not (abs(error.real) <= bound and abs(error.imag) <= bound)
        contradicted[i], last[i] = falsified[i], now
    return False
