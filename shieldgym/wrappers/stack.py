"""Looking through a stack of wrappers, and writing to a vector environment's info."""

from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper

from shieldgym import registry
from shieldgym.arrays import Array
from shieldgym.envs.core.base import PlantOwner
from shieldgym.errors import InputError


class Shielding:
    """Marks a wrapper that is a shield."""

    shield: Any


class Describing:
    """Marks the wrapper that stands for an environment from elsewhere. All inside it is plant."""


_MEDDLERS = (
    Shielding,
    gym.ActionWrapper,
    VectorActionWrapper,
    gym.wrappers.RepeatAction,
    gym.wrappers.MaxAndSkipObservation,
    gym.wrappers.Autoreset,
)


def layers(env: Any) -> Iterator[Any]:
    """Yield an environment's wrappers, from the outside in."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env


def find(env: Any, kind: Any) -> Any:
    """Return the outermost wrapper of a kind, or None."""
    return next((layer for layer in layers(env) if isinstance(layer, kind)), None)


def plant_owner(env: Any, who: str) -> Any:
    """Return the shieldgym environment under any wrappers, or refuse another kind."""
    if described := find(env, Describing):
        return described
    base = getattr(env, "unwrapped", env)
    if isinstance(base, PlantOwner):
        return base
    if isinstance(base, VectorEnv):
        raise InputError(
            f"{who} needs a native vector environment, not {type(base).__name__}. Use "
            "shieldgym.make_vec, or wrap each single environment before you vectorise them."
        )
    raise InputError(
        f"{who} needs a shieldgym environment, not {type(base).__name__}. "
        f"Choose from: {', '.join(registry.ENVIRONMENTS)}. For any other, describe it with a "
        "shieldgym.System and use shieldgym.wrap."
    )


def check_inside(env: Any, who: str) -> None:
    """Refuse a stack in which what `who` sends down is not exactly what runs."""
    for layer in layers(env):
        if isinstance(layer, Describing):
            return
        if isinstance(layer, _MEDDLERS):
            name = type(layer).__name__
            if name.endswith(who):
                raise InputError(f"The environment already has a {who}. Wrap it once.")
            raise InputError(
                f"{name} changes the actions or the episodes that {who} must see as they are. "
                f"Put it outside: {name}({who}(env)), not {who}({name}(env))."
            )


def add_info(info: dict[str, Any], values: Mapping[str, Array], mask: Array) -> None:
    """Add fresh arrays, each with the mask that Gymnasium's vector interface asks for."""
    for key, value in values.items():
        info[key], info[f"_{key}"] = value, mask.copy()


def restarted(base: Any) -> Array:
    """Return the environments that a native vector environment has just restarted."""
    return base.restarted.nonzero()[0]


FIRST = np.zeros(1, np.int64)
"""The ids of a batch of one."""
