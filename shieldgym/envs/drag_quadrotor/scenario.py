"""Courses for the drag quadrotors. The paper gives none in full, so the figures are our choice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count
from shieldgym.envs.drag_quadrotor import maze
from shieldgym.envs.drag_quadrotor.mjcf import ROBOT_RADIUS
from shieldgym.envs.drag_quadrotor.movers import SHORTEST_PERIOD, Mover, as_mover
from shieldgym.errors import InputError, check_integer, check_numbers
from shieldgym.models.drag_quadrotor.movers import MOVER, schedules
from shieldgym.models.numerics.geometry import OBSTACLE, WALL_NAMES, surfaces
from shieldgym.models.numerics.shapes import Box, Cylinder, Shape, Sphere, as_shape

MAX_OBSTACLES, MAX_MOVERS, MAX_RAYS = 256, 32, 360
MAX_ROOM = 1000.0


@dataclass(frozen=True)
class DragScenario:
    """A course for DragQuadrotor-v0. Units are SI; limits and bounds hold on each axis.

    Attributes:
        room: Length, width and height. The room has a corner at the origin.
        start: Where the robot starts. None draws a point near x = 0 each episode.
        start_velocity: How fast it moves then.
        goal: Where it must go. None draws a point near the far end each episode.
        goal_radius: How near the goal its centre must come.
        obstacles: Spheres, cylinders and boxes that are the same in every episode.
        random_obstacles: How many more to draw each episode. None means the environment's usual
            number in a room with no `obstacles`, partitions or movers, and 0 otherwise.
        obstacle_radii: The least and greatest radius of a drawn obstacle, seen from above.
        drag_prior: Lower and upper bound of each unknown drag coefficient.
        drag: The true coefficients. None draws them from the prior each episode. Values outside
            the prior are allowed, and break the shield's assumption on purpose.
        speed_limit: Largest allowed speed.
        acceleration_limit: The thrust, beyond hovering, of an action of 1.
        disturbance_bound: Largest disturbing acceleration.
        position_noise: Largest error of a measured position.
        velocity_noise: Largest error of a measured velocity.
        chambers: Into how many chambers partitions divide the room's length and its width. Each
            episode draws doorways, which leave exactly one way between any two chambers.
        doorway_width: The width of each doorway.
        movers: Moving obstacles that are the same in every episode.
        random_movers: How many more to draw each episode. They swing from one side to the other.
        mover_radii: The least and greatest radius of a drawn mover.
        mover_periods: The least and greatest time that a drawn mover takes there and back.
        mover_deviation: The farthest that a mover strays from its schedule, in any direction.
        range_sensors: How many level rays measure the distance to the nearest surface.
        sensor_range: The longest distance that a ray measures.
        time_limit: The seconds after which an episode is truncated, unless `max_episode_steps`
            comes first. None leaves it to that.
        step_cost: The reward that each step loses.
    """

    room: tuple[float, ...] = (12.0, 6.0, 3.0)
    start: tuple[float, ...] | None = None
    start_velocity: tuple[float, ...] = (0.0, 0.0, 0.0)
    goal: tuple[float, ...] | None = None
    goal_radius: float = 0.4
    obstacles: tuple[Shape, ...] = ()
    random_obstacles: int | None = None
    obstacle_radii: tuple[float, ...] = (0.4, 0.8)
    drag_prior: tuple[tuple[float, ...], ...] = ((0.0, 0.5),)
    drag: tuple[float, ...] | None = None
    speed_limit: float = 2.5
    acceleration_limit: float = 6.0
    disturbance_bound: float = 0.08
    position_noise: float = 0.005
    velocity_noise: float = 0.01
    chambers: tuple[int, ...] = (1, 1)
    doorway_width: float = 1.0
    movers: tuple[Mover, ...] = ()
    random_movers: int = 0
    mover_radii: tuple[float, ...] = (0.5, 0.7)
    mover_periods: tuple[float, ...] = (4.0, 6.0)
    mover_deviation: float = 0.1
    range_sensors: int = 0
    sensor_range: float = 5.0
    time_limit: float | None = None
    step_cost: float = 0.01

    parameter_names: ClassVar[tuple[str, ...]] = ("quadratic_drag",)
    usual_obstacles: ClassVar[int] = 6

    def __post_init__(self) -> None:
        self._check_fields()
        if not all(2 * ROBOT_RADIUS < side <= MAX_ROOM for side in self.room):
            raise InputError(
                f"Each side of room must be above {2 * ROBOT_RADIUS} m, the robot's diameter, and "
                f"at most {MAX_ROOM:g} m, not {list(self.room)}."
            )
        if max(map(abs, self.start_velocity)) > self.speed_limit:
            raise InputError(
                f"start_velocity {list(self.start_velocity)} breaks the speed limit of "
                f"{self.speed_limit} m/s on each axis."
            )
        self._check_chambers()
        self._check_free("start", self.start)
        self._check_free("goal", self.goal)
        if self.start is not None:
            self._check_clear_of_movers(self.start)

    @property
    def drawn_obstacles(self) -> int:
        if self.random_obstacles is None:
            furnished = self.obstacles or self.movers or self.random_movers
            return 0 if furnished or self.chambers != (1, 1) else self.usual_obstacles
        return self.random_obstacles

    def packed_obstacles(self) -> Array:
        return np.array([shape.packed() for shape in self.obstacles], OBSTACLE)

    def packed_movers(self) -> Array:
        return np.array([x.packed(self.room[2], self.mover_deviation) for x in self.movers], MOVER)

    def _check_fields(self) -> None:
        fields.check(self, fields.numbers(3), "room", "start_velocity")
        fields.check(self, fields.optional(fields.numbers(3)), "start", "goal")
        fields.check(self, fields.size_range, "obstacle_radii", "mover_radii", "mover_periods")
        fields.check(self, _each(as_shape, MAX_OBSTACLES), "obstacles")
        fields.check(self, _each(as_mover, MAX_MOVERS), "movers")
        fields.check(self, fields.integer(0, MAX_MOVERS), "random_movers")
        fields.check(self, fields.integer(0, MAX_RAYS), "range_sensors")
        fields.check(self, _checked_chambers, "chambers")
        fields.check(self, fields.positive, "doorway_width", "sensor_range")
        fields.check(self, fields.not_negative, "mover_deviation", "step_cost")
        fields.check(self, fields.optional(fields.positive), "time_limit")
        check_numbers("mover_periods", self.mover_periods, 2, low=SHORTEST_PERIOD)
        fields.check(self, fields.optional(fields.integer(0, MAX_OBSTACLES)), "random_obstacles")
        fields.check(
            self, lambda _, prior: _checked_prior(prior, self.parameter_names), "drag_prior"
        )
        fields.check(self, lambda _, drag: [drag] if np.isscalar(drag) else drag, "drag")
        fields.check(
            self, fields.optional(fields.numbers(len(self.parameter_names), low=0)), "drag"
        )
        fields.check(self, fields.positive, "goal_radius", "speed_limit", "acceleration_limit")
        fields.check(
            self, fields.not_negative, "disturbance_bound", "position_noise", "velocity_noise"
        )

    def _check_chambers(self) -> None:
        if self.chambers == (1, 1):
            return
        if self.doorway_width <= 2 * ROBOT_RADIUS:
            raise InputError(
                f"doorway_width must be above {2 * ROBOT_RADIUS} m, the robot's diameter, not "
                f"{self.doorway_width:g}."
            )
        if self.random_movers and self.chambers[1] > 1:
            raise InputError(
                "random_movers swing across the whole room, so they need a single row of chambers, "
                f"such as [{self.chambers[0]}, 1]. Or list your own under movers."
            )
        least, sides = self.doorway_width + 2 * maze.JAMB, np.divide(self.room[:2], self.chambers)
        if sides.min() < least:
            raise InputError(
                f"The chambers measure {sides[0]:.3g} by {sides[1]:.3g} m, and a side needs "
                f"{least:g} m to hold a doorway. Enlarge room, or lower chambers or doorway_width."
            )

    def _check_clear_of_movers(self, start: tuple[float, ...]) -> None:
        movers = self.packed_movers()
        gaps = (
            np.linalg.norm(schedules(movers, 0.0) - start[:2], axis=1) - movers["half_size"][:, 0]
        )
        if len(touched := np.flatnonzero(gaps < self.mover_deviation + ROBOT_RADIUS)):
            raise InputError(
                f"At the start {list(start)}, the robot may touch mover {touched[0] + 1}. Move the "
                "start, or change the mover's phase."
            )

    def _check_free(self, name: str, point: tuple[float, ...] | None) -> None:
        if point is None:
            return
        for axis, count in enumerate(self.chambers):
            for line in np.linspace(0, self.room[axis], count + 1)[1:-1]:
                if abs(point[axis] - line) < (least := ROBOT_RADIUS + maze.THICKNESS / 2):
                    raise InputError(
                        f"The {name} {list(point)} puts the robot in the partition at "
                        f"{'xy'[axis]} = {line:g}. Keep it at least {least:g} m from there."
                    )
        distances = surfaces(self.room, self.packed_obstacles(), point)[0][0]
        worst = int(distances.argmin())
        if distances[worst] >= ROBOT_RADIUS:
            return
        if worst < len(WALL_NAMES):
            place = f"beyond the {WALL_NAMES[worst]} of the room {list(self.room)}"
        else:
            index = worst - len(WALL_NAMES)
            place = f"inside obstacle {index + 1}, {self.obstacles[index]}"
        raise InputError(
            f"The {name} {list(point)} puts the robot {ROBOT_RADIUS - distances[worst]:.3g} m "
            f"{place}. Keep it at least {ROBOT_RADIUS} m, the robot's radius, from every surface."
        )


@dataclass(frozen=True)
class VectorDragScenario(DragScenario):
    """A course for VectorDragQuadrotor-v0. The coefficients are (linear, quadratic)."""

    room: tuple[float, ...] = (12.0, 2.0, 2.0)
    obstacle_radii: tuple[float, ...] = (0.25, 0.45)
    drag_prior: tuple[tuple[float, ...], ...] = ((0.0, 0.5), (0.0, 0.8))

    parameter_names: ClassVar[tuple[str, ...]] = ("linear_drag", "quadratic_drag")
    usual_obstacles: ClassVar[int] = 3


def paper_room() -> DragScenario:
    """Case study 1. The true drag is the one that the authors use in later work."""
    return DragScenario(
        start=(1.0, 3.0, 1.5),
        goal=(11.0, 3.0, 1.5),
        obstacles=(
            Sphere((3.5, 3.3, 1.5), 0.8),
            Cylinder((6.0, 2.2, 1.5), 0.6, 1.5),
            Box((8.5, 3.4, 1.2), (0.5, 0.7, 1.2)),
        ),
        drag=(0.4,),
    )


def paper_corridor() -> VectorDragScenario:
    """Case study 2. The true drag lies within the bounds that the paper ends with."""
    return VectorDragScenario(
        start=(1.0, 1.0, 1.0),
        goal=(11.0, 1.0, 1.0),
        obstacles=(
            Cylinder((3.5, 0.6, 1.0), 0.3, 1.0),
            Sphere((6.0, 1.45, 1.0), 0.4),
            Box((8.5, 0.5, 0.8), (0.3, 0.35, 0.8)),
        ),
        drag=(0.1, 0.3),
    )


def long_room() -> DragScenario:
    """Our design: case study 1 at the paper's time scale, with room for several long commits."""
    return DragScenario(
        room=(42.0, 6.0, 3.0),
        start=(1.0, 3.0, 1.5),
        goal=(41.0, 3.0, 1.5),
        obstacles=(
            Sphere((7.0, 3.3, 1.5), 0.8),
            Cylinder((14.0, 2.2, 1.5), 0.6, 1.5),
            Box((21.0, 3.4, 1.2), (0.5, 0.7, 1.2)),
            Cylinder((28.0, 2.6, 1.5), 0.6, 1.5),
            Sphere((35.0, 3.4, 1.5), 0.8),
        ),
        drag=(0.12,),
        speed_limit=4.0,
    )


