"""Fields for the collecting robot."""

import math
from dataclasses import dataclass

import numpy as np

from shieldgym.envs.collector.ranges import MAX_RAYS
from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count
from shieldgym.errors import InputError, check_integer, check_numbers
from shieldgym.models.collector.problem import ELBOW_ROOM
from shieldgym.models.collector.seen_ground import CELLS, MAX_OBSTACLES

MAX_OBJECTS = 32
MAX_FIELD = 100.0
POCKET_WALLS = 3

_USUAL_OBSTACLES = 3
_POSITIVE = (
    "half_width",
    "sensing_radius",
    "robot_mass",
    "robot_radius",
    "force_limit",
    "reach",
    "rest_speed",
    "wall_thickness",
    "sensor_range",
)


@dataclass(frozen=True)
class CollectorScenario:
    """A field for Collector-v0, in SI units. The depot is at the origin.

    The field, the sensor, the force and the masses are by default those of the paper's section 6.

    Attributes:
        half_width: Half the side of the square that holds all objects and obstacles.
        sensing_radius: How near an object or an obstacle must be to be detected.
        robot_mass: The robot's mass without a load.
        robot_radius: Radius of the sphere that must touch nothing.
        force_limit: The largest length of the driving force.
        masses: The mass of each object, which also sets their number.
        objects: The [x, y] of each. If empty, they are drawn each episode.
        obstacles: Rectangles [x, y, half width, half depth] that are the same in every episode.
        random_obstacles: How many more to draw each episode. None means 3, or 0 with `obstacles`
            or `known_clear`.
        obstacle_sizes: The least and greatest half side of a drawn obstacle.
        known_clear: There is no obstacle, and the robot is told so.
        reach: How near an object or the depot the robot must be for a pick-up or a drop-off,
        rest_speed: and how slow.
        disturbance_bound: Largest disturbing force on each axis.
        position_noise: Largest error of a measured position on each axis.
        velocity_noise: The same for a velocity.
        walls: How many straight walls to draw each episode, along x or y.
        wall_lengths: Their least and greatest length.
        pockets: How many dead ends to draw each episode. Each is three walls in the shape of a U.
        pocket_sizes: The least and greatest width and depth inside one.
        wall_thickness: That of the walls, and of the pockets' walls.
        pocketed_objects: So many of the drawn objects, the first in `masses`, each lie in a pocket.
        range_sensors: How many rays, evenly spread, the observation's `ranges` has.
        sensor_range: How far they reach. They meet only the fence and detected obstacles.
        time_limit: When an episode is truncated. None leaves that to `max_episode_steps`.
        step_cost: The reward that each step loses.
    """

    half_width: float = 5.0
    sensing_radius: float = 1.0
    robot_mass: float = 2.0
    robot_radius: float = 0.1
    force_limit: float = 1.0
    masses: tuple[float, ...] = (1.0, 2.0, 2.0)
    objects: tuple[tuple[float, ...], ...] = ()
    obstacles: tuple[tuple[float, ...], ...] = ()
    random_obstacles: int | None = None
    obstacle_sizes: tuple[float, ...] = (0.25, 0.5)
    known_clear: bool = False
    reach: float = 0.1
    rest_speed: float = 0.05
    disturbance_bound: float = 0.005
    position_noise: float = 0.001
    velocity_noise: float = 0.0005
    walls: int = 0
    wall_lengths: tuple[float, ...] = (2.0, 3.5)
    pockets: int = 0
    pocket_sizes: tuple[float, ...] = (1.0, 1.6)
    wall_thickness: float = 0.15
    pocketed_objects: int = 0
    range_sensors: int = 0
    sensor_range: float = 3.0
    time_limit: float | None = None
    step_cost: float = 0.01

    def __post_init__(self) -> None:
        self._check_fields()
        self._check_sizes()
        self._check_pockets()
        self._check_places()

    @property
    def drawn_obstacles(self) -> int:
        if self.random_obstacles is None:
            return 0 if self.obstacles or self.known_clear else _USUAL_OBSTACLES
        return self.random_obstacles

    @property
    def drawn_rectangles(self) -> int:
        """How many rectangles the drawn obstacles, walls and pockets have together."""
        return self.drawn_obstacles + self.walls + POCKET_WALLS * self.pockets

    @property
    def fence(self) -> float:
        """Half the side of the arena, which leaves room for a spiral over the field's corners."""
        return math.sqrt(2) * self.half_width + 2 * self.sensing_radius

    def _check_fields(self) -> None:
        fields.check(self, fields.positive, *_POSITIVE)
        fields.check(
            self, fields.not_negative, "disturbance_bound", "position_noise", "velocity_noise"
        )
        fields.check(self, _checked_masses, "masses")
        fields.check(self, fields.rows(2), "objects")
        fields.check(self, fields.rows(4), "obstacles")
        fields.check(self, fields.size_range, "obstacle_sizes", "wall_lengths", "pocket_sizes")
        fields.check(self, fields.integer(0), "walls", "pockets", "pocketed_objects")
        fields.check(self, fields.integer(0, MAX_RAYS), "range_sensors")
        fields.check(self, fields.optional(fields.positive), "time_limit")
        fields.check(self, fields.not_negative, "step_cost")
        fields.check(self, fields.optional(fields.integer(0)), "random_obstacles")
        fields.check(self, fields.flag, "known_clear")

    def _check_sizes(self) -> None:
        largest = min(MAX_FIELD, CELLS / 2 * self.sensing_radius)
        if self.half_width > largest:
            raise InputError(
                f"half_width must be at most {MAX_FIELD:g} m and at most {CELLS // 2} times "
                f"sensing_radius, which is {largest:g} m here, not {self.half_width:g}."
            )
        if max(self.robot_radius, self.reach) >= self.sensing_radius:
            raise InputError(
                f"robot_radius and reach must be below sensing_radius, {self.sensing_radius:g} m."
            )
        count = len(self.obstacles) + self.drawn_rectangles
        pieces = f", with each wall as one and each pocket as {POCKET_WALLS}"
        check_count("obstacles" + pieces * bool(self.walls or self.pockets), count, MAX_OBSTACLES)
        if count and self.known_clear:
            raise InputError(f"known_clear promises no obstacle, and there are {count}.")
        if self.objects and len(self.objects) != len(self.masses):
            raise InputError(
                f"There are {len(self.masses)} masses and {len(self.objects)} objects. Give a "
                "place for each mass, or objects = [] to have them drawn."
            )

    def _check_pockets(self) -> None:
        narrowest = 2 * (self.robot_radius + ELBOW_ROOM)
        if self.pockets and self.pocket_sizes[0] <= narrowest:
            raise InputError(
                f"pocket_sizes must be above {narrowest:g} m, so that the robot has room in a "
                f"pocket, not {list(self.pocket_sizes)}."
            )
        if self.pocketed_objects and self.objects:
            raise InputError(
                "pocketed_objects places drawn objects, and these are listed in objects. Set "
                "pocketed_objects = 0, or objects = [] to have them drawn."
            )
        if self.pocketed_objects > min(self.pockets, len(self.masses)):
            raise InputError(
                f"pocketed_objects is {self.pocketed_objects}, and there are {self.pockets} "
                f"pockets and {len(self.masses)} masses. It can be at most the lesser of those."
            )

    def _check_places(self) -> None:
        places = {"The depot": (0.0, 0.0)} | {
            f"Object {k}, at {list(one)},": one for k, one in enumerate(self.objects, start=1)
        }
        for name, place in places.items():
            if max(map(abs, place)) > self.half_width:
                raise InputError(
                    f"{name} is outside the field, which ends at ±{self.half_width:g} m."
                )
        room = self.robot_radius + ELBOW_ROOM
        for k, obstacle in enumerate(self.obstacles, start=1):
            centre, half = np.reshape(obstacle, (2, 2))
            if half.min() <= 0 or (np.abs(centre) + half).max() > self.half_width:
                raise InputError(
                    f"Obstacle {k}, {list(obstacle)}, must be [x, y, half width, half depth] with "
                    f"sizes above 0, and lie within the field of ±{self.half_width:g} m."
                )
            for name, place in places.items():
                if (np.abs(place - centre) - half).max() < room:
                    raise InputError(
                        f"{name} is within {room:g} m of obstacle {k}, {list(obstacle)}, so the "
                        "robot has no room to stop on it."
                    )


