"""The least and the greatest that a CasADi function can be within a box, as expressions.

Plain interval arithmetic is exact where no argument repeats, and stays finite at the centre of a
norm. The tangent with its remainder is tighter elsewhere. Each bound is the better of the two.
"""

import functools
import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.smooth import Smooth

_Range = tuple[Any, Any]
_TINY = 1e-308
_DOMAINS = {ca.OP_SQRT: (0.0, math.inf), ca.OP_LOG: (0.0, math.inf), ca.OP_ASIN: (-1.0, 1.0)}
_SELECTING = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_NEG, graph.WHERE)  # and so never rounding


class _Strict(NamedTuple):
    ends: _Range
    padded: _Range  # the ends, with an allowance for rounding
    defined: Any  # throughout the box


def enclose(smooth: Smooth, centre: Any, radii: Any) -> _Range:
    """Bound each entry within `radii` of `centre`, over the part of that box where it is defined.

    If it is defined nowhere there, both bounds are NaN.
    """
    function = smooth.function
    ranges = graph.fold(
        function,
        lambda k: (centre[k] - radii[k], centre[k] + radii[k]),
        lambda value: (ca.SX(value),) * 2,
        _operate,
    )
    low, high = (ca.vertcat(*ends) for ends in zip(*ranges, strict=True))
    value, point = function(centre), function.sx_in(0)
    slopes = ca.Function("slopes", [point], [ca.jacobian(function(point), point)])(centre)
    change, defined = ca.fabs(slopes) @ radii + smooth.remainder(centre, radii), low <= high
    return (
        ca.if_else(defined, _max(low, value - change), value - change),
        ca.if_else(defined, _min(high, value + change), value + change),
    )


def over_box(function: Any, low: Any, high: Any, slack: float) -> _Range:
    """Bound each entry by interval arithmetic alone, over a box whose sides may be infinite.

    An entry that may be undefined anywhere in the box gets NaN. The last operation that rounds is
    widened by `slack`, or by less if it adds less than that. So a state that does not move, or that
    is clipped, keeps its exact bound.
    """

    def exact(ends: _Range) -> _Strict:
        return _Strict(ends, ends, ca.SX(1))

    nodes = graph.fold(
        function,
        lambda k: exact((low[k], high[k])),
        lambda value: exact((ca.SX(value),) * 2),
        functools.partial(_strictly, slack),
    )
    low, high = (
        ca.vertcat(ca.SX(0, 1), *(ca.if_else(x.defined, x.padded[end], math.nan) for x in nodes))
        for end in (0, 1)
    )
    return low, high


def over_numbers(function: Any, box: Array, slack: float) -> Array:
    """Evaluate `over_box` on a box of numbers. Both have a (least, greatest) in each row."""
    ends = over_box(function, ca.SX(box[:, 0]), ca.SX(box[:, 1]), slack)
    return np.hstack([ca.evalf(end).full() for end in ends])


def _strictly(slack: float, code: int, *operands: _Strict) -> _Strict:
    """Rounding could flip a truth value, so whatever decides one is taken with its allowance."""
    deciding = 1 if code == graph.WHERE else 2 * (code in graph.LOGIC or code == ca.OP_SIGN)
    ends = [x.padded if k < deciding else x.ends for k, x in enumerate(operands)]
    a, b = ends[0], ends[-1]
    defined = math.prod(x.defined for x in operands[: 1 if code == graph.WHERE else None])
    if code == graph.WHERE:
        sure, possible = _truth(a)
        defined *= ca.logic_or(1 - possible, operands[1].defined)
        defined *= ca.logic_or(sure, operands[2].defined)
    if code == ca.OP_DIV and (divisor := _number(b)):
        result = a[divisor < 0] / divisor, a[divisor > 0] / divisor
    elif code in (ca.OP_DIV, ca.OP_INV):
        inverse, defined = (1 / b[1], 1 / b[0]), defined * _truth(b)[0]
        result = inverse if code == ca.OP_INV else _product(a, inverse)
    else:
        result = _operate(code, *ends)
        defined *= _within_domain(code, a, b, result)
    if code in _SELECTING:
        padded = _operate(code, *(x.padded for x in operands))
    elif code in graph.KINKS:
        padded = result
    else:
        terms = {ca.OP_ADD: (a, b), ca.OP_SUB: (a, b[::-1])}.get(code, (result,))
        pads = [functools.reduce(_min, (ca.fabs(x[k]) for x in terms), slack) for k in (0, 1)]
        padded = result[0] - pads[0], result[1] + pads[1]
    return _Strict(result, padded, defined)


