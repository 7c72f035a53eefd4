"""The naive and the reckless agent for the unicycle and the quadcopter."""

from abc import abstractmethod

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter

_RAMMING_SPEED = 4.0
_APPROACH_TIME = 0.7


class _Pilot(Agent):
    problem: CourseProblem

    def act(self, observations: Array, starts: Array) -> Array:
        inputs = self.chase(self._read(observations, "state"), self.wanted_velocity(observations))
        return self.problem.vehicle.to_action(inputs)

    @abstractmethod
    def wanted_velocity(self, observations: Array) -> Array: ...

    @abstractmethod
    def chase(self, states: Array, velocities: Array) -> Array:
        """Return the inputs that bring the robot to these velocities."""


class _Naive(_Pilot):
    def wanted_velocity(self, observations: Array) -> Array:
        return self._read(observations, "goal_offset") / _APPROACH_TIME


class _Reckless(_Pilot):
    def wanted_velocity(self, observations: Array) -> Array:
        return _RAMMING_SPEED * self.problem.towards_nearest(self._read(observations, "position"))


class _Driver(_Pilot):
    """Turns whichever end is nearer towards the wanted velocity."""

    def chase(self, states: Array, velocities: Array) -> Array:
        cosine, sine = np.cos(states[:, 2]), np.sin(states[:, 2])
        ahead = cosine * velocities[:, 0] + sine * velocities[:, 1]
        left = cosine * velocities[:, 1] - sine * velocities[:, 0]
        return np.column_stack(
            [ahead, 3.0 * np.arctan2(np.copysign(1, ahead) * left, np.abs(ahead))]
        )


class _Flier(_Pilot):
    """A cascade of velocity, attitude and rate loops, slow enough for a period of 0.1 s."""

    def chase(self, states: Array, velocities: Array) -> Array:
        velocity, angles, rates = states[:, 3:6], states[:, 6:9], states[:, 9:]
        push = (2.0 * (velocities.clip(-3.0, 3.0) - velocity)).clip(-5.0, 5.0)
        tilt = np.column_stack([-push[:, 1], push[:, 0], np.zeros(len(push))]) / GRAVITY
        torques = np.multiply(Quadcopter.inertia, 40.0 * (tilt - angles) - 10.0 * rates)
        upright = np.cos(angles[:, :2]).prod(axis=1).clip(0.5)
        return np.column_stack([Quadcopter.mass * (GRAVITY + push[:, 2]) / upright, torques])


class NaiveUnicycle(_Naive, _Driver):
    """Drives straight at the goal."""


class RecklessUnicycle(_Reckless, _Driver):
    """Drives at the nearest wall or obstacle."""


class NaiveQuadcopter(_Naive, _Flier):
    """Flies straight at the goal."""


class RecklessQuadcopter(_Reckless, _Flier):
    """Flies at the nearest wall or obstacle."""
