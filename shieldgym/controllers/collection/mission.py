"""The loop that the four collecting agents share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.collection.situation import Situation
from shieldgym.errors import InputError, check_integer
from shieldgym.models.collector.problem import DELIVERED, CollectorProblem
from shieldgym.models.numerics import plane
from shieldgym.shields.collector.tube import tube_constants


class Mission(ABC):
    """What an agent remembers of one episode."""

    @abstractmethod
    def action(self, now: Situation) -> complex: ...

    @abstractmethod
    def ahead(self, now: Situation) -> Array:
        """Return the complex points of the path that it now means to take, for drawing."""


class Collector(Agent):
    """Keeps a `Mission` for each environment."""

    problem: CollectorProblem
    expects = False

    def __init__(self, problem: CollectorProblem) -> None:
        super().__init__(problem)
        self._missions: list[Any] = [None] * problem.num_envs
        self._constants = tube_constants(problem)
        self._episodes = np.full(problem.num_envs, -1)

    def mission(self, index: int = 0) -> Any:
        """Return an environment's mission, which has the episode's plan."""
        check_integer("index", index, low=0, high=self.problem.num_envs - 1)
        if self._missions[index] is None:
            raise InputError("There is no episode yet. Call predict() first.")
        return self._missions[index]

    def situations(self, observations: Array) -> list[Situation]:
        """Read what each robot knows from its observation and its ground map."""
        problem, states = self.problem, self._read(observations, "object_states")
        positions, velocities, masses, offsets = (
            self._read(observations, name)
            for name in ("position", "velocity", "mass", "object_offsets")
        )
        if (states != states.round()).any() or (masses < 0.999 * problem.robot_mass).any():
            raise InputError(
                "The observation's mass and object states are not this robot's. Give it "
                "unnormalised observations of the environment that it was made for."
            )
        places = plane.points(offsets.reshape(len(states), -1, 2) + positions[:, None])
        return [
            Situation(
                problem,
                self._constants,
                plane.load(positions[i]),
                plane.load(velocities[i]),
                masses[i, 0],
                places[i],
                states[i].astype(int),
                problem.ground_maps[i : i + 1],
                self.expects,
            )
            for i in range(len(states))
        ]

    def act(self, observations: Array, starts: Array) -> Array:
        actions = np.zeros(len(observations), complex)
        for i, now in enumerate(self.situations(observations)):
            if starts[i] or self._episodes[i] != self.problem.episode[i]:
                self._missions[i], self._episodes[i] = self._begin(now), self.problem.episode[i]
            if (now.states != DELIVERED).any():
                actions[i] = self._missions[i].action(now)
        return plane.pairs(actions)

    @abstractmethod
    def _begin(self, now: Situation) -> Mission: ...
