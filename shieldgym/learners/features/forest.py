"""The multirotor among trees."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.learners.features.plane import into_square, rays_from, unit
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.numerics import plane
from shieldgym.models.problem import Problem

_TREES, _NO_GAP = 5, 9.0


class ForestFeatures(Features):
    """Turns observations and velocities into a frame that faces the goal. It never yaws."""

    outputs = 3

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        return {"room": list(problem.room)} if isinstance(problem, ForestProblem) else None

    def inputs(self, observations: Array) -> Array:
        goal, velocity = (self.read(observations, f"heading_{x}") for x in ("goal", "velocity"))
        distance, turn = np.abs(plane.points(goal)), unit(plane.points(goal)).conj()
        trees = self.read(observations, "trees", 3)[:, :_TREES]
        trunks, radii = turn[:, None] * plane.points(trees), trees[..., 2]
        nearness = np.exp(-np.where(radii > 0, np.abs(trunks) - radii, _NO_GAP))
        parts = [
            np.log1p(distance.clip(max=20.0)),
            np.tanh(goal[:, 2]),
            turn,
            turn * plane.points(velocity),
            velocity[:, 2],
            turn * plane.points(self.read(observations, "heading_tilt")),
            nearness,
            nearness * unit(trunks),
            radii[:, :2],
        ]
        if "ranges" in self.layout:
            rays = rays_from(self.read(observations, "ranges"), plane.points(goal))
            place = self.read(observations, "position") / self.known["room"]
            bearing = unit(plane.points(self.read(observations, "goal_offset")))
            parts += [rays, np.exp(-rays[:, ::2]), place, bearing]
        return columns(*parts)

    def actions(self, outputs: Array, observations: Array) -> Array:
        ahead = unit(plane.points(self.read(observations, "heading_goal")))
        across = into_square(np.sqrt(2) * ahead * plane.points(outputs))
        return columns(across, outputs[:, 2], np.zeros(len(outputs)))
