"""One cross-section of an arm's tube, and moving it along a nominal double integrator."""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.franka import dynamics, joints, kinds, lanes, self_contact
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import MATRIX, VECTOR
from shieldgym.shields.franka import tracking_error
from shieldgym.shields.franka.tracking_error import NORM, feedback, speed_error
from shieldgym.shields.gatekeeper.tube import note_break
from shieldgym.shields.rounding import SLACK

NODE = record(
    **dict.fromkeys(("position", "velocity", "acceleration"), VECTOR),
    **tracking_error.FIELDS,
    radius=float,  # how far, in metres, the hull strayed from the nominal's in the last step
    speed=float,  # a bound on the norm of `velocity`
    push=float,  # and on that of `acceleration`
    age=np.int64,  # steps since the anchor
    braking=bool,
    clearance=float,  # a lower bound on `self_contact.room`, at `position`
    measured=bool,  # whether that bound is exact
    nearest=np.int64,  # the kind of constraint that left the least room, when last measured
    broken=np.int64,  # the kind at which `check` first failed, or -1
    # The model at one posture.
    inertia=MATRIX,
    stretch=float,  # the most that a true norm now exceeds the norm by `inertia`
    momentum=VECTOR,  # the size of each entry of `inertia` × `velocity`, while braking
    gravity=VECTOR,
    tilt=VECTOR,  # the most that the nominal's gravity torques have changed since
    # The last step, for `check`.
    start=VECTOR,
    spare=VECTOR,
    slowing=float,  # the share of the speed that it left
    # Only the gatekeeper uses these.
    inverse=MATRIX,
    bias=VECTOR,
    trial=tracking_error.TUBE,
    **dict.fromkeys(("held", "lever"), float),
    **dict.fromkeys(("heading", "thrust"), VECTOR),
    pose=dynamics.POSE,
    scratch=(float, (3, JOINTS)),
)
EXACT, FOLLOWING, BRAKING = range(3)
"""How a step's torque comes about: given outright, from `acceleration`, or by slowing down."""
SAFE, TUBE, TORQUE, SPEED, ANGLE, CONTACT = range(6)
_BRAKING_SHARE = 0.95
# Hard braking widens the tube, which a slow arm beside a surface has no room for. So its norm is
# at most the first of these, plus the second times that of the velocity.
_GENTLEST, _URGENCY = 5.0, 25.0


@routine
def rebase(c: Record, node: Record, stretch: float) -> None:
    """Evaluate the model at the node's position. Norms there must be good to within `stretch`."""
    dynamics.place(node.position[:], node.pose)
    dynamics.mass_matrix(c.body, node.pose, node.payload, node.scratch[:], node.inertia[:])
    dynamics.gravity_torques(c.body, node.pose, node.gravity[:])
    joints.fill(node.tilt, 0.0)
    joints.fill(node.shift, math.inf)
    node.stretch, node.braking = stretch * node.norm_factor, False
    node.speed = node.stretch * joints.norm(node.inertia, node.velocity)


