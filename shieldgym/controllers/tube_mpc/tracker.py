"""Certifying a whole plan against the drag tube, and then tracking it with feedback."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array, Record, as_namespace
from shieldgym.jit import kernel
from shieldgym.models.drag_quadrotor.problem import MEASUREMENT
from shieldgym.models.numerics import vec3
from shieldgym.shields.drag_quadrotor import tracking_error
from shieldgym.shields.drag_quadrotor.tube import DragTube
from shieldgym.shields.gatekeeper.tube import TubeFunctions

THRUST, SPEED, CLEARANCE, NO_STOP = "thrust limit", "speed limit", "clearance", "cannot stop"


class Plan(NamedTuple):
    """A nominal trajectory with its tube. After its end, it brakes and hovers.

    Attributes:
        nodes: The tube before the first step and after each, as records of its `node_dtype`.
        actions: The nominal action of each step.
        failure: The first check that it fails, or "" if it is certified.
    """

    nodes: Array
    accelerations: Array
    actions: Array
    failure: str

    def after(self, steps: int) -> "Plan":
        steps = min(steps, len(self.actions))
        return Plan(
            self.nodes[steps:], self.accelerations[steps:], self.actions[steps:], self.failure
        )


class Tracker:
    """Follows the last plan that it was given.

    Attributes:
        plan: What is left of it.
    """

    def __init__(self, constants: Array, layout: Array, tube: type[DragTube] = DragTube) -> None:
        self._constants, self._layout, self._tube = constants, layout, tube
        self._node, self._measurement = np.zeros(1, tube.node_dtype), np.zeros(1, MEASUREMENT)
        self.plan = Plan(self._node.copy(), np.zeros((0, 3)), np.zeros((0, 3)), NO_STOP)

    @property
    def node(self) -> Record:
        """The cross-section that holds the state now."""
        return self._node.copy()[0]

    @property
    def _kernels(self) -> "_Kernels":
        return _compile(self._tube.functions)

    def sense(self, state: Array, step: int = 0) -> bool:
        """Take the position and velocity measured at a step. Say if they fit the plan's tube."""
        self._measurement["step"] = step
        self._measurement["position"], self._measurement["velocity"] = state[:3], state[3:]
        return self._kernels.fits(self._constants, self._layout, self._measurement, self._node)

    def anchor(self, parameter_set: Array) -> Record:
        """Return a new tube about the last measurement."""
        node = np.zeros_like(self._node)
        self._kernels.anchor(self._constants, self._layout, self._measurement, parameter_set, node)
        return node[0]

    def certify(self, node: Record, accelerations: Array) -> Plan:
        nodes, actions = np.full(len(accelerations) + 2, node), np.zeros((len(accelerations), 3))
        accelerations = np.array(accelerations, order="C")
        step = self._kernels.roll(self._constants, self._layout, accelerations, nodes, actions)
        failure = "" if step < 0 else NO_STOP
        if 0 <= step < len(actions):
            c, (before, after) = as_namespace(self._constants), nodes[step : step + 2]
            rate_error = tracking_error.speed_error(c, after["sliding"], after["radius"])
            missed = after["velocity"] - before["velocity"] - c.period * accelerations[step]
            failure = (
                SPEED if np.abs(after["velocity"]).max() + rate_error > c.speed_limit else CLEARANCE
            )
            failure = failure if np.abs(missed).max() < 1e-9 else THRUST
        return Plan(nodes[:-1], accelerations, actions, failure)

    def adopt(self, plan: Plan) -> None:
        self.plan, self._node[0] = plan, plan.nodes[0]

    def action(self) -> Array:
        """Return the feedback action for the last measurement, and move one step on."""
        action = np.zeros(3)
        self._kernels.track(
            self._constants, self._measurement, self.plan.actions, self._node, action
        )
        self.plan = self.plan.after(1)
        return action


class _Kernels(NamedTuple):
    fits: Callable[..., bool]
    anchor: Callable[..., None]
    roll: Callable[..., int]
    track: Callable[..., None]


@functools.cache
def _compile(tube: TubeFunctions) -> _Kernels:
    anchor, follow, back_up, track, contains = tube[:5]

    @kernel
    def fits_kernel(constants: Array, layout: Array, measurement: Array, nodes: Array) -> bool:
        return contains(constants[0], layout, nodes[0], measurement[0])

    @kernel
    def anchor_kernel(
        constants: Array, layout: Array, measurement: Array, sets: Array, nodes: Array
    ) -> None:
        anchor(constants[0], layout, measurement[0], sets[0], nodes[0])

    @kernel
    def roll_kernel(
        constants: Array, layout: Array, wanted: Array, nodes: Array, actions: Array
    ) -> int:
        """Fill in the nodes and the actions. Return the first step that fails, or -1.

        The last node is scratch. It also stands in for the advice, which is not asked for.
        """
        c, failed, unused = constants[0], -1, nodes[-1].position[:]
        for k in range(len(wanted)):
            nodes[k + 1] = nodes[k]
            node, velocity = nodes[k + 1], vec3.load(nodes[k].velocity)
            damping = node.linear + node.quadratic * vec3.norm(velocity)
            thrust = vec3.add_scaled(vec3.load(wanted[k]), damping, velocity)
            vec3.store(actions[k], vec3.scale(1.0 / c.acceleration_limit, thrust))
            safe = follow(c, layout, node, actions[k], unused, False)
            for axis in range(3):  # `follow` clips the thrust to what feedback leaves
                safe &= (
                    abs(node.velocity[axis] - velocity[axis] - c.period * wanted[k, axis]) < 1e-9
                )
            failed = k if failed < 0 and not safe else failed
        nodes[-1] = nodes[-2]
        if failed < 0 and not back_up(c, layout, nodes[-1], unused, False):
            return len(wanted)
        return failed

    @kernel
    def track_kernel(
        constants: Array, measurement: Array, plan: Array, nodes: Array, out: Array
    ) -> None:
        nominal = plan[0] if len(plan) else out
        track(constants[0], nodes[0], nominal, len(plan) == 0, measurement[0], out)

    return _Kernels(fits_kernel, anchor_kernel, roll_kernel, track_kernel)
