"""Giving each agent of a comparison its label, and opening those that are files."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from shieldgym.errors import InputError, check_choice
from shieldgym.evaluation.comparison.episode import one_line
from shieldgym.factory.agents import WrappedAgent, open_agent, own_agent
from shieldgym.imports import Imported, is_import_path
from shieldgym.learners.policy import FILE_NAME, Policy
from shieldgym.registry import Environment


class Contestant(NamedTuple):
    """One agent of a comparison.

    Attributes:
        agent: What `open_agent` returned.
        wrappers: Those that it alone needs.
        name: Its name, if it is one of the environment's own. It is then made for each episode.
    """

    agent: Any
    wrappers: tuple[Any, ...] = ()
    name: str = ""

    @property
    def built_in(self) -> bool:
        """Whether it is one of shieldgym's controllers, which the version accounts for."""
        return bool(self.name) and isinstance(self.agent, Imported) and self.agent.is_ours


def contestants(agents: Any, entry: Environment, observed: gym.Space) -> dict[str, Contestant]:
    """Label and open a mapping of agents, a list of them, or one, for these observations."""
    if isinstance(agents, Mapping):
        pairs = [(str(label), agent) for label, agent in agents.items()]
    else:
        several = isinstance(agents, Iterable) and not (isinstance(agents, str) or callable(agents))
        pairs = [(_label(agent), agent) for agent in (agents if several else [agents])]
    if not pairs:
        raise InputError(f"Give at least one agent. Choose from: {', '.join(entry.agents)}.")
    return {label: _opened(x, entry, observed) for label, x in distinct_labels(pairs).items()}


def registered(name: str, entry: Environment, observed: gym.Space) -> Contestant:
    """Open one of the environment's own agents."""
    if isinstance(own := own_agent(entry, name, observed), WrappedAgent):
        return Contestant(open_agent(own.agent), tuple(own.wrappers), name=name)
    return Contestant(open_agent(own), name=name)


def misfit(contestant: Contestant, observed: gym.Space) -> str:
    """Say why a policy that needs no wrapper cannot read these observations, or return ""."""
    policy = contestant.agent
    if not isinstance(policy, Policy) or contestant.wrappers or not observed.is_np_flattenable:
        return ""
    options, size = policy.training.get("shield_options") or {}, gym.spaces.flatdim(observed)
    if policy.training.get("wrappers") or options.get("observe_state"):
        return ""
    if policy.observation_size == size:
        return ""
    return f"it was trained on {policy.observation_size} observations, and this scenario has {size}"


def distinct_labels(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Number a label that comes again, and reduce each to one line."""
    given: dict[str, Any] = {}
    for wanted, thing in pairs:
        label, count = wanted, 1
        while label in given:
            count += 1
            label = f"{wanted} ({count})"
        given[label] = thing
    labelled = {one_line(label): thing for label, thing in given.items()}
    if "" in labelled or len(labelled) < len(given):
        raise InputError(f"Labels must not be blank, or differ only in blanks: {list(given)}.")
    return labelled


def _label(agent: Any) -> str:
    if isinstance(agent, WrappedAgent):
        return _label(agent.agent)
    if isinstance(agent, str | os.PathLike):
        path = Path(os.path.abspath(agent))
        stem = path.name.removesuffix(".npz").removesuffix(".zip")
        return path.parent.name if path.name == FILE_NAME else stem
    if isinstance(agent, Policy):
        return agent.training.get("algo", "policy")
    return getattr(agent, "__name__", type(agent).__name__)


def _opened(agent: Any, entry: Environment, observed: gym.Space) -> Contestant:
    if isinstance(agent, WrappedAgent):
        inner = _opened(agent.agent, entry, observed)
        return inner._replace(wrappers=(*inner.wrappers, *agent.wrappers))
    if isinstance(agent, str) and agent in entry.agents:
        if Path(agent, FILE_NAME).is_file():
            message = f"{agent} is the built-in agent. For your folder, write ./{agent}"
            warnings.warn(message, stacklevel=2)
        return registered(agent, entry, observed)
    if isinstance(agent, str) and not (
        is_import_path(agent) or os.path.exists(agent) or os.sep in agent or "." in agent
    ):
        others = "or a training folder, a Stable-Baselines3 .zip, or module:callable"
        check_choice("agent", agent, [*entry.agents, others])
    return Contestant(open_agent(agent))
