"""The Franka FR3's kinematics, rigid-body dynamics and hull, in SI units.

The figures are those of Franka's robot description, as published in MuJoCo Menagerie. The hull is
this project's own: capsules along a chain of points from the shoulder to the payload.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3, add, add_scaled, cross

JOINTS = 7
LOWEST = np.array([-2.9007, -1.8361, -2.9007, -3.0770, -2.8763, 0.4398, -3.0508])
HIGHEST = np.array([2.9007, 1.8361, 2.9007, -0.1169, 2.8763, 4.6216, 3.0508])
FASTEST = np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26])
STRONGEST = np.array([87.0, 87.0, 87.0, 87.0, 12.0, 12.0, 12.0])
ARMATURE = np.array([0.195, 0.195, 0.195, 0.195, 0.074, 0.074, 0.074])
FRICTION = np.array([1.137, 1.137, 1.137, 1.137, 0.763, 0.44, 0.248])
DAMPING = 0.21

# Modified Denavit-Hartenberg: each joint's place in the frame before, and α in quarter turns.
ORIGINS = (
    *((0.0, 0.0, 0.333), (0.0, 0.0, 0.0), (0.0, -0.316, 0.0), (0.0825, 0.0, 0.0)),
    *((-0.0825, 0.384, 0.0), (0.0, 0.0, 0.0), (0.088, 0.0, 0.0)),
)
TURNS = (0.0, -1.0, 1.0, 1.0, -1.0, 1.0, 1.0)
FLANGE, PAYLOAD = 0.107, 0.137  # along the last joint's axis

MASSES = (2.92747, 2.93554, 2.2449, 2.6156, 2.32712, 1.81704, 0.627143)
CENTRES = (
    *((0.0, -0.0181251, -0.0386036), (0.00318289, -0.0743222, 0.00881461)),
    *((0.0407016, -0.00482006, -0.0289731), (-0.0459101, 0.0630493, -0.00851879)),
    *((-0.00160396, 0.0292536, -0.0972966), (0.0597131, -0.0410295, -0.0101693)),
    (0.00452258, 0.00862619, -0.0161633),
)
INERTIA_FRAMES = (
    *((0.998098, -0.0605364, 0.00380499, 0.0110109), (0.502599, 0.584437, -0.465998, 0.434366)),
    *((0.921025, -0.244161, 0.155272, 0.260745), (0.438018, 0.803311, 0.00937812, 0.403414)),
    *((0.919031, 0.125604, 0.0751531, -0.366003), (0.621301, 0.552665, 0.510011, 0.220081)),
    (0.727579, 0.0978688, -0.24906, 0.63168),
)
PRINCIPAL_INERTIAS = (
    *((0.0239286, 0.0227246, 0.00610634), (0.0629567, 0.0411924, 0.0246371)),
    *((0.0267409, 0.0189869, 0.0171587), (0.05139, 0.0372717, 0.0160047)),
    *((0.0579335, 0.0449144, 0.0130634), (0.0175039, 0.0161123, 0.00193529)),
    (2.23836e-4, 2.23642e-4, 5.64132e-7),
)

# Capsule k joins points k and k + 1. Each point is given in the frame of one link.
HULL_LINKS = (1, 2, 3, 3, 4, 6, 6)
HULL_POINTS = (
    *((0.0, 0.0, 0.0), (0.0, 0.0, -0.08), (0.0, 0.0, 0.0), (-0.0825, 0.1, 0.0)),
    *((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, PAYLOAD)),
)
HULL_RADII = (0.08, 0.08, 0.08, 0.07, 0.065, 0.05)
CAPSULE_LINKS = (2, 2, 3, 3, 5, 6)
CAPSULES = len(HULL_RADII)
_UNITS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

DYNAMICS = record(
    gravity=float,
    damping=float,
    armature=(float, JOINTS),
    mass=(float, JOINTS),
    moment=(float, (JOINTS, 3)),  # mass × centre
    inertia=(float, (JOINTS, 3, 3)),  # about the link's origin
)
POSE = record(
    cosine=(float, JOINTS),
    sine=(float, JOINTS),
    origins=(float, (JOINTS, 3)),
    axes=(float, (JOINTS, 3)),
    points=(float, (CAPSULES + 1, 3)),
    flange=(float, 3),
    wrenches=(float, (JOINTS, 2, 3)),  # scratch
)


def full_dynamics(gravity: float) -> Array:
    quaternions = INERTIA_FRAMES / np.linalg.norm(INERTIA_FRAMES, axis=1, keepdims=True)
    skew = np.cross(np.eye(3), quaternions[:, None, 1:])
    frames = np.eye(3) + 2 * quaternions[:, :1, None] * skew + 2 * skew @ skew
    mass, centres = np.array(MASSES), np.array(CENTRES)
    offsets = (centres**2).sum(axis=1)[:, None, None] * np.eye(3)
    offsets -= centres[:, :, None] * centres[:, None]
    inertia = frames * np.array(PRINCIPAL_INERTIAS)[:, None] @ frames.mT
    inertia += mass[:, None, None] * offsets
    return np.array((gravity, DAMPING, ARMATURE, mass, mass[:, None] * centres, inertia), DYNAMICS)


def decoupled_dynamics() -> Array:
    """Equation 54 of Wang, Abdul and Theodorou: unit inertias, a damping of 0.5, and no links."""
    return np.array((0.0, 0.5, 1.0, 0.0, 0.0, 0.0), DYNAMICS)


def levers() -> Array:
    """Bound the distance of each hull point from each joint's axis, shape (points, joints)."""
    table = np.zeros((CAPSULES + 1, JOINTS))
    for k, (link, point) in enumerate(zip(HULL_LINKS, HULL_POINTS, strict=True)):
        centre, spread = np.array(point), 0.0  # a ball that holds the point, in link j's frame
        for j in range(link, -1, -1):
            table[k, j] = math.hypot(*centre[:2]) + spread
            centre, spread = np.add(ORIGINS[j], to_parent(j, 0.0, 0.0, centre)), table[k, j]
    return table


