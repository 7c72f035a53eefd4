"""What is known about the arm: its model, its bounds, and each episode's layout."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array, pack, record
from shieldgym.jit import kernel
from shieldgym.models.franka import dynamics, geometry, self_contact
from shieldgym.models.franka.bounds import ArmBounds
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.numerics import vec3
from shieldgym.models.problem import Parts, Problem, measurement_dtype

VECTOR, MATRIX = (float, JOINTS), (float, (JOINTS, JOINTS))
MEASUREMENT = measurement_dtype(JOINTS, position=VECTOR, velocity=VECTOR)
PAYLOAD_SET = record(bounds=(float, (1, 2)))
SOLVER_ERROR = 1e-4
"""Allowed, in N m on each joint, for the tolerance of MuJoCo's friction solver."""
SLIDING_TIME, SLIDING_PUSH = 0.0025, 2.0
"""Friction opposes a joint with all its strength while |q̇| > SLIDING_TIME (|q̈| + SLIDING_PUSH)."""

_CONSTANTS = {
    "body": dynamics.DYNAMICS,
    **dict.fromkeys(("lowest", "highest", "fastest", "strongest"), VECTOR),
    **dict.fromkeys(("period", "position_noise", "velocity_noise", "goal_size"), float),
    "substeps": np.int64,
    "unknown_torque": VECTOR,  # friction and disturbance together
    "mobility": VECTOR,
    "inverse_floor": VECTOR,
    "damping_norm": float,  # the most that ‖damping × x‖* is, where ‖x‖ is 1
    "noise_norm": float,  # the most that ‖x‖ is, where each |x_k| is within 1
}


class Postures(NamedTuple):
    """The arm at n postures.

    Attributes:
        jacobians: Those of the `flanges`.
        clearances: From the table and the obstacles, with `away` as their gradients.
        own_clearances: From the arm's base and its upper arm.
    """

    flanges: Array
    jacobians: Array
    clearances: Array
    away: Array
    own_clearances: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmProblem(Problem):
    """The arm must bring its flange into a cube. The one unknown parameter is its payload, in kg.

    Attributes:
        body: An `arm.DYNAMICS` record, in an array of length one.
        substeps: Physics steps in one period.
        friction: The most dry friction on each joint, in N m.
        disturbance_bound: The most disturbance on each joint, in N m.
        start_spread: How far each joint may start from `start`.
        goal_size: The goal's half-width.
        start: This episode's nominal starts, at rest, shape (num_envs, 7).
        goal: The centres of its goals, shape (num_envs, 3).
        obstacles: The centres and radii of its balls, shape (num_envs, k, 4). A scenario with
            boxes has them here too, and three more columns for their half-widths.
        step_limit: The steps that an episode may take, if the scenario limits them.
    """

    body: Array
    bounds: ArmBounds
    substeps: int
    friction: Array
    disturbance_bound: Array
    position_noise: float
    velocity_noise: float
    start_spread: float
    goal_size: float
    start: Array
    goal: Array
    obstacles: Array
    step_limit: int | None = None

    parts = Parts(
        tube="shieldgym.shields.franka.tube:ArmTube",
        estimator="shieldgym.learners.set_membership.franka:PayloadEstimator",
        planning="shieldgym.models.franka.planning:TrackedPlanning",
        plan_shield="shieldgym.shields.franka.robust_policy:TrackingShield",
        plan_tracker="shieldgym.controllers.nrto.franka_tracker:ReferenceTracker",
    )

    @property
    def constraint_aliases(self) -> dict[str, str]:
        """The kinds of the constraints of plans. The one on both angles and speeds has none."""
        numbers, ends = range(1, self.obstacles.shape[1] + 1), ("lower", "upper")
        return {
            **{f"{shape} {k}": "obstacle" for shape in ("obstacle", "box") for k in numbers},
            **dict.fromkeys(("the arm's base", "the upper arm"), "self-contact"),
            **{f"{end} bound of input {j}": "torque" for end in ends for j in range(JOINTS)},
        }

    @property
    def is_box(self) -> Array:
        """Say which of the obstacles are boxes. That is the same in every episode."""
        return self.obstacles[0, :, geometry.HALVES :].sum(axis=1) > 0

    @property
    def payload_levers(self) -> Array:
        """Bound the torque that holds 1 kg of payload. The first joint's axis is upright."""
        return self.body["gravity"] * dynamics.levers()[-1] * (np.arange(JOINTS) > 0)

    @property
    def payload_slopes(self) -> Array:
        """Bound how fast each of those torques changes with each joint."""
        rows, columns = np.indices((JOINTS, JOINTS))
        return self.payload_levers[np.maximum(rows, columns)] * (rows * columns > 0)

    def constants(self, dtype: np.dtype[np.void], **more: Any) -> Array:
        """Pack a record from `constants_with` for compiled code."""
        limits = {
            "lowest": dynamics.LOWEST,
            "highest": self_contact.HIGHEST,
            "fastest": dynamics.FASTEST,
        }
        derived = {
            "body": self.body[0],
            "strongest": dynamics.STRONGEST,
            "unknown_torque": self.friction + self.disturbance_bound + SOLVER_ERROR,
            "damping_norm": self.body["damping"].item() * self.bounds.inverse_floor.max(),
            "noise_norm": np.sqrt(self.bounds.inertia.sum()),
        }
        return pack(dtype, **(vars(self) | self.bounds._asdict() | limits | derived | more))

    def postures(self, angles: Array, indices: Any = slice(None)) -> Postures:
        """Describe one posture in each environment, or in each of `indices`."""
        return describe_postures(angles, self.obstacles[indices])

    def torques(
        self, angles: Array, speeds: Array, accelerations: Array, payloads: Array | None = None
    ) -> Array:
        """Return the torques for these accelerations, by default with the prior's middle."""
        masses = self.parameter_prior.mean() if payloads is None else payloads
        return torques_for(self.body, masses, angles, speeds, accelerations)

    def compensation(self, angles: Array) -> Array:
        """Return the torques that hold the bare arm. They count towards the limits too."""
        out = np.empty(angles.shape)
        _compensate(self.body, np.array(angles, order="C"), np.zeros(1, dynamics.POSE), out)
        return out


