"""A plant's whole batch as a native Gymnasium vector environment."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from shieldgym.arrays import Array
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.core.forking import reopen_inherited
from shieldgym.envs.core.host import BatchHost, check_batch
from shieldgym.envs.core.stream import new_key
from shieldgym.envs.viewer.viewer import RENDER_MODES
from shieldgym.errors import DivergenceError, check_integer
from shieldgym.models.actions import as_actions

_ENVS_PER_THREAD = 32  # with fewer, waking a thread costs more than it saves


class PlantVectorEnv(PlantOwner, BatchHost, VectorEnv):
    """Subclasses name their `plant_class`. For other keywords, see `envs.options.Options`.

    After `reset(seed=s)`, environment i repeats a single environment seeded with s + i.

    Args:
        num_envs: Size of the batch.
        max_episode_steps: Where episodes are truncated. None or -1 is never. A scenario's own
            `time_limit` holds as well.
        autoreset_mode: An `AutoresetMode`, or "NextStep", "SameStep" or "Disabled".
        num_threads: Threads for the physics. By default, as many as pay off.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        num_envs, self.autoreset_mode = check_batch(num_envs, autoreset_mode)
        self.num_envs = num_envs
        self._step_limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._step_limit = check_integer("max_episode_steps", max_episode_steps, low=1)
        if num_threads is None:
            num_threads = max(1, min(_usable_cores(), num_envs // _ENVS_PER_THREAD))
        num_threads = check_integer("num_threads", num_threads, low=1, high=1024)

        spaces = self._build(num_envs, num_threads, render_mode, keywords)
        self._step_limit = min(self._step_limit, self.plant.step_limit or self._step_limit)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(one, num_envs) for one in spaces)
        self.metadata["autoreset_mode"] = self.autoreset_mode
        self._begin_batch()
        self._generators: list[np.random.Generator | None] = [None] * num_envs
        self._observations = np.zeros((num_envs, self.plant.observation_size))

    @property
    def true_parameters(self) -> Array:
        """The unknown parameters, shape (num_envs, p), for evaluation only."""
        return self.plant.true_parameters

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Restart every environment, or those in `options["reset_mask"]`."""
        reopen_inherited()
        mask = self._reset_mask(options)
        seeds = self._seeds(seed)
        for i in np.flatnonzero(mask):
            if seeds[i] is not None or self._generators[i] is None:
                self._generators[i], _ = seeding.np_random(seeds[i])
        super().reset(seed=seeds[0])
        self._ready = False
        self._restart(mask, self._observations)
        self._ready = True
        if self.render_mode is not None:
            self.viewer.note_step()
        return self._observations.copy(), self._info(mask)

    def step(self, actions: npt.ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        self.check_ready()
        reopen_inherited()
        try:
            observations = self.plant.step(
                as_actions(actions, (self.num_envs, self.problem.action_size))
            )
        except DivergenceError:
            self._ready = False
            raise
        self.reached = self.measurement
        outcome = self.plant.outcome
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._restart(self._ended.copy(), observations)
        rewards, terminated = outcome["reward"].copy(), outcome["terminated"].copy()
        truncated = self.measurement["step"] >= self._step_limit
        self._ended = terminated | truncated

        final = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._final_info(observations)
            self._restart(self._ended.copy(), observations)
        elif self.autoreset_mode is AutoresetMode.DISABLED:
            self.restarted = np.zeros(self.num_envs, bool)
        self._observations[:] = observations
        if self.render_mode is not None:
            self.viewer.note_step()
        info = self._info(np.ones(self.num_envs, bool))
        return observations, rewards, terminated, truncated, info | final

    def render(self) -> tuple[Array, ...] | None:
        if self.render_mode == "human":
            self.viewer.show()
            return None
        return tuple(self.viewer.frame(i) for i in range(self.num_envs))

    def close_extras(self, **keywords: Any) -> None:
        self.viewer.close()

    def _restart(self, mask: Array, observations: Array) -> None:
        self.restarted = mask
        ids = mask.nonzero()[0]
        if len(ids):
            self._keep_reached()
            generators: list[Any] = self._generators
            self.plant.reset(ids, [new_key(generators[i]) for i in ids.tolist()], observations)
            self._ended[ids] = False

    def _info(self, mask: Array) -> dict[str, Any]:
        info = {}
        for key in self.plant.info_keys:
            info[key], info[f"_{key}"] = self.plant.outcome[key].copy(), mask.copy()
        return info

    def _final_info(self, observations: Array) -> dict[str, Any]:
        if not self._ended.any():
            return {}
        final = np.full(self.num_envs, None, object)
        for i in np.flatnonzero(self._ended):
            final[i] = observations[i].copy()
        return {
            "final_obs": final,
            "_final_obs": self._ended.copy(),
            "final_info": self._info(self._ended),
            "_final_info": self._ended.copy(),
        }


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
