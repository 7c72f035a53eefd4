"""Tracking a planned reference with the full arm, by the gatekeeper's law."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.franka.dynamics import JOINTS, STRONGEST
from shieldgym.models.franka.planning import TrackedPlanning
from shieldgym.shields.franka.tracking_error import tube_constants

_BRAKING = 3  # steps of a plan
_FURTHEST = 0.05  # rad. An arm that a shield has held back by more does not rush to catch up


class ReferenceTracker:
    """Each reference starts at rest at the measured angles, and brakes to a stop after its end."""

    def __init__(self, planning: TrackedPlanning) -> None:
        self._problem, self._stride = planning.problem, planning.stride
        self._law = tube_constants(planning.problem)[0]
        self._references = np.zeros(
            (self._problem.num_envs, 3, planning.horizon + _BRAKING + 1, JOINTS)
        )

    def start(self, index: int, state: Array, inputs: Array) -> None:
        angles, speeds, accelerations = self._references[index]
        inputs = np.vstack([inputs, np.tile(-inputs.sum(axis=0) / _BRAKING, (_BRAKING, 1))])
        accelerations[:-1], speeds[0] = inputs, 0.0
        speeds[1:] = np.cumsum(self._stride * self._problem.period * inputs, axis=0)
        angles[:] = state[:JOINTS]
        angles[1:] += np.cumsum(self._moved(speeds[:-1], inputs, self._stride), axis=0)
        speeds[-1] = 0.0

    def actions(self, states: Array, steps: Array) -> Array:
        knots, within = np.divmod(steps, self._stride)
        knots, within = knots.clip(max=self._references.shape[2] - 1), within[:, None]
        angles, speeds, accelerations = self._references[np.arange(len(steps)), :, knots].swapaxes(
            0, 1
        )
        apart = states[:, :JOINTS] - angles - self._moved(speeds, accelerations, within)
        faster = states[:, JOINTS:] - speeds - within * self._problem.period * accelerations
        wanted = (
            accelerations
            - self._law["position_gain"] * apart.clip(-_FURTHEST, _FURTHEST)
            - self._law["velocity_gain"] * faster
        )
        return self._problem.torques(states[:, :JOINTS], states[:, JOINTS:], wanted) / STRONGEST

    def _moved(self, speeds: Array, accelerations: Array, steps: Array | int) -> Array:
        period = self._problem.period
        lead = period * ((steps - 1) / 2 + self._law["lead"])
        return steps * period * (speeds + lead * accelerations)
