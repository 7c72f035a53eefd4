"""The disk cache of what takes long to derive from a `System`, beside that of compiled code.

An entry is a NumPy archive, read without pickle. Its name is a digest of the description and of
the code that derives it, so an edit to either is never answered from the cache.
"""

import functools
import hashlib
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from shieldgym import compile_cache
from shieldgym.arrays import Array
from shieldgym.models.symbolic import graph
from shieldgym.models.system import System

_PACKAGE = Path(__file__).parents[2]
_SOURCES = ("shields/system/**/*.py", "shields/rounding.py", "models/symbolic/*.py", "models/*.py")


def cached(
    kind: str, system: System, derive: Callable[[], Mapping[str, Any]], *options: object
) -> dict[str, Array]:
    """Return some arrays from the cache, or derive and store them.

    Args:
        kind: Names what is derived.
        system: What it is derived from.
        derive: Returns arrays of numbers or of text, by name. If it raises, nothing is stored.
        *options: Anything else that the result depends on. Their `repr` counts.
    """
    parts = _described(system), options, _source_digest()
    name = f"{kind}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}.arrays"
    for content in compile_cache.entries(name):
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(stored)
    arrays: dict[str, Any] = {key: np.asarray(value) for key, value in derive().items()}
    np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **arrays)
    compile_cache.add_entry(name, file.getvalue())
    return arrays


def _described(value: Any) -> object:
    """Describe a system in plain values. How its states are read has no bearing on its shield."""
    if isinstance(value, System):
        kept = {k: x for k, x in value.definition().items() if not k.startswith("read_")}
        return _described(kept)
    if isinstance(value, Mapping):
        return sorted((key, _described(one)) for key, one in value.items())
    if isinstance(value, np.ndarray):
        return value.shape, value.tolist()
    if isinstance(value, ca.Function):
        return value.serialize()
    if hasattr(value, "function"):
        return value.sizes, graph.parse(value.function)
    return _described(vars(value)) if hasattr(value, "__dict__") else value


@functools.cache
def _source_digest() -> str:
    files = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
