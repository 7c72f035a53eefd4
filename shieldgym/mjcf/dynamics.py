"""What `mj_step` does to a robot that touches nothing, as CasADi expressions."""

from collections.abc import Mapping, Sequence

import casadi as ca
import mujoco
import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import check_integer
from shieldgym.mjcf import integrators, rotations
from shieldgym.mjcf.forces import Forces
from shieldgym.mjcf.integrators import Motion
from shieldgym.mjcf.robot import Robot
from shieldgym.mjcf.rotations import SX
from shieldgym.mjcf.unknowns import Entry, read_unknowns

MAX_TILT = 1.3
"""The largest roll and pitch, in radians. At π/2 the angles are singular."""


class Dynamics:
    """One environment step of a robot in which `audit` refuses nothing.

    Args:
        robot: The robot.
        frame_skip: The number of physics steps in an environment step.
        unknown: A range for each of "BODY.mass", "JOINT.damping" and "ACTUATOR.gear" that is not
            known. A mass leaves the inertia about the centre of mass as it is. A gear of several
            entries keeps its direction, and its value is the entry of the largest magnitude.
        input_limits: The range of each entry of `ctrl`. Clips that it cannot reach are left out.

    Attributes:
        parameter_names: The keys of `unknown`.
        prior: Their ranges, with shape (parameters, 2).
        unknown_entries: The field of the model that each stands for, and the index into it.
        valid: Ranges by the index of a state. The expressions are exact if the start and all of
            `path` are within them, but for whole turns of a free joint's yaw.
    """

    def __init__(
        self,
        robot: Robot,
        frame_skip: int,
        unknown: Mapping[str, Sequence[float]] | None = None,
        input_limits: npt.ArrayLike | None = None,
    ) -> None:
        self.robot, self.frame_skip = robot, check_integer("frame_skip", frame_skip, low=1)
        self._unknowns, self.prior = read_unknowns(robot, {} if unknown is None else unknown)
        self.parameter_names = list(unknown or {})
        self.unknown_entries: list[Entry] = [(each.field, each.index) for each in self._unknowns]
        limits = (-np.inf, np.inf) if input_limits is None else input_limits
        self.input_limits = np.zeros((robot.model.nu, 2)) + limits
        spin = rotations.MAX_TURN / robot.model.opt.timestep
        self.valid: dict[int, tuple[float, float]] = {}
        for place in robot.free_places:
            self.valid |= {place + k: (-MAX_TILT, MAX_TILT) for k in (3, 4)}
            self.valid |= {robot.size + place + k: (-spin, spin) for k in (3, 4, 5)}
        self._forces = Forces(robot, self._unknowns, self.prior, self.input_limits)
        self._rates = integrators.rates(robot, self._forces)

    def parameters(self, model: mujoco.MjModel) -> Array:
        """Return the values that the parameters have in a model."""
        return np.array([one.value(model) for one in self._unknowns])

    def set_parameters(self, model: mujoco.MjModel, values: npt.ArrayLike) -> None:
        """Write the parameters into a model, and update what MuJoCo derives from them."""
        for (field, index, pattern), value in zip(self._unknowns, np.ravel(values), strict=True):
            getattr(model, field)[index] = value * pattern
        mujoco.mj_setConst(model, mujoco.MjData(model))

    def path(self, x: SX, u: SX, theta: SX) -> list[SX]:
        """Return each state that MuJoCo evaluates after x. The last is the next state."""
        size, options, x = self.robot.size, self.robot.model.opt, ca.SX(x)
        motions = [Motion(x[:size], self._no_turns(), x[size:])]
        for place in self.robot.free_places:
            motions[0].positions[place : place + 3] = 0.0
        staged = options.integrator == mujoco.mjtIntegrator.mjINT_RK4
        integrate = integrators.runge_kutta if staged else integrators.euler

        def rates(at: Motion) -> SX:
            return self._rates(at.positions, *at.turns.values(), at.velocities, u, theta)

        for _ in range(self.frame_skip):
            motions += integrate(motions[-1], options.timestep, rates)
        return ca.cse([self._state(x, motion) for motion in motions[1:]])

    def terms(self, x: SX, u: SX, theta: SX) -> tuple[SX, SX]:
        """Return M and the force of M · qacc = force, in MuJoCo's coordinates."""
        own, size, x = self._forces, self.robot.size, ca.SX(x)
        axes, force = own.heading @ own.axes, own.total + own.inertia @ (own.axes.T @ own.fall)
        terms = [axes @ own.inertia @ axes.T + own.armature, axes @ force]
        velocities = ca.SX.sym("v", size)
        terms = ca.substitute(terms, [own.velocities], [own.axes.T @ velocities])
        symbols = [own.positions, *own.turns.values(), velocities, own.inputs, own.parameters]
        evaluate = ca.Function("terms", symbols, terms, {"cse": True})
        return evaluate(x[:size], *self._no_turns().values(), x[size:], u, theta)

    def _no_turns(self) -> dict[int, SX]:
        return {place: rotations.constant([1, 0, 0, 0]) for place in self.robot.free_places}

    def _state(self, start: SX, motion: Motion) -> SX:
        positions, velocities = ca.SX(motion.positions), ca.SX(motion.velocities)
        for place, turn in motion.turns.items():
            linear, angles = slice(place, place + 3), slice(place + 3, place + 6)
            roll, pitch, yaw = ca.vertsplit(start[angles])
            changes = rotations.angle_changes(roll, pitch, turn)
            travel = rotations.about(rotations.Z, yaw) @ positions[linear]
            positions[linear], positions[angles] = start[linear] + travel, start[angles] + changes
            velocities[linear] = rotations.about(rotations.Z, changes[2]).T @ velocities[linear]
        return ca.vertcat(positions, velocities)
