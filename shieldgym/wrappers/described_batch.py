"""Copies of any Gymnasium environment as one batch, so that a single shield can cover them."""

import copy
import functools
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from shieldgym.arrays import Array
from shieldgym.envs.core.host import BatchHost
from shieldgym.errors import check_integer
from shieldgym.wrappers.described import Description, read_state, standard_info

if TYPE_CHECKING:
    from shieldgym.models.system import System


class _Probe(gym.Wrapper):
    """Reads one copy's state after each step, before an autoreset can replace it.

    Attributes:
        state: What the system read after the last step.
        first: The observation of a reset that the batch has yet to take in, in a list.
    """

    def __init__(self, env: gym.Env, system: "System | None") -> None:
        super().__init__(env)
        self._system = system
        self.state: Array | None = None
        self.first: list[Any] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.first = [observation]
        return observation, standard_info(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._system is not None:
            self.state = read_state(self._system, self.env, observation)
        if terminated or truncated:  # the environment may reuse its buffer at the reset
            observation = copy.deepcopy(observation)
        return observation, reward, terminated, truncated, standard_info(info)


class DescribedBatch(Description, BatchHost, SyncVectorEnv):
    """`Described` for a batch. The copies step in turn, and actions are in their own units.

    Args:
        copies: The environments.
        system: Their description, or None.
        autoreset_mode: When an ended episode restarts.
        num_threads: The most threads that a shield may use. By default one.
        name: The name that they are registered by.
    """

    def __init__(
        self,
        copies: Sequence[gym.Env],
        system: "System | None",
        autoreset_mode: AutoresetMode,
        num_threads: int | None = None,
        name: str = "",
    ) -> None:
        self._describe(copies[0], system, len(copies), True, name)
        makers = [functools.partial(_Probe, env, system) for env in copies]
        SyncVectorEnv.__init__(self, makers, autoreset_mode=autoreset_mode)
        self._probes = [env for env in self.envs if isinstance(env, _Probe)]
        if num_threads is not None:
            self.num_threads = check_integer("num_threads", num_threads, low=1, high=1024)
        self.has_cost = False
        self._begin_batch()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Restart every environment, or those in `options["reset_mask"]`."""
        mask, seeds = self._reset_mask(options), self._seeds(seed)
        if options is not None and "reset_mask" in options:
            options = {**options, "reset_mask": mask}  # a copy, since Gymnasium empties it
        self._ready = False
        if mask.any():
            observations, info = super().reset(seed=seeds, options=options)
        else:  # which Gymnasium refuses
            observations, info = deepcopy(self._observations), {}
        self._take_in_resets()
        self._complete(info, mask)
        self._ready = True
        return observations, info

    def step(self, actions: Any) -> Any:
        self.check_ready()
        if self._copied:
            self._resume(self.envs)
        batch, scaled = self._units.admit(actions, self.num_envs)
        self._ready = False
        observations, rewards, terminated, truncated, info = super().step(batch)
        # A copy that restarted in place of stepping has stood still.
        states = np.array([one.state for one in self._probes]) if self.system else None
        self._count_step(scaled, states)
        self.reached, self._ended = self.measurement, terminated | truncated
        if "final_obs" in info:
            self._complete(info["final_info"], info["_final_info"])
        self._take_in_resets()
        self._complete(info, np.ones(self.num_envs, bool))
        self._ready = True
        return observations, rewards, terminated, truncated, info

    def _take_in_resets(self) -> None:
        self.restarted = np.array([bool(probe.first) for probe in self._probes])
        if self.restarted.any():
            self._keep_reached()
        for index in np.flatnonzero(self.restarted).tolist():
            probe = self._probes[index]
            self._start(index, probe.env, probe.first.pop())
            self._ended[index] = False

    def _complete(self, info: dict[str, Any], mask: Array) -> None:
        """Add the keys that `Described` adds, for the copies in `mask` that gave none."""
        self.has_cost |= "cost" in info or self.system is not None
        derived = {"cost": np.zeros(self.num_envs)}
        if self.system is not None:
            found = self._margins()
            derived = {
                "margin": found[:, 0].copy(),
                "cost": 1.0 * (found[:, 0] < 0),
                "margin_bounds": found[:, 1:3].copy(),
                self._key_of_kinds(info): found[:, 3:].copy(),
            }
        for key, values in derived.items():
            values[~mask] = 0.0
            if key in info:
                values[info[f"_{key}"]] = info[key][info[f"_{key}"]]
            info[key] = values
            info[f"_{key}"] = mask.copy()
