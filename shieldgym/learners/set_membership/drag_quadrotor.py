"""Set-membership identification of drag, from the model integrated over short windows.

Over any window and on each axis, the true coefficients θ satisfy

    |Δv̂ − ∫u dt + θ₁ ∫v̂ dt + θ₂ ∫‖v̂‖v̂ dt| ≤ Σ step errors + 2 × velocity noise,

which is a strip in the plane of θ. The set is the prior cut by every strip so far, kept as a
polygon of fixed size. docs/set-membership.md derives the step error.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel
from shieldgym.models.drag_quadrotor.problem import DragProblem, drag_slope
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.polygon import MAX_VERTICES, box_polygons, cut_strip
from shieldgym.models.numerics.vec3 import SQRT3, Vec3
from shieldgym.models.problem import out_of_step

WINDOWS = (1, 4, 16)
"""Lengths in steps. Short windows see speeds change; long ones dilute the sensor noise."""

_ROUNDING = 1e-9
_AXIS_SLOPE = 2.37  # above (3 + √3) / 2, the largest row sum of the Jacobian of ‖v‖v at ‖v‖ = 1
_WINDOW_COUNT = len(WINDOWS)
_HISTORY = record(
    tick=np.int64,
    velocity=(float, 3),
    errors=(float, _WINDOW_COUNT),
    sums=(float, (_WINDOW_COUNT, 3, 3)),  # window, term (constant, linear, quadratic), axis
    scratch=(float, (2 * MAX_VERTICES, 2)),
)


class DragEstimator:
    """The drag coefficients that fit everything measured in this episode, for each environment.

    Attributes:
        sets: `POLYGON` records in (θ₁, θ₂). Within an episode each lies inside the
            one before, until the model is falsified.
        bounds: Lower and upper bounds of the problem's parameters, shape (num_envs, p, 2).
        falsified: Whether no parameter fits this episode. The set is then the prior.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: DragProblem) -> None:
        count = problem.num_envs
        self.sets = box_polygons(problem.coefficient_prior, count)
        self.bounds = np.tile(problem.parameter_prior, (count, 1, 1))
        self.falsified = np.zeros(count, bool)
        self.contradicted = np.zeros(count, bool)
        self._constants = problem.constants()
        self._prior = self.sets[:1].copy()
        self._history = np.zeros(count, _HISTORY)

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""
        _reset(
            self._prior, measurements, ids, self._history, self.sets, self.bounds, self.falsified
        )

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        skipped = _update(
            self._constants,
            self._prior,
            measurements,
            self._history,
            self.sets,
            self.bounds,
            self.falsified,
            self.contradicted,
        )
        if skipped:
            raise out_of_step("SetMembership")


@kernel
def _reset(
    prior: Array,
    measurements: Array,
    ids: Array,
    history: Array,
    sets: Array,
    bounds: Array,
    falsified: Array,
) -> None:
    for i in ids:
        sets[i] = prior[0]
        falsified[i] = False
        _publish(sets[i], bounds[i])
        history[i].tick = measurements[i].tick
        vec3.store(history[i].velocity, vec3.load(measurements[i].velocity))
        for window in range(_WINDOW_COUNT):
            _clear(history[i], window)


@kernel
def _update(
    constants: Array,
    prior: Array,
    measurements: Array,
    history: Array,
    sets: Array,
    bounds: Array,
    falsified: Array,
    contradicted: Array,
) -> bool:
    """Return True if a measurement does not follow the one before it."""
    for i in range(len(sets)):
        past, measurement = history[i], measurements[i]
        if measurement.tick != past.tick + 1 or measurement.step == 0:
            return True
        if not falsified[i] and not _learn(constants[0], measurement, past, sets[i]):
            falsified[i] = True
            sets[i] = prior[0]
        contradicted[i] = falsified[i]
        past.tick = measurement.tick
        vec3.store(past.velocity, vec3.load(measurement.velocity))
        _publish(sets[i], bounds[i])
    return False


@helper
def _learn(c: Record, measurement: Record, past: Record, polygon: Record) -> bool:
    """Add a step to each window, and cut by those that are full. Return False if nothing fits."""
    before, after = vec3.load(past.velocity), vec3.load(measurement.velocity)
    thrust = vec3.scale(c.acceleration_limit, vec3.load(measurement.action))
    change = vec3.subtract(after, before)
    linear = quadratic = (0.0, 0.0, 0.0)
    timestep, share = c.period / c.substeps, 1.0 / c.substeps
    for j in range(c.substeps):
        velocity = vec3.add_scaled(before, j * share, change)
        linear = vec3.add_scaled(linear, timestep, velocity)
        quadratic = vec3.add_scaled(quadratic, timestep * vec3.norm(velocity), velocity)
    constant = vec3.add_scaled(change, -c.period, thrust)
    error = step_error(c, polygon, before, after, thrust)

    for window in range(_WINDOW_COUNT):
        sums = past.sums[window]
        for axis in range(3):
            sums[0, axis] += constant[axis]
            sums[1, axis] += linear[axis]
            sums[2, axis] += quadratic[axis]
        past.errors[window] += error
        if measurement.step % WINDOWS[window] == 0:
            slack = past.errors[window] + 2.0 * c.velocity_noise + _ROUNDING
            for axis in range(3):
                a, b = sums[1, axis], sums[2, axis]
                if not cut_strip(polygon, a, b, sums[0, axis], slack, past.scratch):
                    return False
            _clear(past, window)
    return True


@helper
def step_error(c: Record, polygon: Record, before: Vec3, after: Vec3, thrust: Vec3) -> float:
    """Bound, on each axis, the disturbance plus the error of integrating drag along a chord."""
    linear, quadratic = polygon.bounds[0, 1], polygon.bounds[1, 1]
    speed = vec3.norm(before) + SQRT3 * c.velocity_noise
    push = vec3.norm(thrust) + SQRT3 * c.disturbance_bound + (linear + quadratic * speed) * speed
    fastest = max(speed + c.period * push, vec3.norm(after))
    slope = drag_slope(linear, quadratic, fastest)
    if not slope * c.period <= 2.0 * c.substeps:
        return math.inf  # Euler's method may be unstable here, so the step says nothing
    off_chord = c.velocity_noise + c.disturbance_bound * c.period / 3.0
    bend = slope * push * (1.0 + slope * c.period) * c.period**2 / 12.0
    axis_slope = linear + _AXIS_SLOPE * quadratic * fastest
    return c.period * (c.disturbance_bound + axis_slope * off_chord + slope * bend)


@helper
def _clear(past: Record, window: int) -> None:
    past.errors[window] = 0.0
    for term in range(3):
        vec3.store(past.sums[window, term], (0.0, 0.0, 0.0))


@helper
def _publish(polygon: Record, bounds: Array) -> None:
    """Copy the bounds of the unknown coefficients, which are the last of (θ₁, θ₂)."""
    known = 2 - len(bounds)
    for k in range(len(bounds)):
        bounds[k, 0], bounds[k, 1] = polygon.bounds[known + k, 0], polygon.bounds[known + k, 1]
