"""Sending a comparison's settings to another process, and what runs there."""

import contextlib
import functools
import os
import pickle
import threading
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle

from shieldgym.errors import InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.agents import Contestant
from shieldgym.evaluation.comparison.episode import Case, Outcome
from shieldgym.evaluation.comparison.references import unmarked
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.factory.registration import adopt
from shieldgym.imports import search_too
from shieldgym.learners.sb3_models import Normalised
from shieldgym.registry import Environment

_DECISIVE = ("shieldgym", "mujoco", "numpy", "scipy", "numba", "casadi")
# Solvers' caches and the global generators belong to the process, so its threads take turns.
TURN = threading.Lock()


def pack(settings: Settings) -> bytes:
    """Pickle the settings, or name the part of them that cannot be.

    Each call gives other bytes, so that a cluster's workers keep no agent from an earlier run.
    """
    parts = {
        "entry": dump_environment(settings.entry),
        "agents": _dump_agents(settings.agents),
        "references": _dump_agents(settings.references),
        "shields": {
            label: dump(one, f"The shield {label}") for label, one in settings.shields.items()
        },
        "wrappers": dump(settings.wrappers, "A wrapper"),
    }
    blanks: dict[str, Any] = dict.fromkeys(parts)
    rest = dump(replace(settings, **blanks), "A keyword or an option")
    return pickle.dumps((uuid.uuid4(), provenance.versions(), os.getcwd(), parts, rest))


def portable(agent: Any) -> Any:
    """Strip a Stable-Baselines3 model of its environment, its buffers and its log files."""
    if isinstance(agent, type) or not hasattr(agent, "get_vec_normalize_env"):
        return agent
    statistics = agent.get_vec_normalize_env()
    return agent.policy if statistics is None else Normalised(agent.policy, statistics)


def work(packed: bytes, cases: Iterable[Sequence[Any]]) -> list[Outcome]:
    with TURN:
        return _runner(packed).run(Case(*case) for case in cases)


def dump_environment(entry: Environment) -> bytes:
    entry = replace(entry, agents=_sendable(entry.agents), own_shields=_sendable(entry.own_shields))
    return dump(entry, f"The environment {entry.name}")


def check_versions(wanted: Mapping[str, str], also: Iterable[str] = ()) -> None:
    """In a worker, refuse packages that would give other results than the caller's."""
    found = provenance.versions()
    for package in (*_DECISIVE, *also):
        if found.get(package) != wanted.get(package):
            raise InputError(
                f"A worker has {package} {found.get(package)}, and this process has "
                f"{wanted.get(package)}. Their episodes would differ: install the same on both."
            )


def _dump_agents(agents: Mapping[str, Contestant]) -> dict[str, bytes]:
    return {
        label: dump(one._replace(agent=portable(one.agent)), unmarked(label))
        for label, one in agents.items()
    }


def _sendable(registered: Mapping[str, Any]) -> dict[str, Any]:
    """An agent or a shield that is registered, and not compared, must not stop the others."""
    kept = {}
    for name, one in registered.items():
        with contextlib.suppress(InputError):
            dump(one, name)
            kept[name] = one
    return kept


def dump(value: Any, what: str) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to other processes: {error}. Give a function that builds "
            "it, or run with one job."
        ) from error


@functools.lru_cache(maxsize=2)
def _runner(packed: bytes) -> Runner:
    _, wanted, folder, parts, rest = pickle.loads(packed)
    check_versions(wanted)
    search_too(folder)
    entry = undump(parts["entry"], "the environment")
    adopt(entry)
    settings = replace(
        undump(rest, "the keywords and options"),
        entry=entry,
        agents={label: undump(one, label) for label, one in parts["agents"].items()},
        references={
            label: undump(one, unmarked(label)) for label, one in parts["references"].items()
        },
        shields={
            label: undump(one, f"the shield {label}") for label, one in parts["shields"].items()
        },
        wrappers=undump(parts["wrappers"], "a wrapper"),
    )
    return Runner(settings)


def undump(content: bytes, what: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception as error:
        raise InputError(
            f"A worker cannot open {what}: {error}. Workers need the same modules and files."
        ) from error
