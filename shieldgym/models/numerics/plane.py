"""Points of the plane as complex numbers, in Python and in compiled code."""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import helper


@helper
def load(array: Any) -> complex:
    return complex(array[0], array[1])


@helper
def store(array: Array, a: complex) -> None:
    array[0], array[1] = a.real, a.imag


@helper
def dot(a: Any, b: Any) -> Any:
    return a.real * b.real + a.imag * b.imag


@helper
def norm(a: complex) -> float:
    return math.sqrt(dot(a, a))


@helper
def unit(a: complex) -> complex:
    """Return the direction of `a`, or the x axis if it has none."""
    length = norm(a)
    return a * (1.0 / length) if length > 1e-150 else 1.0 + 0.0j


@helper
def limited(a: complex, limit: float) -> complex:
    """Project onto the disc of radius `limit`."""
    length = norm(a)
    return a * (limit / length) if length > limit else a


@helper
def nearest_share(point: complex, start: complex, chord: complex) -> float:
    """Return the share of a chord at which it comes nearest to a point."""
    return min(max(dot(point - start, chord) / (dot(chord, chord) + 1e-30), 0.0), 1.0)


def points(pairs: Array) -> Array:
    """Turn a last axis of (x, y) into complex numbers."""
    return pairs[..., 0] + 1j * pairs[..., 1]


def pairs(points: Array) -> Array:
    return np.stack([points.real, points.imag], axis=-1)