def _within_domain(code: int, a: _Range, b: _Range, result: _Range) -> Any:
    """A range that overflows whole counts as undefined, so that no later sum is ∞ − ∞."""
    if code in _DOMAINS:
        low, high = _DOMAINS[code]
        return (a[0] > low if code == ca.OP_LOG else a[0] >= low) * (a[1] <= high)
    if code == ca.OP_TAN:
        return result[1] < math.inf
    if code not in (ca.OP_EXP, ca.OP_POW, ca.OP_CONSTPOW):
        return 1
    finite = (result[0] < math.inf) * (result[1] > -math.inf)
    if code == ca.OP_EXP:
        return finite
    if (exponent := _number(b)) is not None and exponent.is_integer():
        return finite * (1 if exponent >= 0 else _truth(a)[0])
    return finite * ca.logic_or(a[0] > 0, (a[0] == 0) * (b[0] > 0))


def _operate(code: int, *operands: _Range) -> _Range:
    """A truth value's range is whether it holds throughout, and whether it may hold anywhere."""
    a, b = operands[0], operands[-1]
    match code:
        case ca.OP_FABS:
            return _max(_max(a[0], -a[1]), 0.0), _max(-a[0], a[1])
        case ca.OP_FMIN | ca.OP_FMAX:
            extreme = _min if code == ca.OP_FMIN else _max
            return extreme(a[0], b[0]), extreme(a[1], b[1])
        case ca.OP_LT | ca.OP_LE:
            return ca.SX.binary(code, a[1], b[0]), ca.SX.binary(code, a[0], b[1])
        case ca.OP_EQ:
            return (a[1] <= b[0]) * (b[1] <= a[0]), (a[0] <= b[1]) * (b[0] <= a[1])
        case ca.OP_NE:
            return _operate(ca.OP_NOT, _operate(ca.OP_EQ, a, b))
        case ca.OP_NOT:
            return 1 - _truth(a)[1], 1 - _truth(a)[0]
        case ca.OP_AND | ca.OP_OR:
            a, b = _truth(a), _truth(b)
            return ca.SX.binary(code, a[0], b[0]), ca.SX.binary(code, a[1], b[1])
        case graph.WHERE:
            (sure, possible), a = _truth(a), operands[1]
            low, high = (
                ca.if_else(sure, x, ca.if_else(possible, both(x, y), y))
                for x, y, both in zip(a, b, (_min, _max), strict=True)
            )
            return low, high
    return _apply(code, a, b)


def _truth(a: _Range) -> _Range:
    """Say whether a range is nonzero throughout, and whether it is anywhere."""
    return ca.logic_or(a[0] > 0, a[1] < 0), ca.logic_or(a[0] != 0, a[1] != 0)


def _number(a: _Range) -> float | None:
    """Return the one finite number in a range, if it is known to hold no other."""
    known = all(end.is_constant() for end in a) and float(a[0]) == float(a[1])
    return float(a[0]) if known and math.isfinite(float(a[0])) else None


def _product(a: _Range, b: _Range) -> _Range:
    """As ends of ranges, 0 times infinity is 0."""
    for one, other in ((a, b), (b, a)):
        if (factor := _number(one)) is not None:
            low, high = other if factor > 0 else other[::-1]
            return factor * low, factor * high
    return _hull(*(ca.if_else(ca.logic_and(x, y), x * y, 0) for x in a for y in b))


def _apply(code: int, a: _Range, b: _Range) -> _Range:
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            return a[0] + b[0], a[1] + b[1]
        case ca.OP_SUB:
            return a[0] - b[1], a[1] - b[0]
        case ca.OP_NEG:
            return -a[1], -a[0]
        case ca.OP_MUL:
            return _product(a, b)
        case ca.OP_DIV:
            return _apply(ca.OP_MUL, a, _power(b, -1.0))
        case ca.OP_SQ | ca.OP_INV:
            return _power(a, 2.0 if code == ca.OP_SQ else -1.0)
        case ca.OP_POW | ca.OP_CONSTPOW if (exponent := _number(b)) is not None:
            return _power(a, exponent)
        case ca.OP_POW | ca.OP_CONSTPOW if ca.is_equal(*b, 8):  # it comes from the layout
            return _any_power(a, b[0])
        case ca.OP_POW | ca.OP_CONSTPOW:
            logarithm = _apply(ca.OP_MUL, b, _apply(ca.OP_LOG, a, a))
            return _apply(ca.OP_EXP, logarithm, logarithm)
        case ca.OP_SIN | ca.OP_COS:  # a wave leaves its chord by at most an eighth of its length²
            low, high = _hull(*(ca.SX.unary(code, x) for x in a))
            low, high = low - (sag := (a[1] - a[0]) ** 2 / 8), high + sag
            undefined = ca.if_else(a[0] <= a[1], 0, math.nan)
            return _max(undefined - 1, low), _min(undefined + 1, high)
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
        a = _operate(ca.OP_FABS, a)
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
