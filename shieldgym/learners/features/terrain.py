"""The rover on unknown ground."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.learners.features.plane import into_square, rays_from, unit
from shieldgym.models.numerics import plane
from shieldgym.models.problem import Problem
from shieldgym.models.terrain.problem import TerrainProblem

_USUAL_GRIP, _PACE = 0.9, 0.15
_STEEP, _STEEPEST, _CRAWL = 0.65, 0.75, 0.12  # two drifts and a speed, as shares of the input limit


class TerrainFeatures(Features):
    """Works in a frame that faces the goal. Outputs are a velocity over the ground.

    The drift is estimated from how the last step went, and the action makes up for it. The
    steeper the ground, the slower is the velocity that an output of 1 stands for.
    """

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        if not isinstance(problem, TerrainProblem):
            return None
        change = float(problem.lipschitz * problem.period)
        return {"speed": problem.input_limit, "pace": _PACE / max(change, 1e-9)}

    def inputs(self, observations: Array) -> Array:
        goal = plane.points(self.read(observations, "goal_offset"))
        turn = unit(goal).conj()
        drift = self._drift(observations)
        steepness = np.abs(columns(drift)).max(axis=1)
        warning = 1 / (1 + np.exp((_STEEP - steepness) / 0.05))
        towards = turn[:, None] * plane.points(self.read(observations, "obstacle_directions", 2))
        gaps = self.read(observations, "obstacle_clearances").clip(0)
        parts = [
            np.log1p(np.abs(goal)),
            turn**4,  # how the square of actions lies
            turn * plane.points(self.read(observations, "position")),
            turn * plane.points(self.read(observations, "velocity")) / self.known["speed"],
            turn * drift,
            steepness,
            warning,
            warning * turn * unit(drift),
            np.exp(-gaps),
            np.exp(-gaps) * towards,
            np.exp(-gaps / 0.3) * towards,
        ]
        if "ranges" in self.layout:
            rays = rays_from(self.read(observations, "ranges"), goal)
            parts += [np.log1p(rays), np.exp(-rays[:, ::2]), np.tanh(rays[:, 0] - np.abs(goal))]
        return columns(*parts)

    def actions(self, outputs: Array, observations: Array) -> Array:
        ahead = unit(plane.points(self.read(observations, "goal_offset")))
        drift = self._drift(observations)
        spare = _STEEPEST - np.abs(columns(drift)).max(axis=1)
        top = (self.known["pace"] * spare).clip(_CRAWL, np.sqrt(2))
        return columns(into_square((top * ahead * plane.points(outputs) - drift) / _USUAL_GRIP))

    def _drift(self, observations: Array) -> Array:
        velocity = plane.points(self.read(observations, "velocity")) / self.known["speed"]
        return velocity - _USUAL_GRIP * plane.points(self.read(observations, "last_action"))
