"""Turning the many forms of an agent into something that can act in an environment."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from shieldgym import registry
from shieldgym.controllers.agent import Agent
from shieldgym.errors import InputError, check_choice
from shieldgym.factory import adapters
from shieldgym.factory.environments import choose_wrappers
from shieldgym.imports import Imported, is_import_path, load
from shieldgym.learners import sb3_models
from shieldgym.learners.policy import Policy, load_policy
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Description
from shieldgym.wrappers.shielded import Shielding

__all__ = ["WrappedAgent", "make_agent"]

_SIDES = ("observations", "actions")


class MisfitError(InputError):
    """An agent was trained on other observations or actions than an environment has."""


class WrappedAgent:
    """An agent for `compare` or `render` that needs wrappers of its own, such as a frame stack.

    Args:
        agent: The agent, in any other form.
        wrappers: As for `make`. They go outside the shield and the comparison's own wrappers.
    """

    def __init__(self, agent: Any, wrappers: Iterable[Any]) -> None:
        self.agent, self.wrappers = agent, choose_wrappers(wrappers)


def make_agent(name: str, env: Any, **options: Any) -> Any:
    """Make one of an environment's agents. A built-in one gets its `problem`, not its truth.

    The exception is `informed`, which is privileged. An agent that plans offers its plans to the
    environment's shield, if there is one.

    Args:
        name: An agent that `shieldgym list` shows for the environment.
        env: A single or a vector environment, with any wrappers.
        **options: Keywords of the agent's class or factory.

    Returns:
        An object with Stable-Baselines3's `predict`.
    """
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        env = getattr(env, "native", env)  # which a Stable-Baselines3 adapter holds
    host = stack.host_of(env, "make_agent")
    registered = isinstance(host, Description) and host.registered_name
    entry = registry.environment(registered) if registered else registry.entry_of(host)
    check_choice("agent", name, entry.agents)
    agent = own_agent(entry, name, stack.single_spaces(host)[0])
    return build_agent(open_agent(agent), env, name, options)


def own_agent(entry: registry.Environment, name: str, observed: gym.Space) -> Any:
    """Look an agent up. A tuple of policies stands for the first that reads these observations."""
    if not isinstance(agent := entry.agents[name], tuple):
        return agent
    size = spaces.flatdim(observed)
    policies = (one if isinstance(one, Policy) else load_policy(one) for one in agent)
    return next((one for one in policies if one.observation_size == size), agent[0])


def agent_names(entry: registry.Environment) -> list[str]:
    """Name an environment's own agents."""
    return list(entry.agents)


def declares_privilege(agent: Any) -> bool:
    """Say whether a registered agent is privileged, as far as that shows before it is built."""
    if isinstance(agent, WrappedAgent):
        return declares_privilege(agent.agent)
    if not is_import_path(agent):
        return adapters.is_privileged(agent)
    if agent.startswith("shieldgym."):  # the layers settle it, which spares importing them all
        return agent.startswith("shieldgym.evaluation.informed.")
    with contextlib.suppress(InputError):  # whoever asks for this agent gets the error
        return adapters.is_privileged(Imported(agent, "agent").resolve())
    return False


def open_agent(agent: Any) -> Any:
    """Open an agent that is a file or a "module:attribute", and refuse what is no agent."""
    if is_import_path(agent) and not os.path.exists(agent):
        agent = Imported(agent, "agent")
        if not (hasattr(found := agent.resolve(), "predict") or callable(found)):
            raise InputError(f"{agent.name} is {found!r}, which is neither an agent nor a factory.")
        return agent
    if isinstance(agent, str | os.PathLike):
        is_zip = Path(agent).suffix.lower() == ".zip"
        return sb3_models.SavedModel(agent) if is_zip else load_policy(agent)
    if isinstance(agent, WrappedAgent):
        raise InputError(
            "This agent needs wrappers of its own, so only compare and render take it."
        )
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"{agent!r} is not an agent. Give a name, a training folder, an object with a predict "
            "method, a torch module, a function of an observation, or a function that makes one "
            "of those from an environment."
        )
    return agent


def build_agent(agent: Any, env: Any, label: str, options: Mapping[str, Any] | None = None) -> Any:
    """Return something with `predict` from an opened agent, or refuse spaces that do not fit."""
    agent, options = load(agent), options or {}
    if _is_ready(agent):
        _check_options(label, options, [])
    else:
        agent = _from_callable(agent, env, label, options)
    if adapters.is_torch_module(agent) and not hasattr(agent, "predict"):
        return adapters.FunctionAgent(adapters.ModuleFunction(agent, env), env.action_space, label)
    if isinstance(agent, Agent) and agent.shield is None:
        shielding = stack.find(env, Shielding)
        agent.shield = None if shielding is None else shielding.shield
    if isinstance(agent, Policy):
        return _fitted_policy(agent, env, label)
    own_spaces = [getattr(agent, name, None) for name in ("observation_space", "action_space")]
    (observed, acted), masks, start = stack.single_spaces(env), None, 0
    if isinstance(acted, spaces.Discrete):
        masks = stack.masks_of(env) if _takes_masks(agent) else None
        if sb3_models.is_model(agent):
            acted, start = spaces.Discrete(acted.n), int(acted.start)
    for what, own, offered in zip(_SIDES, own_spaces, (observed, acted), strict=True):
        if isinstance(own, gym.Space):
            _check_fit(label, what, _form(own), _form(offered))
    statistics = getattr(agent, "get_vec_normalize_env", lambda: None)()
    agent = agent if statistics is None else sb3_models.Normalised(agent, statistics)
    return adapters.ChoosingAgent(agent, masks, start) if masks or start else agent


