"""The least and the greatest that a CasADi function can be within a box, as expressions.

Plain interval arithmetic is exact where no argument repeats, and stays finite at the centre of a
norm. The tangent with its remainder is tighter elsewhere. Each bound is the better of the two.
"""

import functools
import math
from typing import Any

import casadi as ca

from shieldgym.models.symbolic.smooth import Smooth

_Range = tuple[Any, Any]
_TINY = 1e-308
_DOMAINS = {ca.OP_SQRT: (0.0, math.inf), ca.OP_LOG: (0.0, math.inf), ca.OP_ASIN: (-1.0, 1.0)}


def enclose(smooth: Smooth, centre: Any, radii: Any) -> _Range:
    """Bound each entry within `radii` of `centre`, over the part of that box where it is defined.

    If it is defined nowhere there, both bounds are NaN.
    """
    function, slots = smooth.function, dict[int, _Range]()
    low, high = ca.SX.zeros(smooth.outputs), ca.SX.zeros(smooth.outputs)
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            low[target], high[target] = slots[sources[0]]
        elif code == ca.OP_CONST:
            slots[target] = (ca.SX(function.instruction_constant(k)),) * 2
        elif code == ca.OP_INPUT:
            middle, radius = centre[sources[1]], radii[sources[1]]
            slots[target] = middle - radius, middle + radius
        else:
            slots[target] = _apply(code, slots[sources[0]], slots[sources[-1]])
    value, point = function(centre), function.sx_in(0)
    slopes = ca.Function("slopes", [point], [ca.jacobian(function(point), point)])(centre)
    change, defined = ca.fabs(slopes) @ radii + smooth.remainder(centre, radii), low <= high
    return (
        ca.if_else(defined, _max(low, value - change), value - change),
        ca.if_else(defined, _min(high, value + change), value + change),
    )


def _apply(code: int, a: _Range, b: _Range) -> _Range:
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            return a[0] + b[0], a[1] + b[1]
        case ca.OP_SUB:
            return a[0] - b[1], a[1] - b[0]
        case ca.OP_NEG:
            return -a[1], -a[0]
        case ca.OP_MUL:  # as ends of ranges, 0 times infinity is 0
            return _hull(*(ca.if_else(ca.logic_and(x, y), x * y, 0) for x in a for y in b))
        case ca.OP_DIV:
            return _apply(ca.OP_MUL, a, _power(b, -1.0))
        case ca.OP_SQ | ca.OP_INV:
            return _power(a, 2.0 if code == ca.OP_SQ else -1.0)
        case ca.OP_POW | ca.OP_CONSTPOW if b[0].is_constant():
            return _power(a, float(b[0]))
        case ca.OP_POW | ca.OP_CONSTPOW if ca.is_equal(*b, 8):  # it comes from the layout
            return _any_power(a, b[0])
        case ca.OP_POW | ca.OP_CONSTPOW:
            exponent = _apply(ca.OP_MUL, b, _apply(ca.OP_LOG, a, a))
            return _apply(ca.OP_EXP, exponent, exponent)
        case ca.OP_SIN | ca.OP_COS:  # a wave leaves its chord by at most an eighth of its length²
            low, high = _hull(*(ca.SX.unary(code, x) for x in a))
            return low - (sag := (a[1] - a[0]) ** 2 / 8), high + sag
        case ca.OP_TAN:
            smooth = ca.logic_and(a[1] - a[0] < math.pi, ca.tan(a[0]) <= ca.tan(a[1]))
            low, high = ca.tan(a[0]), ca.tan(a[1])
            return ca.if_else(smooth, low, -math.inf), ca.if_else(smooth, high, math.inf)
    a = _within(a, *_DOMAINS[code]) if code in _DOMAINS else a
    return ca.SX.unary(code, a[0]), ca.SX.unary(code, a[1])  # the rest only rise


def _power(a: _Range, exponent: float) -> _Range:
    if exponent <= 0:
        return _any_power(a, exponent)
    if exponent % 2 == 0:
        a = _max(_max(a[0], -a[1]), 0.0), _max(-a[0], a[1])
    elif not exponent.is_integer():
        a = _within(a, 0.0, math.inf)
    return a[0] ** exponent, a[1] ** exponent


def _any_power(a: _Range, exponent: Any) -> _Range:
    """A power is monotone on each side of 0. Where only that below is undefined, it is skipped."""
    beside_zero = (_min(_max(a[0], x), a[1]) for x in (0.0, -_TINY))
    return _hull(*(x**exponent for x in (a[1], a[0], *beside_zero)))


def _hull(*values: Any) -> _Range:
    return functools.reduce(_min, values), functools.reduce(_max, values)


def _within(a: _Range, low: float, high: float) -> _Range:
    """Cut a range to a domain. One that is wholly outside stays so."""
    return _min(_max(a[0], low), a[1]), _max(_min(a[1], high), a[0])


def _max(a: Any, b: Any) -> Any:
    """Return `a` if either is NaN, which CasADi's and compiled code's `fmax` treat differently."""
    return ca.if_else(a < b, b, a)


def _min(a: Any, b: Any) -> Any:
    return ca.if_else(a > b, b, a)
