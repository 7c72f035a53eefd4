"""Environments as a network meets them, behind Stable-Baselines3's `VecEnv` interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from shieldgym.arrays import Array
from shieldgym.learners.features import Features
from shieldgym.learners.rl.novelty import Novelty
from shieldgym.learners.rl.steps import Environments, Step
from shieldgym.learners.rl.teacher import Lessons, Teacher
from shieldgym.learners.rl.tuning import Tuning


class Decision(NamedTuple):
    """What came of one output of the network, beyond what `VecEnv.step` returns."""

    costs: Array
    lessons: Lessons


class Feed(VecEnv):
    """Applies the features, repeats each output, and shapes the rewards.

    Args:
        columns: Those of the features' inputs that the network sees.

    Attributes:
        steps: How many steps the environments have taken.
        price: What a unit of cost takes from the reward.
        on_step: Is given each step of the environments.
        latest: The last `Decision`.
    """

    latest: Decision

    def __init__(
        self, envs: Environments, tuning: Tuning, features: Features, columns: list[int] | None
    ) -> None:
        self._envs, self._tuning, self._features = envs, tuning, features
        self._columns: Any = slice(None) if columns is None else columns
        self.teacher = Teacher(tuning, features, envs.num_envs, envs.choices)
        self._novelty = None
        if tuning.novelty_bonus:
            self._novelty = Novelty(tuning, envs.layout, envs.num_envs)
        self.steps, self.price = 0, 0.0
        self.on_step: Callable[[Step], None] = lambda step: None
        inputs = self._inputs(np.ones((1, envs.observation_size))).shape[1]
        super().__init__(envs.num_envs, *envs.spaces(inputs, features.outputs or envs.action_size))

    @property
    def progress(self) -> float:
        """The share of the run that is done."""
        return min(self.steps / self._tuning.steps, 1.0)

    def reset(self) -> Array:
        self._observations = self._envs.reset(list(self._seeds))
        self._reset_seeds()
        return self._inputs(self._observations)

    def step_async(self, actions: Array) -> None:
        self._outputs = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        """An episode that ends before its repeats do leaves the rest to the next, unlearned."""
        outputs, repeats = self._outputs, self._tuning.action_repeat
        rewards, costs, charges = np.zeros((3, self.num_envs))
        running = np.ones(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in running]
        for repeat in range(repeats):
            before, actions = self._observations, outputs
            if self._envs.choices is None:
                actions = self._features.actions(outputs, before).clip(-1.0, 1.0)
            step = self._envs.step(actions)
            self._observations, self.steps = step.observations, self.steps + self.num_envs
            rewards += running * (step.rewards - self.price * step.costs)
            if self._novelty is not None:
                rewards += running * self._novelty.bonuses(before, step.ended, self.progress)
            costs += running * step.costs
            charges += running * self.teacher.charges(step, actions) / repeats
            if repeat == 0:
                lessons = self.teacher.lessons(step, outputs, before)
            self._report_ends(step, running, infos)
            running &= ~step.ended
            self.on_step(step)
        self.latest = Decision(costs, lessons)
        rewards = self.teacher.charged(rewards, charges, ~running, self.progress)
        return self._inputs(self._observations), rewards, ~running, infos

    def close(self) -> None:
        """The environments are their maker's to close."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs  # only the render mode is ever asked for

    def set_attr(self, *arguments: Any, **keywords: Any) -> None:
        raise NotImplementedError

    def env_method(self, *arguments: Any, **keywords: Any) -> list[Any]:
        raise NotImplementedError

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def _inputs(self, observations: Array) -> Array:
        return self._features.inputs(observations)[:, self._columns]

    def _report_ends(self, step: Step, running: Array, infos: list[dict[str, Any]]) -> None:
        lasts = self._inputs(step.last_observations) if step.episodes else ()
        for episode, last in zip(step.episodes, lasts, strict=True):
            if running[i := episode.env_index]:
                infos[i] = {
                    "terminal_observation": last,
                    "TimeLimit.truncated": step.cut[i],
                    "episode": {"r": episode.return_, "l": episode.length},
                    "is_success": episode.success,
                }