@helper
def to_parent(joint: int, cosine: Any, sine: Any, vector: Any) -> Any:
    """Turn a vector from a link's frame into the frame before. It also takes CasADi symbols."""
    x, y, z = (
        cosine * vector[0] - sine * vector[1],
        sine * vector[0] + cosine * vector[1],
        vector[2],
    )
    turn = TURNS[joint]
    return (x, y, z) if turn == 0.0 else (x, -turn * z, turn * y)


@helper
def to_child(joint: int, cosine: float, sine: float, vector: Vec3) -> Vec3:
    turn = TURNS[joint]
    x, y, z = vector if turn == 0.0 else (vector[0], turn * vector[2], -turn * vector[1])
    return cosine * x + sine * y, cosine * y - sine * x, z


@routine
def place(angles: Array, pose: Record) -> None:
    """Fill in a `POSE`: the joints' origins and axes, the hull's points and the flange."""
    x, y, z, origin = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    k = 0
    for j in range(JOINTS):
        cosine, sine, turn = math.cos(angles[j]), math.sin(angles[j]), TURNS[j]
        origin = _along(origin, x, y, z, ORIGINS[j])
        if turn != 0.0:
            y, z = vec3.scale(turn, z), vec3.scale(-turn, y)
        x, y = (
            add_scaled(vec3.scale(cosine, x), sine, y),
            add_scaled(vec3.scale(cosine, y), -sine, x),
        )
        pose.cosine[j], pose.sine[j] = cosine, sine
        vec3.store(pose.origins[j], origin)
        vec3.store(pose.axes[j], z)
        while k <= CAPSULES and HULL_LINKS[k] == j:
            vec3.store(pose.points[k], _along(origin, x, y, z, HULL_POINTS[k]))
            k += 1
    vec3.store(pose.flange, add_scaled(origin, FLANGE, z))


@helper
def _along(origin: Vec3, x: Vec3, y: Vec3, z: Vec3, offset: Vec3) -> Vec3:
    return add_scaled(add_scaled(add_scaled(origin, offset[0], x), offset[1], y), offset[2], z)


@helper
def point_rate(pose: Record, joint: int, point: Vec3) -> Vec3:
    """Return how a point beyond a joint moves as that joint turns."""
    return cross(vec3.load(pose.axes[joint]), vec3.subtract(point, vec3.load(pose.origins[joint])))


@routine
def payload_rate(pose: Record, rates: Array) -> float:
    """Return the length of the payload's Jacobian times some rates of the joints."""
    total = (0.0, 0.0, 0.0)
    for j in range(JOINTS):
        total = add_scaled(total, rates[j], point_rate(pose, j, vec3.load(pose.points[CAPSULES])))
    return vec3.norm(total)


