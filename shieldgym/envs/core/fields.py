"""Checking a scenario's fields against rules, so that every scenario words its errors alike.

A rule takes a field's name and value. It returns the value in its standard form, or refuses it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from shieldgym.errors import InputError, check_choice, check_integer, check_number, check_numbers

Rule: TypeAlias = Callable[[str, Any], Any]

positive: Rule = functools.partial(check_number, low=0, strict=True)
not_negative: Rule = functools.partial(check_number, low=0)


def check(scenario: object, rule: Rule, *names: str) -> None:
    """Apply a rule to some fields of a frozen dataclass."""
    for name in names:
        object.__setattr__(scenario, name, rule(name, getattr(scenario, name)))


def optional(rule: Rule) -> Rule:
    return lambda name, value: None if value is None else rule(name, value)


def at_most(most: float) -> Rule:
    """A number from 0 to `most`."""

    def rule(name: str, value: Any) -> float:
        if (number := not_negative(name, value)) > most:
            raise InputError(f"{name} must be at most {most:g}, not {number:g}.")
        return number

    return rule


def integer(low: int, high: int | None = None) -> Rule:
    return functools.partial(check_integer, low=low, high=high)


def numbers(length: int, low: float = -math.inf, strict: bool = False) -> Rule:
    return functools.partial(check_numbers, length=length, low=low, strict=strict)


def size_range(name: str, value: Any) -> tuple[float, ...]:
    """The least and the greatest of some sizes, both above 0."""
    pair = check_numbers(name, value, 2, low=0, strict=True)
    if pair[0] > pair[1]:
        raise InputError(f"{name} must be [least, greatest], not {list(pair)}.")
    return pair


def one_of(*choices: str) -> Rule:
    def rule(name: str, value: Any) -> str:
        check_choice(name, value, choices)
        return value

    return rule


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def listed(name: str, value: Any) -> list[Any]:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, list | tuple):
        raise InputError(f"{name} must be a list, not {value!r}.")
    return list(items)


def rows(length: int) -> Rule:
    """A list of lists of `length` numbers. The field's name is a plural."""
    return lambda name, value: tuple(
        check_numbers(f"{name[:-1]} {number}", row, length)
        for number, row in enumerate(listed(name, value), start=1)
    )


def balls(axes: int) -> Rule:
    """A list of centres, each followed by its radius. The field's name is a plural."""

    def rule(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
        form, checked = ", ".join([*"xyz"[:axes], "radius"]), []
        for number, ball in enumerate(listed(name, value), start=1):
            checked.append(check_numbers(f"{name[:-1]} {number}, [{form}],", ball, axes + 1))
            positive(f"The radius of {name[:-1]} {number}", checked[-1][-1])
        return tuple(checked)

    return rule
