"""Rotations as small CasADi expressions, in which whatever is constant folds away."""

import math
from typing import Any, TypeAlias

import casadi as ca
import mujoco
import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array

SX: TypeAlias = Any
X, Y, Z = np.eye(3)
MAX_TURN = 0.25
"""The largest angle about each axis, in radians, for which `turned` is exact to 1e-13."""


def snap(values: npt.ArrayLike, scale: float = 1.0) -> Array:
    """Remove the rounding errors from entries that are 0 or ±1, relative to a scale."""
    array = np.array(values, float)
    for exact in (0.0, 1.0, -1.0):
        array[np.abs(array - exact) < 1e-14 * scale] = exact
    return array


def constant(values: npt.ArrayLike) -> SX:
    return ca.SX(ca.DM(snap(values)))


def matrix(quaternion: Array) -> Array:
    rotation = np.empty(9)
    mujoco.mju_quat2Mat(rotation, quaternion / np.linalg.norm(quaternion))
    return snap(rotation.reshape(3, 3))


def about(axis: Array, angle: SX) -> SX:
    """Return the rotation by an angle about a constant unit vector."""
    along, across = np.outer(axis, axis), np.cross(np.eye(3), axis)
    cosine, sine = ca.cos(angle), ca.sin(angle)
    return constant(along) + cosine * constant(np.eye(3) - along) + sine * constant(across)


def tilt(roll: SX, pitch: SX) -> SX:
    return about(Y, pitch) @ about(X, roll)


def turned(quaternion: SX, angles: SX) -> SX:
    """Turn a quaternion by a rotation vector in its own frame. A series keeps it smooth at 0."""
    square, cosine, sinc = ca.sumsqr(angles), 0.0, 0.0
    for k in reversed(range(5)):
        cosine = cosine * square + (-0.25) ** k / math.factorial(2 * k)
        sinc = sinc * square + 0.5 * (-0.25) ** k / math.factorial(2 * k + 1)
    real, vector, step = quaternion[0], quaternion[1:], sinc * angles
    return ca.vertcat(
        real * cosine - ca.dot(vector, step), real * step + cosine * vector + ca.cross(vector, step)
    )


def vector_rate(angles: SX, spin: SX) -> SX:
    """Return the rate of a rotation vector, from the angular velocity in the turned frame."""
    square, across, factor = ca.sumsqr(angles), ca.cross(angles, spin), 0.0
    for divisor in (47900160, 1209600, 30240, 720, 12):  # the series of (1 − a/2 cot a/2) / a²
        factor = factor * square + 1 / divisor
    return spin + 0.5 * across + factor * ca.cross(angles, across)


def departure(quaternion: SX) -> SX:
    """Return a unit quaternion's rotation matrix less the identity."""
    cross = ca.skew(quaternion[1:])
    return 2 * ca.densify(quaternion[0] * cross + cross @ cross)


def angle_changes(roll: SX, pitch: SX, quaternion: SX) -> SX:
    """Return how roll, pitch and yaw change when a body turns by a quaternion in its own frame.

    Each comes from the tangent of its half, which has one branch from −π to π. Each numerator is
    as small as the turn, so interval bounds on the result are too.
    """
    change = tilt(roll, pitch) @ departure(quaternion)
    sine, cosine, level, rise = ca.sin(roll), ca.cos(roll), ca.cos(pitch), change[2, 0]
    both = level + ca.sqrt(level**2 + rise * (2 * ca.sin(pitch) - rise))  # old and new cos(pitch)
    across = cosine * change[2, 1] - sine * change[2, 2]
    along = sine * change[2, 1] + cosine * change[2, 2]
    halves = across / (both + along), -rise / both, change[1, 0] / (both + change[0, 0])
    return 2 * ca.atan(ca.vertcat(*halves))


def to_angles(w: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return roll, pitch and yaw of a quaternion of any length."""
    side, up = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
    pitch = math.atan2(2 * (w * y - x * z), math.hypot(side, up))
    yaw = math.atan2(2 * (w * z + x * y) + 0.0, w * w + x * x - y * y - z * z)  # −0.0 would give −π
    return math.atan2(side + 0.0, up), pitch, yaw


def to_quaternion(angles: Array) -> Array:
    quaternion = np.empty(4)
    mujoco.mju_euler2Quat(quaternion, angles, "XYZ")
    return quaternion
