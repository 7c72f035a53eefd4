"""One cross-section of an arm's tube, and moving it along a nominal double integrator."""

import math

import numpy as np

from shieldgym.jit import Array, Record, helper, record, routine
from shieldgym.models import arm, arm_geometry, joints
from shieldgym.models.actions import admissible
from shieldgym.models.arm import JOINTS
from shieldgym.models.arm_problem import MATRIX, VECTOR
from shieldgym.shields import arm_error
from shieldgym.shields.arm_error import NORM, feedback, speed_error
from shieldgym.shields.sliding import SLACK

NODE = record(
    **dict.fromkeys(("position", "velocity", "acceleration"), VECTOR),
    **arm_error.FIELDS,
    radius=float,  # how far, in metres, the hull strayed from the nominal's in the last step
    speed=float,  # a bound on the norm of `velocity`
    push=float,  # and on that of `acceleration`
    age=np.int64,  # steps since the anchor
    braking=bool,
    clearance=float,  # a lower bound, at `position`
    measured=bool,  # whether that bound is exact
    # The model at one posture.
    inertia=MATRIX,
    stretch=float,  # the most that a true norm now exceeds the norm by `inertia`
    gravity=VECTOR,
    tilt=VECTOR,  # the most that the nominal's gravity torques have changed since
    # The last step, for `check`.
    start=VECTOR,
    spare=VECTOR,
    slowing=float,  # the share of the speed that it left
    # Only the gatekeeper uses these.
    inverse=MATRIX,
    bias=VECTOR,
    trial=arm_error.TUBE,
    **dict.fromkeys(("held", "lever"), float),
    **dict.fromkeys(("heading", "thrust"), VECTOR),
    pose=arm.POSE,
    scratch=(float, (3, JOINTS)),
)
EXACT, FOLLOWING, BRAKING = range(3)
"""How a step's torque comes about: given outright, from `acceleration`, or by slowing down."""
SAFE, TUBE, TORQUE, SPEED, ANGLE, CONTACT = range(6)
_BRAKING_SHARE, _HARDEST_BRAKING = 0.7, 25.0


@routine
def rebase(c: Record, node: Record, stretch: float) -> None:
    """Evaluate the model at the node's position. Norms there must be good to within `stretch`."""
    arm.place(node.position[:], node.pose)
    arm.mass_matrix(c.body, node.pose, node.payload, node.scratch[:], node.inertia[:])
    arm.gravity_torques(c.body, node.pose, node.gravity[:])
    joints.fill(node.tilt, 0.0)
    node.stretch, node.braking = stretch * node.doubt, False
    node.speed = node.stretch * joints.norm(node.inertia, node.velocity)


@routine
def advance(c: Record, node: Record, mode: int, torque: Array) -> None:
    """Move a node by one period. `torque` is read only by an `EXACT` step."""
    speed, ahead, braking = node.speed, node.scratch[0], mode == BRAKING
    for j in range(JOINTS):
        ahead[j] = node.velocity[j] + (0.0 if braking else c.period * node.acceleration[j])
    if braking and node.braking:
        arm_error.scale_load(node, node.slowing)
    else:
        for j in range(JOINTS):
            node.speeds[j] = max(abs(node.velocity[j]), abs(ahead[j]))
        arm_error.load(c, node)
    node.braking = braking
    _find_spare(c, node, mode, torque)

    if braking:
        push = math.inf
        for j in range(JOINTS):
            push = min(push, node.spare[j] * c.inverse_roots[j])
        push = min(max(_BRAKING_SHARE * push / node.doubt, 0.0), _HARDEST_BRAKING)
        share = 1.0 if speed <= c.period * push else c.period * push / speed
        rate, node.slowing = share / c.period, 1.0 - share
        for j in range(JOINTS):
            node.acceleration[j] = -rate * node.velocity[j]
            ahead[j] *= node.slowing
        node.push, following = rate * speed, node.slowing * speed
    else:
        node.push = node.stretch * joints.norm(node.inertia, node.acceleration)
        following = node.stretch * joints.norm(node.inertia, ahead)

    stretch = arm_error.grow(c, node, max(speed, following), node.push)
    node.radius = c.reach * node.path * stretch * arm_error.drift(c, stretch * node.path)
    for j in range(JOINTS):
        node.spare[j] -= c.slope_duals[j] * c.period * node.off
        node.spare[j] -= 0.0 if mode == EXACT else node.doubt * c.roots[j] * node.push
        node.start[j] = node.position[j]
        node.position[j] += c.period * (node.velocity[j] + c.lead * c.period * node.acceleration[j])
        node.velocity[j] = ahead[j]
    node.speed, node.stretch = stretch * following, stretch * node.stretch
    node.age += 1


