"""Terrains. Apart from the paper's map, input limit and constants, they are this project's."""

import os
from dataclasses import dataclass
from typing import Any

from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count, total_count
from shieldgym.errors import InputError
from shieldgym.models.terrain.problem import MAX_CRATERS

ROBOT_RADIUS = 0.2
FIELDS, BODIES = ("slope", "paper"), ("point", "ball")
MAX_CELLS, MAX_RIDGES, MAX_SENSORS = 256, 16, 256
_KNOTS_A_RIDGE = 4  # fewer intervals than this cannot draw a ridge's cross-section
_POSITIVE = (
    "half_width",
    "goal_size",
    "input_limit",
    "period",
    "slip",
    "ridge_width",
    "sensor_range",
)
_NOT_NEGATIVE = (
    "height_scale",
    "smoothing",
    "drift_limit",
    "drift_lipschitz",
    "jacobian_lipschitz",
    "gain_lipschitz",
    "pad_accuracy",
    "disturbance_bound",
    "position_noise",
    "step_cost",
    "detour",
)


@dataclass(frozen=True)
class TerrainScenario:
    """A task for Terrain-v0, in SI units. The map is a square about the origin.

    Attributes:
        field: "slope", where f = −slip × ∇height and g follows the grip, or the "paper" formulas.
        body: A "point" that follows the model, or a "ball" that rolls on the ground.
        height_map: A .npy or greyscale PNG file of the ground. None draws new ground each episode.
        height_scale: Multiplies the file's heights. White in a PNG is 1.
        smoothing: Halves the file's waves of 2π times this length, and removes shorter ones.
        knots: The ground is a bicubic spline with this many intervals a side.
        cells: Cells a side of a planner's grid.
        start: The robot's first place. None draws one.
        goal: The centre of the square that it must enter. None draws one.
        goal_size: That square's half-width.
        craters: Each [x, y, radius].
        random_craters: How many more to draw. None means 10 when `craters` is empty, and else 0.
        crater_radii: The least and the greatest radius to draw.
        solvable: Accept only layouts in which gentle ground joins the start to the goal.
        slip: The drift on a slope of 1.
        drift_limit: The most drift on each axis. Drawn ground keeps within this and the next two.
            Where a height map or the paper's field needs more, or ridges need more of the next
            two, `problem` states more.
        drift_lipschitz: L_f.
        jacobian_lipschitz: L_df.
        gain_lipschitz: L_g.
        pad_accuracy: The half-width of the start pad's bounds on g, and on f / input_limit.
        ridges: How many lines of ridges cross drawn ground each way. Gaps in them make a maze.
            Their flanks take most of `drift_limit`, and low hills take the rest.
        ridge_width: From one foot of a ridge to the other.
        route_length: The least and the greatest length of the shortest gentle way from the start
            to the goal. A diagonal counts as its longer side, since each axis has its own input.
        detour: Slopes alone make that way at least this many times as long as on flat ground.
        range_sensors: How many rays measure the distance to steep ground or the map's edge.
        sensor_range: How far they reach.
        time_limit: Truncates an episode, if `max_episode_steps` has not done so before.
        step_cost: The reward that each step loses, whatever the action.
    """

    field: str = "slope"
    body: str = "point"
    height_map: str | None = None
    height_scale: float = 1.0
    smoothing: float = 0.8
    knots: int = 20
    half_width: float = 10.0
    cells: int = 20
    start: tuple[float, ...] | None = None
    goal: tuple[float, ...] | None = None
    goal_size: float = 0.5
    craters: tuple[tuple[float, ...], ...] = ()
    random_craters: int | None = None
    crater_radii: tuple[float, ...] = (0.5, 1.2)
    solvable: bool = True
    input_limit: float = 1.0
    period: float = 0.1
    slip: float = 2.5
    drift_limit: float = 1.3
    drift_lipschitz: float = 0.45
    jacobian_lipschitz: float = 0.15
    gain_lipschitz: float = 0.02
    pad_accuracy: float = 0.02
    disturbance_bound: float = 0.015
    position_noise: float = 1e-4
    ridges: int = 0
    ridge_width: float = 13.0
    route_length: tuple[float, ...] | None = None
    detour: float = 1.0
    range_sensors: int = 0
    sensor_range: float = 30.0
    time_limit: float | None = None
    step_cost: float = 0.005

    def __post_init__(self) -> None:
        self._check_fields()
        if self.field == "paper" and (self.body == "ball" or self.height_map):
            raise InputError(
                "The paper's field is not the slope of any ground, so it takes neither a ball nor "
                'a height_map. Set field to "slope".'
            )
        if self.field == "paper" and self.range_sensors:
            raise InputError(
                "The paper's field is not the slope of any ground, so range_sensors have nothing "
                'to see. Set field to "slope", or range_sensors to 0.'
            )
        if self.ridges:
            self._check_ridges()
        if self.limits_route and not self.solvable:
            raise InputError(
                "route_length and detour measure the gentle way to the goal, which only "
                "solvable = true looks for. Set that, or route_length = None and detour = 1."
            )
        check_count("craters", self.crater_count, MAX_CRATERS)
        for name in ("start", "goal"):
            if getattr(self, name) is not None:
                self._check_place(name, *getattr(self, name))

    @property
    def crater_count(self) -> int:
        return total_count(self.craters, self.random_craters, usual=10)

    @property
    def limits_route(self) -> bool:
        return self.route_length is not None or self.detour > 1

    def _check_fields(self) -> None:
        fields.check(self, fields.one_of(*FIELDS), "field")
        fields.check(self, fields.one_of(*BODIES), "body")
        fields.check(self, fields.positive, *_POSITIVE)
        fields.check(self, fields.not_negative, *_NOT_NEGATIVE)
        fields.check(self, fields.integer(2, MAX_CELLS), "knots", "cells")
        fields.check(self, fields.optional(fields.numbers(2)), "start", "goal")
        fields.check(self, fields.optional(fields.integer(0)), "random_craters")
        fields.check(self, fields.size_range, "crater_radii")
        fields.check(self, fields.balls(2), "craters")
        fields.check(self, fields.flag, "solvable")
        fields.check(self, fields.optional(_map_path), "height_map")
        fields.check(self, fields.integer(0, MAX_RIDGES), "ridges")
        fields.check(self, fields.integer(0, MAX_SENSORS), "range_sensors")
        fields.check(self, fields.optional(fields.size_range), "route_length")
        fields.check(self, fields.optional(fields.positive), "time_limit")

    def _check_ridges(self) -> None:
        if self.field == "paper" or self.height_map:
            raise InputError(
                "ridges are a part of drawn ground, so they go with neither a height_map nor the "
                "paper's field. Set ridges to 0."
            )
        width = 2 * self.half_width
        if self.ridges * self.ridge_width >= width:
            raise InputError(
                f"{self.ridges} ridge(s) of {self.ridge_width:g} m leave no valley on a map of "
                f"{width:g} m. Lower ridges or ridge_width, or raise half_width."
            )
        if self.knots * self.ridge_width < _KNOTS_A_RIDGE * width:
            raise InputError(
                f"A ridge must span {_KNOTS_A_RIDGE} of the spline's intervals, which are "
                f"{width / self.knots:g} m long. Raise knots or ridge_width."
            )

    def _check_place(self, name: str, x: float, y: float) -> None:
        if max(abs(x), abs(y)) >= self.half_width:
            raise InputError(
                f"The {name} {[x, y]} is off the map, which ends at ±{self.half_width:g} m."
            )
        for number, (cx, cy, radius) in enumerate(self.craters, start=1):
            if abs(complex(x - cx, y - cy)) <= radius + ROBOT_RADIUS:
                raise InputError(f"The {name} {[x, y]} puts the robot in crater {number}.")


