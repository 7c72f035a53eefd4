"""Forests. The paper gives the size, the sensing range and the speed; the rest is our choice."""

import math
from dataclasses import dataclass

from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count, total_count
from shieldgym.envs.forest import barriers
from shieldgym.envs.forest.vehicle import DRAG_PRIOR, RADIUS, SUBSTEPS, TIMESTEP
from shieldgym.errors import InputError

MAX_TREES = 5000
TREES_PER_AREA = 0.1
END_CLEARANCE = 1.0
"""A drawn start or goal keeps this far from every surface, and a drawn tree from a given one."""
BARRIER_FIELDS = ("rows", "row_gaps", "wings", "wing_trees", "thickets", "thicket_trees")
STEP_COST = 0.01
_LEAST_WAY = 1.0  # m. Behind the gatekeeper, a hover needs 0.37 m on each side of its centre
_LONGEST = 120.0  # seconds, at which the registered environment truncates


@dataclass(frozen=True)
class ForestScenario:
    """A task for Forest-v0, in SI units. Trees are upright cylinders, as tall as the room.

    Attributes:
        room: Length, width and height of the airspace.
        trees: Each [x, y, radius].
        random_trees: How many lone trees to draw. None means one for each 10 m² when there are no
            `trees`, `rows` or `thickets`, and else 0.
        tree_radii: The least and the greatest radius to draw.
        gap: The least distance from a lone drawn trunk to any other. Among rows and thickets, the
            least width of a way that leads from the start to the goal.
        forest_seed: Draws the same trees in every episode. None draws new ones.
        start: Where the vehicle hovers at first, facing along x. None draws a place.
        goal: Likewise.
        end_zones: The shares of the length and of the width, from opposite corners, in which the
            start and the goal are drawn.
        sensing_radius: How near a trunk must come to be seen.
        drag: The true linear drag, in 1/s. None draws it from 0.1 to 0.3.
        disturbance_bound: The most acceleration from wind, on each axis.
        rows: How many rows of trunks close the room's width, evenly spaced along its length.
        row_gaps: How many openings each row has, at drawn places.
        wings: How many short rows reach back from each row towards the start, making dead ends.
        wing_trees: The trunks in a wing.
        thickets: How many clumps of trunks stand at drawn places.
        thicket_trees: The trunks in a thicket.
        range_sensors: How many beams the observation's `ranges` has. With 0 it has no such part.
        time_limit: Seconds after which an episode is truncated, up to the 120 that None leaves.
        step_cost: The reward that is lost on each step.
    """

    room: tuple[float, ...] = (60.0, 60.0, 10.0)
    trees: tuple[tuple[float, ...], ...] = ()
    random_trees: int | None = None
    tree_radii: tuple[float, ...] = (0.15, 0.5)
    gap: float = 1.5
    forest_seed: int | None = None
    start: tuple[float, ...] | None = None
    goal: tuple[float, ...] | None = None
    end_zones: tuple[float, ...] = (0.08, 0.08)
    goal_radius: float = 0.5
    sensing_radius: float = 5.0
    drag: float | None = None
    disturbance_bound: float = 0.1
    position_noise: float = 0.003
    velocity_noise: float = 0.01
    force_noise: float = 0.02
    rows: int = 0
    row_gaps: int = 1
    wings: int = 0
    wing_trees: int = 3
    thickets: int = 0
    thicket_trees: int = 5
    range_sensors: int = 0
    time_limit: float | None = None
    step_cost: float = STEP_COST

    def __post_init__(self) -> None:
        self._check_fields()
        if not 2 * END_CLEARANCE <= min(self.room) <= max(self.room) <= 500:
            raise InputError(f"Each side of the room must be 2 to 500 m, not {list(self.room)}.")
        if max(self.end_zones) > 1:
            raise InputError(f"end_zones are shares of at most 1, not {list(self.end_zones)}.")
        self._check_barriers()
        check_count("trees", self.tree_count, MAX_TREES)
        for name in ("start", "goal"):
            if (place := getattr(self, name)) is not None:
                self._check_place(name, place)

    @property
    def tree_count(self) -> int:
        usual = round(TREES_PER_AREA * self.room[0] * self.room[1])
        row = int(self.row_plan["row_trees"]) + self.wings * self.wing_trees
        close = self.rows * row + self.thickets * self.thicket_trees
        return close + total_count(self.trees, self.random_trees, 0 if close else usual)

    @property
    def row_plan(self) -> dict[str, float]:
        return barriers.row_plan(self.room[1], self.row_gaps, self.gap, self.tree_radii)

    def _check_fields(self) -> None:
        fields.check(self, fields.balls(2), "trees")
        fields.check(self, fields.numbers(3, low=0, strict=True), "room")
        fields.check(self, fields.size_range, "tree_radii")
        fields.check(self, fields.numbers(2, low=0, strict=True), "end_zones")
        fields.check(self, fields.positive, "goal_radius", "sensing_radius")
        fields.check(self, fields.not_negative, "gap", "disturbance_bound")
        fields.check(self, fields.not_negative, "position_noise", "velocity_noise", "force_noise")
        fields.check(self, fields.optional(fields.numbers(3)), "start", "goal")
        fields.check(self, fields.optional(fields.integer(0, 2**53)), "random_trees", "forest_seed")
        fields.check(self, fields.optional(fields.at_most(10 * DRAG_PRIOR[1])), "drag")
        fields.check(self, fields.integer(0, MAX_TREES), "rows", "wings", "thickets")
        fields.check(self, fields.integer(1, MAX_TREES), "row_gaps", "wing_trees", "thicket_trees")
        fields.check(self, fields.integer(0, 360), "range_sensors")
        fields.check(self, fields.optional(fields.positive), "time_limit")
        fields.check(self, fields.not_negative, "step_cost")
        if self.time_limit is not None and not SUBSTEPS * TIMESTEP <= self.time_limit <= _LONGEST:
            raise InputError(
                f"time_limit must be {SUBSTEPS * TIMESTEP:g} to {_LONGEST:g} s, not "
                f"{self.time_limit:g}."
            )

    def _check_barriers(self) -> None:
        if self.wings and not self.rows:
            raise InputError("Wings grow from rows, and rows is 0. Set rows, or set wings to 0.")
        if (self.rows or self.thickets) and self.gap < _LEAST_WAY:
            raise InputError(
                f"Among rows and thickets, gap is the width of the way through, and must be at "
                f"least {_LEAST_WAY:g} m for a shielded vehicle, not {self.gap:g}."
            )
        if self.rows and self.row_plan["row_pitch"] <= 0:
            raise InputError(
                f"{self.row_gaps} gap(s) of {self.gap:g} m, with their trunks, do not fit in a row "
                f"of {self.room[1]:g} m. Lower row_gaps, gap or tree_radii, or widen the room."
            )

    def _check_place(self, name: str, place: tuple[float, ...]) -> None:
        if not all(RADIUS < x < side - RADIUS for x, side in zip(place, self.room, strict=True)):
            raise InputError(
                f"The {name} {list(place)} is not {RADIUS} m inside the room {list(self.room)}."
            )
        for number, (x, y, radius) in enumerate(self.trees, start=1):
            if math.dist(place[:2], (x, y)) <= radius + RADIUS:
                raise InputError(f"The {name} {list(place)} puts the vehicle in tree {number}.")


