"""The naive and the reckless agent on unknown ground."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent


def _full_speed(directions: Array) -> Array:
    return directions / np.abs(directions).max(axis=1, keepdims=True).clip(1e-9)


class NaiveRover(Agent):
    """Drives straight at the goal, blind to craters and slopes."""

    def act(self, observations: Array, starts: Array) -> Array:
        return _full_speed(self._read(observations, "goal_offset"))


class RecklessRover(Agent):
    """Drives at the nearest crater or edge."""

    def act(self, observations: Array, starts: Array) -> Array:
        return _full_speed(self._read(observations, "obstacle_directions")[:, :2])
