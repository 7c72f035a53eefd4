"""The drag quadrotor among partitions."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.learners.features.base import Features, columns
from shieldgym.models.drag_quadrotor.problem import DragProblem
from shieldgym.models.problem import Problem

_AHEAD = 4  # columns of chambers whose doorways it sees, counting its own
_TOP_SPEED = np.array([0.925, 0.925, 0.28])  # as shares of the limit
_SPEED_GAIN = 3.6  # 1/s


class MazeFeatures(Features):
    """Lists doorways by where they are from the robot's own chamber. Outputs are a velocity."""

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        layout = problem.observation_layout
        if not (isinstance(problem, DragProblem) and "ranges" in layout and "doorways" in layout):
            return None
        return {
            "chambers": list(problem.chambers),
            "sides": np.divide(problem.room[:2], problem.chambers).tolist(),
            "speed": problem.speed_limit,
            "thrust": problem.acceleration_limit,
        }

    def inputs(self, observations: Array) -> Array:
        position, offset = (self.read(observations, name) for name in ("position", "goal_offset"))
        own, goal = self._chamber(position), self._chamber(self.read(observations, "goal"))
        near, far = self._doorways(observations, own)
        ranges = self.read(observations, "ranges")
        return columns(
            position[:, :2] - own * self.known["sides"],
            position[:, 2],
            self.read(observations, "velocity"),
            offset,
            np.tanh(offset),
            own[:, 1],
            goal - own,
            goal == own,
            ranges[:, ::4],
            np.exp(-ranges),
            near,
            np.tanh(2 * near[..., 1:]),
            far[..., 0],
            far[:, : 2 * self.known["chambers"][1], 1:],
            *self._movers(observations),
        )

    def actions(self, outputs: Array, observations: Array) -> Array:
        wanted = self.known["speed"] * _TOP_SPEED * outputs
        return _SPEED_GAIN * (wanted - self.read(observations, "velocity")) / self.known["thrust"]

    def _chamber(self, points: Array) -> Array:
        places = (points[:, :2] // self.known["sides"]).astype(int)
        return places.clip(0, np.subtract(self.known["chambers"], 1))

    def _doorways(self, observations: Array, own: Array) -> tuple[Array, Array]:
        """Return those in its chamber's sides, and those of the next columns from its own row."""
        (length, rows), listed = self.known["chambers"], self.read(observations, "doorways", 3)
        count, split = len(listed), (length - 1) * rows
        along_x = listed[:, :split].reshape(count, length - 1, rows, 3)
        along_y = listed[:, split:].reshape(count, rows - 1, length, 3).swapaxes(1, 2)
        # Each chamber's doorways towards greater x and y, with a closed chamber before the first.
        to_x = np.pad(along_x, ((0, 0), (1, _AHEAD), (0, 0), (0, 0)))
        to_y = np.pad(along_y, ((0, 0), (0, _AHEAD), (0, 1), (0, 0)))
        each, (column, row) = np.arange(count), own.T
        near = [to_x[each, column + k, row] for k in (0, 1)]
        near += [to_y[each, column, (row - k) % rows] for k in (0, 1)]
        far = [
            table[each, column + ahead, (row + k) % rows]
            for ahead in range(1, _AHEAD)
            for table in (to_x, to_y)
            for k in range(rows)
        ]
        return np.stack(near, axis=1), np.stack(far, axis=1)

    def _movers(self, observations: Array) -> list[Array]:
        if "mover_offsets" not in self.layout:
            return []
        offsets = self.read(observations, "mover_offsets", 2)
        radii = self.read(observations, "mover_radii")[..., None]
        nearness = np.exp(radii - np.linalg.norm(offsets, axis=2, keepdims=True))
        speeds = self.read(observations, "mover_velocities", 2)
        return [offsets, np.tanh(offsets), speeds, radii, nearness, offsets * nearness]
