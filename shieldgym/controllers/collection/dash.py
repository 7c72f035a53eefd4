"""The quick way from a moving state to rest at a point, under a limit on the force's length.

Along one axis, the least acceleration that covers d in the time T from the speed v is

    a = (|2d − vT| + √((2d − vT)² + v²T²)) / T²,

with one switch of sign. A dash does that on two perpendicular axes, turned to suit, and takes the
least T for which the two fit the limit. It is time-optimal when the velocity points along the line
to the target, and nearly so otherwise.
"""

import cmath
import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import helper, kernel
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.numerics import plane

_FRAMES, _HALVINGS = 12, 24


def planned_force(problem: CollectorProblem) -> float:
    """Return the force that any plan counts on. Feedback has the rest, up to the limit."""
    spare = 0.02 * problem.force_limit + 2 * problem.disturbance_bound
    return max(problem.force_limit - spare, 0.5 * problem.force_limit)


def dash_action(
    problem: CollectorProblem, offset: complex, velocity: complex, mass: float
) -> complex:
    """Return the action for the next period. It sets off at the full force."""
    period, full = problem.period, problem.force_limit / mass
    time, axis = dash(offset, velocity, planned_force(problem) / mass)
    change = (dash_velocity(offset, velocity, time, axis, period) - velocity) / period
    if plane.dot(change, velocity) > 0 and time > 4 * period:
        hastened = velocity + period * full * plane.unit(change)
        later = dash(offset - period * hastened, hastened, planned_force(problem) / mass)[0]
        change = (hastened - velocity) / period if later < time - period else change
    return plane.limited(change / full, 1.0)


def dash_path(offset: complex, velocity: complex, limit: float, samples: int) -> Array:
    """Return a dash's points from the origin, evenly spaced in time."""
    time, axis = dash(offset, velocity, limit)
    moments = (np.arange(samples) + 0.5) * time / samples
    steps = [dash_velocity(offset, velocity, time, axis, moment) for moment in moments]
    path = np.cumulative_sum(np.array(steps) * time / samples, include_initial=True)
    return path + np.linspace(0, 1, samples + 1) * (offset - path[-1])


def dash_times(offsets: Array, velocities: Array, limit: float) -> Array:
    """Return the time of a dash for each offset, with one velocity for each row of them."""
    times = np.empty(offsets.shape)
    _fill_times(offsets, velocities, limit, times)
    return times


@kernel
def _fill_times(offsets: Array, velocities: Array, limit: float, times: Array) -> None:
    for i in range(len(offsets)):
        for j in range(offsets.shape[1]):
            times[i, j] = dash(offsets[i, j], velocities[i], limit)[0]


@kernel
def dash(offset: complex, velocity: complex, limit: float) -> tuple[float, complex]:
    """Return the time of a dash, and the direction of its first axis."""
    speed = plane.norm(velocity)
    best = speed / limit + 2.0 * math.sqrt((plane.norm(offset) + speed**2 / limit) / limit)
    best, chosen = 1.5 * best + 1e-9, 1.0 + 0.0j
    for frame in range(-2, _FRAMES):
        axis = cmath.rect(1.0, 0.5 * math.pi * frame / _FRAMES)
        if frame < 0:
            axis = plane.unit(offset if frame == -2 else velocity)
        d, v = offset * axis.conjugate(), velocity * axis.conjugate()
        if _fits(d, v, best, limit):
            low, chosen = 0.0, axis
            for _ in range(_HALVINGS):
                middle = 0.5 * (low + best)
                low, best = (low, middle) if _fits(d, v, middle, limit) else (middle, best)
    return best, chosen


@kernel
def dash_velocity(
    offset: complex, velocity: complex, time: float, axis: complex, moment: float
) -> complex:
    d, v = offset * axis.conjugate(), velocity * axis.conjugate()
    return axis * complex(
        _speed(d.real, v.real, time, moment), _speed(d.imag, v.imag, time, moment)
    )


@helper
def _push(distance: float, speed: float, time: float) -> float:
    """Return the acceleration of one axis before its switch."""
    excess = 2.0 * distance - speed * time
    return math.copysign(abs(excess) + math.sqrt(excess**2 + (speed * time) ** 2), excess) / time**2


@helper
def _fits(d: complex, v: complex, time: float, limit: float) -> bool:
    return _push(d.real, v.real, time) ** 2 + _push(d.imag, v.imag, time) ** 2 <= limit**2


@helper
def _speed(distance: float, speed: float, time: float, moment: float) -> float:
    push = _push(distance, speed, time)
    if moment >= time or push == 0.0:
        return 0.0
    return speed + push * moment if 2.0 * moment < time - speed / push else push * (time - moment)
