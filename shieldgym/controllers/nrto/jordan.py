"""The algebra of second-order cones that an interior-point method needs, compiled.

Each row (t, y) is a point of one cone ‖y‖ ≤ t; a row of length 1 is a half-line. The scaling of
Nesterov and Todd is W = η [[w₀, w₁ᵀ], [w₁, I + w₁w₁ᵀ/(1 + w₀)]], for which Wz = W⁻¹s = λ.
"""

import math

import numba

from shieldgym.arrays import Array
from shieldgym.jit import helper, kernel


@numba.njit(fastmath=True, _nrt=False)
def _tail(a: Array, b: Array) -> float:
    """Return y_aᵀ y_b. Reordering the sum lets it vectorise; no certificate depends on it."""
    total, left, right = 0.0, a[1:], b[1:]
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@helper
def _size(a: Array) -> float:
    length = math.sqrt(_tail(a, a))
    return math.sqrt((a[0] - length) * (a[0] + length))


@helper
def _scale(w: Array, eta: float, sign: float, a: Array, out: Array) -> None:
    """Write Wa, or W⁻¹a if `sign` is −1. `out` may be `a`."""
    factor, inner = eta if sign > 0.0 else 1.0 / eta, sign * _tail(w, a)
    head, along = w[0] * a[0] + inner, sign * (a[0] + inner / (1.0 + w[0]))
    for i in range(len(a)):
        out[i] = factor * (a[i] + along * w[i])
    out[0] = factor * head


@kernel
def find_scaling(s: Array, z: Array, w: Array, eta: Array, lam: Array) -> None:
    for j in range(len(s)):
        primal, dual, row = s[j], z[j], w[j]
        primal_size, dual_size = _size(primal), _size(dual)
        inner = (primal[0] * dual[0] + _tail(primal, dual)) / (primal_size * dual_size)
        twice = math.sqrt(2.0 * (1.0 + inner))
        left, right = 1.0 / (twice * primal_size), 1.0 / (twice * dual_size)
        for i in range(len(row)):
            row[i] = left * primal[i] - right * dual[i]
        row[0] = left * primal[0] + right * dual[0]
        eta[j] = math.sqrt(primal_size / dual_size)
        _scale(row, eta[j], 1.0, dual, lam[j])


@kernel
def dual_change(w: Array, eta: Array, target: Array, ds: Array, dz: Array) -> None:
    """Write dz = target − W⁻² ds."""
    for j in range(len(w)):
        row, move, aim, out, weight = w[j], ds[j], target[j], dz[j], eta[j] ** -2.0
        along = 2.0 * (row[0] * move[0] - _tail(row, move))
        for i in range(len(row)):
            out[i] = aim[i] - weight * (move[i] - along * row[i])
        out[0] = aim[0] - weight * (along * row[0] - move[0])


@kernel
def correct(
    w: Array, eta: Array, lam: Array, z: Array, ds: Array, dz: Array, centre: float, target: Array
) -> None:
    """Write Mehrotra's target, W⁻¹(λ \\ (centre e − W⁻¹ds ∘ W dz)) − z. It spoils ds and dz."""
    for j in range(len(w)):
        a, b, point, out, dual = ds[j], dz[j], lam[j], target[j], z[j]
        _scale(w[j], eta[j], -1.0, a, a)
        _scale(w[j], eta[j], 1.0, b, b)
        for i in range(len(out)):
            out[i] = -(a[0] * b[i] + b[0] * a[i])
        head = (point[0] * (centre - a[0] * b[0] - _tail(a, b)) - _tail(point, out)) / _size(
            point
        ) ** 2
        inverse = 1.0 / point[0]
        for i in range(len(out)):
            out[i] = (out[i] - head * point[i]) * inverse
        out[0] = head
        _scale(w[j], eta[j], -1.0, out, out)
        for i in range(len(out)):
            out[i] -= dual[i]


@kernel
def longest_step(s: Array, ds: Array) -> float:
    """Return the largest α, up to 10, for which s + α ds stays in every cone."""
    worst = 0.1
    for j in range(len(s)):
        point, move = s[j], ds[j]
        size = _size(point) ** 2
        b = (point[0] * move[0] - _tail(point, move)) / size
        a = (move[0] * move[0] - _tail(move, move)) / size
        worst = max(worst, math.sqrt(max(b * b - a, 0.0)) - b)
    return 1.0 / worst
