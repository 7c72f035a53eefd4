"""How hot loops are compiled.

Compiled code never allocates, so Numba's reference counting is off, and it never uses `fastmath`:
certificates rely on IEEE arithmetic, and on NaN failing every comparison.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
import numpy.typing as npt
from numba.extending import register_jitable

Array: TypeAlias = npt.NDArray[Any]
Record: TypeAlias = Any
"""One element of a structured array. Compiled code reads its fields as attributes."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def helper(function: _Function) -> _Function:
    """Make a plain Python function callable from kernels, where it is inlined."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def routine(function: _Function) -> _Function:
    """Like `helper`, for a function too long to inline at each of its calls."""
    return register_jitable(**_OPTIONS)(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache the result on disk."""
    # Numba notices edits to a kernel's own file only. A stale helper from another file could void
    # a certificate, so the cache file's name carries a digest of all compiled source.
    function.__qualname__ = f"{function.__name__}_{_source_digest()}"
    return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)


def record(**fields: Any) -> np.dtype[np.void]:
    """Build a structured dtype from `name=type` or `name=(type, shape)`."""
    return np.dtype(list(fields.items()), align=True)


def pack(dtype: np.dtype[np.void], **values: Any) -> Array:
    """Put constants into a structured array of length one, the cheapest argument to pass."""
    return np.array([tuple(values[name] for name in dtype.names or ())], dtype)


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"from shieldgym.jit import" in source and (
            b"@kernel" in source or b"@helper" in source or b"@routine" in source
        ):
            digest.update(source)
    return digest.hexdigest()[:8]
