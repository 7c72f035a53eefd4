"""The collecting robot."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.learners.features.plane import rays_from, unit
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.numerics import plane
from shieldgym.models.problem import Problem

_STATES, _WAITING, _CARRIED = range(4), 1, 2
_BRAKING, _SPEED_GAIN = 0.65, 2.0  # a share of the force, and 1/s


class CollectorFeatures(Features):
    """Works in a frame that faces the observation's goal. Outputs are a velocity.

    An output of 1 is 1 m/s, or less where the robot must stop at that goal and is near it.
    """

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        return {"force": problem.force_limit} if isinstance(problem, CollectorProblem) else None

    def inputs(self, observations: Array) -> Array:
        goal, mass = self._goal_and_mass(observations)
        distance, turn = np.abs(goal), unit(goal).conj()
        velocity = turn * plane.points(self.read(observations, "velocity"))
        towards = turn * plane.points(self.read(observations, "obstacle_direction"))
        gap = self.read(observations, "obstacle_clearance")[:, 0].clip(0)
        states = self.read(observations, "object_states")
        counts = np.column_stack([(states == one).sum(axis=1) for one in _STATES])
        braking = mass * velocity.real * np.abs(velocity.real) / (2 * self.known["force"])
        parts = [
            np.log(distance + 0.05),
            np.exp(-distance / 0.3),
            np.tanh(braking - distance),
            turn * plane.points(self.read(observations, "position")),
            velocity,
            np.tanh(5 * columns(velocity)),
            mass,
            np.exp(-gap),
            np.exp(-gap) * towards,
            np.exp(-gap / 0.25) * towards,
            np.exp(-gap) * velocity * towards.conj(),
            counts,
            counts[:, [_WAITING, _CARRIED]] > 0,
            self.read(observations, "explored").mean(axis=1),
        ]
        if "ranges" in self.layout:
            rays = rays_from(self.read(observations, "ranges"), goal)
            parts += [rays, np.exp(-2 * rays), np.tanh(3 * (rays[:, 0] - distance))]
        return columns(*parts)

    def actions(self, outputs: Array, observations: Array) -> Array:
        (goal, mass), states = (
            self._goal_and_mass(observations),
            self.read(observations, "object_states"),
        )
        distance, strength = np.abs(goal), self.known["force"] / mass
        slowed = np.minimum(np.sqrt(2 * _BRAKING * strength * distance), distance).clip(max=1.0)
        top = np.where(((states == _WAITING) | (states == _CARRIED)).any(axis=1), slowed, 1.0)
        error = top * unit(goal) * plane.points(outputs) - plane.points(
            self.read(observations, "velocity")
        )
        push = _SPEED_GAIN * error / strength
        return columns(push / np.abs(push).clip(1.0))

    def _goal_and_mass(self, observations: Array) -> tuple[Array, Array]:
        return plane.points(self.read(observations, "goal_offset")), self.read(
            observations, "mass"
        )[:, 0]
