"""The rover on unknown ground."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.learners.features.plane import into_square, level, rays_from, unit
from shieldgym.models.problem import Problem
from shieldgym.models.terrain.problem import TerrainProblem

_USUAL_GRIP = 0.9


class TerrainFeatures(Features):
    """Turns observations and actions into a frame whose first axis points at the goal."""

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        return {"speed": problem.input_limit} if isinstance(problem, TerrainProblem) else None

    def inputs(self, observations: Array) -> Array:
        goal = level(self.read(observations, "goal_offset"))
        turn = unit(goal).conj()
        velocity = turn * level(self.read(observations, "velocity")) / self.known["speed"]
        drift = velocity - _USUAL_GRIP * turn * level(self.read(observations, "last_action"))
        towards = turn[:, None] * level(self.read(observations, "obstacle_directions", 2))
        gaps = self.read(observations, "obstacle_clearances").clip(0)
        parts = [
            np.log1p(np.abs(goal)),
            turn**4,  # how the square of actions lies
            turn * level(self.read(observations, "position")),
            velocity,
            drift,
            np.exp(-gaps),
            np.exp(-gaps) * towards,
            np.exp(-gaps / 0.3) * towards,
        ]
        if "ranges" in self.layout:
            rays = rays_from(self.read(observations, "ranges"), goal)
            parts += [np.log1p(rays), np.exp(-rays[:, ::2]), np.tanh(rays[:, 0] - np.abs(goal))]
        return columns(*parts)

    def actions(self, outputs: Array, observations: Array) -> Array:
        ahead = unit(level(self.read(observations, "goal_offset")))
        return columns(into_square(np.sqrt(2) * ahead * level(outputs)))
