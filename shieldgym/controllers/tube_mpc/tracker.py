"""Certifying a whole plan against the drag tube, and then tracking it with feedback."""

import numpy as np

from shieldgym.jit import Array, kernel
from shieldgym.models.drag import MEASUREMENT
from shieldgym.shields import drag_tube


class Tracker:
    """Follows the last plan that it could certify, and after its end brakes and hovers.

    Attributes:
        remaining: The nominal actions that are still to come, shape (steps, 3).
        certified: Whether what it follows was certified.
    """

    def __init__(self, constants: Array) -> None:
        self.remaining = np.zeros((0, 3))
        self.certified = False
        self._constants = constants
        self._nodes = np.zeros(2, drag_tube.NODE)  # the commitment, and a candidate
        self._measurement = np.zeros(1, MEASUREMENT)

    def sense(self, position: Array, velocity: Array) -> bool:
        """Take a measurement, and say whether it fits the committed tube."""
        self._measurement["position"], self._measurement["velocity"] = position, velocity
        return _fits(self._constants, self._measurement, self._nodes)

    def commit(self, plan: Array, obstacles: Array, parameter_set: Array) -> bool:
        """Adopt a plan from the last measurement if it is certified, or if it is empty."""
        certified = _commit(
            self._constants, obstacles, self._measurement, parameter_set, plan, self._nodes
        )
        if certified or not len(plan):
            self.remaining, self.certified = plan, certified
        return certified

    def action(self) -> Array:
        """Return the feedback action for the last measurement, and move one step on."""
        action = np.zeros(3)
        _track(self._constants, self._measurement, self.remaining, self._nodes, action)
        self.remaining = self.remaining[1:]
        return action


@kernel
def _fits(constants: Array, measurement: Array, nodes: Array) -> bool:
    return drag_tube.contains(constants[0], nodes[0], measurement[0])


@kernel
def _commit(
    constants: Array, obstacles: Array, measurement: Array, sets: Array, plan: Array, nodes: Array
) -> bool:
    c, node, unused = constants[0], nodes[1], measurement[0].action
    drag_tube.anchor(c, obstacles, measurement[0], sets[0], node)
    safe = True
    for k in range(len(plan)):
        safe = safe and drag_tube.follow(c, obstacles, node, plan[k], unused, False)
    safe = safe and drag_tube.back_up(c, obstacles, node, unused, False)
    if safe or len(plan) == 0:
        drag_tube.anchor(c, obstacles, measurement[0], sets[0], nodes[0])
    return safe


@kernel
def _track(constants: Array, measurement: Array, plan: Array, nodes: Array, out: Array) -> None:
    nominal = plan[0] if len(plan) else out
    drag_tube.track(constants[0], nodes[0], nominal, len(plan) == 0, measurement[0], out)
