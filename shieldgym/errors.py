"""The errors that shieldgym raises, and checks that word them the same way everywhere."""

import difflib
import importlib
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any, cast

import numpy as np
import numpy.typing as npt

__all__ = [
    "ActionError",
    "ClusterError",
    "DeviceError",
    "DivergenceError",
    "FailedEpisodeWarning",
    "InputError",
    "MissingExtraError",
    "RenderingError",
    "ShieldGymError",
    "TrainingOverlapWarning",
    "UncertifiedStartError",
    "UncertifiedWarning",
    "UnreachableWarning",
]


class ShieldGymError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(ShieldGymError, ValueError):
    """A name, value or file that cannot be used."""


class ActionError(InputError):
    """An action that was refused before anything changed."""


class UncertifiedStartError(InputError):
    """An episode starts in a state from which the shield can guarantee nothing."""


class DivergenceError(ShieldGymError, RuntimeError):
    """The simulation became unstable."""


class RenderingError(ShieldGymError, RuntimeError):
    """No OpenGL back end works."""


class DeviceError(ShieldGymError, RuntimeError):
    """A GPU was asked for, and cannot be used."""


class ClusterError(ShieldGymError, ConnectionError):
    """The scheduler was lost in mid-run."""


class MissingExtraError(ShieldGymError, ImportError):
    """An optional dependency is not installed."""


class UncertifiedWarning(RuntimeWarning):
    """A controller goes on without a certificate."""


class UnreachableWarning(RuntimeWarning):
    """A controller has found that it has no way to the goal."""


class FailedEpisodeWarning(RuntimeWarning):
    """An error ended some episodes of a comparison."""


class TrainingOverlapWarning(UserWarning):
    """A comparison scores an agent on layouts or seeds that it was trained on."""


def warn_of_horizon(horizon: int) -> None:
    """Tell the caller's caller that an episode has outlasted its guarantee."""
    warnings.warn(
        f"The episode has passed the System's horizon of {horizon} steps, so the shield guarantees "
        "nothing until the next reset. End episodes by then, or leave out `horizon` to be safe "
        "for all time.",
        UncertifiedWarning,
        stacklevel=3,
    )


def check_choice(what: str, name: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among the choices, and list them."""
    if isinstance(name, str) and name in choices:
        return
    close = difflib.get_close_matches(str(name), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def check_number(
    name: str, value: object, *, low: float = -math.inf, strict: bool = False
) -> float:
    """Return a finite number that is at least `low`, or above it when `strict`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not -1e300 < cast(float, value) < 1e300
    ):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if number < low or (strict and number == low):
        raise InputError(
            f"{name} must be {'above' if strict else 'at least'} {low:g}, not {value}."
        )
    return number


def check_flag(name: str, value: object) -> bool:
    """Return a truth value. Text is refused, since "False" would count as true."""
    if isinstance(value, str):
        raise InputError(f"{name} must be True or False, not the text {value!r}.")
    return bool(value)


def check_integer(name: str, value: object, *, low: int, high: int | None = None) -> int:
    """Return a whole number from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_numbers(
    name: str, value: object, length: int, *, low: float = -math.inf, strict: bool = False
) -> tuple[float, ...]:
    """Return `length` finite numbers as a tuple."""
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple) or len(items) != length:
        raise InputError(f"{name} must be a list of {length} number(s), not {value!r}.")
    return tuple(check_number(f"Each entry of {name}", x, low=low, strict=strict) for x in items)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which could not be imported ({error}). "
            f'In your clone of shieldgym, run: pip install ".[{extra}]"'
        ) from error


def check_array(name: str, value: object, *shapes: tuple[int | None, ...]) -> npt.NDArray[Any]:
    """Return a finite float array with one of the shapes, where None stands for any length."""
    try:
        array = np.array(value, float)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not any(
        len(shape) == array.ndim
        and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
        for shape in shapes
    ):
        allowed = " or ".join(str(shape).replace("None", "any") for shape in shapes)
        raise InputError(f"{name} must have shape {allowed}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array


def check_bound(name: str, value: object, size: int) -> npt.NDArray[Any]:
    """Return a bound for each of `size` entries, from one number or from one for each."""
    array = check_array(name, value, (), (size,)) + np.zeros(size)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, and is {array.tolist()}.")
    return array
