"""The quadcopter's step in compiled code: MuJoCo's substeps, with the attitude as a quaternion."""

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.vehicles import Quadcopter
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3

BODY = {
    "position": (float, 3),
    "velocity": (float, 3),
    "attitude": (float, 4),
    "rates": (float, 3),
}
"""The fields of a record that holds a state."""
TIMING = {"period": float, "timestep": float, "substeps": np.int64}

HALF_THRUST = float(Quadcopter.input_bounds[1, 0]) / 2 / Quadcopter.mass
"""The acceleration at an action of 0, and what an action of 1 adds to it."""
TILT_GAIN = float(Quadcopter.input_bounds[1, 1]) / Quadcopter.inertia[0]
YAW_GAIN = float(Quadcopter.input_bounds[1, 3]) / Quadcopter.inertia[2]
"""The angular accelerations at an action of 1, about a level axis and about the upright one."""
GYROSCOPIC = Quadcopter.inertia[2] / Quadcopter.inertia[0] - 1
"""Both level axes have one inertia, so a yaw rate only turns their rates, by this much of it."""


@helper
def load(state: Array, body: Record) -> None:
    """Read the 12 states of `Quadcopter`."""
    for axis in range(3):
        body.position[axis], body.velocity[axis] = state[axis], state[3 + axis]
        body.rates[axis] = state[9 + axis]
    quaternion.store(body.attitude, quaternion.from_angles((state[6], state[7], state[8])))


@helper
def fly(c: Record, body: Record, thrust: float, spin_up: Vec3) -> float:
    """Hold an acceleration along the body's axis, and an angular one, for a period.

    `c` has the fields of `TIMING`. Returns the square of the greatest acceleration on the way.
    """
    position, velocity = vec3.load(body.position), vec3.load(body.velocity)
    attitude, (x, y, z) = quaternion.load(body.attitude), vec3.load(body.rates)
    h, least = c.timestep, 1.0
    for _ in range(c.substeps):
        up = quaternion.axes(attitude)[2]
        velocity = vec3.add_scaled(vec3.add(velocity, (0.0, 0.0, -h * GRAVITY)), h * thrust, up)
        position, least = vec3.add_scaled(position, h, velocity), min(least, up[2])
        swing = h * GYROSCOPIC * z
        x, y, z = vec3.add_scaled((x - swing * y, y + swing * x, z), h, spin_up)
        # As series, cos a and sin(a)/a err by under 2e-13 while the turn 2a is within 0.25.
        s = 0.25 * h * h * (x * x + y * y + z * z)
        cosine = 1.0 - 0.5 * s + s * s * (1 / 24 - s * (1 / 720) + s * s * (1 / 40320))
        sine = 0.5 * h * (1.0 - s * (1 / 6) + s * s * (1 / 120 - s * (1 / 5040)))
        attitude = quaternion.product(attitude, (cosine, sine * x, sine * y, sine * z))
    vec3.store(body.position, position)
    vec3.store(body.velocity, velocity)
    quaternion.store(body.attitude, attitude)
    vec3.store(body.rates, (x, y, z))
    return (thrust - GRAVITY) ** 2 + 2.0 * thrust * GRAVITY * (1.0 - least)
