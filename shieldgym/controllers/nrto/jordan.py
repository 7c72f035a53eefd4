"""The algebra of second-order cones that an interior-point method needs, compiled.

A vector holds a point (t, y) of each cone ‖y‖ ≤ t, and cone j has the entries from `edges[j]` to
`edges[j + 1]`. A cone of one entry is a half-line. The scaling of Nesterov and Todd is
W = η [[w₀, w₁ᵀ], [w₁, I + w₁w₁ᵀ/(1 + w₀)]], for which Wz = W⁻¹s = λ.
"""

import math

import numba

from shieldgym.arrays import Array
from shieldgym.jit import helper, kernel, routine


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


@routine
def _scale(w: Array, eta: float, sign: float, a: Array, out: Array) -> None:
    """Write Wa, or W⁻¹a if `sign` is −1. Only a separate `out` lets the loop vectorise."""
    factor, inner = eta if sign > 0.0 else 1.0 / eta, sign * _tail(w, a)
    head, along = w[0] * a[0] + inner, sign * (a[0] + inner / (1.0 + w[0]))
    for i in range(len(a)):
        out[i] = factor * (a[i] + along * w[i])
    out[0] = factor * head


@kernel
def find_scaling(edges: Array, s: Array, z: Array, w: Array, eta: Array, lam: Array) -> None:
    for j in range(len(eta)):
        cone = slice(edges[j], edges[j + 1])
        primal, dual, row = s[cone], z[cone], w[cone]
        primal_size, dual_size = _size(primal), _size(dual)
        inner = (primal[0] * dual[0] + _tail(primal, dual)) / (primal_size * dual_size)
        twice = math.sqrt(2.0 * (1.0 + inner))
        left, right = 1.0 / (twice * primal_size), 1.0 / (twice * dual_size)
        for i in range(len(row)):
            row[i] = left * primal[i] - right * dual[i]
        row[0] = left * primal[0] + right * dual[0]
        eta[j] = math.sqrt(primal_size / dual_size)
        _scale(row, eta[j], 1.0, dual, lam[cone])


@kernel
def dual_change(edges: Array, w: Array, eta: Array, target: Array, ds: Array, dz: Array) -> None:
    """Write dz = target − W⁻² ds."""
    for j in range(len(eta)):
        cone, weight = slice(edges[j], edges[j + 1]), eta[j] ** -2.0
        row, move, aim, out = w[cone], ds[cone], target[cone], dz[cone]
        along = 2.0 * (row[0] * move[0] - _tail(row, move))
        for i in range(len(row)):
            out[i] = aim[i] - weight * (move[i] - along * row[i])
        out[0] = aim[0] - weight * (along * row[0] - move[0])


@kernel
def correct(
    edges: Array, w: Array, eta: Array, lam: Array, ds: Array, dz: Array, centre: float, aim: Array
) -> None:
    """Write Mehrotra's aim for z, W⁻¹(λ \\ (centre e − W⁻¹ds ∘ W dz)). It spoils ds and dz."""
    for j in range(len(eta)):
        cone = slice(edges[j], edges[j + 1])
        row, spare, last, point, a = w[cone], ds[cone], dz[cone], lam[cone], aim[cone]
        _scale(row, eta[j], -1.0, spare, a)
        _scale(row, eta[j], 1.0, last, spare)
        first, second, inverse = a[0], spare[0], 1.0 / point[0]
        for i in range(len(a)):
            last[i] = -(first * spare[i] + second * a[i])
        head = point[0] * (centre - first * second - _tail(a, spare)) - _tail(point, last)
        head /= _size(point) ** 2
        for i in range(len(a)):
            last[i] = (last[i] - head * point[i]) * inverse
        last[0] = head
        _scale(row, eta[j], -1.0, last, a)


@kernel
def longest_step(edges: Array, s: Array, ds: Array) -> float:
    """Return the largest α, up to 10, for which s + α ds stays in every cone."""
    worst = 0.1
    for j in range(len(edges) - 1):
        point, move = s[edges[j] : edges[j + 1]], ds[edges[j] : edges[j + 1]]
        size = _size(point) ** 2
        b = (point[0] * move[0] - _tail(point, move)) / size
        a = (move[0] * move[0] - _tail(move, move)) / size
        worst = max(worst, math.sqrt(max(b * b - a, 0.0)) - b)
    return 1.0 / worst