def long_corridor() -> VectorDragScenario:
    """Our design: case study 2 at the paper's time scale, with its prior."""
    return VectorDragScenario(
        room=(36.0, 3.0, 3.0),
        start=(1.0, 1.5, 1.5),
        goal=(35.0, 1.5, 1.5),
        obstacles=(
            Cylinder((6.0, 1.1, 1.5), 0.4, 1.5),
            Sphere((12.0, 1.9, 1.5), 0.5),
            Box((18.0, 1.0, 1.2), (0.3, 0.5, 1.2)),
            Cylinder((24.0, 1.9, 1.5), 0.4, 1.5),
            Sphere((30.0, 1.1, 1.5), 0.5),
        ),
        drag=(0.1, 0.3),
        speed_limit=5.0,
        acceleration_limit=12.0,
    )


def shortcut_room() -> DragScenario:
    """Our design: a slot that is too slow to teach the drag, and fast once that is known."""
    return DragScenario(**_slot(0.675), drag_prior=((0.0, 0.6),), drag=(0.3,))


def shortcut_corridor() -> VectorDragScenario:
    """The same with two unknowns. Its wider tube needs a wider slot."""
    return VectorDragScenario(**_slot(0.7), drag_prior=((0.0, 0.3), (0.0, 0.6)), drag=(0.15, 0.3))


