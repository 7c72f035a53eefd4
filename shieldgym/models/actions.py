"""The one way that an action is checked, clipped and rounded before anything uses it."""

import math

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import ActionError, InputError
from shieldgym.jit import helper

FLOAT32_ROUNDING = 2.0**-24
"""The most that `admissible` moves a value within [-1, 1]."""

_NATIVE = (np.dtype(np.float32), np.dtype(np.float64))


def as_actions(actions: npt.ArrayLike, shape: tuple[int, ...], what: str = "action") -> Array:
    """Return a fresh float64 copy with a leading batch axis, or refuse a wrong shape or type."""
    if not (type(actions) is np.ndarray and actions.dtype in _NATIVE):
        try:
            actions = np.asarray(actions)
        except ValueError as error:
            raise InputError(f"The {what} must be an array of shape {shape}: {error}") from error
        if actions.dtype.kind not in "fiub":
            raise InputError(f"The {what} must hold real numbers, not {actions.tolist()!r}.")
    if actions.shape != shape:
        raise InputError(f"The {what} must have shape {shape}, not {actions.shape}.")
    batch = actions.astype(np.float64, "C")
    return batch if len(shape) > 1 else batch[None]


def not_finite(actions: Array, row: int) -> ActionError:
    """Word the refusal of the row that `first_not_finite` found."""
    where = f" of environment {row}" if len(actions) > 1 else ""
    return ActionError(
        f"The action{where} is {actions[row].tolist()}: NaN and infinity are not allowed. "
        "Give finite numbers in [-1, 1]. Nothing was stepped."
    )


def check_finite(actions: Array) -> None:
    finite = np.isfinite(actions).all(axis=1)
    if not finite.all():
        raise not_finite(actions, int(finite.argmin()))


def admitted(actions: Array) -> Array:
    """Do for a whole batch what `first_not_finite` and `admissible` do in compiled code."""
    check_finite(actions)
    return actions.clip(-1.0, 1.0).astype(np.float32).astype(float)


@helper
def first_not_finite(actions: Array) -> int:
    """Return the first row that holds NaN or infinity, or -1."""
    for i in range(actions.shape[0]):
        for j in range(actions.shape[1]):
            if not math.isfinite(actions[i, j]):
                return i
    return -1


@helper
def admissible(value: float) -> float:
    """Clip to [-1, 1] and round to float32: the value that the plant will really apply."""
    clipped = -1.0 if value < -1.0 else 1.0 if value > 1.0 else value  # NaN stays NaN
    return np.float64(np.float32(clipped))
