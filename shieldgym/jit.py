"""How hot loops are compiled.

Compiled code never allocates, so Numba's reference counting is off, and it never uses `fastmath`:
certificates rely on IEEE arithmetic, and on NaN failing every comparison.
"""

import hashlib
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import cgutils
from numba.extending import intrinsic, overload

from shieldgym.arrays import Array, Record
from shieldgym.compile_cache import KernelCache, compile_options
from shieldgym.linking import KernelCompiler, make_callable
from shieldgym.moved import forwarding

__getattr__ = forwarding(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def helper(function: _Function) -> _Function:
    """Make a plain Python function callable from kernels, where it is inlined."""
    return _callable_from_kernels(function, inline=True)


def routine(function: _Function) -> _Function:
    """Like `helper`, for a function too long to inline at each of its calls."""
    return _callable_from_kernels(function, inline=False)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache the result on disk."""
    dispatcher = numba.njit(
        nogil=True, no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **_OPTIONS
    )(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def assign(target: Record, source: Record) -> None:
    """Copy a record. Numba's own `=` goes byte by byte, which is slow to compile and to run."""
    for name in target.dtype.names:
        target[name] = source[name]


@intrinsic
def _move(context: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, records: Any) -> Any:
        cgutils.raw_memmove(builder, *records, context.get_constant(numba.intp, target.size), 1)
        return context.get_dummy_value()

    return (numba.void(target, source), generate) if target == source else None


@overload(assign, jit_options={"forceinline": True, **_OPTIONS})
def _assign(target, source):  # type: ignore[no-untyped-def]
    return lambda target, source: _move(target, source)


def _callable_from_kernels(function: _Function, inline: bool) -> _Function:
    compile_options[function] = f"{inline=}"
    make_callable(function, inline)
    return function


class Direct:
    """Calls a kernel without Numba's search for its overload, which can cost more than the work.

    The search is made once for each kind of the `varying` arrays. The caller vouches that all
    other arguments keep their types.
    """

    def __init__(self, function: Any) -> None:
        self._function = self._entry = function
        self._kinds: list[Any] | None = None
        self._found: list[tuple[list[Any], Any]] = []

    def __call__(self, *arguments: Any, varying: tuple[Array, ...] = ()) -> Any:
        if varying or self._kinds is None:
            kinds = [(array.dtype, array.ndim, array.flags.num) for array in varying]
            if kinds != self._kinds and not numba.config.DISABLE_JIT:
                self._entry, self._kinds = self._entry_for(kinds, arguments), kinds
        return self._entry(*arguments)

    def _entry_for(self, kinds: list[Any], arguments: tuple[Any, ...]) -> Any:
        for known, entry in self._found:
            if known == kinds:
                return entry
        self._found.append((kinds, self._function.compile(tuple(map(numba.typeof, arguments)))))
        return self._found[-1][1]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy finds the kernel by its name, so that must be at the top of its module."""
        return _direct, (self._function.__module__, self._function.__name__)


def _direct(module: str, name: str) -> Direct:
    return Direct(getattr(importlib.import_module(module), name))


def _name_by_layout(kind: Any) -> tuple[str, tuple[str]]:
    return type(kind).__name__, (hashlib.sha256(kind.name.encode()).hexdigest()[:16],)


# Numba's symbols name a record by a counter of the process, and leave out an array field's shape.
# Two processes can so cache different code under one symbol, and a third that loads both would run
# one system's tube on the other's records. This changes the symbols' names, and nothing else.
numba.types.Record.mangling_args = property(_name_by_layout)
numba.types.NestedArray.mangling_args = property(_name_by_layout)
