"""Pilots of the drag quadrotors that have no regard for safety."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.jit import kernel
from shieldgym.models.drag_quadrotor.problem import DragProblem
from shieldgym.models.numerics import geometry, vec3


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
    """Thrusts as hard as it can at the nearest wall or obstacle, or at a mover if any moves."""

    problem: DragProblem

    def act(self, observations: Array, starts: Array) -> Array:
        if "mover_offsets" in self.problem.observation_layout:
            chase = np.pad(self._read(observations, "mover_offsets")[:, :2], ((0, 0), (0, 1)))
            return chase / np.abs(chase).max(axis=1, keepdims=True).clip(1e-9)
        actions = np.array(self._read(observations, "position"))
        _aim(np.array(self.problem.room), self.problem.obstacles, actions)
        return actions


@kernel
def _aim(room: Array, obstacles: Array, points: Array) -> None:
    """Replace each point by the largest action towards its nearest surface."""
    for i in range(len(points)):
        _, away = geometry.nearest_surface(vec3.load(room), obstacles[i], vec3.load(points[i]))
        vec3.store(points[i], vec3.scale(-1.0 / vec3.largest(away), away))