@routine
def advance(c: Record, node: Record, mode: int, torque: Array) -> None:
    """Move a node by one period. Only an anchor's `EXACT` step reads `torque` and `pose`."""
    speed, braking, velocity = node.speed, mode == BRAKING, lanes.load(node.velocity)
    ahead = velocity if braking else velocity + c.period * lanes.load(node.acceleration)
    if braking and node.braking:
        tracking_error.scale_load(node, node.slowing)
        lanes.store(node.momentum, node.slowing * lanes.load(node.momentum))
    else:
        lanes.store(node.scratch[0], ahead)
        for j in range(JOINTS):
            node.speeds[j] = max(abs(node.velocity[j]), abs(node.scratch[0, j]))
        tracking_error.load(c, node)
        lanes.store(node.momentum, abs(joints.combined(node.inertia, node.velocity)))
    node.braking, spare = braking, _spare(c, node, mode, torque)

    effort = node.norm_factor * lanes.load(c.roots)  # the torques for a `push` of 1
    if braking:
        aimed = lanes.load(node.momentum) * (1.0 / max(speed, 1e-300)) + lanes.load(node.shift)
        effort = lanes.lesser(aimed, effort)
        sinking = c.period * speed_error(c, node.tube) * lanes.load(c.slope_duals)
        lanes.store(node.spare, (spare - sinking) * (_BRAKING_SHARE / effort))
        push = joints.least(node.spare)
        push = min(max(push, 0.0), _GENTLEST + _URGENCY * speed)
        share = 1.0 if speed <= c.period * push else c.period * push / speed
        rate, node.slowing = share * (1.0 / c.period), 1.0 - share
        lanes.store(node.acceleration, -rate * velocity)
        ahead, node.push, following = node.slowing * ahead, rate * speed, node.slowing * speed
    else:
        node.push = node.stretch * joints.norm(node.inertia, node.acceleration)
        following = node.stretch * joints.norm(node.inertia, node.scratch[0])

    carry = (
        dynamics.payload_rate(node.pose, node.acceleration)
        if mode == EXACT
        else c.reach * node.push
    )
    stretch = tracking_error.grow(c, node, max(speed, following), node.push, carry)
    node.radius = c.reach * node.path * stretch * tracking_error.drift(c, stretch * node.path)
    pushing = 0.0 if mode == EXACT else node.push
    spare = spare - c.period * node.rate_error * lanes.load(c.slope_duals)
    lanes.store(node.spare, spare - pushing * effort)
    start = lanes.load(node.position)
    mean = velocity + c.lead * c.period * lanes.load(node.acceleration)
    lanes.store(node.start, start)
    lanes.store(node.position, start + c.period * mean)
    lanes.store(node.velocity, ahead)
    node.speed, node.stretch = stretch * following, stretch * node.stretch
    node.age += 1


@helper
def _spare(c: Record, node: Record, mode: int, torque: Array) -> Array:
    """Bound the torque that each joint has left, before the nominal acceleration takes its part."""
    tube, gravity = node.tube, lanes.load(node.gravity)
    tilt = lanes.load(node.tilt) + c.period * lanes.load(node.tilting)
    lanes.store(node.tilt, tilt)
    left = lanes.load(c.strongest) - SLACK - tilt - tube[1, NORM] * lanes.load(c.slope_duals)
    if mode == EXACT:
        return left - abs(gravity + lanes.load(torque))
    rate_error = speed_error(c, tube) + c.velocity_error
    correction = feedback(c, tube[0, NORM], tube[1, NORM])
    turning = 2.0 * lanes.load(node.turning) + rate_error * lanes.load(c.row_duals)
    speeds = lanes.load(node.speeds) + rate_error * lanes.load(c.mobility)
    return left - (
        (abs(gravity) + node.payload * lanes.load(c.payload_levers) + lanes.load(node.coriolis))
        + node.norm_factor * (c.feedback_noise + c.rounding) * lanes.load(c.roots)
        + feedback(c, lanes.load(tube[0]), lanes.load(tube[1]))
        + tracking_error.mismatch_torques(c, node, c.reach * correction)
        + (node.norm_factor * rate_error * turning + c.body.damping * speeds)
    )


@routine
def check(c: Record, obstacles: Array, node: Record) -> tuple[int, int, float]:
    """Check the last step. Return `SAFE` or what failed, on which joint, and by how much."""
    failure, joint, excess = _check(c, obstacles, node)
    if failure != SAFE:
        note_break(node, _kind(c, node, failure, joint))
    return failure, joint, excess


@helper
def _kind(c: Record, node: Record, failure: int, joint: int) -> int:
    """Name the constraint behind a failure. A tube loses its bound when the arm is too fast."""
    if failure == CONTACT:
        return node.nearest
    if failure == ANGLE:
        high = 2.0 * node.position[joint] > c.lowest[joint] + c.highest[joint]
        return kinds.SELF_CONTACT if high and joint == self_contact.WRIST else kinds.JOINT_LIMIT
    return kinds.TORQUE if failure == TORQUE else kinds.SPEED


