"""An expression as a part that is linear in some symbols, and the rest."""

from typing import Any, NamedTuple

import casadi as ca

from shieldgym.models.symbolic import graph


class _Term(NamedTuple):
    """value = rest + slopes · symbols."""

    value: Any
    rest: Any
    slopes: Any


def split(expression: Any, symbols: Any, clips: bool) -> tuple[Any, Any]:
    """Return r and S, such that a column equals r + S @ symbols. Both may still read the symbols.

    With `clips`, the linear part of a `fmin` or `fmax` is that of its branch, so r and S jump.
    """
    count, flat = symbols.numel(), ca.SX.zeros(1, symbols.numel())
    others = [one for one in ca.symvar(expression) if not ca.depends_on(symbols, one)]
    point = ca.vertcat(symbols, *others)

    def whole(value: Any) -> _Term:
        return _Term(value, value, flat)

    def entry(k: int) -> _Term:
        return (
            _Term(point[k], 0, ca.densify(ca.SX.eye(count)[k, :])) if k < count else whole(point[k])
        )

    def apply(code: int, *terms: _Term) -> _Term:
        values, a, b = [term.value for term in terms], terms[0], terms[-1]
        if code == graph.WHERE:
            return whole(ca.if_else(*values))
        operate = ca.SX.unary if len(terms) == 1 else ca.SX.binary
        value = operate(code, *values)
        if all(term.slopes.is_zero() for term in terms):
            return whole(value)
        if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            return _Term(*(operate(code, *map(ca.SX, parts)) for parts in zip(*terms, strict=True)))
        if code == ca.OP_MUL and (a.slopes.is_zero() or b.slopes.is_zero()):
            factor, term = (a.value, b) if a.slopes.is_zero() else (b.value, a)
            return _Term(value, factor * term.rest, factor * term.slopes)
        if code in (ca.OP_FMIN, ca.OP_FMAX) and clips:
            first = a.value < b.value if code == ca.OP_FMIN else b.value < a.value
            return _Term(
                value, *(ca.if_else(first, x, y) for x, y in zip(a[1:], b[1:], strict=True))
            )
        return whole(value)

    function = ca.Function("f", [point], [ca.densify(expression)])
    terms = graph.fold(function, entry, lambda number: whole(ca.SX(number)), apply)
    return ca.vertcat(*(x.rest for x in terms)), ca.vertcat(*(x.slopes for x in terms))
