"""Set membership on unknown ground: bounds on f and g where the robot stands.

Each step's measured velocity narrows them, and each metre travelled widens them by the Lipschitz
constants. docs/terrain-bounds.md shows why the truth stays inside.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.problem import out_of_step
from shieldgym.models.terrain.problem import LOCAL_SET, SQRT2, TerrainProblem

_HISTORY = record(tick=np.int64, position=(float, 2))


class FieldEstimator:
    """Bounds on the field at each robot's true position.

    The bounds on f + g u for the last input are kept as well. While an agent repeats an input, they
    stay tight although f and g alone do not.

    Attributes:
        sets: One `models.terrain.problem.LOCAL_SET` record for each environment.
        falsified: Whether no field within the stated bounds fits this episode. The set is then the
            prior.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: TerrainProblem) -> None:
        count, prior = problem.num_envs, problem.parameter_prior
        self._prior = np.array([(prior, 0.0, prior[::3])], LOCAL_SET)
        self.sets = self._prior.repeat(count)
        self.falsified = np.zeros(count, bool)
        self.contradicted = np.zeros(count, bool)
        self._constants, self._layouts = problem.constants(), problem.layouts
        self._history = np.zeros(count, _HISTORY)

    @property
    def bounds(self) -> Array:
        """Lower and upper bounds of the problem's parameters, shape (num_envs, 6, 2)."""
        return self.sets["bounds"]

    def reset(self, measurements: Array, ids: Array) -> None:
        """Begin the environments `ids` with their start pad's bounds."""
        pads = self._layouts["pad"][ids]
        self.sets["bounds"][ids], self.sets["velocity"][ids] = pads, pads[:, ::3]
        self.sets["input"][ids] = 0.0
        self.falsified[ids] = False
        for name in ("tick", "position"):
            self._history[name][ids] = measurements[name][ids]

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        if _update(
            self._constants,
            self._prior,
            measurements,
            self._history,
            self.sets,
            self.falsified,
            self.contradicted,
        ):
            raise out_of_step("SetMembership")


@kernel
def _update(
    constants: Array,
    prior: Array,
    measurements: Array,
    history: Array,
    sets: Array,
    falsified: Array,
    contradicted: Array,
) -> bool:
    """Return True, and stop, at a measurement that does not follow the last."""
    for i in range(len(sets)):
        measurement, last = measurements[i], history[i]
        if measurement.tick != last.tick + 1:
            return True
        if not (falsified[i] or _learn(constants[0], last, measurement, sets[i])):
            falsified[i] = True
            sets[i] = prior[0]
        contradicted[i] = falsified[i]
        last.tick = measurement.tick
        last.position[0], last.position[1] = measurement.position[0], measurement.position[1]
    return False


@routine
def _learn(c: Record, last: Record, measurement: Record, known: Record) -> bool:
    """Cut the set at the step's start, carry it to the step's end, and cut it there."""
    moved = (measurement.position[0] - last.position[0], measurement.position[1] - last.position[1])
    u, v = c.input_limit * measurement.action[0], c.input_limit * measurement.action[1]
    length, noise = math.hypot(moved[0], moved[1]), SQRT2 * c.position_noise
    lipschitz = c.drift_lipschitz + c.gain_lipschitz * math.hypot(u, v)
    # The velocity is a mean over the substeps' starts, which lie nearer to the step's start.
    at_start = c.velocity_error + lipschitz * (0.5 * length + c.wobble + noise)
    at_end = at_start + lipschitz * length * 0.5 / c.substeps
    fits = True
    for axis in range(2):
        row, before = known.bounds[3 * axis : 3 * axis + 3], known.velocity[axis]
        speed = moved[axis] / c.period
        low, high = speed - at_start, speed + at_start
        change = (0.0, u - known.input[0], v - known.input[1])
        fits &= _cut(row, change, low - before[1], high - before[0])
        fits &= _cut(row, (1.0, u, v), low, high)
        for j in range(3):
            growth = (c.gain_lipschitz if j else c.drift_lipschitz) * (length + 2.0 * noise)
            row[j, 0] = max(row[j, 0] - growth, c.parameter_prior[3 * axis + j, 0])
            row[j, 1] = min(row[j, 1] + growth, c.parameter_prior[3 * axis + j, 1])
        before[0], before[1] = speed - at_end, speed + at_end
        fits &= _cut(row, (1.0, u, v), before[0], before[1])
    known.input[0], known.input[1] = u, v
    return fits


@helper
def _cut(box: Array, weights: tuple[float, float, float], low: float, high: float) -> bool:
    """Shrink a box to its part with low ≤ weights · θ ≤ high. Return False if there is none."""
    least = most = 0.0
    for j in range(3):
        least += min(weights[j] * box[j, 0], weights[j] * box[j, 1])
        most += max(weights[j] * box[j, 0], weights[j] * box[j, 1])
    if not (least <= high and most >= low):
        return False
    for j in range(3):
        if weights[j] != 0.0:
            up, down = (high - least) / abs(weights[j]), (most - low) / abs(weights[j])
            if weights[j] < 0.0:
                up, down = down, up
            box[j, 0], box[j, 1] = max(box[j, 0], box[j, 1] - down), min(box[j, 1], box[j, 0] + up)
    return True
