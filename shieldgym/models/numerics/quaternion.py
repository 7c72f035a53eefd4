"""Unit quaternions (w, x, y, z) as tuples. Euler angles are roll, pitch and yaw about x, y, z."""

import math
from typing import Any, TypeAlias

from shieldgym.arrays import Array
from shieldgym.jit import helper, routine
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

Quaternion: TypeAlias = tuple[float, float, float, float]


@helper
def load(array: Any) -> Quaternion:
    return array[0], array[1], array[2], array[3]


@helper
def store(array: Array, q: Quaternion) -> None:
    array[0], array[1], array[2], array[3] = q


@routine
def from_angles(angles: Vec3) -> Quaternion:
    cr, sr = math.cos(0.5 * angles[0]), math.sin(0.5 * angles[0])
    cp, sp = math.cos(0.5 * angles[1]), math.sin(0.5 * angles[1])
    cy, sy = math.cos(0.5 * angles[2]), math.sin(0.5 * angles[2])
    return product((cy, 0.0, 0.0, sy), (cp * cr, cp * sr, sp * cr, -sp * sr))


@routine
def to_angles(q: Quaternion) -> Vec3:
    (xx, yx, zx), _, (_, _, zz) = axes(q)
    zy = 2.0 * (q[0] * q[1] + q[2] * q[3])
    return math.atan2(zy, zz), -math.asin(min(max(zx, -1.0), 1.0)), math.atan2(yx, xx)


@helper
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        (a[0] * b[0] - a[1] * b[1]) - (a[2] * b[2] + a[3] * b[3]),
        (a[0] * b[1] + a[1] * b[0]) + (a[2] * b[3] - a[3] * b[2]),
        (a[0] * b[2] - a[1] * b[3]) + (a[2] * b[0] + a[3] * b[1]),
        (a[0] * b[3] + a[1] * b[2]) - (a[2] * b[1] - a[3] * b[0]),
    )


@helper
def axes(q: Quaternion) -> tuple[Vec3, Vec3, Vec3]:
    """Return the body's axes in the world, which are the columns of the rotation matrix."""
    w, x, y, z = q
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y + w * z), 2.0 * (x * z - w * y)),
        (2.0 * (x * y - w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z + w * x)),
        (2.0 * (x * z + w * y), 2.0 * (y * z - w * x), 1.0 - 2.0 * (x * x + y * y)),
    )


@helper
def to_body(q: Quaternion, vector: Vec3) -> Vec3:
    x, y, z = axes(q)
    return vec3.dot(x, vector), vec3.dot(y, vector), vec3.dot(z, vector)


@routine
def turn_between(start: Quaternion, end: Quaternion) -> Vec3:
    """Return the shortest rotation vector from one attitude to another, in the first's frame."""
    w, x, y, z = product((start[0], -start[1], -start[2], -start[3]), end)
    sine = max(vec3.norm((x, y, z)), 1e-150)
    return vec3.scale(math.copysign(2.0 * math.atan2(sine, abs(w)), w) / sine, (x, y, z))
