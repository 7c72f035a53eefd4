"""A native vector environment behind Stable-Baselines3's `VecEnv` interface."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from shieldgym.arrays import Array
from shieldgym.errors import InputError, import_extra
from shieldgym.wrappers import stack

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv
else:
    VecEnv = import_extra("stable_baselines3.common.vec_env", "rl").VecEnv


class SB3VecEnv(VecEnv):
    """Adapt a vector environment made with `autoreset_mode="SameStep"`.

    It does the work of `VecMonitor` too: the last info of an episode has its return and length
    under "episode". That return leaves out the shield's penalties, which the rewards include.

    Attributes:
        native: The Gymnasium vector environment.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv) or (
            envs.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP
        ):
            raise InputError(
                "Stable-Baselines3 needs a vector environment that resets in the same step. Use "
                'shieldgym.make_sb3, or shieldgym.make_vec(..., autoreset_mode="SameStep").'
            )
        self.native = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)
        self._opened = time.time()
        self._actions: Any = None

    def reset(self) -> Array:
        observations, info = self.native.reset(seed=self._seeds)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        self.reset_infos = _rows(info)
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        ended, infos = terminated | truncated, _rows(info)
        self._returns += rewards + info.get("penalty", 0.0)
        self._lengths += 1
        finals = _rows(info["final_info"]) if ended.any() else []
        for i in np.flatnonzero(ended):
            self.reset_infos[i], infos[i] = infos[i], finals[i]
            infos[i]["terminal_observation"] = info["final_obs"][i]
            infos[i]["episode"] = {
                "r": float(self._returns[i]) + infos[i].get("penalty", 0.0),
                "l": int(self._lengths[i]),
                "t": time.time() - self._opened,
            }
            self._returns[i], self._lengths[i] = 0.0, 0
        for one, cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            one["TimeLimit.truncated"] = cut
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return self.native.render() or ()  # type: ignore[return-value]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute of the batch, once for each environment that is asked about."""
        value = getattr(self._owner_of(attr_name), attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._check_whole_batch(indices)
        setattr(self._owner_of(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        """Call a method of the batch once, and repeat its result for each environment."""
        self._check_whole_batch(indices)
        result = getattr(self._owner_of(method_name), method_name)(*arguments, **keywords)
        return [result] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        wrapped = wrapper_class.__name__ == "Monitor" or any(
            isinstance(layer, wrapper_class) for layer in stack.layers(self.native)
        )
        return [wrapped for _ in self._get_indices(indices)]

    def _owner_of(self, name: str) -> Any:
        owners = (layer for layer in stack.layers(self.native) if hasattr(layer, name))
        return next(owners, self.native.unwrapped)

    def _check_whole_batch(self, indices: Any) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise InputError("The environments are one batch. Leave out indices to address it.")


def _rows(info: dict[str, Any]) -> list[dict[str, Any]]:
    """Turn a dictionary of arrays into a dictionary for each environment."""
    columns = {
        key: value.tolist() if value.ndim == 1 else list(value)
        for key, value in info.items()
        if isinstance(value, np.ndarray) and not key.startswith(("_", "final_"))
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