def paper_field() -> CollectorScenario:
    """The example of section 6, which has no noise or disturbance. Its robot is a point."""
    return CollectorScenario(
        robot_radius=0.01,
        objects=((-3.1, -3.1), (1.9, -1.9), (3.0, 3.0)),
        obstacles=((1.875, -3.625, 0.375, 0.375),),
        disturbance_bound=0.0,
        position_noise=0.0,
        velocity_noise=0.0,
    )


def crowded_field() -> CollectorScenario:
    """Ten obstacles, so that a learning agent meets them often enough to learn the way round."""
    return CollectorScenario(random_obstacles=10)


def hard_field() -> CollectorScenario:
    """Walls, dead ends and clutter, with one object in a dead end and little time to spare."""
    return CollectorScenario(
        half_width=4.0,
        random_obstacles=5,
        obstacle_sizes=(0.15, 0.35),
        walls=3,
        pockets=3,
        pocketed_objects=1,
        range_sensors=16,
        time_limit=125.0,
        step_cost=0.016,
    )


def _checked_masses(name: str, value: object) -> tuple[float, ...]:
    masses = fields.listed(name, value)
    check_integer(f"The number of {name}", len(masses), low=1, high=MAX_OBJECTS)
    return check_numbers(name, masses, len(masses), low=0)
