"""The part of a MuJoCo model that is controlled, and the state that describes it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import mujoco
import numpy as np
from mujoco import mjtJoint, mjtObj, mjtTrn, mjtWrap

from shieldgym.arrays import Array
from shieldgym.errors import check_choice
from shieldgym.mjcf import rotations
from shieldgym.mjcf.rotations import SX, constant

FREE, BALL = int(mjtJoint.mjJNT_FREE), int(mjtJoint.mjJNT_BALL)
SLIDE, HINGE = int(mjtJoint.mjJNT_SLIDE), int(mjtJoint.mjJNT_HINGE)
JOINT_DRIVES = (int(mjtTrn.mjTRN_JOINT), int(mjtTrn.mjTRN_JOINTINPARENT))
SITE_DRIVE = int(mjtTrn.mjTRN_SITE)
_ANGLES, _SPINS = (".roll", ".pitch", ".yaw"), (".spin_x", ".spin_y", ".spin_z")
_SUFFIXES = {
    FREE: ((".x", ".y", ".z", *_ANGLES), (".forward_speed", ".left_speed", ".up_speed", *_SPINS)),
    BALL: (_ANGLES, _SPINS),
    SLIDE: (("",), (".speed",)),
    HINGE: (("",), (".speed",)),
}


def name_of(model: mujoco.MjModel, kind: mjtObj, index: int) -> str:
    """Return 'geom "floor"', or 'geom 3' for an element without a name."""
    name = mujoco.mj_id2name(model, kind, index)
    word = mujoco.mju_type2Str(kind)
    return f'{word} "{name}"' if name else f"{word} {index}"


def key_of(model: mujoco.MjModel, kind: mjtObj, index: int) -> str:
    """Return 'floor', or 'geom 3' for an element without a name."""
    return mujoco.mj_id2name(model, kind, index) or name_of(model, kind, index)


def disabled(model: mujoco.MjModel, flag: str) -> bool:
    """Say whether a flag such as "GRAVITY" is switched off."""
    return bool(model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}")))


def is_on(model: mujoco.MjModel, actuator: int) -> bool:
    """Say whether the options let an actuator push."""
    group = int(model.actuator_group[actuator])
    off = 0 <= group <= 30 and model.opt.disableactuator >> group & 1
    return not (off or disabled(model, "ACTUATION"))


def tendon_bodies(model: mujoco.MjModel, tendon: int) -> list[int]:
    """Return the bodies that a tendon touches."""
    owners = {
        int(mjtWrap.mjWRAP_JOINT): model.jnt_bodyid,
        int(mjtWrap.mjWRAP_SITE): model.site_bodyid,
    }
    first = model.tendon_adr[tendon]
    return [
        int(owners.get(model.wrap_type[k], model.geom_bodyid)[model.wrap_objid[k]])
        for k in range(first, first + model.tendon_num[tendon])
        if model.wrap_type[k] != mjtWrap.mjWRAP_PULLEY
    ]


def actuator_bodies(model: mujoco.MjModel, actuator: int) -> list[int]:
    """Return the bodies that an actuator pushes on."""
    kind, (target, other) = mjtTrn(model.actuator_trntype[actuator]), model.actuator_trnid[actuator]
    if kind == mjtTrn.mjTRN_TENDON:
        return tendon_bodies(model, target)
    if kind == mjtTrn.mjTRN_BODY:
        return [int(target)]
    if kind in (mjtTrn.mjTRN_SITE, mjtTrn.mjTRN_SLIDERCRANK) or other >= 0:
        return [int(model.site_bodyid[site]) for site in (target, other) if site >= 0]
    return [int(model.jnt_bodyid[target])]


class _Frame(NamedTuple):
    """Its rotation is base · about(axis, angle) · rest, so parallel hinges add their angles."""

    position: SX
    base: SX
    axis: Array = rotations.Z
    angle: SX = 0.0
    rest: Array = np.eye(3)

    def rotate(self, local: Array) -> SX:
        return self.base @ (rotations.about(self.axis, self.angle) @ constant(self.rest @ local))

    def moved(self, local: Array, distance: SX = 1.0) -> "_Frame":
        return self._replace(position=self.position + distance * self.rotate(local))

    def hinged(self, axis: Array, angle: SX) -> "_Frame":
        if rotations.snap(np.cross(self.axis, self.rest @ axis)).any():
            return _Frame(self.position, self.rotate(np.eye(3)), axis, angle)
        return self._replace(angle=self.angle + np.sign(self.axis @ self.rest @ axis) * angle)


class Robot:
    """The kinematic trees that have an actuator or a named joint. All else is scenery.

    The state is `size` positions and then `size` velocities. Those of a hinge or a slide are its
    `qpos` and `qvel`. A free joint has x, y, z, roll, pitch and yaw, with the rotation
    Rz(yaw) Ry(pitch) Rx(roll). Its linear velocity is in the heading frame, which turns with yaw
    alone, and its angular velocity is in the body's frame.

    Attributes:
        bodies: The ids of the bodies that move, parents first.
        joints: The ids of their joints.
        dofs: The ids of their degrees of freedom, in the order of the state.
        places: The index in the state of each joint's first position, by the joint's id.
        free_places: The places of the free joints.
    """

    def __init__(self, model: mujoco.MjModel, named_joints: Iterable[str] = ()) -> None:
        self.model = model
        keys = [key_of(model, mjtObj.mjOBJ_JOINT, joint) for joint in range(model.njnt)]
        held = [body for k in range(model.nactuator) for body in actuator_bodies(model, k)]
        for name in named_joints:
            check_choice("joint", name, keys)
            held.append(model.jnt_bodyid[keys.index(name)])
        inside = np.isin(model.body_treeid, model.body_treeid[held]) & (model.body_treeid >= 0)
        self.bodies: list[int] = np.flatnonzero(inside).tolist()
        self.joints: list[int] = np.flatnonzero(inside[model.jnt_bodyid]).tolist()
        self.dofs: list[int] = np.flatnonzero(inside[model.dof_bodyid]).tolist()
        self.size = len(self.dofs)
        self.places = {joint: self.dofs.index(model.jnt_dofadr[joint]) for joint in self.joints}
        self.free_places = [
            at for joint, at in self.places.items() if model.jnt_type[joint] == FREE
        ]
        self.state_names = [
            keys[joint] + suffix
            for half in (0, 1)
            for joint in self.joints
            for suffix in _SUFFIXES[model.jnt_type[joint]][half]
        ]
        owners = model.dof_jntid[self.dofs]
        self._velocities = np.array(self.dofs, int)
        self._positions = model.jnt_qposadr[owners] + self._velocities - model.jnt_dofadr[owners]
        self._quaternions = [  # the place of the roll, the address in qpos, and whether it is free
            (place + 3 * free, int(model.jnt_qposadr[joint]) + 3 * free, free)
            for joint, place in self.places.items()
            if (free := bool(model.jnt_type[joint] == FREE)) or model.jnt_type[joint] == BALL
        ]

    def state(self, qpos: Array, qvel: Array) -> Array:
        """Return the state that MuJoCo's coordinates stand for."""
        state = np.concatenate((qpos[self._positions], qvel[self._velocities]))
        for place, address, free in self._quaternions:
            state[place : place + 3] = rotations.to_angles(*qpos[address : address + 4].tolist())
            if free:
                _turn(state, self.size + place - 3, -state[place + 2])
        return state

    def write(self, state: Array, data: mujoco.MjData) -> None:
        """Set the robot's `qpos` and `qvel` to a state."""
        state = np.array(state, float)
        data.qpos[self._positions] = state[: self.size]
        for place, address, free in self._quaternions:
            data.qpos[address : address + 4] = rotations.to_quaternion(state[place : place + 3])
            if free:
                _turn(state, self.size + place - 3, state[place + 2])
        data.qvel[self._velocities] = state[self.size :]

    def lineage(self) -> list[int]:
        """Return the bodies of the robot and those that it hangs from, but for the world."""
        found = set(self.bodies)
        for body in range(self.model.nbody - 1, 0, -1):
            if body in found:
                found.add(int(self.model.body_parentid[body]))
        return sorted(found - {0})

    def frames(self, positions: SX) -> dict[int, tuple[SX, SX]]:
        """Return the position and the rotation matrix in the world of each of `bodies`."""
        model, frames = self.model, {0: _Frame(ca.SX.zeros(3), constant(np.eye(3)))}
        for body in self.lineage():
            frame = frames[model.body_parentid[body]].moved(model.body_pos[body])
            frame = frame._replace(rest=frame.rest @ rotations.matrix(model.body_quat[body]))
            for joint in self.joints:
                if model.jnt_bodyid[joint] == body:
                    frame = self._through(joint, frame, positions[self.places[joint] :])
            frames[body] = frame
        return {
            body: (frames[body].position, frames[body].rotate(np.eye(3))) for body in self.bodies
        }

    def _through(self, joint: int, frame: _Frame, own: SX) -> _Frame:
        model = self.model
        kind, axis, anchor = model.jnt_type[joint], model.jnt_axis[joint], model.jnt_pos[joint]
        travel = own[0] - model.qpos0[model.jnt_qposadr[joint]]
        if kind == SLIDE:
            return frame.moved(axis, travel)
        if kind == HINGE:
            return frame.moved(anchor).hinged(axis, travel).moved(-anchor)
        if kind == FREE:
            frame, own, anchor = _Frame(own[:3], constant(np.eye(3))), own[3:], np.zeros(3)
        frame = frame.moved(anchor).hinged(rotations.Z, own[2]).hinged(rotations.Y, own[1])
        return frame.hinged(rotations.X, own[0]).moved(-anchor)


def _turn(state: Array, place: int, angle: float) -> None:
    """Turn two neighbouring entries about the vertical, in place."""
    x, y, cosine, sine = state[place], state[place + 1], math.cos(angle), math.sin(angle)
    state[place], state[place + 1] = cosine * x - sine * y, sine * x + cosine * y
