"""The terms of a robot's equations of motion, as MuJoCo defines them."""

import itertools
from collections.abc import Sequence

import casadi as ca
import numpy as np
from mujoco import mjtBias, mjtGain, mjtTrn

from shieldgym.arrays import Array
from shieldgym.mjcf import rotations
from shieldgym.mjcf.links import Links
from shieldgym.mjcf.robot import FREE, JOINT_DRIVES, SITE_DRIVE, Robot, disabled, is_on
from shieldgym.mjcf.rotations import SX, constant
from shieldgym.mjcf.unknowns import Unknown

_MOST_CORNERS = 12  # variables, for the proof that a clip is never reached


class Forces:
    """(inertia + armature) · acceleration = inertia · fall + total, in symbols of its own.

    A tree on a free joint falls as a whole, so its weight is `fall` and no part of `total`. Its
    linear velocity and acceleration are in its body's frame.

    Attributes:
        positions: Symbols for those of the state. Of a free joint's, only the angles are read.
        turns: For each free joint's place, a quaternion: how far it has turned from those angles.
        velocities, inputs, parameters: The other symbols.
        axes: Turns the velocities here into the heading frame of the angles.
        heading: Turns them from there into MuJoCo's.
        fall: The acceleration of free fall, in the heading frame.
        driven, load: The part of `total` that actuators and dampers give, and all the rest.
        damping, bias: The dampers' part of `total`, and the Coriolis terms taken from it.
        servos: The actuators' force as the implicit integrators differentiate it. It is zero at
            or beyond a force limit. They overlook a joint's limit if the force is from a site.
    """

    def __init__(
        self, robot: Robot, unknowns: Sequence[Unknown], prior: Array, input_limits: Array
    ) -> None:
        model, size, self._robot = robot.model, robot.size, robot
        self.positions, self.velocities = ca.SX.sym("q", size), ca.SX.sym("v", size)
        self.inputs, self.parameters = ca.SX.sym("u", model.nu), ca.SX.sym("theta", len(prior))
        self.turns = {place: ca.SX.sym("turn", 4) for place in robot.free_places}
        self._ranges = np.vstack([input_limits, prior])
        self._values = {
            field: getattr(model, field).astype(object)
            for field in ("body_mass", "dof_damping", "actuator_gear")
        }
        for (field, index, pattern), symbol in zip(
            unknowns, self.parameters.nonzeros(), strict=True
        ):
            places = np.arange(self._values[field].size).reshape(self._values[field].shape)[index]
            for place, factor in zip(np.ravel(places), np.ravel(pattern), strict=True):
                self._values[field].flat[place] = float(factor) * ca.SX(symbol)

        gravity = model.opt.gravity * (not disabled(model, "GRAVITY"))
        self.axes, self.heading = constant(np.eye(size)), constant(np.eye(size))
        self.fall, attitudes = ca.SX.zeros(size), {}
        for place, turn in self.turns.items():
            linear, (roll, pitch, yaw) = (
                slice(place, place + 3),
                ca.vertsplit(self.positions[place + 3 : place + 6]),
            )
            tilt, heading = rotations.tilt(roll, pitch), rotations.about(rotations.Z, yaw)
            self.axes[linear, linear] = tilt = tilt + tilt @ rotations.departure(turn)
            self.heading[linear, linear], attitudes[place] = heading, heading @ tilt
            self.fall[linear] = heading.T @ constant(gravity)
        masses = {body: self._values["body_mass"][body] for body in robot.bodies}
        self.links = links = Links(robot, self.positions, attitudes, masses)

        passive = not (disabled(model, "SPRING") and disabled(model, "DAMPER"))
        lifted = {body: passive * model.body_gravcomp[body] for body in robot.bodies}
        falling = np.isin(model.body_rootid, model.jnt_bodyid[model.jnt_type == FREE])
        weighs = {body: float(not falling[body]) - share for body, share in lifted.items()}
        self.inertia, self.bias = links.mass_matrix(), links.bias(self.velocities)
        self.armature, self.damping, springs = self._passive()
        actuation, self.servos = self._actuation(-links.weight(gravity, lifted))
        self.driven = actuation + self.damping
        self.load = springs + links.weight(gravity, weighs) - self.bias
        self.total = self.driven + self.load

    def _passive(self) -> tuple[SX, SX, SX]:
        """Return the armature, with that of the actuators, and the dampers' and springs' forces."""
        model, size = self._robot.model, self._robot.size
        armature, dampers, springs = ca.SX.zeros(size, size), ca.SX.zeros(size), ca.SX.zeros(size)
        on_joints = np.isin(model.actuator_trntype, JOINT_DRIVES)
        for place, dof in enumerate(self._robot.dofs):
            joint, speed = model.dof_jntid[dof], self.velocities[place]
            rotor = model.dof_armature[dof]
            damping = ca.vertcat(self._values["dof_damping"][dof], *model.dof_dampingpoly[dof])
            for k in np.flatnonzero(on_joints & (model.actuator_trnid[:, 0] == joint)).tolist():
                square = self._gear(k)[0] ** 2
                rotor += square * model.actuator_armature[k]
                damping += square * ca.vertcat(
                    model.actuator_damping[k], *model.actuator_dampingpoly[k]
                )
            armature[place, place] = rotor
            if not disabled(model, "DAMPER"):
                dampers[place] = -speed * (
                    damping[0] + damping[1] * ca.fabs(speed) + damping[2] * speed**2
                )
            if not disabled(model, "SPRING") and model.jnt_type[joint] != FREE:
                stretch = self.positions[place] - model.qpos_spring[model.jnt_qposadr[joint]]
                second, third = model.jnt_stiffnesspoly[joint]
                springs[place] = -stretch * (
                    model.jnt_stiffness[joint] + stretch * (second + stretch * third)
                )
        return armature, dampers, springs

    def _actuation(self, compensation: SX) -> tuple[SX, SX]:
        """Return the actuators' force, less any gravity compensation in it, and `servos`."""
        model, total = self._robot.model, ca.SX.zeros(self._robot.size)
        parts = ca.SX.zeros(self._robot.size, 2)  # of `servos`, by joints and by sites
        for k in (k for k in range(model.nactuator) if is_on(model, k)):
            length, arms = self._transmission(k)
            slot, reading = (
                model.actuator_ctrladr[k],
                ca.vertcat(1, length, ca.dot(arms, self.velocities)),
            )
            control = self.inputs[slot]
            if model.actuator_ctrllimited[slot] and not disabled(model, "CLAMPCTRL"):
                control = self._clip(control, *model.actuator_ctrlrange[slot])
            affine = model.actuator_gaintype[k] == mjtGain.mjGAIN_AFFINE
            force = control * ca.dot(model.actuator_gainprm[k, :3] * [1, affine, affine], reading)
            if model.actuator_biastype[k] == mjtBias.mjBIAS_AFFINE:
                force += ca.dot(model.actuator_biasprm[k, :3], reading)
            unclipped = force
            if model.actuator_forcelimited[k]:
                low, high = model.actuator_forcerange[k]
                unclipped = force * ca.logic_and(low < force, force < high)
                force = self._clip(force, low, high)
            total += arms * force
            parts[:, int(model.actuator_trntype[k] == SITE_DRIVE)] += arms * unclipped
        for place, joint in enumerate(model.dof_jntid[self._robot.dofs]):
            routed = compensation[place] * float(model.jnt_actgravcomp[joint])
            if disabled(model, "ACTUATION") or not model.nu:
                total[place] = -routed
            elif model.jnt_actfrclimited[joint]:
                asked, (low, high) = total[place] + routed, model.jnt_actfrcrange[joint]
                if not ca.is_equal(given := self._clip(asked, low, high), asked):
                    total[place] = given - routed
                    parts[place, 0] *= ca.logic_and(low < asked, asked < high)
        return total, ca.sum2(parts)

    def _gear(self, actuator: int) -> SX:
        row = self._robot.model.actuator_outadr[actuator]
        return ca.SX(ca.vertcat(*self._values["actuator_gear"][row]))

    def _transmission(self, actuator: int) -> tuple[SX, SX]:
        """Return an actuator's length, and the generalized force of one unit of its force."""
        model, gear = self._robot.model, self._gear(actuator)
        drive, target = model.actuator_trntype[actuator], model.actuator_trnid[actuator, 0]
        if drive == SITE_DRIVE:
            mount = self.links.mounts.get(model.site_bodyid[target], self.links.mounts[0])
            link, position, rotation = mount.moved(model.site_pos[target], model.site_quat[target])
            force, torque = constant(rotation) @ gear[:3], constant(rotation) @ gear[3:]
            return 0.0, self.links.project(
                link, force, torque + ca.cross(constant(position), force)
            )
        link = self.links.links[target]
        if link.kind == FREE:
            torque = link.rotation.T @ gear[3:] if drive == mjtTrn.mjTRN_JOINTINPARENT else gear[3:]
            return 0.0, self.links.project(link, link.rotation.T @ gear[:3], torque)
        arms = ca.SX.zeros(self._robot.size)
        arms[link.place] = gear[0]
        return gear[0] * self.positions[link.place], arms

    def _clip(self, value: SX, low: float, high: float) -> SX:
        """Clip a value, on each side that the ranges of the inputs and parameters let it pass.

        Each value here is monotone in each input and parameter, so its extremes are at corners.
        """
        bounded, least, most = ca.vertcat(self.inputs, self.parameters), -np.inf, np.inf
        read = [k for k in range(bounded.numel()) if ca.depends_on(value, bounded[k])]
        if len(ca.symvar(value)) == len(read) <= _MOST_CORNERS:
            at = ca.Function("at", [ca.vertcat(ca.SX(0, 1), *(bounded[k] for k in read))], [value])
            corners = [float(at(corner)) for corner in itertools.product(*self._ranges[read])]
            least, most = np.min(corners), np.max(corners)
        value = value if least >= low else ca.fmax(value, low)
        return value if most <= high else ca.fmin(value, high)
