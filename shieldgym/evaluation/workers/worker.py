"""Sending a comparison's recipe to another process, and what runs there."""

import functools
import pickle
import threading
import uuid
from dataclasses import replace
from typing import Any

import cloudpickle

from shieldgym.errors import InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.episode import Case, Outcome
from shieldgym.evaluation.comparison.runner import Recipe, Runner
from shieldgym.learners.sb3_models import Normalised

_DECISIVE = ("shieldgym", "mujoco", "numpy", "scipy", "numba", "casadi")
# Solvers' caches and the global generators belong to the process, so its threads take turns.
_TURN = threading.Lock()


def pack(recipe: Recipe) -> bytes:
    """Pickle a recipe, or name the part of it that cannot be.

    Each call gives other bytes, so that a cluster's workers keep no agent from an earlier run.
    """
    agents = {label: _dump(portable(one), label) for label, one in recipe.agents.items()}
    rest = _dump(replace(recipe, agents={}), "The environment's keywords")
    return pickle.dumps((uuid.uuid4(), provenance.versions(), agents, rest))


def portable(agent: Any) -> Any:
    """Strip a Stable-Baselines3 model of its environment, its buffers and its log files."""
    if isinstance(agent, type) or not hasattr(agent, "get_vec_normalize_env"):
        return agent
    statistics = agent.get_vec_normalize_env()
    return agent.policy if statistics is None else Normalised(agent.policy, statistics)


def work(packed: bytes, cases: list[Case]) -> list[Outcome]:
    with _TURN:
        return _runner(packed).run(cases)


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
    _, wanted, agents, rest = pickle.loads(packed)
    found = provenance.versions()
    for package in _DECISIVE:
        if found.get(package) != wanted.get(package):
            raise InputError(
                f"A worker has {package} {found.get(package)}, and this process has "
                f"{wanted.get(package)}. Their episodes would differ: install the same on both."
            )
    opened = {label: _load(content, label) for label, content in agents.items()}
    return Runner(replace(_load(rest, "the environment's keywords"), agents=opened))


def _load(content: bytes, what: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception as error:
        raise InputError(
            f"A worker cannot open {what}: {error}. Workers need the same modules and files."
        ) from error
