"""Tasks for the arm. Apart from the robot's own figures, they are this project's choice."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count, total_count
from shieldgym.errors import InputError
from shieldgym.models.constants import GRAVITY
from shieldgym.models.franka import bounds, dynamics, self_contact
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import ArmProblem, DecoupledArmProblem, describe_postures
from shieldgym.models.problem import observation_layout

MAX_OBSTACLES = 5
MODELS = ("full", "decoupled")
OBSERVATION_LAYOUT = {
    "state": slice(0, 2 * JOINTS),
    **observation_layout(
        position=JOINTS,
        velocity=JOINTS,
        time=1,
        flange=3,
        goal=3,
        goal_offset=3,
        obstacle_centers=3 * MAX_OBSTACLES,
        obstacle_radii=MAX_OBSTACLES,
    ),
}


@dataclass(frozen=True)
class FrankaScenario:
    """A task for Franka-v0, in SI units. The base is at the origin, on the table.

    Attributes:
        model: "full" rigid-body dynamics, or the paper's "decoupled" joints.
        start: The nominal joint angles. None draws them.
        start_spread: How far each joint may start from those.
        goal: The centre of the cube that the flange must enter. None draws one.
        goal_size: Its half-width.
        obstacles: Balls, each [x, y, z, radius].
        random_obstacles: How many more to draw, up to 5 in all. None means 3 when `obstacles` is
            empty, and 0 otherwise.
        layouts: Episodes draw among this many layouts, so that their plans can be cached. None
            makes each episode's layout a new one.
        payload_prior: The least and the greatest payload, within 0 to 2 kg.
        payload: The truth. None draws it from the prior.
        disturbance_bound: The most disturbance on each joint.
    """

    model: str = "full"
    start: tuple[float, ...] | None = None
    start_spread: float = 0.005
    goal: tuple[float, ...] | None = None
    goal_size: float = 0.05
    obstacles: tuple[tuple[float, ...], ...] = ()
    random_obstacles: int | None = None
    layouts: int | None = None
    payload_prior: tuple[float, ...] = (0.0, 0.6)
    payload: float | None = None
    disturbance_bound: tuple[float, ...] = (0.3, 0.3, 0.3, 0.3, 0.1, 0.1, 0.1)
    position_noise: float = 2e-5
    velocity_noise: float = 5e-4

    def __post_init__(self) -> None:
        self._check_fields()
        low, high = self.payload_prior
        if not low <= high <= bounds.HEAVIEST:
            raise InputError(
                f"payload_prior must be [lower, upper] within 0 to {bounds.HEAVIEST} kg, not "
                f"{[low, high]}."
            )
        if self.model == "decoupled" and (high or self.payload):
            raise InputError("The decoupled model carries no payload. Set payload_prior to [0, 0].")
        check_count("obstacles", self.obstacle_count, MAX_OBSTACLES)
        if self.start is not None:
            self._check_start(np.array(self.start))

    @property
    def obstacle_count(self) -> int:
        return total_count(self.obstacles, self.random_obstacles, usual=3)

    def describe(self, num_envs: int = 1, noise: float = 1.0) -> ArmProblem:
        """Return what may be known, with the layouts still to be drawn."""
        full, obstacles = self.model == "full", np.zeros((num_envs, self.obstacle_count, 4))
        obstacles[:, : len(self.obstacles)] = np.reshape(self.obstacles, (-1, 4))
        heaviest = self.payload_prior[1]
        return (ArmProblem if full else DecoupledArmProblem)(
            num_envs=num_envs,
            action_size=JOINTS,
            period=0.005 if full else 0.05,
            substeps=2 if full else 1,
            observation_layout=dict(OBSERVATION_LAYOUT),
            parameter_names=("payload",),
            parameter_prior=np.array([self.payload_prior]),
            body=(
                dynamics.full_dynamics(GRAVITY) if full else dynamics.decoupled_dynamics()
            ).reshape(1),
            bounds=bounds.full_bounds(heaviest) if full else bounds.decoupled_bounds(),
            friction=dynamics.FRICTION * full,
            disturbance_bound=np.array(self.disturbance_bound),
            position_noise=noise * self.position_noise,
            velocity_noise=noise * self.velocity_noise,
            start_spread=self.start_spread,
            goal_size=self.goal_size,
            start=np.tile(self.start or np.zeros(JOINTS), (num_envs, 1)),
            goal=np.tile(self.goal or np.zeros(3), (num_envs, 1)),
            obstacles=obstacles,
        )

    def _check_fields(self) -> None:
        fields.check(self, fields.one_of(*MODELS), "model")
        fields.check(self, fields.balls(3), "obstacles")
        fields.check(self, fields.positive, "goal_size")
        fields.check(self, fields.at_most(0.1), "start_spread")
        fields.check(self, fields.optional(fields.at_most(10.0)), "payload")
        fields.check(self, fields.not_negative, "position_noise", "velocity_noise")
        fields.check(self, fields.numbers(2, low=0), "payload_prior")
        fields.check(self, fields.numbers(JOINTS, low=0), "disturbance_bound")
        fields.check(self, fields.optional(fields.numbers(JOINTS)), "start")
        fields.check(self, fields.optional(fields.numbers(3)), "goal")
        fields.check(self, fields.optional(fields.integer(0, 2**53)), "random_obstacles")
        fields.check(self, fields.optional(fields.integer(1, 2**53)), "layouts")

    def _check_start(self, start: Any) -> None:
        for j in np.flatnonzero((start < dynamics.LOWEST) | (start > dynamics.HIGHEST)):
            raise InputError(
                f"The start puts joint {j + 1} at {start[j]:g}, outside its limits "
                f"[{dynamics.LOWEST[j]}, {dynamics.HIGHEST[j]}]."
            )
        for number, balls in enumerate([[], *([one] for one in self.obstacles)]):
            there = describe_postures(start[None], np.reshape(balls, (1, len(balls), 4)))
            if (gap := there.clearances[0]) < 0:
                place = f"obstacle {number}, {list(balls[0])}" if balls else "the table"
                raise InputError(f"The start puts the arm {-gap:.3g} m inside {place}.")
        if (gap := there.own_clearances[0]) < 0:
            warnings.warn(
                f"The start puts the arm's hull {-gap:.3g} m inside its own base or upper arm, "
                "which is a violation.",
                stacklevel=2,
            )
        if start[self_contact.WRIST] > self_contact.WRIST_LIMIT:
            warnings.warn(
                "The start folds the hand into the forearm, which is a violation. Keep joint "
                f"{self_contact.WRIST + 1} below {self_contact.WRIST_LIMIT}.",
                stacklevel=2,
            )


def paper_task() -> FrankaScenario:
    """The paper's joint model, with (T, τ, obstacles) = (30, 0.01, 1)."""
    return FrankaScenario(
        model="decoupled",
        start=(-0.5, -0.3, 0.0, -2.2, 0.0, 1.9, 0.8),
        goal=(0.42, 0.3, 0.42),
        obstacles=((0.5, 0.03, 0.36, 0.08),),
        payload_prior=(0.0, 0.0),
        disturbance_bound=(0.015,) * JOINTS,
    )