@helper
def _find_spare(c: Record, node: Record, mode: int, torque: Array) -> None:
    """Bound the torque that each joint has left, before the nominal acceleration takes its part."""
    off, correction = speed_error(c, node.tube) + c.velocity_error, feedback(c, node.tube, NORM)
    for j in range(JOINTS):
        node.tilt[j] += c.period * node.tilting[j]
        used = node.tilt[j] + c.slope_duals[j] * node.tube[1, NORM]
        if mode == EXACT:
            used += abs(node.gravity[j] + torque[j])
        else:
            used += (
                abs(node.gravity[j])
                + node.payload * c.payload_levers[j]
                + node.coriolis[j]
                + (2.0 * node.turning[j] + c.row_duals[j] * off) * off * node.doubt
                + c.body.damping * (node.speeds[j] + c.mobility[j] * off)
                + feedback(c, node.tube, j)
                + arm_error.mismatch_torque(c, node, j, correction)
                + node.doubt * c.roots[j] * (c.feedback_noise + c.rounding)
            )
        node.spare[j] = c.strongest[j] - used - SLACK


@routine
def check(c: Record, obstacles: Array, node: Record) -> tuple[int, int, float]:
    """Check the last step. Return `SAFE` or what failed, on which joint, and by how much."""
    length = 0.0
    for j in range(JOINTS):
        length += c.levers[j] * abs(node.position[j] - node.start[j])
    before, exact = node.clearance, node.measured
    node.clearance, node.measured = before - length, exact and length == 0.0
    for j in range(JOINTS):
        excess = node.speeds[j] + c.mobility[j] * node.off + SLACK - c.fastest[j]
        if node.path < math.inf and not excess <= 0.0:
            return SPEED, j, excess
    if not node.path < math.inf:
        return TUBE, 0, 0.0
    for j in range(JOINTS):
        if not node.spare[j] >= 0.0:
            return TORQUE, j, -node.spare[j]
        low, high = min(node.start[j], node.position[j]), max(node.start[j], node.position[j])
        excess = max(c.lowest[j] - low, high - c.highest[j]) + c.mobility[j] * node.path + SLACK
        if not excess <= 0.0:
            return ANGLE, j, excess

    # No point of the hull travels more than `length`, so the two ends bound all that lies between.
    need = 2.0 * (node.radius + SLACK) + length
    if not before + node.clearance >= need:
        node.clearance, node.measured = clearance_at(obstacles, node, node.position), True
        if not (exact or before + node.clearance >= need):
            before = clearance_at(obstacles, node, node.start)
    excess = 0.5 * (need - before - node.clearance)
    return SAFE if excess <= 0.0 else CONTACT, 0, excess


@helper
def clearance_at(obstacles: Array, node: Record, angles: Array) -> float:
    arm.place(angles[:], node.pose)
    return arm_geometry.clearance(node.pose, obstacles)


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
    arm.place(position[:], node.pose)
    arm.inverse_dynamics(c.body, node.pose, node.payload, velocity[:], wanted, out[:])
    for j in range(JOINTS):
        out[j] = admissible(out[j] / c.strongest[j])


@helper
def contains(c: Record, node: Record, measurement: Record) -> bool:
    off, inside = speed_error(c, node.tube), True
    for j in range(JOINTS):
        apart = abs(measurement.position[j] - node.position[j]) - c.position_noise
        faster = abs(measurement.velocity[j] - node.velocity[j]) - c.velocity_noise
        inside &= apart <= c.mobility[j] * node.tube[1, NORM] and faster <= c.mobility[j] * off
    return inside
