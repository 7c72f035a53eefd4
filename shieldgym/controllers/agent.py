"""The interface that every agent shares with Stable-Baselines3."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.problem import Problem
from shieldgym.shields.protocol import Shield

__all__ = ["Agent"]


class Agent(ABC):
    """A controller that knows a `problem` and sees observations, and nothing else.

    Attributes:
        shield: The environment's shield, which `make_agent` sets. It tells which action really
            ran, and takes the agent's plans.
    """

    shield: Shield | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._size = max((part.stop for part in problem.observation_layout.values()), default=0)

    def predict(
        self,
        observation: npt.ArrayLike,
        state: Any = None,
        episode_start: npt.ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Return the action for one observation, or an action for each row of a batch."""
        observations = np.asarray(observation, float)
        rows, count = np.atleast_2d(observations), self.problem.num_envs
        if rows.ndim != 2 or len(rows) != count or rows.shape[1] < self._size:
            raise InputError(
                f"This agent was made for {count} environment(s) with observations of size "
                f"{self._size}, and got shape {observations.shape}."
            )
        if not np.isfinite(rows).all():
            raise InputError("The observation holds NaN or infinity.")
        starts = np.broadcast_to(False if episode_start is None else episode_start, count)
        actions = self.act(rows, starts.astype(bool))
        if (limits := self.problem.action_range) is not None:
            actions = np.clip(actions, *limits).astype(np.float32)
        return actions[0] if observations.ndim == 1 else actions, None

    @abstractmethod
    def act(self, observations: Array, starts: Array) -> Array:
        """Map observations of shape (num_envs, n) to actions. `starts` marks new episodes."""

    def _read(self, observations: Array, name: str) -> Array:
        return observations[:, self.problem.observation_layout[name]]

    def _check_goal(self, observations: Array, goals: Array) -> None:
        """A planner reads the layout from its problem, so the observation must belong to that."""
        if not np.abs(self._read(observations, "goal") - goals).max() < 1e-4:
            raise InputError(
                "The observation's goal is not this agent's. Give it unnormalised observations of "
                "the environment that it was made for."
            )
