"""How the quadcopter's nominal comes to rest. No proof depends on it, as each step is checked.

The gains were searched for the most states saved in the fewest steps of 0.1 s.
"""

import math

from shieldgym.arrays import Record
from shieldgym.jit import helper
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.flight import GYROSCOPIC
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3

_LEAN, _LEAD, _STEEPEST = 0.46, 0.54, 0.65  # the sine of the tilt: for 1 m/s, less that of now
_TURN, _FASTEST, _SPIN_UP = 5.5, 3.3, 12.5  # the level rates: for 1 rad, at most, and their gain
_YAW_TURN, _FREE_YAW, _YAW_SPIN_UP = 6.5, 0.55, 10.0  # a heading within that sine is left alone
_CLIMB, _EASE = 11.0, 0.5  # the thrust: against 1 m/s of climb, and of the speed that it adds to
_ANTICIPATION = 0.7  # the share of the gyroscopic torque that is cancelled


@helper
def braking(body: Record) -> tuple[float, Vec3]:
    """Return the thrust and the angular acceleration, from loops on velocity, tilt and rates."""
    forward, left, up = quaternion.axes(quaternion.load(body.attitude))
    velocity, rates = vec3.load(body.velocity), vec3.load(body.rates)
    x, y = -_LEAN * velocity[0] - _LEAD * up[0], -_LEAN * velocity[1] - _LEAD * up[1]
    square = x * x + y * y
    if square > _STEEPEST**2:
        share, square = _STEEPEST / math.sqrt(square), _STEEPEST**2
        x, y = share * x, share * y
    wanted = x, y, 1.0 - 0.55 * square  # nearly a unit vector
    rolling = within(-_TURN * vec3.dot(left, wanted), _FASTEST)
    pitching = within(_TURN * vec3.dot(forward, wanted), _FASTEST)
    yawing = _YAW_TURN * (within(forward[1], _FREE_YAW) - forward[1])
    swing = _ANTICIPATION * GYROSCOPIC * rates[2]
    thrust = (GRAVITY - _CLIMB * velocity[2]) * (2.0 - up[2])
    return thrust - _EASE * (velocity[0] * up[0] + velocity[1] * up[1]), (
        _SPIN_UP * (rolling - rates[0]) + swing * rates[1],
        _SPIN_UP * (pitching - rates[1]) - swing * rates[0],
        _YAW_SPIN_UP * (yawing - rates[2]),
    )


@helper
def within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