@routine
def inverse_dynamics(
    body: Record, pose: Record, payload: float, speeds: Array, accelerations: Array, out: Array
) -> None:
    """Write the action's torque for an acceleration, without dry friction, by Newton and Euler.

    Gravity compensation carries the links, so the payload alone has weight here.
    """
    spin = turning = push = (0.0, 0.0, 0.0)
    up = (0.0, 0.0, body.gravity)
    for j in range(JOINTS):
        cosine, sine = pose.cosine[j], pose.sine[j]
        push = to_child(j, cosine, sine, _carried(push, spin, turning, ORIGINS[j]))
        up, (x, y, z) = to_child(j, cosine, sine, up), to_child(j, cosine, sine, spin)
        spin = x, y, z + speeds[j]
        own = y * speeds[j], -x * speeds[j], accelerations[j]
        turning = add(to_child(j, cosine, sine, turning), own)
        moment, inertia = vec3.load(body.moment[j]), body.inertia[j]
        force = _carried(vec3.scale(body.mass[j], push), spin, turning, moment)
        torque = add(_times(inertia, turning), cross(spin, _times(inertia, spin)))
        vec3.store(pose.wrenches[j, 0], force)
        vec3.store(pose.wrenches[j, 1], add(torque, cross(moment, push)))

    force = vec3.scale(payload, add(_carried(push, spin, turning, (0.0, 0.0, PAYLOAD)), up))
    torque = cross((0.0, 0.0, PAYLOAD), force)
    for j in range(JOINTS - 1, -1, -1):
        force = add(force, vec3.load(pose.wrenches[j, 0]))
        torque = add(torque, vec3.load(pose.wrenches[j, 1]))
        out[j] = torque[2] + body.armature[j] * accelerations[j] + body.damping * speeds[j]
        force = to_parent(j, pose.cosine[j], pose.sine[j], force)
        torque = add(to_parent(j, pose.cosine[j], pose.sine[j], torque), cross(ORIGINS[j], force))


@routine
def gravity_torques(body: Record, pose: Record, out: Array) -> None:
    """Write the torques that hold the bare arm."""
    mass, moment = 0.0, (0.0, 0.0, 0.0)
    up = (0.0, 0.0, body.gravity)
    for j in range(JOINTS):
        up = to_child(j, pose.cosine[j], pose.sine[j], up)
        vec3.store(pose.wrenches[j, 0], up)
    for j in range(JOINTS - 1, -1, -1):
        mass, moment = mass + body.mass[j], add(moment, vec3.load(body.moment[j]))
        out[j] = moment[0] * pose.wrenches[j, 0, 1] - moment[1] * pose.wrenches[j, 0, 0]
        moment = add_scaled(to_parent(j, pose.cosine[j], pose.sine[j], moment), mass, ORIGINS[j])


@routine
def mass_matrix(body: Record, pose: Record, payload: float, scratch: Array, out: Array) -> None:
    """Write M, a column at a time, from the links beyond each joint as one rigid body.

    `scratch` needs shape (3, 7). It holds that body's inertia about the joint's origin.
    """
    mass, moment = payload, (0.0, 0.0, payload * PAYLOAD)
    for i in range(3):
        vec3.store(scratch[i], vec3.scale(payload * PAYLOAD**2 * (i < 2), _UNITS[i]))
    for j in range(JOINTS - 1, -1, -1):
        mass, moment = mass + body.mass[j], add(moment, vec3.load(body.moment[j]))
        for i in range(3):
            vec3.store(scratch[i], add(vec3.load(scratch[i]), vec3.load(body.inertia[j, i])))
        force, torque = (-moment[1], moment[0], 0.0), vec3.load(scratch[2])
        out[j, j] = torque[2] + body.armature[j]
        for k in range(j, 0, -1):
            force = to_parent(k, pose.cosine[k], pose.sine[k], force)
            torque = to_parent(k, pose.cosine[k], pose.sine[k], torque)
            torque = add(torque, cross(ORIGINS[k], force))
            out[j, k - 1] = out[k - 1, j] = torque[2]

        cosine, sine, origin = pose.cosine[j], pose.sine[j], ORIGINS[j]
        x = to_parent(j, cosine, sine, vec3.load(scratch[0]))
        y = to_parent(j, cosine, sine, vec3.load(scratch[1]))
        z = to_parent(j, cosine, sine, vec3.load(scratch[2]))
        moment = to_parent(j, cosine, sine, moment)
        moved = add_scaled(moment, mass, origin)
        for i in range(3):  # the parallel axis theorem
            row = to_parent(j, cosine, sine, (x[i], y[i], z[i]))
            row = add_scaled(row, vec3.dot(origin, add(moment, moved)), _UNITS[i])
            vec3.store(
                scratch[i], add_scaled(add_scaled(row, -origin[i], moved), -moment[i], origin)
            )
        moment = moved


@helper
def _carried(push: Vec3, spin: Vec3, turning: Vec3, offset: Vec3) -> Vec3:
    """Return the acceleration of a point at an offset from one whose acceleration is `push`."""
    return add(add(push, cross(turning, offset)), cross(spin, cross(spin, offset)))


@helper
def _times(matrix: Array, v: Vec3) -> Vec3:
    return (
        vec3.dot(vec3.load(matrix[0]), v),
        vec3.dot(vec3.load(matrix[1]), v),
        vec3.dot(vec3.load(matrix[2]), v),
    )
