"""Turning the many ways of naming an agent into agents that can run."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from shieldgym import factory, registry
from shieldgym.errors import InputError, check_choice
from shieldgym.jit import Array
from shieldgym.learners.policy import Policy, load_policy


def labelled(agents: Any, env_name: str) -> dict[str, Any]:
    """Give each agent a label of its own, and open those that are files."""
    if isinstance(agents, Mapping):
        pairs = [(str(label), agent) for label, agent in agents.items()]
    else:
        several = isinstance(agents, Iterable) and not isinstance(agents, str)
        pairs = [(_label(agent), agent) for agent in (agents if several else [agents])]
    if not pairs:
        known = ", ".join(registry.ENVIRONMENTS[env_name].agents)
        raise InputError(f"Give at least one agent. Choose from: {known}.")
    result: dict[str, Any] = {}
    for wanted, agent in pairs:
        label, count = wanted, 1
        while label in result:
            count += 1
            label = f"{wanted} ({count})"
        result[label] = _opened(agent, env_name)
    return result


def observation_size(agent: Any) -> int | None:
    """Return the size of observation that a learned agent was trained on."""
    if isinstance(agent, Policy):
        return agent.observation_size
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    return shape[0] if shape else None


def build(agent: Any, env: gym.Env) -> Any:
    """Return something with `predict`, for one environment."""
    if isinstance(agent, str):
        return factory.make_agent(agent, env)
    if isinstance(agent, type) or not hasattr(agent, "predict"):
        agent = agent(env)
        if not hasattr(agent, "predict"):
            raise InputError(f"An agent's factory returned {agent!r}, which has no predict method.")
    statistics = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return agent if statistics is None else _Normalised(agent, statistics)


class _Normalised:
    """A Stable-Baselines3 model that sees observations as its `VecNormalize` showed them."""

    def __init__(self, model: Any, statistics: Any) -> None:
        self._model, self._statistics = model, statistics

    def predict(self, observation: Array, **keywords: Any) -> Any:
        return self._model.predict(self._statistics.normalize_obs(observation), **keywords)


def _label(agent: Any) -> str:
    if isinstance(agent, str | os.PathLike):
        path = Path(os.path.abspath(agent))
        return path.parent.name if path.name == "policy.npz" else path.name.removesuffix(".npz")
    if isinstance(agent, Policy):
        return agent.training.get("algo", "policy")
    return getattr(agent, "__name__", type(agent).__name__)


def _opened(agent: Any, env_name: str) -> Any:
    names = registry.ENVIRONMENTS[env_name].agents
    if isinstance(agent, str) and agent in names:
        return agent
    if isinstance(agent, str) and not (os.path.exists(agent) or os.sep in agent or "." in agent):
        check_choice("agent", agent, [*names, "or a folder that `shieldgym train` wrote"])
    if isinstance(agent, str | os.PathLike):
        return load_policy(agent)
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"{agent!r} is not an agent. Give a name ({', '.join(names)}), a training folder, an "
            "object with a predict method, or a function that makes one from an environment."
        )
    return agent
