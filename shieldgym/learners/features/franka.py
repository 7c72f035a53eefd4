"""The arm among balls and boxes."""

import functools
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import kernel
from shieldgym.learners.features.base import Features, columns
from shieldgym.models.franka import dynamics, geometry
from shieldgym.models.franka.dynamics import CAPSULES, JOINTS
from shieldgym.models.franka.problem import (
    ArmProblem,
    DecoupledArmProblem,
    describe_postures,
    joint_motion,
    torques_for,
)
from shieldgym.models.numerics import vec3
from shieldgym.models.problem import Problem

_SPEED_GAIN, _TOP_SPEED, _TOP_TORQUE = 15.0, 0.9, 0.25  # 1/s, and shares of the limits
_SHOULDER = 2  # capsules that hardly move
_BOARDS = 6  # the uprights and the level boards of a shelf of two by two
_ABSENT = 100.0  # how far away the balls are put that a scenario lacks


class ArmFeatures(Features):
    """Adds each link's nearest surface to the observation. Outputs are velocities.

    The first three are the flange's, in m/s. The other seven are the joints', in rad/s, of which
    only the part is kept that leaves the flange still. Computed torque follows them.
    """

    outputs = 3 + JOINTS

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        if not isinstance(problem, ArmProblem) or isinstance(problem, DecoupledArmProblem):
            return None
        payload = float(problem.parameter_prior.mean())
        return {"gravity": problem.body["gravity"].item(), "payload": payload}

    def inputs(self, observations: Array) -> Array:
        angles, speeds = (self.read(observations, name) for name in ("position", "velocity"))
        flange, goal = (self.read(observations, name) for name in ("flange", "goal_offset"))
        count, jacobians = len(angles), _jacobians(angles)
        gaps, away, slopes = (np.empty((count, CAPSULES, *x)) for x in ((), (3,), (JOINTS,)))
        obstacles, poses = self._obstacles(observations), np.zeros(1, dynamics.POSE)
        _sense(np.array(angles, order="C"), obstacles, poses, gaps, away, slopes)
        nearness = np.exp(-gaps[:, _SHOULDER:, None].clip(0) / 0.08)
        pushes = nearness * slopes[:, _SHOULDER:]
        distance = np.linalg.norm(goal, axis=1, keepdims=True)
        return columns(
            angles,
            speeds,
            flange,
            goal,
            goal / (distance + 0.03),
            distance,
            np.matvec(jacobians, speeds),
            nearness,
            nearness * away[:, _SHOULDER:],
            np.matvec(pushes, speeds),
            pushes.sum(axis=1),
            self._balls_from(flange, observations),
            *self._boards_from(flange, observations),
        )

    def actions(self, outputs: Array, observations: Array) -> Array:
        angles, speeds = (self.read(observations, name) for name in ("position", "velocity"))
        jacobians, free = _jacobians(angles), outputs[:, 3:]
        wanted = free + joint_motion(jacobians, outputs[:, :3] - np.matvec(jacobians, free))
        wanted /= _excess(wanted, _TOP_SPEED * dynamics.FASTEST)
        body, accelerations = _body(self.known["gravity"]), _SPEED_GAIN * (wanted - speeds)
        torques = torques_for(body, self.known["payload"], angles, speeds, accelerations)
        return torques / _excess(torques, _TOP_TORQUE * dynamics.STRONGEST) / dynamics.STRONGEST

    def _obstacles(self, observations: Array) -> Array:
        """Return them as `ArmProblem.obstacles` has them."""
        radii = self.read(observations, "obstacle_radii", 1)
        centres = self.read(observations, "obstacle_centers", 3) + _ABSENT * (radii == 0)
        rows = [np.concatenate([centres, radii, 0 * centres], axis=2)]
        if "box_centers" in self.layout:
            centres = self.read(observations, "box_centers", 3)
            halves = self.read(observations, "box_half_widths", 3)
            rows.append(np.concatenate([centres, 0 * centres[..., :1], halves], axis=2))
        return np.concatenate(rows, axis=1)

    def _balls_from(self, flange: Array, observations: Array) -> Array:
        """Add up the directions of the balls, each of which fades with its distance."""
        offsets = self.read(observations, "obstacle_centers", 3) - flange[:, None]
        radii = self.read(observations, "obstacle_radii", 1)
        lengths = np.linalg.norm(offsets, axis=2, keepdims=True).clip(1e-9)
        return ((radii > 0) * np.exp((radii - lengths) / 0.2) * offsets / lengths).sum(axis=1)

    def _boards_from(self, flange: Array, observations: Array) -> list[Array]:
        """Give the offsets of the first boxes and their faces, and the goal's side of each."""
        if "box_centers" not in self.layout:
            return []
        centres = self.read(observations, "box_centers", 3)[:, :_BOARDS]
        offsets = centres - flange[:, None]
        face = offsets[:, 0, 0] - self.read(observations, "box_half_widths")[:, 0]
        sides = np.sign(centres - self.read(observations, "goal")[:, None])[:, 1::3, 1:]
        across = offsets[..., 1:]
        return [face, np.tanh(15 * face), across, np.tanh(15 * across[:, 1::3]), sides]


@functools.cache
def _body(gravity: float) -> Array:
    return dynamics.full_dynamics(gravity).reshape(1)


def _jacobians(angles: Array) -> Array:
    return describe_postures(angles, np.zeros((len(angles), 0, 4))).jacobians


def _excess(values: Array, limits: Array) -> Array:
    """Return what each row must be divided by to keep within the limits."""
    return np.abs(values / limits).max(axis=1, keepdims=True).clip(1.0)


@kernel
def _sense(
    angles: Array, obstacles: Array, poses: Array, gaps: Array, away: Array, slopes: Array
) -> None:
    """Find each capsule's gap to its nearest obstacle, the way off it, and the gap's gradient."""
    pose = poses[0]
    for i in range(len(angles)):
        dynamics.place(angles[i], pose)
        for k in range(CAPSULES):
            gaps[i, k], n = geometry.nearest_obstacle(pose, k, obstacles[i], np.inf)
            vec3.store(away[i, k], geometry.facing(pose, k, obstacles[i], n)[1])
            geometry.gap_gradient(pose, k, obstacles[i], n, slopes[i, k])
