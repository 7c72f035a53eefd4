"""Walking the graph of a CasADi function, with its branches put together again.

CasADi writes `if_else(c, a, b)` as a sum of two terms, each of which is zero on one side. Bounding
those apart would double the range, so the walk joins them into one `WHERE`. A branch between the
two sides of its own comparison becomes the minimum or the maximum that it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import casadi as ca

from shieldgym.errors import InputError

_Value = TypeVar("_Value")

WHERE = -1
"""The operation (condition, value where it holds, value elsewhere)."""
_SMOOTH = (
    *("ADD", "SUB", "MUL", "DIV", "NEG", "SQ", "TWICE", "INV", "CONSTPOW", "POW"),
    *("SIN", "COS", "TAN", "SQRT", "EXP", "LOG", "TANH", "ATAN", "ASIN"),
)
SMOOTH = frozenset(getattr(ca, f"OP_{name}") for name in _SMOOTH)
LOGIC = frozenset((ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR))
KINKS = LOGIC | {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_IF_ELSE_ZERO, WHERE}
_KNOWN = SMOOTH | KINKS | {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
_WRAPPING = (ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_ATAN2)


def operation_name(code: int) -> str:
    return next(n for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == code)[3:].lower()


def check_operations(function: Any, what: str) -> None:
    """Refuse a function with an operation whose range over a box cannot be bounded here."""
    for k in range(function.n_instructions()):
        if (code := function.instruction_id(k)) not in _KNOWN:
            wraps = " If that wraps a state, leave it out and name the state in `periodic`."
            raise InputError(
                f"{what} uses {operation_name(code)}, whose range cannot be bounded. Use "
                f"arithmetic, comparisons and: {', '.join(_SMOOTH[9:]).lower()}, fmin, fmax, fabs, "
                f"sign, if_else.{wraps * (code in _WRAPPING)}"
            )


def has_kinks(function: Any) -> bool:
    return any(function.instruction_id(k) in KINKS for k in range(function.n_instructions()))


def returns_truth(function: Any) -> bool:
    """Say whether any output is a bare comparison, or logic of them."""
    nodes, outputs = parse(function)
    return any(nodes[k][0] in LOGIC for k in outputs)


def fold(
    function: Any,
    entry: Callable[[int], _Value],
    constant: Callable[[float], _Value],
    apply: Callable[..., _Value],
) -> list[_Value]:
    """Evaluate an SX function of one dense vector on values of any kind.

    Args:
        function: It has one dense output.
        entry: Gives the value of an entry of its argument, from the index.
        constant: Gives the value of a number.
        apply: Gives the value of an operation, from its code and the values of its operands.

    Returns:
        The value of each entry of the output.
    """
    nodes, outputs = parse(function)
    needed = set(outputs)
    for k in reversed(range(len(nodes))):
        if k in needed and nodes[k][0] not in (ca.OP_CONST, ca.OP_INPUT):
            needed.update(nodes[k][1:])
    values: dict[int, _Value] = {}
    for k in sorted(needed):
        code, *operands = nodes[k]
        if code in (ca.OP_CONST, ca.OP_INPUT):
            values[k] = (constant if code == ca.OP_CONST else entry)(operands[0])
        else:
            values[k] = apply(code, *(values[j] for j in operands))
    return [values[k] for k in outputs]


def dependencies(function: Any) -> list[frozenset[int]]:
    """Return the entries of the argument that each output reads, in conditions too."""
    nothing = frozenset[int]()
    return fold(
        function, lambda k: frozenset([k]), lambda _: nothing, lambda _, *sets: nothing.union(*sets)
    )


def parse(function: Any) -> tuple[list[tuple[Any, ...]], list[int]]:
    """Return the distinct nodes in order, each a code and its operands, and the outputs' places."""
    nodes: list[tuple[Any, ...]] = [(ca.OP_CONST, 0.0)]
    places, slots, outputs = {nodes[0]: 0}, dict[int, int](), [0] * function.numel_out(0)
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            outputs[target] = slots[sources[0]]
            continue
        if code == ca.OP_CONST:
            node = (code, function.instruction_constant(k))
        elif code == ca.OP_INPUT:
            node = (code, sources[1])
        else:
            node = _joined(nodes, code, *(slots[j] for j in sources))
        if node not in places:
            places[node] = len(nodes)
            nodes.append(node)
        slots[target] = places[node]
    return [_as_extreme(nodes, node) for node in nodes], outputs


def _joined(nodes: list[tuple[Any, ...]], code: int, *operands: int) -> tuple[Any, ...]:
    """The node at place 0 is the constant 0."""
    first, last = nodes[operands[0]], nodes[operands[-1]]
    if code == ca.OP_IF_ELSE_ZERO:
        condition, sides = operands[0], (operands[1], 0)
        while nodes[condition][0] == ca.OP_NOT:
            condition, sides = nodes[condition][1], sides[::-1]
        return WHERE, condition, *sides
    if code == ca.OP_ADD and first[0] == WHERE and first[:2] == last[:2]:
        for one, other in ((first, last), (last, first)):
            if one[3] == other[2] == 0:
                return WHERE, one[1], one[2], other[3]
    return code, *operands


def _as_extreme(nodes: list[tuple[Any, ...]], node: tuple[Any, ...]) -> tuple[Any, ...]:
    if node[0] == WHERE and (test := nodes[node[1]])[0] in (ca.OP_LT, ca.OP_LE):
        if node[2:] == test[1:]:
            return ca.OP_FMIN, *node[2:]
        if node[2:] == test[:0:-1]:
            return ca.OP_FMAX, *node[2:]
    return node
