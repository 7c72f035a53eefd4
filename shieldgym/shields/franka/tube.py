"""The gatekeeper's tube for the arm: brake along a straight line in joint space, and hold.

docs/franka-shields.md has the proof.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.franka import dynamics, joints, kinds, self_contact
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import MEASUREMENT, ArmProblem
from shieldgym.shields.franka import node as arm_node
from shieldgym.shields.franka import tracking_error
from shieldgym.shields.franka.node import BRAKING, EXACT, FOLLOWING, SAFE, advance, check
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break
from shieldgym.shields.rounding import SLACK

_BRAKING_STEPS, _PARKING_TRIES, _WIDENING = 200, 20, 1.1
# Safety needs a parked arm to keep its resting tube clear. To leave again it needs more room:
_PARKING_TUBES, _PARKING_TORQUE = 1.6, 0.04  # times that tube, and a share of each torque limit
_AMPLE_ROOM = 0.03  # metres. With more, a refused start is not for want of room
_SLOW_DOWN, _GENTLE = 0.15, 15.0  # the share of speed to advise away; an acceleration that is fine


@routine
def anchor(
    c: Record, obstacles: Array, measurement: Record, payloads: Record, node: Record
) -> None:
    joints.copy(measurement.position, node.position)
    joints.copy(measurement.velocity, node.velocity)
    tracking_error.begin(c, payloads.bounds[0, 0], payloads.bounds[0, 1], node)
    arm_node.rebase(c, node, 1.0)
    joints.fill(node.shift, SLACK)  # as that model is the one at the measured posture
    if not math.isfinite(node.speed + joints.dot(node.position, node.position)):
        node.speed = math.inf  # `min` and `max` could drop a NaN
    node.age, node.held, node.lever, node.radius = 0, 0.0, 0.0, c.reach * c.position_error
    node.clearance, node.measured = self_contact.room(node.pose, obstacles), True
    node.broken = -1
    joints.invert(node.inertia[:], node.inverse[:])
    still = node.acceleration[:]
    joints.fill(still, 0.0)
    dynamics.inverse_dynamics(
        c.body, node.pose, node.payload, node.velocity[:], still, node.bias[:]
    )


@routine
def follow(
    c: Record, obstacles: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    _hold(c, node, action)
    return _passes(c, obstacles, node, advice, thorough)


@helper
def back_up(c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool) -> bool:
    return _brakes(c, obstacles, node, advice, thorough, _BRAKING_STEPS)


@helper
def screen(c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool) -> bool:
    """A violent action mostly fails at once, when its tube leaves no torque to brake with."""
    return _brakes(c, obstacles, node, advice, thorough, 1)


@routine
def _brakes(
    c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool, enough: int
) -> bool:
    """Say whether the arm parks, or else gets through `enough` steps of braking."""
    safe = True
    for step in range(_BRAKING_STEPS):
        if safe and step == enough:
            return True
        if node.speed == 0.0:
            return _parks(c, obstacles, node, advice, thorough) and safe
        node.lever += c.period * node.held
        advance(c, node, BRAKING, node.bias[:])
        if safe:
            failure, joint, excess = check(c, obstacles, node)
            safe = failure == SAFE
            if not safe and thorough:
                _advise_on(c, obstacles, node, failure, joint, excess, advice)
            # Where the arm would come to rest tells how far to back away from a limit on position.
            if not (safe or (thorough and failure >= arm_node.ANGLE)):
                return False
        else:
            node.clearance, node.measured = -math.inf, False
    note_break(node, kinds.TORQUE)  # too little of it was left to stop with
    _advise_easing(c, node, advice)
    return False


@helper
def _parks(c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool) -> bool:
    """Widen the tube at rest until a step does not leave it, and then check that step."""
    for _ in range(_PARKING_TRIES):
        for j in range(JOINTS + 1):
            node.trial[0, j], node.trial[1, j] = node.tube[0, j], node.tube[1, j]
        advance(c, node, BRAKING, node.bias[:])
        invariant = node.path < math.inf
        for j in range(JOINTS + 1):
            invariant &= node.tube[0, j] <= node.trial[0, j] and node.tube[1, j] <= node.trial[1, j]
        if invariant:
            node.path, node.radius = _PARKING_TUBES * node.path, _PARKING_TUBES * node.radius
            for j in range(JOINTS):
                node.spare[j] -= _PARKING_TORQUE * c.strongest[j]
            return _passes(c, obstacles, node, advice, thorough)
        for j in range(JOINTS + 1):  # aim a little beyond where each entry is heading
            heading = node.trial[1, j] + (node.tube[1, j] - node.trial[1, j]) / (1 - c.radius_decay)
            node.tube[0, j] = max(node.trial[0, j], _WIDENING * node.tube[0, j])
            node.tube[1, j] = max(node.trial[1, j], _WIDENING * heading)
    _advise_easing(c, node, advice)
    return False


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    if on_backup:
        advance(c, node, BRAKING, node.bias[:])
    else:
        _hold(c, node, action)
    arm_node.control(c, node, measurement.position[:], measurement.velocity[:], out)


@helper
def _hold(c: Record, node: Record, action: Array) -> None:
    """Accelerate as the action would at the anchor. From the anchor itself, that is exact."""
    torque, net = node.scratch[2], node.scratch[1]
    for j in range(JOINTS):
        torque[j] = c.strongest[j] * action[j]
        net[j] = torque[j] - node.bias[j]
    for j in range(JOINTS):
        node.acceleration[j] = node.thrust[j] = joints.dot(node.inverse[j], net)
    advance(c, node, FOLLOWING if node.age else EXACT, torque)
    node.held += c.period
    node.lever += c.period * node.held
    joints.copy(node.velocity, node.heading)


@helper
def _passes(c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool) -> bool:
    failure, joint, excess = check(c, obstacles, node)
    if failure != SAFE and thorough:
        _advise_on(c, obstacles, node, failure, joint, excess, advice)
    return failure == SAFE


@routine
def _advise_on(
    c: Record,
    obstacles: Array,
    node: Record,
    failure: int,
    joint: int,
    excess: float,
    advice: Array,
) -> None:
    slope, effect = node.scratch[0], node.scratch[1]  # of the margin, in the state and in torque
    joints.fill(slope, 0.0)
    if failure == arm_node.CONTACT:
        dynamics.place(node.position[:], node.pose)
        self_contact.room_gradient(node.pose, obstacles, slope)
    elif failure == arm_node.ANGLE:
        middle = 0.5 * (c.lowest[joint] + c.highest[joint])
        slope[joint] = math.copysign(1.0, middle - node.position[joint])
    elif failure == arm_node.SPEED:
        slope[joint] = -math.copysign(1.0, node.heading[joint])
    else:
        _advise_easing(c, node, advice)
        return
    for j in range(JOINTS):
        effect[j] = joints.dot(node.inverse[j], slope)
    lever = node.held if failure == arm_node.SPEED else node.lever
    _advise(c, effect, excess / lever, advice)


@routine
def _advise_easing(c: Record, node: Record, advice: Array) -> None:
    """Ask for less speed or less acceleration, whose norms' gradients in torque they are."""
    speed, push = joints.norm(node.inertia, node.heading), joints.norm(node.inertia, node.thrust)
    _advise(c, node.heading[:], -_SLOW_DOWN * speed**2 / node.held, advice)
    _advise(c, node.thrust[:], -0.5 * push * max(push - _GENTLE, 0.0), advice)


