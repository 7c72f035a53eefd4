"""Compiling CasADi expressions through Numba, into routines that kernels call by their address.

A routine updates a record of float64 fields in place. Because kernels see only an address, one that
is cached on disk serves every system of the same sizes.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numba
import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from shieldgym import compile_cache
from shieldgym.errors import InputError
from shieldgym.models.symbolic.graph import operation_name

_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)
_UNARY, _ROUTINE = ir.FunctionType(_DOUBLE, [_DOUBLE]), ir.FunctionType(ir.VoidType(), [_WORD])
_ZERO, _ONE = _DOUBLE(0.0), _DOUBLE(1.0)
_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_LIBRARY = {ca.OP_CONSTPOW: math.pow} | {
    getattr(ca, f"OP_{name.upper()}"): getattr(math, name)
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh"),
        *("sqrt", "exp", "log", "pow", "fabs", "copysign"),
    )
}
_SLOW, _LIBRARY_COST = _LIBRARY.keys() - {ca.OP_FABS, ca.OP_COPYSIGN, ca.OP_SQRT}, 60


def symbols(dtype: np.dtype[np.void]) -> SimpleNamespace:
    """Return a CasADi column for each field of a record."""
    return SimpleNamespace(
        **{name: ca.SX.sym(name, math.prod(dtype[name].shape)) for name in dtype.names or ()}
    )


class Routine(NamedTuple):
    """Compiled code, which stays at its address for as long as the process lives."""

    address: int
    library: Any


_loaded: dict[str, Routine] = {}


def compile_update(fields: SimpleNamespace, changes: Mapping[str, Any]) -> Routine:
    """Compile a routine that sets some fields to expressions of the old ones, or load it from disk.

    Args:
        fields: From `symbols`.
        changes: The new value of each field that changes. A short one fills the field's start.
    """
    columns = vars(fields)
    starts = dict(
        zip(columns, np.cumsum([0, *(x.numel() for x in columns.values())]), strict=False)
    )
    values = {name: ca.densify(ca.vec(ca.SX(value))) for name, value in changes.items()}
    targets = [int(starts[name]) + k for name, x in values.items() for k in range(x.numel())]
    function = _function(fields, values)
    context = cpu_target.target_context
    source = function.serialize(), targets, ca.__version__, Path(__file__).read_bytes()
    name = f"routine_{compile_cache.machine_digest(source, context.codegen())}"
    with global_compiler_lock:
        if name not in _loaded:
            context.refresh()
            library = _stored(name, context) or _compiled(name, context, function, targets)
            _loaded[name] = Routine(library.get_pointer_to_function(name), library)
    return _loaded[name]


def _stored(name: str, context: Any) -> Any:
    for content in compile_cache.entries(f"{name}.nbc"):
        end = 8 + int.from_bytes(content[:8], "little")
        parts = content[8:end], content[end:]
        return context.codegen().unserialize_library((name, "object", parts))
    return None


def _compiled(name: str, context: Any, function: Any, targets: list[int]) -> Any:
    library, module = context.codegen().create_library(name), context.create_module(name)
    routine = ir.Function(module, _ROUTINE, name)
    builder = ir.IRBuilder(routine.append_basic_block())
    start = builder.inttoptr(routine.args[0], _DOUBLE.as_pointer())
    with context.push_code_library(library):
        for index, value in _emit(function, context, builder, start).items():
            builder.store(value, builder.gep(start, [_WORD(targets[index])]))
    builder.ret_void()
    library.enable_object_caching()
    library.add_ir_module(module)
    library.finalize()
    code, shared = library.serialize_using_object_code()[2]
    compile_cache.add_entry(f"{name}.nbc", len(code).to_bytes(8, "little") + code + shared)
    return library


def cost(fields: SimpleNamespace, changes: Mapping[str, Any]) -> int:
    """Count the operations of such a routine, with a call of the maths library as several."""
    function = _function(fields, changes)
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    return len(codes) + _LIBRARY_COST * sum(code in _SLOW for code in codes)


def _function(fields: SimpleNamespace, changes: Mapping[str, Any]) -> Any:
    values = ca.vertcat(*(ca.densify(ca.vec(ca.SX(value))) for value in changes.values()))
    return ca.Function("update", [ca.vertcat(*vars(fields).values())], [values], {"cse": True})


@intrinsic
def pointer(context: Any, address: Any, kind: Any) -> Any:
    """In a kernel, index the memory at an address as numbers of a NumPy type, without a check."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(kind.instance_type)(numba.int64, kind), generate


@intrinsic
def call(context: Any, address: Any, record: Any) -> Any:
    """In a kernel, run the routine at an address on a record."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        routine = builder.inttoptr(arguments[0], _ROUTINE.as_pointer())
        builder.call(routine, [builder.ptrtoint(arguments[1], _WORD)])
        return context.get_dummy_value()

    return numba.void(numba.int64, record), generate


def _emit(function: Any, context: Any, builder: Any, start: Any) -> dict[int, Any]:
    """Emit every load and operation, and return the outputs, so that stores can come last."""
    slots: dict[int, Any] = {}
    outputs = {}
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            outputs[target] = slots[sources[0]]
        elif code == ca.OP_CONST:
            slots[target] = _DOUBLE(function.instruction_constant(k))
        elif code == ca.OP_INPUT:
            slots[target] = builder.load(builder.gep(start, [_WORD(sources[1])]))
        else:
            slots[target] = _operate(context, builder, code, [slots[j] for j in sources])
    return outputs


def _operate(context: Any, builder: Any, code: int, operands: list[Any]) -> Any:
    a, b = operands[0], operands[-1]
    if code in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[code])(a, b)
    if code in _LIBRARY:
        signature = numba.float64(*[numba.float64] * len(operands))
        return context.get_function(_LIBRARY[code], signature)(builder, operands)
    if code in _COMPARISONS:
        compare = builder.fcmp_unordered if code == ca.OP_NE else builder.fcmp_ordered
        return builder.uitofp(compare(_COMPARISONS[code], a, b), _DOUBLE)

    def truth(value: Any) -> Any:
        return builder.fcmp_unordered("!=", value, _ZERO)

    match code:
        case ca.OP_NEG:
            return builder.fneg(a)
        case ca.OP_SQ:
            return builder.fmul(a, a)
        case ca.OP_TWICE:
            return builder.fadd(a, a)
        case ca.OP_FLOOR:
            return builder.call(
                builder.module.declare_intrinsic("llvm.floor", [_DOUBLE], _UNARY), [a]
            )
        case ca.OP_INV:
            return builder.fdiv(_ONE, a)
        case ca.OP_FMAX | ca.OP_FMIN:  # unlike C's, these pass NaN on, so that a check fails
            first = builder.fcmp_ordered(">" if code == ca.OP_FMAX else "<", a, b)
            return builder.select(builder.or_(first, builder.fcmp_unordered("uno", a, a)), a, b)
        case ca.OP_IF_ELSE_ZERO:
            return builder.select(truth(a), b, _ZERO)
        case ca.OP_NOT:
            return builder.select(truth(a), _ZERO, _ONE)
        case ca.OP_AND | ca.OP_OR:
            join = builder.and_ if code == ca.OP_AND else builder.or_
            return builder.uitofp(join(truth(a), truth(b)), _DOUBLE)
        case ca.OP_SIGN:
            rest = builder.select(builder.fcmp_ordered("<", a, _ZERO), _DOUBLE(-1.0), a)
            return builder.select(builder.fcmp_ordered(">", a, _ZERO), _ONE, rest)
    name = operation_name(code)
    raise InputError(f"The operation {name} cannot be compiled. Write it with others.")
