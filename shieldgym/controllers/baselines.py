"""Agents with no regard for safety, which show what a shield is worth."""

import numpy as np

from shieldgym.controllers.agent import Agent
from shieldgym.errors import check_integer
from shieldgym.jit import Array, kernel
from shieldgym.models import geometry, vec3
from shieldgym.models.drag import DragProblem
from shieldgym.models.problem import Problem


class RandomAgent(Agent):
    """Draws each action uniformly, whatever `deterministic` says."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        super().__init__(problem)
        self.set_random_seed(seed)

    def set_random_seed(self, seed: int) -> None:
        # A stream apart from the one that an environment makes from the same seed.
        self._generator = np.random.default_rng([check_integer("seed", seed, low=0), 1])

    def act(self, observations: Array, starts: Array) -> Array:
        return self._generator.uniform(-1.0, 1.0, (len(observations), self.problem.action_size))


class NaivePilot(Agent):
    """Flies straight at the goal, blind to obstacles and to the speed limit."""

    problem: DragProblem
    _APPROACH_TIME, _RESPONSE_TIME, _CRUISE = 0.5, 0.25, 3.0  # s, s, m/s

    def act(self, observations: Array, starts: Array) -> Array:
        offset = self._read(observations, "goal_offset")
        distance = np.linalg.norm(offset, axis=1, keepdims=True)
        wanted = offset / np.maximum(self._APPROACH_TIME, distance / self._CRUISE)
        change = wanted - self._read(observations, "velocity")
        return change / (self._RESPONSE_TIME * self.problem.acceleration_limit)


class RecklessPilot(Agent):
    """Thrusts as hard as it can at the nearest wall or obstacle."""

    problem: DragProblem

    def act(self, observations: Array, starts: Array) -> Array:
        actions = np.array(self._read(observations, "position"))
        _aim(np.array(self.problem.room), self.problem.obstacles, actions)
        return actions


@kernel
def _aim(room: Array, obstacles: Array, points: Array) -> None:
    """Replace each point by the largest action towards its nearest surface."""
    for i in range(len(points)):
        _, away = geometry.nearest_surface(vec3.load(room), obstacles[i], vec3.load(points[i]))
        vec3.store(points[i], vec3.scale(-1.0 / vec3.largest(away), away))
