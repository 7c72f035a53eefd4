"""One-line ways to build an environment, a shield around it, and an agent for it."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from shieldgym import registry
from shieldgym.envs.options import Options
from shieldgym.errors import InputError, check_choice, check_integer
from shieldgym.wrappers import SetMembership, stack

NO_SHIELD = "none"
_SINGLE_KEYWORDS = ("max_episode_steps", "render_mode", "disable_env_checker")
_VECTOR_KEYWORDS = ("max_episode_steps", "render_mode", "autoreset_mode", "num_threads")


def make(
    env_id: str,
    shield: str | None = None,
    *,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> gym.Env:
    """Make an environment, with identification and a shield around it.

    Args:
        env_id: A name from `shieldgym list`, with or without "shieldgym/".
        shield: A shield's name. None and "none" leave the environment unshielded.
        identify: Add `SetMembership` if the environment has unknown parameters.
        shield_options: Keywords for the shield, such as `{"penalty": 0.1}`.
        **keywords: Passed to the environment: see `shieldgym.envs.options.Options`.
    """
    full_id = _checked_id(env_id, shield, keywords, _SINGLE_KEYWORDS)
    if keywords.get("render_mode") not in (None, "rgb_array_list", "human"):
        check_choice(
            "render mode", keywords["render_mode"], ["rgb_array", "rgb_array_list", "human"]
        )
    if keywords.get("max_episode_steps") not in (None, -1):
        check_integer("max_episode_steps", keywords["max_episode_steps"], low=1)
    return wrap(gym.make(full_id, **keywords), shield, identify, shield_options)


def make_vec(
    env_id: str,
    num_envs: int = 1,
    shield: str | None = None,
    *,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> VectorEnv:
    """Make a native vector environment, as `make` does a single one.

    It also takes `autoreset_mode` and `num_threads`. For Stable-Baselines3, see `make_sb3`.
    """
    full_id = _checked_id(env_id, shield, keywords, _VECTOR_KEYWORDS)
    envs = gym.make_vec(full_id, num_envs, "vector_entry_point", **keywords)
    return wrap(envs, shield, identify, shield_options)


def make_sb3(env_id: str, num_envs: int = 1, shield: str | None = None, **keywords: Any) -> Any:
    """Make a native vector environment as a Stable-Baselines3 `VecEnv`. See `make_vec`."""
    from shieldgym.wrappers.sb3 import SB3VecEnv

    keywords.setdefault("autoreset_mode", "SameStep")
    return SB3VecEnv(make_vec(env_id, num_envs, shield, **keywords))


def make_agent(name: str, env: Any, **options: Any) -> Any:
    """Make one of an environment's agents. It gets the environment's `problem`, never its truth.

    An agent that plans offers its plans to the environment's shield, if there is one.
    """
    env = getattr(env, "native", env)
    base = stack.plant_owner(env, "make_agent")
    agents = registry.entry_of(base).agents
    check_choice("agent", name, agents)
    agent_class = registry.load(agents[name])
    known = list(inspect.signature(agent_class).parameters)[1:]
    for key in options:
        check_choice(f"option of {name}", key, known or ["(it has none)"])
    agent = agent_class(base.problem, **options)
    wrapper = stack.find(env, stack.Shielding)
    if hasattr(agent, "shield") and wrapper is not None:
        agent.shield = wrapper.shield
    return agent


def check_shield(env_id: str, shield: str | None) -> None:
    """Refuse a shield that does not work on an environment, and name those that do."""
    name = registry.environment_name(env_id)
    if shield is not None:
        shields = (NO_SHIELD, *registry.ENVIRONMENTS[name].shields)
        if shield in registry.SHIELDS and shield not in shields:
            raise InputError(
                f"{shield} does not work on {name}. Choose from: {', '.join(shields)}."
            )
        check_choice("shield", shield, shields)


def _checked_id(
    env_id: str, shield: str | None, keywords: Mapping[str, Any], others: tuple[str, ...]
) -> str:
    check_shield(env_id, shield)
    for key in keywords:
        check_choice("keyword", key, [*Options.names(), *others, "identify", "shield_options"])
    return f"{registry.NAMESPACE}/{registry.environment_name(env_id)}"


def wrap(env: Any, shield: str | None, identify: bool, options: Mapping[str, Any] | None) -> Any:
    """Put identification and a shield around a single or a vector environment."""
    if identify and env.unwrapped.problem.parameter_names:
        env = SetMembership(env)
    if shield is None or shield == NO_SHIELD:
        if options:
            raise InputError(
                f"Options of a shield were given ({', '.join(options)}), but no shield."
            )
        return env
    return registry.load(registry.SHIELDS[shield])(env, **(options or {}))
