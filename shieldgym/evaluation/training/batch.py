"""A vector environment as learners take it: flat, on a common scale, and read into arrays."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Array
from shieldgym.envs.core.units import ContinuousUnits
from shieldgym.errors import InputError
from shieldgym.learners.rl.steps import Step, TrainingEpisode
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.described_batch import DescribedBatch

if TYPE_CHECKING:
    from shieldgym.wrappers.sb3 import SB3VecEnv


class Batch:
    """The learners' `Environments`. It adds up each episode, too.

    Attributes:
        host: The innermost environment, which has the `problem`.
        steps: How many steps the run has taken.
        action_range: The actions that −1 and 1 stand for, if they are others.
        first_choice: The least action, if they are discrete.
    """

    def __init__(self, envs: "SB3VecEnv") -> None:
        self._envs, self.native, self.num_envs = envs, envs.native, envs.num_envs
        self.host = stack.host_of(stack.shielded_stack(self.native), "train")
        observed, acted = stack.single_spaces(self.native)
        self.action_range: Array | None = None
        self.first_choice: int | None = None
        self.choices: int | None = None
        if not observed.is_np_flattenable:
            raise InputError(f"train needs observations of a fixed size, not {observed}.")
        if isinstance(acted, spaces.Discrete):
            self.first_choice, self.choices, self.action_size = int(acted.start), int(acted.n), 1
        elif isinstance(acted, spaces.Box) and acted.is_bounded() and acted.dtype.kind == "f":
            self._units = ContinuousUnits(acted)
            self.action_size, ones = self._units.size, np.ones(self._units.size)
            if not (np.array_equal(acted.low, -ones) and np.array_equal(acted.high, ones)):
                self.action_range = np.array([acted.low, acted.high])
        else:
            raise InputError(
                f"train needs Discrete actions, or a Box of floats with finite limits, not "
                f"{acted}. For others, give shieldgym.make_sb3 to an algorithm of your own."
            )
        self._observed, self._acted, self._flat = observed, acted, stack.is_flat(observed)
        self.observation_size, self.steps, self._had_cost = spaces.flatdim(observed), 0, False
        self._sums = np.zeros((5, self.num_envs))
        guard = stack.find(stack.shielded_stack(self.native), stack.Guarding)
        self._inner_observed, inner_acted = stack.single_spaces(guard or self.host)
        self._same_actions = inner_acted == acted

    @property
    def layout(self) -> dict[str, slice]:
        """Empty if a wrapper outside the shield changes the observation's shape."""
        moved = self._inner_observed.shape != self._observed.shape
        return {} if moved else self.host.problem.observation_layout

    @property
    def has_cost(self) -> bool:
        """Whether violations are measured at all. A user's environment need not report them."""
        host = self.host
        return not isinstance(host, Described | DescribedBatch) or host.has_cost or self._had_cost

    def spaces(self, inputs: int, outputs: int) -> tuple[Any, Any]:
        seen = spaces.Box(-np.inf, np.inf, (inputs,), np.float64)
        if self.choices is not None:
            return seen, spaces.Discrete(self.choices)
        return seen, spaces.Box(-1.0, 1.0, (outputs,), np.float32)

    def reset(self, seeds: Any) -> Array:
        self._sums[:] = 0.0
        return self._flattened(self.native.reset(seed=seeds)[0])

    def step(self, actions: Array) -> Step:
        if self.first_choice is not None:
            actions = actions + self.first_choice
        elif self.action_range is None:
            actions = actions.astype(np.float32)
        else:
            actions = self._units.from_scale(actions)
        observations, rewards, terminated, truncated, info = self.native.step(actions)
        ended, self.steps = terminated | truncated, self.steps + self.num_envs
        read = _Reader(info, ended)
        costs, intervened = read("cost", 0.0), read("intervened", False)
        self._had_cost |= bool(costs.any())
        earned = rewards + self._envs.penalty_in({"penalty": read("penalty", 0.0)})
        self._sums += (np.ones(self.num_envs), earned, costs, costs > 0, intervened)
        rows = np.flatnonzero(ended).tolist()
        lasts = [spaces.flatten(self._observed, info["final_obs"][i]) for i in rows]
        return Step(
            observations=self._flattened(observations),
            rewards=rewards,
            ended=ended,
            cut=truncated & ~terminated,
            last_observations=np.array(lasts, float),
            costs=costs,
            margins=np.fmin(read("margin", np.inf), np.inf),  # NaN stands for none
            intervened=intervened,
            certified=read("certified", True),
            executed=self._executed(read, actions),
            episodes=[self._finished(i, info["final_info"]) for i in rows],
        )

    def _flattened(self, observations: Any) -> Array:
        flat = observations if self._flat else stack.flatten_rows(self.native, observations)
        return np.array(flat, float)

    def _executed(self, read: "_Reader", proposed: Array) -> Array | None:
        if not self._same_actions:  # the shield reports in its own units, inside the wrapper
            return None
        executed = read("executed_action", proposed)
        if not read.found:
            return None
        if self.first_choice is None:
            return self._units.to_scale(executed)
        choices = executed - self.first_choice
        return choices if ((choices >= 0) & (choices < (self.choices or 0))).all() else None

    def _finished(self, index: int, final: dict[str, Any]) -> TrainingEpisode:
        length, earned, cost, violations, interventions = self._sums[:, index].tolist()
        self._sums[:, index] = 0.0
        said = "is_success" in final and final["_is_success"][index]
        success = final["is_success"][index] if said else None
        return TrainingEpisode(
            steps=self.steps,
            env_index=index,
            length=int(length),
            return_=earned,
            cost=cost if self.has_cost else None,
            violations=int(violations) if self.has_cost else None,
            interventions=int(interventions),
            success=None if success is None else bool(success),
        )


class _Reader:
    """Reads a batch's `info` for the step that ran, which is in `final_info` where one ended.

    Attributes:
        found: Whether any environment had the entry that was read last.
    """

    found = False

    def __init__(self, info: dict[str, Any], ended: Array) -> None:
        self._sources = (info, ~ended), (info.get("final_info", {}), ended)

    def __call__(self, key: str, default: Any) -> Array:
        """Return the entry in the form of `default`, which fills in for any that has another."""
        count = len(self._sources[0][1])
        values = np.array(default) if np.ndim(default) else np.full(count, default)
        self.found = False
        for info, rows in self._sources:
            given = np.asarray(info.get(key, ()))
            if given.size == values.size and given.dtype.kind in "biuf":
                rows, self.found = rows & info.get(f"_{key}", True), True
                values[rows] = given.reshape(values.shape)[rows]
        return values
