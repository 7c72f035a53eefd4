"""Sending a comparison's settings to another process, and what runs there."""

import contextlib
import functools
import os
import pickle
import threading
import uuid
from collections.abc import Mapping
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

_DECISIVE = ("shieldgym", "mujoco", "numpy", "scipy", "numba", "casadi")
# Solvers' caches and the global generators belong to the process, so its threads take turns.
_TURN = threading.Lock()


def pack(settings: Settings) -> bytes:
    """Pickle the settings, or name the part of them that cannot be.

    Each call gives other bytes, so that a cluster's workers keep no agent from an earlier run.
    """
    entry = settings.entry
    entry = replace(entry, agents=_sendable(entry.agents), own_shields=_sendable(entry.own_shields))
    parts = {
        "entry": _dump(entry, f"The environment {entry.name}"),
        "agents": _dump_agents(settings.agents),
        "references": _dump_agents(settings.references),
        "shields": {
            label: _dump(one, f"The shield {label}") for label, one in settings.shields.items()
        },
        "wrappers": _dump(settings.wrappers, "A wrapper"),
    }
    blanks: dict[str, Any] = dict.fromkeys(parts)
    rest = _dump(replace(settings, **blanks), "A keyword or an option")
    return pickle.dumps((uuid.uuid4(), provenance.versions(), os.getcwd(), parts, rest))


def portable(agent: Any) -> Any:
    """Strip a Stable-Baselines3 model of its environment, its buffers and its log files."""
    if isinstance(agent, type) or not hasattr(agent, "get_vec_normalize_env"):
        return agent
    statistics = agent.get_vec_normalize_env()
    return agent.policy if statistics is None else Normalised(agent.policy, statistics)


def work(packed: bytes, cases: list[Case]) -> list[Outcome]:
    with _TURN:
        return _runner(packed).run(cases)


def _dump_agents(agents: Mapping[str, Contestant]) -> dict[str, bytes]:
    return {
        label: _dump(one._replace(agent=portable(one.agent)), unmarked(label))
        for label, one in agents.items()
    }


def _sendable(registered: Mapping[str, Any]) -> dict[str, Any]:
    """An agent or a shield that is registered, and not compared, must not stop the others."""
    kept = {}
    for name, one in registered.items():
        with contextlib.suppress(InputError):
            _dump(one, name)
            kept[name] = one
    return kept


def _dump(value: Any, what: str) -> bytes:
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
    found = provenance.versions()
    for package in _DECISIVE:
        if found.get(package) != wanted.get(package):
            raise InputError(
                f"A worker has {package} {found.get(package)}, and this process has "
                f"{wanted.get(package)}. Their episodes would differ: install the same on both."
            )
    search_too(folder)
    entry = _load(parts["entry"], "the environment")
    adopt(entry)
    settings = replace(
        _load(rest, "the keywords and options"),
        entry=entry,
        agents={label: _load(one, label) for label, one in parts["agents"].items()},
        references={
            label: _load(one, unmarked(label)) for label, one in parts["references"].items()
        },
        shields={
            label: _load(one, f"the shield {label}") for label, one in parts["shields"].items()
        },
        wrappers=_load(parts["wrappers"], "a wrapper"),
    )
    return Runner(settings)


def _load(content: bytes, what: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception as error:
        raise InputError(
            f"A worker cannot open {what}: {error}. Workers need the same modules and files."
        ) from error
