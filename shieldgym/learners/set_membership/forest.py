"""Set membership for the multirotor's linear drag, from its accelerometer.

The rotors push along the body's z, so along its x and y the specific force is drag and wind alone:

    f = −(linear_drag + quadratic_drag |v|) v + wind.

No drag fits once the wind clearly exceeds its bound, which is how the gatekeeper learns of that.
"""

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel
from shieldgym.models.forest import problem as forest
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.numerics import vec3
from shieldgym.models.problem import out_of_step

INTERVAL = record(bounds=(float, (1, 2)))
_ROUNDING = 1e-9


class RotorDragEstimator:
    """The linear drag that fits everything measured in this episode, for each environment.

    Attributes:
        sets: One `INTERVAL` record for each environment.
        falsified: Whether no drag fits this episode. The set is then the prior.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: ForestProblem) -> None:
        self._constants, self._prior = problem.constants(), problem.parameter_prior
        self.sets = np.array([(self._prior,)] * problem.num_envs, INTERVAL)
        self.falsified = np.zeros(problem.num_envs, bool)
        self.contradicted = np.zeros(problem.num_envs, bool)
        self._ticks = np.zeros(problem.num_envs, np.int64)

    @property
    def bounds(self) -> Array:
        """Lower and upper bounds of the drag, shape (num_envs, 1, 2)."""
        return self.sets["bounds"]

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""
        self.bounds[ids], self.falsified[ids] = self._prior, False
        self._ticks[ids] = measurements["tick"][ids]

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        if _update(
            self._constants, measurements, self._ticks, self.sets, self.falsified, self.contradicted
        ):
            raise out_of_step("SetMembership")


@kernel
def _update(
    constants: Array,
    measurements: Array,
    ticks: Array,
    sets: Array,
    falsified: Array,
    contradicted: Array,
) -> bool:
    """Return True, and stop, at a measurement that does not follow the last."""
    c = constants[0]
    for i in range(len(sets)):
        if measurements[i].tick != ticks[i] + 1:
            return True
        ticks[i] += 1
        bounds = sets[i].bounds[0]
        if not (falsified[i] or _cut(c, measurements[i], bounds)):
            falsified[i] = True
            bounds[0], bounds[1] = c.parameter_prior[0, 0], c.parameter_prior[0, 1]
        contradicted[i] = falsified[i]
    return False


@helper
def _cut(c: Record, measurement: Record, bounds: Array) -> bool:
    for k, axis in enumerate(forest.body_axes(measurement.attitude)[:2]):
        speed = vec3.dot(axis, vec3.load(measurement.velocity))
        spread = abs(axis[0]) + abs(axis[1]) + abs(axis[2])  # of a bound on each world axis
        noise = spread * c.velocity_noise
        slope = bounds[1] + 2.0 * c.quadratic_drag * (abs(speed) + noise)
        allowance = spread * c.disturbance_bound + c.force_noise + slope * noise + _ROUNDING
        linear = -measurement.specific_force[k] - c.quadratic_drag * abs(speed) * speed
        linear, speed = (linear, speed) if speed >= 0.0 else (-linear, -speed)
        if not (
            linear - allowance <= bounds[1] * speed and bounds[0] * speed <= linear + allowance
        ):
            return False
        if speed > 0.0:
            bounds[0] = max(bounds[0], (linear - allowance) / speed)
            bounds[1] = min(bounds[1], (linear + allowance) / speed)
    return True
