"""Calling the function that a user registered, and checking what it returns."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from shieldgym.errors import InputError, check_integer
from shieldgym.imports import Imported, load
from shieldgym.registry import Environment
from shieldgym.wrappers import stack


def check_step_limit(limit: Any) -> None:
    if limit not in (None, -1):
        check_integer("max_episode_steps", limit, low=1)


def call_users_factory(entry: Environment, keywords: Mapping[str, Any]) -> gym.Env:
    """Call `make_env`, and give its result the step limit that was asked for."""
    given = dict(keywords)
    check_step_limit(limit := given.pop("max_episode_steps", None))
    source = entry.make_env
    make_env = load(Imported(source, "environment") if isinstance(source, str) else source)
    try:
        env = make_env(**given)
    except TypeError as error:
        if not (
            refused := [key for key in given if repr(key) in str(error).partition(" was raised")[0]]
        ):
            raise
        raise InputError(
            f"{entry.name} does not take the keyword {refused[0]}: {error}. Keywords go to the "
            "function that it was registered with."
        ) from error
    if not isinstance(env, gym.Env):
        raise InputError(
            f"The function that {entry.name} was registered with returned {env!r}, not a single "
            "Gymnasium environment."
        )
    _choose_opengl(env)
    limit = limit or entry.max_episode_steps
    return env if limit is None else _with_step_limit(env, limit)


def _choose_opengl(env: gym.Env) -> None:
    """Gymnasium's MuJoCo environments take GLFW even where there is no display, unless told."""
    module = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
    if (
        module
        and isinstance(env.unwrapped, module.MujocoEnv)
        and env.render_mode not in (None, "human")
    ):
        from shieldgym.envs.viewer.rendering import find_backend

        if backend := find_backend():
            os.environ["MUJOCO_GL"] = backend


def _with_step_limit(env: gym.Env, limit: int) -> gym.Env:
    timers = [layer for layer in stack.layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    for timer in timers:  # another around them could not make episodes longer
        timer._max_episode_steps = sys.maxsize if limit == -1 else limit
    for layer in stack.layers(env):
        layer._cached_spec = None
    return env if timers or limit == -1 else gym.wrappers.TimeLimit(env, int(limit))


def distinct(entry: Environment, copies: list[gym.Env]) -> list[gym.Env]:
    if len({id(env.unwrapped) for env in copies}) < len(copies):
        raise InputError(
            f"The function that {entry.name} was registered with returns the same environment each "
            "time. Have it make a new one."
        )
    return copies
