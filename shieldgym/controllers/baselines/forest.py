"""The naive and the reckless agent in the forest."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.jit import kernel
from shieldgym.models.forest import problem as forest
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.numerics import vec3

_APPROACH_TIME = 0.7


class NaiveFlier(Agent):
    """Flies straight at the goal, blind to trees."""

    problem: ForestProblem

    def act(self, observations: Array, starts: Array) -> Array:
        wanted = self._read(observations, "heading_goal") / (
            _APPROACH_TIME * self.problem.speed_limit
        )
        wanted /= np.linalg.norm(wanted, axis=1, keepdims=True).clip(1.0)
        return np.pad(wanted, ((0, 0), (0, 1)))


class RecklessFlier(Agent):
    """Flies as fast as it can at the nearest tree that it sees, or side of the room."""

    problem: ForestProblem

    def act(self, observations: Array, starts: Array) -> Array:
        positions, yaws = (
            self._read(observations, "position").copy(),
            self._read(observations, "yaw"),
        )
        trees = forest.turned(self._read(observations, "trees")[:, :3], yaws[:, 0])
        trees[:, :2] += positions[:, :2]
        _aim(np.array(self.problem.room), trees, positions)
        towards = forest.turned(positions, -yaws[:, 0])
        return np.pad(towards / np.abs(towards).max(axis=1, keepdims=True), ((0, 0), (0, 1)))


@kernel
def _aim(room: Array, trees: Array, points: Array) -> None:
    """Replace each point by the direction of its nearest surface. A radius of 0 is no tree."""
    for i in range(len(points)):
        seen = trees[i : i + int(trees[i, 2] > 0.0)]
        away = forest.away_from_nearest(vec3.load(room), seen, vec3.load(points[i]))
        vec3.store(points[i], vec3.scale(-1.0, away))
