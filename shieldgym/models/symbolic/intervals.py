"""Interval arithmetic over the graph of a CasADi function."""

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.symbolic import graph

_NAMES = (
    *("ADD", "SUB", "MUL", "DIV", "NEG", "SQ", "TWICE", "INV"),
    *("SIN", "COS", "TAN", "SQRT", "EXP", "LOG", "TANH", "ATAN", "ASIN", "CONSTPOW", "POW"),
    *("FMIN", "FMAX", "FABS", "SIGN", "LT", "LE", "EQ", "NE", "NOT", "AND", "OR"),
)
(ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV) = range(8)
(SIN, COS, TAN, SQRT, EXP, LOG, TANH, ATAN, ASIN, CONSTPOW, POW) = range(8, 19)
(FMIN, FMAX, FABS, SIGN, LT, LE, EQ, NE, NOT, AND, OR, WHERE) = range(19, 31)
_CODES = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES)}
_CODES[graph.WHERE] = WHERE
_WIDENING = 1e-15  # relative, after each operation that rounds: several units in the last place
_EVERYTHING = (-math.inf, math.inf)


def check_smooth(function: Any, what: str) -> None:
    """Refuse a function with an operation that has no second derivative, such as a kink."""
    allowed = graph.SMOOTH | {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
    for k in range(function.n_instructions()):
        if (operation := function.instruction_id(k)) not in allowed:
            name = graph.operation_name(operation)
            raise InputError(
                f"{what} uses {name}, so its linearisation error cannot be bounded. "
                f"Use arithmetic and: {', '.join(_NAMES[SIN:CONSTPOW]).lower()}, pow."
            )


class IntervalFunction:
    """Encloses an SX function of one vector, with one output, over boxes. It compiles nothing.

    Attributes:
        program: For `execute`. Each row is an operation, its target, and up to three sources.
        work: The intervals that those rows number. The first are the entries of the argument.
        outputs: Which of them hold the result.
    """

    def __init__(self, function: Any) -> None:
        graph.check_operations(function, function.name())
        program: list[tuple[int, ...]] = []
        work = [_EVERYTHING] * function.numel_in(0)

        def constant(value: float) -> int:
            work.append(_EVERYTHING if math.isnan(value) else (value, value))
            return len(work) - 1

        def apply(code: int, *sources: int) -> int:
            program.append((_CODES[code], constant(0.0), *sources, 0, 0)[:5])
            return program[-1][1]

        outputs = graph.fold(function, int, constant, apply)[: function.nnz_out(0)]
        self.program = np.array(program, np.uint32).reshape(-1, 5)
        self.work, self.outputs = np.array(work), np.array(outputs, np.uint32)

    def __call__(self, low: Array, high: Array) -> Array:
        """Map n boxes, each a row of `low` and `high`, to bounds of shape (n, nonzeros, 2)."""
        out = np.empty((len(low), len(self.outputs), 2))
        boxes = np.ascontiguousarray(np.stack([low, high], axis=2), float)
        _run(self.program, self.work.copy(), self.outputs, boxes, out)
        return out


def slope_function(function: Any, columns: range) -> Any:
    """Return some columns of the Jacobian, row by row, in the form that intervals need.

    The mean value theorem holds with their enclosure over any box. Across a kink it covers the
    slopes of both sides, and across a jump along those columns it is unbounded.
    """
    point = ca.SX.sym("point", function.numel_in(0))
    switches: list[Any] = []

    def apply(code: int, *operands: _Term) -> _Term:
        a, b = operands[0].value, operands[-1].value
        if code == graph.WHERE:
            value, truths = ca.if_else(a, operands[1].value, b), [a != 0] * operands[0].moves
        elif code in (ca.OP_FMIN, ca.OP_FMAX):
            value, truths = ca.if_else(a < b if code == ca.OP_FMIN else b < a, a, b), []
        else:
            value = ca.SX.binary(code, a, b) if len(operands) > 1 else ca.SX.unary(code, a)
            truths = [a < 0, a > 0] if code == ca.OP_SIGN else [value] * (code in graph.LOGIC)
        moves, first = any(x.moves for x in operands), len(switches)
        switches.extend(truths if moves else ())
        own = frozenset(range(first, len(switches)))
        return _Term(value, moves, own.union(*(x.switches for x in operands)))

    terms = graph.fold(
        function,
        lambda k: _Term(point[k], k in columns),
        lambda value: _Term(ca.SX(value), False),
        apply,
    )
    values, seeds = ca.vertcat(*(x.value for x in terms)), np.eye(point.numel())[:, columns]
    slopes = ca.densify(ca.jtimes(values, point, ca.SX(ca.sparsify(ca.DM(seeds)))))
    for i, term in enumerate(terms):  # t (1 − t) is 0 unless the range of t holds both truths
        unsteady = sum((switches[k] * (1 - switches[k]) for k in term.switches), ca.SX(0))
        slopes[i, :] += ca.if_else(unsteady, math.nan, 0)
    return ca.Function("slopes", [point], [ca.vec(slopes.T)], {"cse": True})


class _Term(NamedTuple):
    value: Any
    moves: bool  # along the columns
    switches: frozenset[int] = frozenset()  # the moving truth values that it reads


@kernel
def _run(program: Array, work: Array, outputs: Array, boxes: Array, out: Array) -> None:
    for n in range(len(boxes)):
        for k in range(boxes.shape[1]):
            work[k, 0], work[k, 1] = _proper(boxes[n, k, 0], boxes[n, k, 1])
        execute(program, work)
        for k in range(len(outputs)):
            out[n, k, 0], out[n, k, 1] = work[outputs[k], 0], work[outputs[k], 1]


@routine
def execute(program: Array, work: Array) -> None:
    """Run an `IntervalFunction` on the box at the start of `work`."""
    for k in range(len(program)):
        code, target, first, second = program[k, 0], program[k, 1], program[k, 2], program[k, 3]
        a, b, c, d = work[first, 0], work[first, 1], work[second, 0], work[second, 1]
        if code < FMIN:
            low, high = _apply(code, a, b, c, d)
            low, high = _proper(low - _WIDENING * abs(low), high + _WIDENING * abs(high))
        elif code == WHERE:
            (sure, possible), low, high = _truth(a, b), c, d
            if not sure:
                low, high = work[program[k, 4], 0], work[program[k, 4], 1]
                low, high = (min(low, c), max(high, d)) if possible else (low, high)
        else:
            low, high = _select(code, a, b, c, d)
        work[target, 0], work[target, 1] = low, high


@helper
def _proper(low: float, high: float) -> tuple[float, float]:
    return (low, high) if low <= high else _EVERYTHING


@helper
def _truth(a: float, b: float) -> tuple[bool, bool]:
    """Say whether [a, b] is nonzero throughout, and whether it is anywhere."""
    return a > 0.0 or b < 0.0, a != 0.0 or b != 0.0


@helper
def _select(code: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Apply an operation that never rounds."""
    if code == FMIN:
        return min(a, c), min(b, d)
    if code == FMAX:
        return max(a, c), max(b, d)
    if code == FABS:
        return max(a, -b, 0.0), max(-a, b)
    if code == SIGN:
        return np.sign(a), np.sign(b)
    (sure, possible), other = _truth(a, b), _truth(c, d)
    if code == LT:
        sure, possible = b < c, a < d
    elif code == LE:
        sure, possible = b <= c, a <= d
    elif code in (EQ, NE):
        sure, possible = b <= c and d <= a, a <= d and c <= b
    elif code == AND:
        sure, possible = sure and other[0], possible and other[1]
    elif code == OR:
        sure, possible = sure or other[0], possible or other[1]
    return (1.0 - possible, 1.0 - sure) if code in (NE, NOT) else (1.0 * sure, 1.0 * possible)


@helper
def _apply(code: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Apply an operation to [a, b], and to [c, d] if it takes two. NaN stands for unbounded."""
    if code == MUL:
        return _multiply(a, b, c, d)
    if code == ADD:
        return a + c, b + d
    if code == SUB:
        return a - d, b - c
    if code == NEG:
        return -b, -a
    if code == TWICE:
        return 2.0 * a, 2.0 * b
    if code == SQ:
        return max(a, -b, 0.0) ** 2, max(-a, b) ** 2
    if code == DIV:
        return _multiply(a, b, 1.0 / d, 1.0 / c) if c > 0.0 or d < 0.0 else _EVERYTHING
    if code == INV:
        return (1.0 / b, 1.0 / a) if a > 0.0 or b < 0.0 else _EVERYTHING
    if code == SIN:
        return _wave(math.sin(a), math.sin(b), a, b, 0.5 * math.pi)
    if code == COS:
        return _wave(math.cos(a), math.cos(b), a, b, 0.0)
    if code == TAN:
        return _EVERYTHING if _passes(a, b, 0.5 * math.pi, math.pi) else (math.tan(a), math.tan(b))
    if code >= CONSTPOW:
        return _power(a, b, c, d)
    return _rising(code, a), _rising(code, b)


@helper
def _multiply(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    w, x, y, z = a * c, a * d, b * c, b * d
    if math.isnan(w + x + y + z):
        return _EVERYTHING
    return min(w, x, y, z), max(w, x, y, z)


@helper
def _passes(a: float, b: float, phase: float, period: float) -> bool:
    """Say whether [a, b] holds phase + k × period for some whole k, or very nearly."""
    return not np.floor((b - phase) / period + 1e-9) < np.ceil((a - phase) / period - 1e-9)


@helper
def _wave(left: float, right: float, a: float, b: float, peak: float) -> tuple[float, float]:
    low = -1.0 if _passes(a, b, peak + math.pi, 2.0 * math.pi) else min(left, right)
    return low, 1.0 if _passes(a, b, peak, 2.0 * math.pi) else max(left, right)


@helper
def _power(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    if not (a > 0.0 or (c == d and c == np.floor(c) and (c > 0.0 or b < 0.0))):
        return _EVERYTHING
    w, x, y, z = a**c, a**d, b**c, b**d
    low, high = min(w, x, y, z), max(w, x, y, z)
    return min(low, 0.0) if a <= 0.0 <= b else low, high


@helper
def _rising(code: int, x: float) -> float:
    if code == SQRT:
        return np.sqrt(x)
    if code == EXP:
        return np.exp(x)
    if code == LOG:
        return np.log(x)
    if code == TANH:
        return math.tanh(x)
    return math.atan(x) if code == ATAN else np.arcsin(x)
