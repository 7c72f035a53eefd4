"""Three-vectors as tuples, which compiled code keeps in registers."""

import math
from typing import Any, TypeAlias

from shieldgym.arrays import Array
from shieldgym.jit import helper

Vec3: TypeAlias = tuple[float, float, float]

SQRT3 = math.sqrt(3.0)
"""Turns a bound on each axis into a bound on the length."""


@helper
def load(array: Any) -> Vec3:
    return array[0], array[1], array[2]


@helper
def store(array: Array, a: Vec3) -> None:
    array[0], array[1], array[2] = a


@helper
def scale(factor: float, a: Vec3) -> Vec3:
    return factor * a[0], factor * a[1], factor * a[2]


@helper
def add_scaled(a: Vec3, factor: float, b: Vec3) -> Vec3:
    """Return a + factor × b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@helper
def add(a: Vec3, b: Vec3) -> Vec3:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@helper
def dot(a: Vec3, b: Vec3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vec3, b: Vec3) -> Vec3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def subtract(a: Vec3, b: Vec3) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def norm(a: Vec3) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@helper
def largest(a: Vec3) -> float:
    """Return the largest magnitude on any axis."""
    return max(abs(a[0]), abs(a[1]), abs(a[2]))


@helper
def largest_axis(a: Vec3) -> Vec3:
    """Return the signed unit axis along which `a` is longest."""
    if abs(a[0]) >= max(abs(a[1]), abs(a[2])):
        return math.copysign(1.0, a[0]), 0.0, 0.0
    if abs(a[1]) >= abs(a[2]):
        return 0.0, math.copysign(1.0, a[1]), 0.0
    return 0.0, 0.0, math.copysign(1.0, a[2])