@helper
def _check(c: Record, obstacles: Array, node: Record) -> tuple[int, int, float]:
    start, end, margins = lanes.load(node.start), lanes.load(node.position), node.scratch[0]
    lanes.store(margins, abs(end - start))
    length, before, exact = joints.dot(c.levers, margins), node.clearance, node.measured
    node.clearance, node.measured = before - length, exact and length == 0.0
    if not node.path < math.inf:
        return TUBE, 0, 0.0
    mobility = lanes.load(c.mobility)
    speeds = lanes.load(node.speeds) + node.rate_error * mobility + SLACK
    lanes.store(margins, lanes.load(c.fastest) - speeds)
    if not joints.none_negative(margins):
        return _fault(SPEED, margins)
    if not joints.none_negative(node.spare):
        return _fault(TORQUE, node.spare[:])
    # Each end is that far from the middle of the two, and each limit from the middle of those.
    lowest, highest = lanes.load(c.lowest), lanes.load(c.highest)
    off = abs((start + end) - (lowest + highest)) + abs(end - start)
    lanes.store(margins, 0.5 * (highest - lowest - off) - node.path * mobility - SLACK)
    if not joints.none_negative(margins):
        return _fault(ANGLE, margins)

    # No point of the hull travels more than `length`, so the two ends bound all that lies between.
    need = 2.0 * (node.radius + SLACK) + length
    if not before + node.clearance >= need:
        node.clearance, node.measured = clearance_at(obstacles, node, node.position), True
        if not (exact or before + node.clearance >= need):
            before = clearance_at(obstacles, node, node.start)
    excess = 0.5 * (need - before - node.clearance)
    return SAFE if excess <= 0.0 else CONTACT, 0, excess


@helper
def _fault(failure: int, margins: Array) -> tuple[int, int, float]:
    j = 0
    while margins[j] >= 0.0:
        j += 1
    return failure, j, -margins[j]


@helper
def clearance_at(obstacles: Array, node: Record, angles: Array) -> float:
    dynamics.place(angles[:], node.pose)
    room, node.nearest = self_contact.room_and_kind(node.pose, obstacles)
    return room


@routine
def control(c: Record, node: Record, position: Array, velocity: Array, out: Array) -> None:
    """Write the action for the step that the node has just taken, given the state at its start."""
    wanted = node.scratch[0]
    for j in range(JOINTS):
        nominal = node.velocity[j] - c.period * node.acceleration[j]
        wanted[j] = (
            node.acceleration[j]
            - c.position_gain * (position[j] - node.start[j])
            - c.velocity_gain * (velocity[j] - nominal)
        )
    dynamics.place(position[:], node.pose)
    dynamics.inverse_dynamics(c.body, node.pose, node.payload, velocity[:], wanted, out[:])
    for j in range(JOINTS):
        out[j] = admissible(out[j] / c.strongest[j])


@helper
def contains(c: Record, obstacles: Array, node: Record, measurement: Record) -> bool:
    rate_error, inside = speed_error(c, node.tube), True
    for j in range(JOINTS):
        apart = abs(measurement.position[j] - node.position[j]) - c.position_noise
        faster = abs(measurement.velocity[j] - node.velocity[j]) - c.velocity_noise
        inside &= (
            apart <= c.mobility[j] * node.tube[1, NORM] and faster <= c.mobility[j] * rate_error
        )
    return inside and _may_be_safe(c, obstacles, node, measurement)


@routine
def _may_be_safe(c: Record, obstacles: Array, node: Record, measurement: Record) -> bool:
    """Say whether the sensors' errors can explain every violation that a measurement shows."""
    blur, within = 0.0, True
    for j in range(JOINTS):
        angle, speed = measurement.position[j], measurement.velocity[j]
        within &= max(c.lowest[j] - angle, angle - c.highest[j]) <= c.position_noise
        within &= abs(speed) - c.fastest[j] <= c.velocity_noise
        blur += c.levers[j] * c.position_noise
    return within and clearance_at(obstacles, node, measurement.position) >= -blur
