"""How the quadcopter's nominal comes to rest. No proof depends on it, as each step is checked."""

import math

from shieldgym.arrays import Record
from shieldgym.jit import helper
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.flight import GYROSCOPIC
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3


@helper
def braking(c: Record, body: Record) -> tuple[float, Vec3]:
    """Return the thrust and the angular acceleration, from loops on velocity, tilt and rates."""
    g = c.tune
    forward, left, up = quaternion.axes(quaternion.load(body.attitude))
    velocity, rates = vec3.load(body.velocity), vec3.load(body.rates)
    x, y = -g[0] * velocity[0] - g[1] * up[0], -g[0] * velocity[1] - g[1] * up[1]
    square = x * x + y * y
    if square > g[2]**2:
        x, y, square = x * g[2] / math.sqrt(square), y * g[2] / math.sqrt(square), g[2]**2
    wanted = x, y, 1.0 - 0.55 * square
    rolling = _within(-g[3] * vec3.dot(left, wanted), g[4])
    pitching = _within(g[3] * vec3.dot(forward, wanted), g[4])
    yawing = g[5] * (_within(forward[1], g[6]) - forward[1])
    swing = GYROSCOPIC * rates[2] * g[10]
    thrust = (GRAVITY - g[7] * velocity[2]) * (2.0 - up[2]) - g[9] * (velocity[0] * up[0] + velocity[1] * up[1])
    return thrust, (
        g[8] * (rolling - rates[0]) + swing * rates[1],
        g[8] * (pitching - rates[1]) - swing * rates[0],
        g[11] * (yawing - rates[2]),
    )


@helper
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