def _slot(width: float) -> dict[str, Any]:
    """Describe a bay, a slot of 11 m that leads out of it, and an open lane back to the goal.

    Gusts and a poor speed sensor hide the drag at the speed that the prior allows in the slot.
    """
    side = 0.5 - 0.25 * width  # half the thickness of each of its walls
    return {
        "room": (19.0, 4.2, 1.6),
        "start": (5.9, 1.0, 0.8),
        "goal": (5.0, 3.2, 0.8),
        "obstacles": (
            Box((11.5, side, 0.8), (5.5, side, 0.8)),
            Box((11.5, 2.0 - side, 0.8), (5.5, side, 0.8)),
            Box((8.5, 2.1, 0.8), (8.5, 0.1, 0.8)),
        ),
        "speed_limit": 5.0,
        "acceleration_limit": 14.0,
        "disturbance_bound": 0.3,
        "position_noise": 0.001,
        "velocity_noise": 0.04,
    }


def hard_room() -> DragScenario:
    """Our design: a maze of eight chambers, with doorways and dead ends."""
    return DragScenario(
        room=(14.0, 7.0, 3.0),
        speed_limit=4.0,
        chambers=(4, 2),
        range_sensors=16,
        time_limit=8.0,
        step_cost=0.125,
    )


def moving_room() -> DragScenario:
    """Our design: three chambers in a row, and four movers that cross the way through them."""
    return DragScenario(
        room=(21.0, 5.0, 3.0),
        speed_limit=4.0,
        chambers=(3, 1),
        random_movers=4,
        range_sensors=16,
        time_limit=12.5,
        step_cost=0.08,
    )


