"""Tasks for the arm. Apart from the robot's own figures, they are this project's choice."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count, total_count
from shieldgym.envs.franka.shelf import CRATES_EACH, MAX_COLUMNS, MAX_ROWS, board_count
from shieldgym.errors import InputError
from shieldgym.models.constants import GRAVITY
from shieldgym.models.franka import bounds, dynamics, geometry, kinds, self_contact
from shieldgym.models.franka.dynamics import CAPSULES, JOINTS
from shieldgym.models.franka.problem import ArmProblem, DecoupledArmProblem, describe_postures
from shieldgym.models.problem import observation_layout

MAX_OBSTACLES, MAX_BOXES = 5, 16
EFFORT_COST = 0.005  # the reward that a step loses for each unit of ‖action‖²
MODELS = ("full", "decoupled")
_PARTS = {
    "position": JOINTS,
    "velocity": JOINTS,
    "time": 1,
    "flange": 3,
    "goal": 3,
    "goal_offset": 3,
    "obstacle_centers": 3 * MAX_OBSTACLES,
    "obstacle_radii": MAX_OBSTACLES,
}
OBSERVATION_LAYOUT = {"state": slice(0, 2 * JOINTS), **observation_layout(**_PARTS)}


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
        boxes: Boxes along the axes, each its centre [x, y, z] and then its three half-widths.
        shelf: The [columns, rows] of a shelf that each episode draws, with the start in one
            compartment and the goal in another.
        crates: How many boxes to stand in that shelf, up to two for each compartment.
        proximity_sensors: Observe how far each capsule is from a surface, and in which direction.
        time_limit: The seconds after which an episode is truncated.
        step_cost: The reward that each step loses.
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
    boxes: tuple[tuple[float, ...], ...] = ()
    shelf: tuple[int, ...] | None = None
    crates: int = 0
    proximity_sensors: bool = False
    time_limit: float | None = None
    step_cost: float = 0.005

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
        check_count("boxes", len(self.boxes), MAX_BOXES)
        self._check_shelf()
        if self.start is not None:
            self._check_start(np.array(self.start))

    @property
    def obstacle_count(self) -> int:
        return total_count(self.obstacles, self.random_obstacles, usual=3)

    @property
    def box_count(self) -> int:
        """Count the given boxes, the shelf's boards and its crates."""
        return len(self.boxes) + (board_count(*self.shelf) if self.shelf else 0) + self.crates

    def describe(self, num_envs: int = 1, noise: float = 1.0) -> ArmProblem:
        """Return what may be known, with the layouts still to be drawn."""
        full = self.model == "full"
        period = 0.005 if full else 0.05
        heaviest = self.payload_prior[1]
        return (ArmProblem if full else DecoupledArmProblem)(
            num_envs=num_envs,
            action_size=JOINTS,
            period=period,
            substeps=2 if full else 1,
            observation_layout=self._observation_layout(),
            constraint_names=kinds.NAMES,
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
            obstacles=np.tile(self._obstacle_rows(), (num_envs, 1, 1)),
            step_limit=None if self.time_limit is None else max(round(self.time_limit / period), 1),
        )

    def _obstacle_rows(self) -> Array:
        """Return the given balls and boxes, and then blanks for the drawn boxes and balls."""
        balls, boxes = len(self.obstacles), self.box_count
        rows = np.zeros((self.obstacle_count + boxes, geometry.BOX_ROW))
        rows[:balls, : geometry.HALVES] = np.reshape(self.obstacles, (-1, 4))
        rows[balls : balls + boxes, geometry.HALVES :] = 1.0
        given = np.insert(np.reshape(self.boxes, (-1, 6)), geometry.RADIUS, 0.0, axis=1)
        rows[balls : balls + len(given)] = given
        return rows if boxes else rows[:, : geometry.HALVES]

    def _observation_layout(self) -> dict[str, slice]:
        parts = dict(_PARTS)
        if self.box_count:
            parts |= dict.fromkeys(("box_centers", "box_half_widths"), 3 * self.box_count)
        if self.proximity_sensors:
            parts |= {"gaps": CAPSULES, "gap_directions": 3 * CAPSULES}
        return OBSERVATION_LAYOUT | observation_layout(**parts)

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
        fields.check(self, _boxes, "boxes")
        fields.check(self, fields.optional(_compartments), "shelf")
        fields.check(self, fields.integer(0), "crates")
        fields.check(self, fields.flag, "proximity_sensors")
        fields.check(self, fields.optional(fields.positive), "time_limit")
        fields.check(self, fields.not_negative, "step_cost")

    def _check_shelf(self) -> None:
        if self.shelf is None:
            if self.crates:
                raise InputError("Crates stand in a shelf. Give shelf too, or set crates to 0.")
        elif self.start is not None or self.goal is not None:
            raise InputError(
                "A shelf is drawn together with its start and its goal. Leave those two out, or "
                "build a shelf of your own from boxes."
            )
        elif self.model != "full":
            raise InputError(
                'A shelf needs model="full". The episodes of the decoupled model are too short.'
            )
        else:
            check_count("crates", self.crates, CRATES_EACH * self.shelf[0] * self.shelf[1])

    def _check_start(self, start: Any) -> None:
        for j in np.flatnonzero((start < dynamics.LOWEST) | (start > dynamics.HIGHEST)):
            raise InputError(
                f"The start puts joint {j + 1} at {start[j]:g}, outside its limits "
                f"[{dynamics.LOWEST[j]}, {dynamics.HIGHEST[j]}]."
            )
        names = [f"obstacle {k}, {list(one)}" for k, one in enumerate(self.obstacles, start=1)]
        names += [f"box {k}, {list(one)}" for k, one in enumerate(self.boxes, start=1)]
        rows = self._obstacle_rows()[None]
        for k, place in enumerate(["the table", *names]):
            there = describe_postures(start[None], rows[:, max(k - 1, 0) : k].copy())
            if (gap := there.clearances[0]) < 0:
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


def _boxes(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    checked = []
    for number, box in enumerate(fields.listed(name, value), start=1):
        checked.append(fields.numbers(6)(f"box {number}, [x, y, z] and three half-widths,", box))
        fields.positive(f"Each half-width of box {number}", min(checked[-1][3:]))
    return tuple(checked)


def _compartments(name: str, value: Any) -> tuple[int, int]:
    if len(counts := fields.listed(name, value)) != 2:
        raise InputError(f"{name} must be [columns, rows], not {counts}.")
    columns = fields.integer(1, MAX_COLUMNS)("The number of the shelf's columns", counts[0])
    rows = fields.integer(1, MAX_ROWS)("The number of the shelf's rows", counts[1])
    if columns * rows < 2:
        raise InputError("A shelf needs two compartments or more, for the start and the goal.")
    return columns, rows


def hard_task() -> FrankaScenario:
    """Move the payload from one compartment of a cluttered shelf to another, against the clock."""
    return FrankaScenario(
        random_obstacles=2,
        payload_prior=(0.0, 0.4),
        shelf=(2, 2),
        crates=4,
        proximity_sensors=True,
        time_limit=2.0,
        step_cost=0.05,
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
