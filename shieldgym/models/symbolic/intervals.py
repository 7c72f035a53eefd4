"""Interval arithmetic over the graph of a CasADi function."""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.jit import helper, kernel
from shieldgym.models.symbolic.graph import operation_name

_NAMES = (
    *("CONST", "INPUT", "OUTPUT", "ADD", "SUB", "MUL", "DIV", "NEG", "SQ", "TWICE", "INV"),
    *("SIN", "COS", "TAN", "SQRT", "EXP", "LOG", "TANH", "ATAN", "ASIN", "CONSTPOW", "POW"),
)
(CONST, INPUT, OUTPUT, ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV) = range(11)
(SIN, COS, TAN, SQRT, EXP, LOG, TANH, ATAN, ASIN, CONSTPOW, POW) = range(11, 22)
_CODES = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES)}
_WIDENING = 1e-15  # relative, after each operation: several units in the last place
_EVERYTHING = (-math.inf, math.inf)


def check_smooth(function: Any, what: str) -> None:
    """Refuse a function with an operation that has no interval form here, such as a kink."""
    for k in range(function.n_instructions()):
        if (operation := function.instruction_id(k)) not in _CODES:
            name = operation_name(operation)
            raise InputError(
                f"{what} uses {name}, so its linearisation error cannot be bounded. "
                f"Use arithmetic and: {', '.join(_NAMES[SIN:CONSTPOW]).lower()}, pow."
            )


class IntervalFunction:
    """Encloses an SX function of one vector, with one output, over boxes."""

    def __init__(self, function: Any) -> None:
        check_smooth(function, function.name())
        count = function.n_instructions()
        self._program = np.zeros((count, 4), np.int32)  # operation, target, and two sources
        self._constants = np.zeros(count)
        for k in range(count):
            code = _CODES[function.instruction_id(k)]
            sources = function.instruction_input(k)[code == INPUT :]
            target = function.instruction_output(k)[-1]
            self._program[k] = code, target, *(*sources, 0, 0)[:2]
            self._constants[k] = function.instruction_constant(k) if code == CONST else 0.0
        self._slots, self._outputs = function.sz_w(), function.nnz_out(0)

    def __call__(self, low: Array, high: Array) -> Array:
        """Map n boxes, each a row of `low` and `high`, to bounds of shape (n, nonzeros, 2)."""
        out = np.empty((len(low), self._outputs, 2))
        boxes, work = np.stack([low, high], axis=2), np.zeros((self._slots + 1, 2))
        _run(self._program, self._constants, np.ascontiguousarray(boxes, float), work, out)
        return out


@kernel
def _run(program: Array, constants: Array, boxes: Array, work: Array, out: Array) -> None:
    for n in range(len(boxes)):
        for k in range(len(program)):
            code, target, first, second = program[k, 0], program[k, 1], program[k, 2], program[k, 3]
            if code == OUTPUT:
                out[n, target, 0], out[n, target, 1] = work[first, 0], work[first, 1]
                continue
            if code == CONST:
                low = high = constants[k]
            elif code == INPUT:
                low, high = boxes[n, first, 0], boxes[n, first, 1]
            else:
                low, high = _apply(
                    code, work[first, 0], work[first, 1], work[second, 0], work[second, 1]
                )
                low, high = low - _WIDENING * abs(low), high + _WIDENING * abs(high)
            if not low <= high:
                low, high = _EVERYTHING
            work[target, 0], work[target, 1] = low, high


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
