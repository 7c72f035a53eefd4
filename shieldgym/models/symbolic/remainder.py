"""A bound on how far a CasADi function strays from its tangent within a box, as an expression.

It is interval arithmetic in centred form. Each node of the graph carries its value at the box's
centre, a bound on its change, and a bound on the part of that change which is not linear. That
costs a few times the function itself, so it can be found anew at every step of every tube.

Every bound is convex and nondecreasing in the radii, as they grow together along a line. Where the
box reaches a singularity it is infinite or NaN.
"""

import math
from typing import Any, NamedTuple

import casadi as ca

from shieldgym.models.symbolic.intervals import check_smooth


class _Node(NamedTuple):
    value: Any
    change: Any
    bend: Any


def remainder_function(function: Any) -> Any:
    """Return r(centre, radii) ≥ |f(centre + δ) − f(centre) − f′(centre) δ| for |δ| ≤ radii.

    `function` is an SX function of one dense vector, with one dense output.
    """
    check_smooth(function, function.name())
    centre, radii = (ca.SX.sym(name, function.numel_in(0)) for name in ("centre", "radii"))
    slots: dict[int, _Node] = {}
    bends, zero = ca.SX.zeros(function.numel_out(0)), ca.SX(0)
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            bends[target] = slots[sources[0]].bend
        elif code == ca.OP_CONST:
            slots[target] = _Node(ca.SX(function.instruction_constant(k)), zero, zero)
        elif code == ca.OP_INPUT:
            slots[target] = _Node(centre[sources[1]], radii[sources[1]], zero)
        else:
            slots[target] = _apply(code, slots[sources[0]], slots[sources[-1]])
    return ca.Function("remainder", [centre, radii], [bends], {"cse": True})


def _apply(code: int, a: _Node, b: _Node) -> _Node:
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            return _Node(a.value + b.value, a.change + b.change, a.bend + b.bend)
        case ca.OP_SUB:
            return _Node(a.value - b.value, a.change + b.change, a.bend + b.bend)
        case ca.OP_NEG:
            return a._replace(value=-a.value)
        case ca.OP_MUL | ca.OP_SQ:
            left, right, both = ca.fabs(a.value), ca.fabs(b.value), a.change * b.change
            change = left * b.change + right * a.change + both
            return _Node(a.value * b.value, change, left * b.bend + right * a.bend + both)
        case ca.OP_DIV:
            return _apply(ca.OP_MUL, a, _power(b, -1.0))
        case ca.OP_INV:
            return _power(a, -1.0)
        case ca.OP_SQRT:
            return _power(a, 0.5)
        case ca.OP_POW | ca.OP_CONSTPOW if b.value.is_constant():
            return _power(a, float(b.value))
        case ca.OP_POW | ca.OP_CONSTPOW:
            exponent = _apply(ca.OP_MUL, b, _apply(ca.OP_LOG, a, a))
            return _apply(ca.OP_EXP, exponent, exponent)
    return _through(a, *_derivatives(code, a.value, a.change))


def _through(a: _Node, value: Any, slope: Any, curvature: Any) -> _Node:
    """Apply a function, given its slope at the centre and its greatest curvature over the range."""
    slope, own = ca.fabs(slope), 0.5 * curvature * a.change**2
    return _Node(value, slope * a.change + own, slope * a.bend + own)


def _power(a: _Node, exponent: float) -> _Node:
    base = ca.fabs(a.value) if exponent.is_integer() else a.value
    nearest = ca.fmax(base - a.change, 0.0)
    size = (base + a.change if exponent >= 2 else nearest) ** (exponent - 2)
    if not exponent.is_integer():
        size = size / (nearest > 0)
    slope = exponent * a.value ** (exponent - 1)
    return _through(a, a.value**exponent, slope, abs(exponent * (exponent - 1)) * size)


def _derivatives(code: int, x: Any, change: Any) -> tuple[Any, Any, Any]:
    match code:
        case ca.OP_SIN:
            return ca.sin(x), ca.cos(x), ca.fabs(ca.sin(x)) + change
        case ca.OP_COS:
            return ca.cos(x), ca.sin(x), ca.fabs(ca.cos(x)) + change
        case ca.OP_TAN:  # by the addition formula, as tan δ ≤ δ / (1 − 2δ/π) before the pole
            value, turn = ca.tan(x), change / ca.fmax(1 - change * (2 / math.pi), 0.0)
            most = (ca.fabs(value) + turn) / ca.fmax(1 - ca.fabs(value) * turn, 0.0)
            return value, 1 + value**2, 2 * most * (1 + most**2)
        case ca.OP_EXP:
            return ca.exp(x), ca.exp(x), ca.exp(x + change)
        case ca.OP_LOG:
            return ca.log(x), 1 / x, 1 / ca.fmax(x - change, 0.0) ** 2
        case ca.OP_TANH:  # neither this third derivative nor the next exceeds 2
            value = ca.tanh(x)
            return value, 1 - value**2, 2 * ca.fabs(value) * (1 - value**2) + 2 * change
        case ca.OP_ATAN:
            slope = 1 / (1 + x**2)
            return ca.atan(x), slope, 2 * ca.fabs(x) * slope**2 + 2 * change
        case ca.OP_ASIN:
            most = ca.fabs(x) + change
            return ca.asin(x), 1 / ca.sqrt(1 - x**2), most / ca.fmax(1 - most**2, 0.0) ** 1.5
    raise AssertionError(f"check_smooth lets the operation {code} pass, and it has no rule")
