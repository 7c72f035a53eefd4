"""The naive and the reckless agent for the collecting robot."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.collection.dash import dash_action
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.numerics import plane


class NaiveCollector(Agent):
    """Dashes to the observation's goal, blind to obstacles."""

    problem: CollectorProblem

    def act(self, observations: Array, starts: Array) -> Array:
        offsets = plane.points(self._read(observations, "goal_offset"))
        velocities = plane.points(self._read(observations, "velocity"))
        masses = self._read(observations, "mass")[:, 0]
        rows = zip(offsets, velocities, masses, strict=True)
        return plane.pairs(np.array([dash_action(self.problem, *row) for row in rows]))


class RecklessCollector(Agent):
    """Drives at full force at the fence, or at a detected obstacle that is nearer."""

    def act(self, observations: Array, starts: Array) -> Array:
        return self._read(observations, "obstacle_direction")
