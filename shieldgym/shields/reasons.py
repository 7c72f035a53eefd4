"""Which constraint an intervention was for, as an index in `problem.constraint_names`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.problem import Problem


def kinds_of(problem: Problem, names: Iterable[str]) -> Array:
    """Return the index of each name, or −1 if the problem has no such constraint.

    A problem whose models have other names for its constraints gives them in `constraint_aliases`.
    """
    aliases = getattr(problem, "constraint_aliases", {})
    known = {name: k for k, name in enumerate(problem.constraint_names)}
    return np.array([known.get(aliases.get(name, name), -1) for name in names], np.int64)


def stated_reasons(owner: object, problem: Problem) -> Array:
    """Read `intervened_for` of a user's shield or filter, as an index for each environment."""
    stated, count = getattr(owner, "intervened_for", None), problem.num_envs
    if stated is None:
        return np.full(count, -1)
    who, entries = f"{type(owner).__name__}.intervened_for", np.asarray(stated, object)
    if entries.shape not in ((), (count,)):
        raise InputError(
            f"{who} must be one name, or one for each of the {count} environment(s), and has "
            f"shape {entries.shape}."
        )
    found = [_index(one, problem.constraint_names, who) for one in entries.flat]
    return np.zeros(count, np.int64) + found


def _index(entry: Any, names: tuple[str, ...], who: str) -> int:
    if isinstance(entry, str) and entry in names:
        return names.index(entry)
    if entry is None or (isinstance(entry, str) and not entry):
        return -1
    whole = isinstance(entry, int | np.integer) and not isinstance(entry, bool)
    if whole and -1 <= entry < len(names):
        return int(entry)
    raise InputError(
        f"{who} holds {entry!r}. Give None, or a name in problem.constraint_names, or its index. "
        + (f"They are {names}." if names else "This environment has none, as it has no System.")
    )