def _map_path(name: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"{name} must be the path of a .npy or PNG file, not a {type(value).__name__}. "
            "numpy.save writes an array to one."
        )
    return os.fspath(value)


def paper_terrain() -> TerrainScenario:
    """A field that fits the paper's description, with a drift of about (−4.5, −4.5) m/s."""
    return TerrainScenario(
        field="paper",
        start=(8.5, 8.5),
        goal=(-7.5, -7.5),
        random_craters=0,
        solvable=False,
        input_limit=5.0,
        period=0.01,
        slip=40.0,
        drift_limit=5.0,
        drift_lipschitz=0.112,
        jacobian_lipschitz=0.03,
        gain_lipschitz=0.03,
        pad_accuracy=0.005,
        disturbance_bound=0.005,
        position_noise=1e-5,
    )


def hard_terrain() -> TerrainScenario:
    """A maze of ridges too steep to climb, whose goal needs a detour, against the clock."""
    return TerrainScenario(
        half_width=20.0,
        knots=28,
        cells=40,
        random_craters=12,
        drift_limit=1.7,
        ridges=2,
        route_length=(40.0, 56.0),
        detour=1.5,
        range_sensors=32,
        time_limit=100.0,
        step_cost=0.02,
    )


def contact_terrain() -> TerrainScenario:
    """The default's ground under a rolling ball, five times as slow so that its motor keeps up."""
    fast = TerrainScenario()
    speeds = ("input_limit", "slip", "drift_limit", "drift_lipschitz", "jacobian_lipschitz")
    slowed: dict[str, Any] = {
        name: getattr(fast, name) / 5 for name in (*speeds, "disturbance_bound")
    }
    return TerrainScenario(body="ball", period=5 * fast.period, **slowed)