def is_learned(agent: Any) -> bool:
    """Say whether an opened agent's observations were fixed by its training."""
    return isinstance(agent, Policy) or isinstance(
        getattr(agent, "observation_space", None), gym.Space
    )


def _takes_masks(agent: Any) -> bool:
    if isinstance(agent, sb3_models.SavedModel):
        return agent.maskable
    try:
        return "action_masks" in inspect.signature(agent.predict).parameters
    except ValueError:  # a compiled method need not show its arguments
        return False


def _is_ready(agent: Any) -> bool:
    """Say whether this is an agent, and not a function that may have to make one."""
    has_predict = hasattr(agent, "predict") and not isinstance(agent, type)
    return has_predict or adapters.is_torch_module(agent)


def _from_callable(function: Any, env: Any, label: str, options: Mapping[str, Any]) -> Any:
    """Tell a factory from a function of observations, by its first argument or else by trying."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = []
    first = parameters[0].name if parameters else ""
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        _check_options(label, options, [one.name for one in parameters[1:]])
    function = functools.partial(function, **options)
    if first.startswith("obs"):
        return adapters.FunctionAgent(function, env.action_space, label)
    certain = first in ("env", "envs", "environment", "problem") or isinstance(function.func, type)
    try:
        made = function(stack.host_of(env, label).problem if first == "problem" else env)
    except Exception as error:
        if certain:
            raise
        return adapters.FunctionAgent(function, env.action_space, label, f"failed with {error!r}")
    if _is_ready(made):
        return made
    if callable(made):
        return adapters.FunctionAgent(made, env.action_space, label)
    outcome = f"returned {made!r:.100}, which has no predict method"
    if certain:
        raise InputError(f"The factory {label} {outcome}, and is not a function.")
    return adapters.FunctionAgent(function, env.action_space, label, outcome)


def _check_options(label: str, options: Mapping[str, Any], known: list[str]) -> None:
    for key in options:
        check_choice(f"option of {label}", key, known or ["(it has none)"])


def _fitted_policy(policy: Policy, env: Any, label: str) -> Any:
    (observed, acted), record = stack.single_spaces(env), policy.training
    origin = f" It was trained on {record['env']}." if "env" in record else ""
    missing = set(record.get("input_wrappers") or ()) - set(stack.input_wrappers(env))
    if missing:
        origin += (
            f" It was trained with {', '.join(sorted(missing))}: give those as wrappers, or with "
            "the agent in a shieldgym.WrappedAgent."
        )
    flat = spaces.flatten_space(observed)
    _check_fit(label, _SIDES[0], f"of size {policy.observation_size}", _form(flat), origin)
    if policy.features is not None and not record.get("input_wrappers"):
        offered = stack.host_of(env, label).problem.observation_layout
        _check_fit(label, _SIDES[0], _parts(policy.features.layout), _parts(offered), origin)
    trained: gym.Space = spaces.Discrete(policy.action_size, start=policy.first_choice or 0)
    if policy.first_choice is None:
        unit = np.ones(policy.action_size, np.float32)
        low, high = (-unit, unit) if policy.action_range is None else policy.action_range
        trained = spaces.Box(low, high, dtype=low.dtype.type)
    _check_fit(label, _SIDES[1], _form(trained), _form(acted), origin)
    if isinstance(trained, spaces.Box) and isinstance(acted, spaces.Box):
        _check_fit(label, _SIDES[1], _span(trained), _span(acted), origin)
    if missing:
        warnings.warn(f"{label} may misread this environment.{origin}", stacklevel=2)
    return policy if stack.is_flat(observed) else adapters.FlatteningPolicy(policy, env)


def _form(space: gym.Space) -> str:
    if not isinstance(space, spaces.Box):
        return f"in {space}" if space.shape is not None else f"in a {type(space).__name__}"
    return f"of size {space.shape[0]}" if len(space.shape) == 1 else f"of shape {space.shape}"


def _parts(layout: Mapping[str, slice]) -> str:
    return f"with the parts {', '.join(f'{k} ({x.stop - x.start})' for k, x in layout.items())}"


def _span(space: spaces.Box) -> str:
    return (
        f"from {space.low.astype(np.float32).tolist()} to {space.high.astype(np.float32).tolist()}"
    )


def _check_fit(label: str, what: str, own: str, offered: str, origin: str = "") -> None:
    if own != offered:
        advice = (
            " Give it the scenario and the wrappers that it was trained with, or train one for "
            "these with `shieldgym train`. An agent that was trained with observe_state runs only "
            "behind its shield."
        )
        raise MisfitError(
            f"{label} has {what} {own}, and this environment has {what} {offered}.{origin}{advice}"
        )
