"""Which change of a held action would cure a failed check. Rough figures do, as it only guides."""

import math

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.flight import HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.shields.course.checks import ANGLE, PLACE, RATE, Fault

_LONGEST = 2.0
# For how many seconds a change of the action acts, before the backup has undone it:
_ON_ANGLE, _ON_SPEED, _THRUST_ON_PLACE, _TILT_ON_PLACE = 0.4, 0.45, 1.0, 0.75
_FADING = 0.35  # the share of the time for which a change of speed by tilting moves the robot


@routine
def advise(c: Record, node: Record, kind: int, fault: Fault, advice: Array) -> bool:
    """Offer the change that takes away a fault's excess, and say if it is the longest so far."""
    (excess, axis), since = fault, node.age * c.period - 0.5 * node.held
    if not excess > 0.0:
        return False
    x, y, z = axis if kind == RATE else quaternion.to_body(quaternion.load(node.anchored), axis)
    if kind <= ANGLE:
        thrust, turn = 0.0, vec3.scale(1.0 if kind == RATE else min(since, _ON_ANGLE), (x, y, z))
    else:
        thrust, lever = z, 0.5 * GRAVITY * min(since, _ON_SPEED) ** 2
        if kind == PLACE:
            thrust *= min(since, _THRUST_ON_PLACE)
            lever *= _FADING * min(since, _TILT_ON_PLACE)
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
