"""The unicycle among posts."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.learners.features.plane import unit
from shieldgym.models.numerics import plane
from shieldgym.models.problem import Problem

_NO_GAP, _PASSED = 9.0, 3.0  # metres: to a post that is not there, and added for one behind


class UnicycleFeatures(Features):
    """Gives the goal and the posts in the robot's own frame, with the nearest post ahead first."""

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        return {} if {"heading", "obstacle_offsets"} <= set(problem.observation_layout) else None

    def inputs(self, observations: Array) -> Array:
        turn = np.exp(-1j * self.read(observations, "heading"))
        goal = plane.points(self.read(observations, "goal_offset", 2)) * turn
        posts = plane.points(self.read(observations, "obstacle_offsets", 2)) * turn
        radii = self.read(observations, "obstacle_radii")
        gaps = np.where(radii > 0, np.abs(posts) - radii, _NO_GAP)
        order = np.argsort(gaps + _PASSED * ((posts / unit(goal)).real < -radii), axis=1)[:, :3]
        posts, radii, gaps = (np.take_along_axis(x, order, axis=1) for x in (posts, radii, gaps))
        return columns(
            self.read(observations, "position"),
            self.read(observations, "time"),
            turn,
            goal,
            unit(goal),
            np.abs(goal),
            np.tanh(columns(goal)),
            posts,
            np.tanh(posts.imag),
            np.tanh((posts / unit(goal)).imag),
            radii,
            np.exp(-gaps),
            np.exp(-gaps) * unit(posts),
        )