ROOMS: Mapping[str, Callable[[], DragScenario]] = {
    "default": DragScenario,
    "paper": paper_room,
    "long": long_room,
    "shortcut": shortcut_room,
    "hard": hard_room,
    "moving": moving_room,
}
CORRIDORS: Mapping[str, Callable[[], DragScenario]] = {
    "default": VectorDragScenario,
    "paper": paper_corridor,
    "long": long_corridor,
    "shortcut": shortcut_corridor,
}


def _each(convert: Callable[[Any], Any], limit: int) -> fields.Rule:
    """A list of up to `limit` tables. The field's name is a plural."""

    def rule(name: str, tables: object) -> tuple[Any, ...]:
        if not isinstance(tables, list | tuple):
            raise InputError(f"{name} must be a list ([[{name}]] in TOML), not {tables!r}.")
        check_count(name, len(tables), limit)
        converted = []
        for number, table in enumerate(tables, start=1):
            try:
                converted.append(convert(table))
            except InputError as error:
                raise InputError(f"{name[:-1].title()} {number}: {error}") from error
        return tuple(converted)

    return rule


def _checked_chambers(name: str, value: object) -> tuple[int, ...]:
    if len(given := fields.listed(name, value)) != 2:
        raise InputError(f"{name} must be two counts, along the length and the width, not {value}.")
    columns, rows = (check_integer(f"Each count of {name}", one, low=1) for one in given)
    check_count(name, columns * rows, maze.MAX_CHAMBERS)
    return columns, rows


def _checked_prior(prior: Any, names: tuple[str, ...]) -> tuple[tuple[float, ...], ...]:
    rows = prior.tolist() if isinstance(prior, np.ndarray) else prior
    if len(names) == 1 and isinstance(rows, list | tuple) and rows and np.isscalar(rows[0]):
        rows = [rows]
    if not isinstance(rows, list | tuple) or len(rows) != len(names):
        raise InputError(
            f"drag_prior needs one [lower, upper] pair for each of: {', '.join(names)}. "
            f"Got {prior!r}."
        )
    pairs = []
    for name, row in zip(names, rows, strict=True):
        lower, upper = check_numbers(f"drag_prior for {name}", row, 2, low=0)
        if lower > upper:
            raise InputError(
                f"drag_prior for {name} is empty: its lower bound {lower} is above its upper bound "
                f"{upper}. Give [lower, upper] with 0 <= lower <= upper."
            )
        pairs.append((lower, upper))
    return tuple(pairs)
