"""Where each robot of a batch has been in its episode, and what happened there."""

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.models.outline import ShieldView


class Trails:
    """One record for each step of each environment's current episode, from its reset."""

    def __init__(self, num_envs: int, coordinates: int) -> None:
        point = record(qpos=(np.float32, (coordinates,)), intervened=bool, violated=bool)
        self._points = np.zeros((num_envs, 1), point)

    def note(self, steps: Array, qpos: Array, view: ShieldView | None, violated: Array) -> None:
        """Write each environment's record for its current step."""
        while steps.max() >= self._points.shape[1]:
            self._points = np.hstack([self._points, np.zeros_like(self._points)])
        intervened = view is not None and view.status["intervened"]
        now = np.arange(len(steps)), steps
        self._points["qpos"][now] = qpos
        self._points["intervened"][now] = intervened & (steps > 0)
        self._points["violated"][now] = violated

    def of(self, index: int, step: int) -> Array:
        return self._points[index, : step + 1]
