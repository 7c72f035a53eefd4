"""A native vector environment behind Stable-Baselines3's `VecEnv` interface."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import iterate

from shieldgym.arrays import Array
from shieldgym.errors import InputError, import_extra
from shieldgym.wrappers import stack
from shieldgym.wrappers.gatekeeper import VectorGatekeeper
from shieldgym.wrappers.members import Members
from shieldgym.wrappers.shielded import Shielding

if TYPE_CHECKING:
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
else:
    _vec_env = import_extra("stable_baselines3.common.vec_env", "rl")
    VecEnv = _vec_env.VecEnv
    Monitor = import_extra("stable_baselines3.common.monitor", "rl").Monitor


class SB3VecEnv(VecEnv):
    """Adapt a vector environment made with `autoreset_mode="SameStep"`.

    It does the work of `VecMonitor` too: the last info of an episode has its return and length
    under "episode". That return leaves out the shield's penalties, which the rewards include.
    `get_attr`, `set_attr` and `env_method` address each environment, or raise an `InputError`.
    `Discrete` actions count from 0, as Stable-Baselines3's do, whatever the space's `start`.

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
        if name := stack.reformatter(stack.layers(envs)):
            raise InputError(f"Stable-Baselines3 cannot read what {name} gives. Leave it out.")
        stack.check_five_values(envs, "Stable-Baselines3, which train uses,")
        self.native, self._members = envs, Members(envs)
        observed, acted = stack.single_spaces(envs)
        self._start = 0
        if isinstance(acted, spaces.Discrete) and acted.start:
            self._start, acted = int(acted.start), spaces.Discrete(acted.n)
        super().__init__(envs.num_envs, observed, acted)
        self.metadata = dict(envs.metadata)
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)
        self._opened = time.time()
        self._actions: Any = None
        layers = (one for i in range(self.num_envs) for one in self._members.layers(i))
        self._shieldings = {one for one in layers if isinstance(one, Shielding)}

    def reset(self) -> Array:
        seeds: Any = self._seeds
        options = self._options[0]
        if not all(one is options or data_equivalence(one, options, True) for one in self._options):
            raise InputError(
                "The environments reset together, so they take the same options. To give one its "
                'own, call env_method("reset", options=..., indices=...) after reset().'
            )
        observations, info = self.native.reset(seed=seeds, options=options or None)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        self.reset_infos = _rows(info, self.num_envs)
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = np.add(actions, self._start) if self._start else actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        ended, infos = terminated | truncated, _rows(info, self.num_envs)
        self._returns += rewards + self.penalty_in(info)
        self._lengths += 1
        finals = _rows(info["final_info"], self.num_envs) if ended.any() else []
        for i in np.flatnonzero(ended):
            self.reset_infos[i], infos[i] = infos[i], finals[i]
            infos[i]["terminal_observation"] = info["final_obs"][i]
            infos[i]["episode"] = {
                "r": float(self._returns[i]) + self.penalty_in(infos[i]),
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
        return [self._members.get(attr_name, i) for i in self._members.ids(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute where it is defined, or refuse if that would change nothing."""
        self._members.set(attr_name, value, self._members.ids(indices))

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        ids = self._members.ids(indices)
        if method_name == "reset":
            return self._reset_some(ids, *arguments, **keywords)
        if method_name == "action_masks" and not (arguments or keywords) and ids:
            owner = self._members.owner(method_name, ids[0])
            if isinstance(owner, VectorGatekeeper):  # one call is far quicker than one for each
                return list(owner.action_masks()[ids])
        return self._members.call(method_name, ids, *arguments, **keywords)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        members, monitored = self._members, wrapper_class is Monitor
        return [monitored or members.is_wrapped(wrapper_class, i) for i in members.ids(indices)]

    def _reset_some(
        self, ids: list[int], seed: int | None = None, options: dict[str, Any] | None = None
    ) -> list[tuple[Any, dict[str, Any]]]:
        mask = np.isin(np.arange(self.num_envs), ids)
        if not mask.all():
            options = {**(options or {}), "reset_mask": mask}
        seeds: Any = [seed] * self.num_envs
        observations, info = self.native.reset(seed=seeds, options=options)
        self._returns[ids], self._lengths[ids] = 0.0, 0
        rows = list(iterate(self.native.observation_space, observations))
        infos = _rows(info, self.num_envs)
        return [(rows[i], infos[i]) for i in ids]

    def penalty_in(self, info: dict[str, Any]) -> Any:
        """Return what the shield took from the rewards. Without one, the key may mean anything."""
        penalised = "penalty" in info and any(one.penalty for one in self._shieldings)
        return info["penalty"] if penalised else 0.0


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