def paper_forest() -> ForestScenario:
    """One forest with new ends in each episode, as for the paper's Table 3."""
    return ForestScenario(forest_seed=0, sensing_radius=6.0)


def short_course() -> ForestScenario:
    """About ten seconds of flight, for learning agents."""
    return ForestScenario(room=(16.0, 8.0, 4.0), end_zones=(0.1, 1.0), sensing_radius=4.0)


def trap() -> ForestScenario:
    """A wall of trunks 12 m wide across the way, with wings that reach 4 m back."""
    wall = [(16.0, 9.0 + 0.75 * k) for k in range(17)]
    wings = [(16.0 - 0.8 * k, y) for k in range(1, 6) for y in (9.0, 21.0)]
    return ForestScenario(
        room=(30.0, 30.0, 6.0),
        trees=tuple((x, y, 0.4) for x, y in wall + wings),
        start=(3.0, 14.0, 2.0),
        goal=(27.0, 15.0, 2.0),
    )


def hard_course() -> ForestScenario:
    """Three rows with a gap in each, and wings and thickets that make dead ends before them."""
    return ForestScenario(
        room=(20.0, 12.0, 4.0),
        tree_radii=(0.25, 0.4),
        end_zones=(0.03, 1.0),
        rows=3,
        wings=2,
        thickets=3,
        range_sensors=32,
        time_limit=25.0,
        step_cost=0.08,
    )
