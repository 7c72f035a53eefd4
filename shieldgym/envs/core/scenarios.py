"""Turning the `scenario` keyword into a scenario dataclass, and counting its obstacles."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sized
from pathlib import Path
from typing import Any, TypeVar

from shieldgym.errors import InputError, check_choice
from shieldgym.files import check_format, read_toml

FORMAT_VERSION = 1
SIZE_LIMIT = 2**20

_Scenario = TypeVar("_Scenario")


def load_scenario(value: object, named: Mapping[str, Callable[[], _Scenario]]) -> _Scenario:
    """Resolve a name, a dataclass, a mapping or a TOML file against an environment's scenarios."""
    default = named["default"]()
    if type(value) is type(default):
        return value
    if isinstance(value, Mapping):
        return _from_table(value, named)
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"scenario must be a name ({', '.join(named)}), a {type(default).__name__} or a TOML "
            f"file, not a {type(value).__name__}."
        )
    if isinstance(value, str) and (value in named or not _looks_like_a_file(value)):
        check_choice("scenario", value, named)
        return named[value]()

    table = read_toml(value, SIZE_LIMIT)
    if not table:
        raise InputError(f"{value} is empty. For the default scenario, leave scenario out.")
    check_format(value, table.pop("format_version", 1), FORMAT_VERSION)
    try:
        return _from_table(table, named)
    except InputError as error:
        raise InputError(f"{value}: {error}") from error


def total_count(given: Sized, drawn: int | None, usual: int) -> int:
    """Count what is given and what is drawn. The `usual` are drawn only if neither is stated."""
    return len(given) + ((0 if len(given) else usual) if drawn is None else drawn)


def check_count(nouns: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"There are {count} {nouns}; the limit is {limit}.")


def _looks_like_a_file(text: str) -> bool:
    return bool(Path(text).suffix) or os.sep in text or os.path.isfile(text)


def _from_table(table: Mapping[str, Any], named: Mapping[str, Callable[[], Any]]) -> Any:
    changes = dict(table)
    name = changes.pop("base", "default")
    check_choice("base scenario", name, named)
    base = named[name]()
    keys = [field.name for field in dataclasses.fields(base)]
    for key in changes:
        check_choice("scenario key", key, [*keys, "base"])
    return dataclasses.replace(base, **changes)
