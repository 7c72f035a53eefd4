"""The naive and the reckless agent for the arm."""

from abc import abstractmethod

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.models.franka import dynamics
from shieldgym.models.franka.problem import ArmProblem, Postures, joint_motion


class _ArmPilot(Agent):
    """Brings the joints to some speeds by computed torque."""

    problem: ArmProblem

    def act(self, observations: Array, starts: Array) -> Array:
        angles, speeds = self._read(observations, "position"), self._read(observations, "velocity")
        wanted = self.wanted_speeds(observations, self.problem.postures(angles))
        gain = min(20.0, 0.5 / self.problem.period)
        return self.problem.torques(angles, speeds, gain * (wanted - speeds)) / dynamics.STRONGEST

    @abstractmethod
    def wanted_speeds(self, observations: Array, postures: Postures) -> Array: ...


class NaiveArm(_ArmPilot):
    """Moves the flange straight at the goal at 0.6 m/s, blind to every constraint."""

    def wanted_speeds(self, observations: Array, postures: Postures) -> Array:
        offset = self._read(observations, "goal_offset")
        velocity = 0.6 * offset / np.linalg.norm(offset, axis=1, keepdims=True).clip(0.05)
        return joint_motion(postures.jacobians, velocity)


class RecklessArm(_ArmPilot):
    """Swings at the nearest surface, with its fastest joint at 2 rad/s."""

    def wanted_speeds(self, observations: Array, postures: Postures) -> Array:
        # Where the nearest point is the shoulder, which cannot move, the flange goes for the table.
        towards = -postures.away - 1e-6 * postures.jacobians[:, 2]
        return 2.0 * towards / np.abs(towards).max(axis=1, keepdims=True).clip(1e-12)
