"""Looking through a stack of wrappers, and reading and writing what a vector environment gives."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from shieldgym import registry
from shieldgym.arrays import Array
from shieldgym.envs.core.host import BatchHost, Host
from shieldgym.errors import InputError
from shieldgym.models.estimator import Estimator
from shieldgym.shields.protocol import Shield

_Kind = TypeVar("_Kind")
_TRANSFORMS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


class Identifying:
    """A wrapper that identifies the unknown parameters for whatever is around it."""

    estimator: Estimator


class Guarding:
    """A wrapper that decides which actions run."""

    shield: Shield


class SixValued:
    """A wrapper whose step also returns the cost, so that nothing of ours can go around it."""


def layers(env: Any) -> Iterator[Any]:
    """Yield an environment's wrappers, from the outside in."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env


def layers_outside_host(env: Any) -> Iterator[Any]:
    """Yield the wrappers around the `Host`. Any that are inside it count as part of the plant."""
    return itertools.takewhile(lambda layer: not isinstance(layer, Host), layers(env))


def find(env: Any, kind: type[_Kind]) -> _Kind | None:
    """Return the outermost wrapper of a kind, down to and including the `Host`."""
    for layer in layers(env):
        if isinstance(layer, kind):
            return layer
        if isinstance(layer, Host):
            break
    return None


def host_of(env: Any, who: str) -> Host:
    """Return the environment that publishes the `problem`, or say that `who` needs one."""
    base = env.unwrapped if isinstance(env, gym.Env | VectorEnv) else env
    if isinstance(host := find(env, Host) or base, Host):
        return host
    if isinstance(base, VectorEnv):
        raise InputError(
            f"{who} needs a native vector environment, not {type(base).__name__}. Use "
            "shieldgym.make_vec without wrappers for single environments, or wrap each single "
            "environment before you vectorise them."
        )
    raise InputError(
        f"{who} needs a shieldgym environment, not {type(base).__name__}. "
        f"Choose from: {', '.join(registry.ENVIRONMENTS)}. For any other, describe it with a "
        "shieldgym.System, and use shieldgym.wrap or shieldgym.register."
    )


def check_five_values(env: Any, who: str) -> None:
    """Refuse a stack whose step `who` could not unpack."""
    if any(isinstance(layer, SixValued) for layer in layers(env)):
        raise InputError(
            f"{who} needs Gymnasium's step of five values, and SixValueStep gives six. Leave it "
            "out here. It is the outermost wrapper in a loop of your own: "
            "SixValueStep(shieldgym.make(...)) or SixValueStep(shieldgym.make_vec(...))."
        )


def batch_host_of(env: VectorEnv, who: str) -> BatchHost:
    if not isinstance(host := host_of(env, who), BatchHost):
        raise InputError(f"{who} was given a single environment. Use it without the prefix Vector.")
    return host


def shielded_stacks(envs: Any) -> list[Any]:
    """Return the stacks that hold a shield: the batch, or each copy if it has its own."""
    base = envs.unwrapped
    return base.envs if isinstance(base, SyncVectorEnv) and not isinstance(base, Host) else [envs]


def shielded_stack(envs: Any) -> Any:
    return shielded_stacks(envs)[0]


def masks_of(env: Any) -> Callable[[], Any] | None:
    """Return the outermost `action_masks` of an environment, or of all its copies, or None."""
    for layer in (*layers(env), base := env.unwrapped):
        if callable(method := getattr(layer, "action_masks", None)):
            return method
    found = [masks_of(one) for one in base.envs] if isinstance(base, SyncVectorEnv) else []
    methods = list(filter(None, found))
    return functools.partial(_stacked, methods) if methods else None


def _stacked(methods: list[Callable[[], Any]]) -> Array:
    return np.array([method() for method in methods])


def single_spaces(env: Any) -> tuple[gym.Space, gym.Space]:
    """Return the observation space and the action space of one environment."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def input_wrappers(env: Any) -> list[str]:
    """Name the wrappers, other than shields, that change what an agent sees or how it acts."""
    stacks = dict.fromkeys([env, shielded_stack(env)])
    return [
        type(layer).__name__
        for layer in itertools.chain(*map(layers_outside_host, stacks))
        if not isinstance(layer, Guarding)
        and (isinstance(layer, _TRANSFORMS) or single_spaces(layer) != single_spaces(layer.env))
    ]


def reformatter(wrappers: Iterable[Any]) -> str | None:
    """Name a vector wrapper whose `info` is no longer a dictionary of NumPy arrays.

    They go by name, since Gymnasium imports `ArrayConversion` only with optional packages.
    """
    for layer in wrappers:
        kinds = {kind.__name__ for kind in type(layer).__mro__}
        if isinstance(layer, VectorWrapper) and kinds & {"DictInfoToList", "ArrayConversion"}:
            return type(layer).__name__
    return None


def is_flat(space: gym.Space) -> bool:
    return isinstance(space, spaces.Box) and len(space.shape) == 1


def flatten_rows(envs: VectorEnv, observations: Any) -> Array:
    """Flatten each environment's observation into a row."""
    rows = iterate(envs.observation_space, observations)
    return np.array([spaces.flatten(envs.single_observation_space, row) for row in rows])


def add_info(info: dict[str, Any], values: Mapping[str, Array], mask: Array) -> None:
    """Add fresh arrays, each with the mask that Gymnasium's vector interface asks for."""
    for key, value in values.items():
        info[key], info[f"_{key}"] = value, mask.copy()