@routine
def _advise(c: Record, effect: Array, amount: float, advice: Array) -> None:
    """Offer the least change of action that changes effect · torque by `amount`."""
    square = 0.0
    for j in range(JOINTS):
        square += (effect[j] * c.strongest[j]) ** 2
    if joints.dot(advice, advice) < amount**2 / square < math.inf:
        for j in range(JOINTS):
            advice[j] = amount / square * effect[j] * c.strongest[j]


class ArmTube(Tube):
    """The `Tube` of an `ArmProblem`."""

    functions = TubeFunctions(
        anchor, follow, back_up, track, arm_node.contains, screen, noted_break
    )
    node_dtype = arm_node.NODE
    measurement_dtype = MEASUREMENT

    def __init__(self, problem: ArmProblem) -> None:
        self.constants = tracking_error.tube_constants(problem)
        self.layouts = problem.obstacles
        self._problem = problem

    def within_limits(self, measurements: Array) -> Array:
        return np.ones(len(measurements), bool)  # each step checks its start too

    def explain_refusal(self, index: int, measurement: Record) -> str:
        angles = measurement["position"]
        there = self._problem.postures(angles[None], [index])
        room = np.minimum(angles - dynamics.LOWEST, self_contact.HIGHEST - angles)
        if (gap := there.clearances[0]) < _AMPLE_ROOM:
            return f"The arm is measured {gap:.3f} m from the nearest surface. Start further away."
        if (gap := there.own_clearances[0]) < _AMPLE_ROOM:
            return f"The arm is measured {gap:.3f} m from touching itself. Start less folded."
        if room.min() < 2 * _AMPLE_ROOM:
            return (
                f"Joint {room.argmin() + 1} is measured {room.min():.3f} rad from its limit. Start "
                "further from it."
            )
        return (
            "The arm cannot be shown to hold still there, with torque to spare, for every payload "
            f"in {self._problem.parameter_prior[0].tolist()} kg. Narrow payload_prior, lower the "
            "disturbance bound or the sensor noise, or start less stretched out."
        )
