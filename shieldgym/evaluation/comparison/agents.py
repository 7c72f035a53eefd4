"""Turning the many ways of naming an agent into agents that can run."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from shieldgym import factory, registry
from shieldgym.errors import InputError, check_choice
from shieldgym.learners import sb3_models
from shieldgym.learners.policy import FILE_NAME, Policy, load_policy

_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def default_agents(env_name: str) -> list[str]:
    """Name an environment's own agents, and its trained policy."""
    return factory.agent_names(registry.ENVIRONMENTS[env_name])


def labelled(agents: Any, env_name: str) -> dict[str, Any]:
    """Give each agent a label of its own, and open those that are files."""
    if isinstance(agents, Mapping):
        pairs = [(str(label), agent) for label, agent in agents.items()]
    else:
        several = isinstance(agents, Iterable) and not isinstance(agents, str)
        pairs = [(_label(agent), agent) for agent in (agents if several else [agents])]
    if not pairs:
        known = ", ".join(default_agents(env_name))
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
    return _sizes(agent)[0]


def build(agent: Any, env: gym.Env, label: str) -> Any:
    """Return something with `predict` for one environment, or refuse spaces that do not fit."""
    if isinstance(agent, str):
        return factory.make_agent(agent, env)
    if isinstance(agent, Imported):
        agent = agent.resolve()
    if isinstance(agent, type) or not hasattr(agent, "predict"):
        agent = agent(env)
        if not hasattr(agent, "predict"):
            raise InputError(
                f"The factory {label} returned {agent!r}, which has no predict method."
            )
    spaces = {"observations": env.observation_space, "actions": env.action_space}
    for (what, space), size in zip(spaces.items(), _sizes(agent), strict=True):
        if size is not None and (size,) != space.shape:
            trained = agent.training if isinstance(agent, Policy) else {}
            origin = f" It was trained on {trained['env']}." if "env" in trained else ""
            raise InputError(
                f"{label} has {what} of size {size}, and this environment's have size "
                f"{(space.shape or (0,))[0]}.{origin} An agent that was trained with "
                "observe_state runs only behind its shield."
            )
    statistics = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return agent if statistics is None else sb3_models.Normalised(agent, statistics)


class Imported:
    """An agent or its factory, named as `module:attribute`, which each process imports itself."""

    def __init__(self, name: str) -> None:
        self.name, self._folder = name, os.getcwd()
        if not (hasattr(found := self.resolve(), "predict") or callable(found)):
            raise InputError(f"{name} is {found!r}, which is neither an agent nor a factory.")

    def resolve(self) -> Any:
        """As `python -m` does, look in the working directory too."""
        sys.path.append(self._folder)
        try:
            return registry.load(self.name)
        except (ImportError, AttributeError, SyntaxError, ValueError) as error:
            raise InputError(f"Cannot import the agent {self.name}: {error}") from error
        finally:
            del sys.path[-1 - sys.path[::-1].index(self._folder)]


def _sizes(agent: Any) -> tuple[int | None, int | None]:
    if isinstance(agent, Policy):
        return agent.observation_size, len(agent.deviation)
    first, second = (
        getattr(getattr(agent, name, None), "shape", None)
        for name in ("observation_space", "action_space")
    )
    # A discrete space has the shape (), which fits nothing here.
    return None if first is None else sum(first[:1]), None if second is None else sum(second[:1])


def _label(agent: Any) -> str:
    if isinstance(agent, str | os.PathLike):
        path = Path(os.path.abspath(agent))
        stem = path.name.removesuffix(".npz").removesuffix(".zip")
        return path.parent.name if path.name == "policy.npz" else stem
    if isinstance(agent, Policy):
        return agent.training.get("algo", "policy")
    return getattr(agent, "__name__", type(agent).__name__)


def _opened(agent: Any, env_name: str) -> Any:
    names = default_agents(env_name)
    if isinstance(agent, str):
        if agent in names:
            if Path(agent, FILE_NAME).is_file():
                message = f"{agent} is the built-in agent. For your folder, write ./{agent}"
                warnings.warn(message, stacklevel=2)
            entry = registry.ENVIRONMENTS[env_name]
            return agent if agent in entry.agents else factory.shipped_policy(entry)
        if _IMPORT.fullmatch(agent) and not os.path.exists(agent):
            return Imported(agent)
        if not (os.path.exists(agent) or os.sep in agent or "." in agent):
            others = "or a training folder, a Stable-Baselines3 .zip, or module:callable"
            check_choice("agent", agent, [*names, others])
    if isinstance(agent, str | os.PathLike):
        is_zip = Path(agent).suffix.lower() == ".zip"
        return sb3_models.SavedModel(agent) if is_zip else load_policy(agent)
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"{agent!r} is not an agent. Give a name ({', '.join(names)}), a training folder, an "
            "object with a predict method, or a function that makes one from an environment."
        )
    return agent
