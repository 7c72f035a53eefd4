"""One number for each joint, which compiled code holds and works on in vector registers.

Lanes have `abs` and the four operations, with each other and with numbers. Each lane is rounded
as it would be alone. In plain Python they are arrays.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from shieldgym.arrays import Array
from shieldgym.models.franka.dynamics import JOINTS

# Seven numbers are held as the first four and the last four, which fill whole registers.
_HALF, _VECTOR = (ir.VectorType(ir.DoubleType(), width) for width in (4, 8))
_INDEX = ir.IntType(32)


def load(array: Array) -> Array:
    """Read the first seven entries of a contiguous array."""
    return np.array(array[:JOINTS])


def store(array: Array, lanes: Array) -> None:
    array[:JOINTS] = lanes


def lesser(a: Array, b: Array) -> Array:
    """Take the lesser in each lane, or `b` if either is NaN."""
    return np.where(a < b, a, b)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _halves(context: Any, builder: Any, kind: Any, array: Any) -> list[Any]:
    assert (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")
    data = context.make_array(kind)(context, builder, array).data
    starts = (builder.gep(data, [_INDEX(k)]) for k in (0, JOINTS - 4))
    return [builder.bitcast(start, _HALF.as_pointer()) for start in starts]


def _picked(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(places))(list(places)))


@lower_builtin(load, types.Array)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first, last = _halves(context, builder, signature.args[0], arguments[0])
    return _picked(builder, builder.load(first, align=8), builder.load(last, align=8), range(8))


@lower_builtin(store, types.Array, _Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, lanes = arguments
    for k, half in enumerate(_halves(context, builder, signature.args[0], array)):
        builder.store(_picked(builder, lanes, lanes, range(4 * k, 4 * k + 4)), half, align=8)
    return context.get_dummy_value()


@lower_builtin(abs, _Lanes)
def _abs(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fabs.v8f64")
    return builder.call(function, arguments)


@lower_builtin(lesser, _Lanes, _Lanes)
def _lesser(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)


def _define(function: Any, instruction: str) -> None:
    def accepts(a: Any, b: Any) -> Any:
        return _LANES if _LANES in (a, b) and {a, b} <= {_LANES, types.float64} else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, one) for one in arguments))

    type_callable(function)(lambda context: accepts)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(function, *pair)(lower)


def _spread(builder: Any, value: Any) -> Any:
    """Put a number into every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return _picked(builder, first, first, [0] * 8)


type_callable(load)(lambda context: lambda array: _LANES)
type_callable(store)(lambda context: lambda array, lanes: types.void)
type_callable(abs)(lambda context: lambda lanes: _LANES if lanes == _LANES else None)
type_callable(lesser)(lambda context: lambda a, b: _LANES)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
