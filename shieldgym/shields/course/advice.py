"""Which change of a held action would cure a failed check. Rough figures do, as it only guides."""

import math

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.flight import HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3

RATE, ANGLE, SPEED, PLACE = range(4)
_LONGEST = 2.0


@routine
def advise(c: Record, node: Record, kind: int, axis: Vec3, excess: float, advice: Array) -> bool:
    """Offer the change that takes `excess` off a quantity, and say if it is the longest so far.

    Args:
        kind: What the quantity is.
        axis: Along which it grows: in the body's frame for a rate, and otherwise in the world's.
    """
    g = c.tune
    since = node.age * c.period - 0.5 * node.held
    x, y, z = axis if kind == RATE else quaternion.to_body(quaternion.load(node.anchored), axis)
    if kind <= ANGLE:
        thrust, lever = 0.0, 1.0 if kind == RATE else min(since, g[12])
        turn = vec3.scale(lever, (x, y, z))
    else:
        thrust, lever = z, 0.5 * GRAVITY * min(since, g[13]) ** 2
        if kind == PLACE:
            thrust, lever = z * min(since, g[14]), lever * min(g[15] * since, g[16])
        turn = -lever * y, lever * x, 0.0
    slopes = HALF_THRUST * thrust, TILT_GAIN * turn[0], TILT_GAIN * turn[1], YAW_GAIN * turn[2]
    steepness = _length(slopes)
    length = min(excess / (node.held * steepness), _LONGEST)
    if not length > _length(quaternion.load(advice)):
        return False
    for j in range(4):
        advice[j] = -length * slopes[j] / steepness
    return True


@helper
def _length(a: tuple[float, float, float, float]) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2] + a[3] * a[3])
