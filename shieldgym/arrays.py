"""Arrays and records, the data that every layer passes. Importing this does not load Numba."""

from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Record: TypeAlias = Any
"""One element of a structured array. Compiled code reads its fields as attributes."""
FIRST = np.zeros(1, np.int64)
"""The ids of a batch of one."""


def record(**fields: Any) -> np.dtype[np.void]:
    """Build a structured dtype from `name=type` or `name=(type, shape)`."""
    return np.dtype(list(fields.items()), align=True)


def extended(dtype: np.dtype[np.void], **fields: Any) -> np.dtype[np.void]:
    """Build a record that begins with the fields of another."""
    return record(**{name: dtype[name] for name in dtype.names or ()}, **fields)


def pack(dtype: np.dtype[np.void], **values: Any) -> Array:
    """Put constants into a structured array of length one, the cheapest argument to pass."""
    return np.array([tuple(values[name] for name in dtype.names or ())], dtype)


def as_namespace(constants: Array) -> SimpleNamespace:
    """Unpack constants into Python numbers, which mix with CasADi expressions."""
    return SimpleNamespace(**dict(zip(constants.dtype.names or (), constants.item(), strict=True)))
