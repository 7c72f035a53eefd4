"""Vectors and matrices over an arm's seven joints, for compiled code."""

import math

from shieldgym.arrays import Array
from shieldgym.jit import helper, routine
from shieldgym.models.franka import lanes
from shieldgym.models.franka.dynamics import JOINTS


@helper
def copy(source: Array, target: Array) -> None:
    for j in range(JOINTS):
        target[j] = source[j]


@helper
def fill(target: Array, value: float) -> None:
    for j in range(JOINTS):
        target[j] = value


@helper
def least(x: Array) -> float:
    return min(min(min(x[0], x[1]), min(x[2], x[3])), min(min(x[4], x[5]), x[6]))


@helper
def none_negative(x: Array) -> bool:
    """NaN gives False."""
    holds = True
    for j in range(JOINTS):
        holds &= x[j] >= 0.0
    return holds


@helper
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(JOINTS):
        total += a[j] * b[j]
    return total


@helper
def combined(rows: Array, weights: Array) -> Array:
    """Return the weighted sum of a matrix's rows, as lanes."""
    total = weights[0] * lanes.load(rows[0])
    for k in range(1, JOINTS):
        total = total + weights[k] * lanes.load(rows[k])
    return total


@helper
def norm(matrix: Array, x: Array) -> float:
    """Return √(xᵀ matrix x)."""
    total = 0.0
    for j in range(JOINTS):
        total += x[j] * dot(matrix[j], x)
    return math.sqrt(total)


@helper
def floor_norm(inverse_floor: Array, x: Array) -> float:
    total = 0.0
    for j in range(JOINTS):
        total += x[j] * x[j] / inverse_floor[j]
    return math.sqrt(total)


@routine
def invert(matrix: Array, out: Array) -> None:
    """Invert a positive definite matrix by Gauss-Jordan elimination, which needs no pivoting."""
    for i in range(JOINTS):
        copy(matrix[i], out[i])
    for k in range(JOINTS):
        pivot, out[k, k] = 1.0 / out[k, k], 1.0
        for j in range(JOINTS):
            out[k, j] *= pivot
        for i in range(JOINTS):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(JOINTS):
                    out[i, j] -= factor * out[k, j]