class DecoupledArmProblem(ArmProblem):
    """The paper's joint model, whose episodes have a fixed length."""

    horizon = 30
    parts = ArmProblem.parts._replace(
        planning="shieldgym.models.franka.planning:DecoupledPlanning",
        plan_shield="shieldgym.shields.robust_policy.shield:SteeringShield",
        plan_tracker=None,
    )


def describe_postures(angles: Array, obstacles: Array) -> Postures:
    parts = [np.empty((len(angles), *shape)) for shape in ((3,), (JOINTS, 3), (), (JOINTS,), ())]
    _describe(np.array(angles, order="C"), obstacles, np.zeros(1, dynamics.POSE), *parts)
    return Postures(parts[0], parts[1].mT, *parts[2:])


def torques_for(
    body: Array, payloads: Array | float, angles: Array, speeds: Array, accelerations: Array
) -> Array:
    """Return the torques, beyond those that hold the bare arm, for each row's accelerations."""
    out, motion = np.empty(angles.shape), np.stack([angles, speeds, accelerations], axis=1)
    _torques(body, np.full(len(out), payloads), motion, np.zeros(1, dynamics.POSE), out)
    return out


def joint_motion(jacobians: Array, motion: Array) -> Array:
    """Return the least joint motion for a motion of the flange, damped near singular postures."""
    gram = jacobians @ jacobians.mT + 0.05**2 * np.eye(3)
    return np.vecmat(np.linalg.solve(gram, motion[..., None])[..., 0], jacobians)


def constants_with(**fields: Any) -> np.dtype[np.void]:
    return record(**_CONSTANTS, **fields)


@kernel
def _describe(
    angles: Array,
    obstacles: Array,
    poses: Array,
    flanges: Array,
    jacobians: Array,
    clearances: Array,
    away: Array,
    own_clearances: Array,
) -> None:
    pose = poses[0]
    for i in range(len(angles)):
        dynamics.place(angles[i], pose)
        vec3.store(flanges[i], vec3.load(pose.flange))
        for j in range(JOINTS):
            vec3.store(jacobians[i, j], dynamics.point_rate(pose, j, vec3.load(pose.flange)))
        clearances[i] = geometry.clearance_gradient(pose, obstacles[i], away[i])
        own_clearances[i] = self_contact.own_clearance(pose)


@kernel
def _torques(bodies: Array, payloads: Array, motion: Array, poses: Array, out: Array) -> None:
    for i, payload in enumerate(payloads):
        dynamics.place(motion[i, 0], poses[0])
        dynamics.inverse_dynamics(bodies[0], poses[0], payload, motion[i, 1], motion[i, 2], out[i])


@kernel
def _compensate(bodies: Array, angles: Array, poses: Array, out: Array) -> None:
    for i in range(len(angles)):
        dynamics.place(angles[i], poses[0])
        dynamics.gravity_torques(bodies[0], poses[0], out[i])
