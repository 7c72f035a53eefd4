"""A native vector environment behind Stable-Baselines3's `VecEnv` interface."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from shieldgym.arrays import Array
from shieldgym.envs.core.units import ContinuousUnits
from shieldgym.errors import InputError, import_extra
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import Shielding

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
else:
    _vec_env = import_extra("stable_baselines3.common.vec_env", "rl")
    VecEnv, VecEnvWrapper = _vec_env.VecEnv, _vec_env.VecEnvWrapper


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
        shielding = stack.find(stack.shielded_stack(envs), Shielding)
        self._penalised = shielding is not None and shielding.penalty > 0

    def reset(self) -> Array:
        observations, info = self.native.reset(seed=self._seeds)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        self.reset_infos = _rows(info, self.num_envs)
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        ended, infos = terminated | truncated, _rows(info, self.num_envs)
        self._returns += rewards + self._penalty(info)
        self._lengths += 1
        finals = _rows(info["final_info"], self.num_envs) if ended.any() else []
        for i in np.flatnonzero(ended):
            self.reset_infos[i], infos[i] = infos[i], finals[i]
            infos[i]["terminal_observation"] = info["final_obs"][i]
            infos[i]["episode"] = {
                "r": float(self._returns[i]) + self._penalty(infos[i]),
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

    def _penalty(self, info: dict[str, Any]) -> Any:
        """An environment from elsewhere may use that key for something else."""
        return info.get("penalty", 0.0) if self._penalised else 0.0

    def _owner_of(self, name: str) -> Any:
        owners = (layer for layer in stack.layers(self.native) if hasattr(layer, name))
        return next(owners, self.native.unwrapped)

    def _check_whole_batch(self, indices: Any) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise InputError("The environments are one batch. Leave out indices to address it.")


class Standardised(VecEnvWrapper):
    """Give an `SB3VecEnv` flat observations, and continuous actions from −1 to 1, for `train`.

    Attributes:
        action_range: The actions that −1 and 1 stand for, if they are others.
        first_choice: The least action, if they are discrete.
    """

    def __init__(self, envs: SB3VecEnv) -> None:
        self._native, observed, acted = envs.native, envs.observation_space, envs.action_space
        self.action_range: Array | None = None
        self.first_choice: int | None = None
        if not observed.is_np_flattenable:
            raise InputError(f"train needs observations of a fixed size, not {observed}.")
        scaled: spaces.Space
        if isinstance(acted, spaces.Discrete):
            self.first_choice, scaled = int(acted.start), spaces.Discrete(acted.n)
        elif isinstance(acted, spaces.Box) and acted.is_bounded() and acted.dtype.kind == "f":
            self._units = ContinuousUnits(acted)
            scaled = spaces.Box(-1.0, 1.0, (self._units.size,), np.float32)
            if not (
                np.array_equal(acted.low, scaled.low) and np.array_equal(acted.high, scaled.high)
            ):
                self.action_range = np.array([acted.low, acted.high])
        else:
            raise InputError(
                f"train needs Discrete actions, or a Box of floats with finite limits, not "
                f"{acted}. For others, give shieldgym.make_sb3 to an algorithm of your own."
            )
        self._flat = stack.is_flat(observed)
        super().__init__(envs, spaces.flatten_space(observed), scaled)

    def reset(self) -> Any:
        return self._flattened(self.venv.reset())

    def step_async(self, actions: Array) -> None:
        if self.first_choice is not None:
            actions = actions + self.first_choice
        elif self.action_range is not None:
            actions = self._units.from_scale(actions)
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for i in () if self._flat else np.flatnonzero(ended):
            last = infos[i]["terminal_observation"]
            infos[i]["terminal_observation"] = spaces.flatten(self.venv.observation_space, last)
        return self._flattened(observations), rewards, ended, infos

    def _flattened(self, observations: Any) -> Any:
        return observations if self._flat else stack.flatten_rows(self._native, observations)


def _rows(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Turn a dictionary of arrays into a dictionary for each environment, of what it has."""
    columns, gaps = {}, {}
    for key, value in info.items():
        if key in ("final_obs", "final_info") or (mask := info.get(f"_{key}")) is None:
            continue
        if isinstance(value, dict):
            columns[key] = _rows(value, count)
        else:
            columns[key] = value.tolist() if value.ndim == 1 else list(value)
        if not mask.all():
            gaps[key] = np.flatnonzero(~mask).tolist()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for key, absent in gaps.items():
        for index in absent:
            del rows[index][key]
    return rows or [{} for _ in range(count)]
