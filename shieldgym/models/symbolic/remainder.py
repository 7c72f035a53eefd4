"""A bound on how far a CasADi function strays from its tangent within a box, as an expression.

It is interval arithmetic in centred form. Each node of the graph carries its value at the box's
centre, a bound on its change, and a bound on the part of that change which is not linear. That
costs a few times the function itself, so it can be found anew at every step of every tube.

Every bound is nondecreasing in the radii. It is also convex as they grow together along a line,
except where the box reaches a jump. Where it reaches a singularity the bound is infinite or NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from shieldgym.models.symbolic import graph

_ROUNDING = 1e-12  # relative to the sides of a comparison


class _Node(NamedTuple):
    value: Any
    change: Any
    bend: Any


def remainder_function(function: Any, convex: bool = False) -> Any:
    """Return r(centre, radii) ≥ |f(centre + δ) − f(centre) − f′(centre) δ| for |δ| ≤ radii.

    Args:
        function: An SX function of one dense vector, with one dense output. At a kink, f′ is what
            CasADi takes it to be.
        convex: Keep the bound convex, by making it infinite where the box reaches a jump.
    """
    centre, radii, nodes = _bounded(function, convex)
    bends = ca.vertcat(ca.SX(0, 1), *(node.bend for node in nodes))
    return ca.Function("remainder", [centre, radii], [bends], {"cse": True})


def change_function(function: Any) -> Any:
    """Return a function of (centre, radii) with the remainder, and a bound on the whole change."""
    centre, radii, nodes = _bounded(function, convex=False)
    return ca.Function("change", [centre, radii], _columns(nodes), {"cse": True})


def correlated_change(
    function: Any, centre: Any, radii: Any, axes: Any, segments: Any
) -> list[Any]:
    """Return those two bounds for each δ = axes z + segments s within radii, ‖z‖ ≤ 1 and |s| ≤ 1.

    Each node's change is bounded by its exact slopes along those, and by its remainder. In a long
    chain of operations that is far tighter, and it costs about as much as a Jacobian.
    """
    point, spans = ca.SX.sym("centre", centre.numel()), ca.horzcat(axes, segments)
    seeds, values = ca.SX.sym("seeds", spans.sparsity()), []

    def note(node: _Node) -> _Node:
        values.append(node.value)
        return node

    _bounded(function, False, point, note)
    slopes = ca.jtimes(ca.vertcat(*values), point, seeds).T
    along, across = ca.vertsplit(slopes, [0, axes.shape[1], spans.shape[1]])
    linear = iter(ca.horzsplit(ca.densify(ca.sqrt(ca.sum1(along**2)) + ca.sum1(ca.fabs(across)))))

    def tighten(node: _Node) -> _Node:
        return node._replace(change=ca.fmin(node.change, next(linear) + node.bend))

    _, box, nodes = _bounded(function, False, point, tighten)
    return ca.Function("change", [point, box, seeds], _columns(nodes), {"cse": True})(
        centre, radii, spans
    )


def _columns(nodes: list[_Node]) -> list[Any]:
    return [ca.vertcat(*(x.bend for x in nodes)), ca.vertcat(*(x.change for x in nodes))]


def _bounded(
    function: Any, convex: bool, centre: Any = None, after: Callable[[_Node], _Node] = lambda x: x
) -> tuple[Any, Any, list[_Node]]:
    """Return the symbols of a box, and the outputs' nodes. `after` revises each sum's node."""
    graph.check_operations(function, function.name())
    size, zero = function.numel_in(0), ca.SX(0)
    centre, radii = ca.SX.sym("centre", size) if centre is None else centre, ca.SX.sym("r", size)

    def apply(code: int, *operands: _Node) -> _Node:
        node = _operate(math.inf if convex else 1.0, code, *operands)
        return after(node) if code in (ca.OP_ADD, ca.OP_SUB) else node

    nodes = graph.fold(
        function,
        lambda k: _Node(centre[k], radii[k], zero),
        lambda value: _Node(ca.SX(value), zero, zero),
        apply,
    )
    return centre, radii, nodes


def _operate(jump: float, code: int, *operands: _Node) -> _Node:
    """`jump` is the change of a truth value that is not the same throughout the box."""
    a, b = operands[0], operands[-1]
    if code not in graph.KINKS:
        return _apply(code, a, b)
    match code:
        case ca.OP_FABS:
            return _Node(ca.fabs(a.value), a.change, a.bend + 2 * _beyond(a.change, a.value))
        case ca.OP_FMIN | ca.OP_FMAX:
            return _extreme(a, b, 1 if code == ca.OP_FMAX else -1)
        case graph.WHERE:
            return _branch(a, operands[1], b, jump)
        case ca.OP_NOT | ca.OP_SIGN:
            value, steady = ca.SX.unary(code, a.value), _steady(a)
            jump *= 2 if code == ca.OP_SIGN else 1
        case ca.OP_AND | ca.OP_OR:  # one steady operand may decide it
            value = ca.SX.binary(code, a.value, b.value)
            decides = (
                ca.logic_and(_steady(x), (x.value != 0) == (code == ca.OP_OR)) for x in (a, b)
            )
            steady = functools.reduce(ca.logic_or, decides, ca.logic_and(_steady(a), _steady(b)))
        case _:
            value, gap = ca.SX.binary(code, a.value, b.value), _apply(ca.OP_SUB, a, b)
            steady = _steady(gap, _ROUNDING * ca.fabs(a.value))
    change = ca.if_else(steady, 0, jump)
    return _Node(value, change, change)


def _steady(a: _Node, rounding: Any = 0.0) -> Any:
    """Say whether it has one sign throughout the box. NaN gives False."""
    return ca.logic_or(a.change + rounding < ca.fabs(a.value), a.change == 0)


def _beyond(change: Any, gap: Any) -> Any:
    """Return by how much a change exceeds a gap, or 0. NaN passes through."""
    excess = change - ca.fabs(gap)
    return ca.if_else(excess <= 0, 0, excess)


def _extreme(a: _Node, b: _Node, sign: int) -> _Node:
    """max(a, b) = a + max(b − a, 0). At a tie the slope is somewhere between those of the two."""
    lead = sign * (a.value - b.value)
    bend = ca.if_else(lead > 0, a.bend, ca.if_else(lead < 0, b.bend, a.bend + b.bend))
    own, other = ca.if_else(lead > 0, a.change, b.change), ca.if_else(lead > 0, b.change, a.change)
    return _Node(
        ca.if_else(lead > 0, a.value, b.value),
        own + _beyond(_beyond(other, lead), own),
        bend + _beyond(a.change + b.change, lead),
    )


def _branch(condition: _Node, a: _Node, b: _Node, jump: float) -> _Node:
    taken = _Node(*(ca.if_else(condition.value, x, y) for x, y in zip(a, b, strict=True)))
    apart = jump * (ca.fabs(a.value - b.value) + a.change + b.change)
    apart = ca.if_else(_steady(condition), 0, apart)
    return _Node(taken.value, taken.change + apart, taken.bend + apart)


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
            return _apply(ca.OP_MUL, a, _power(b, -1.0))._replace(value=a.value / b.value)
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
    raise AssertionError(f"check_operations lets the operation {code} pass, and it has no rule")
