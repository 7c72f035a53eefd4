"""Courses for the unicycle and the quadcopter. The paper gives none, so these are our choice."""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import fields
from shieldgym.envs.core.scenarios import check_count, total_count
from shieldgym.errors import InputError
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter, Unicycle, Vehicle
from shieldgym.models.problem import observation_layout

PERIOD, SUBSTEPS = 0.1, 4
MAX_HORIZON, MAX_OBSTACLES = 300, 5
_TRIES = 1000
_MOST_LAYOUTS = 2**62  # the numbers of the held-out layouts begin here, beyond every pool


@dataclass(frozen=True)
class UnicycleScenario:
    """A course for Unicycle-v0, in SI units.

    Attributes:
        room: Its extent on each axis. It has a corner at the origin.
        start: The nominal start, at rest and facing along x. None draws one near x = 0.
        goal: The centre of the goal. None draws one near the far end.
        goal_size: Its half-width.
        obstacles: Each is the coordinates of a centre, and then a radius.
        random_obstacles: How many more to draw, up to 5 in all. None means 3 when `obstacles` is
            empty, and 0 otherwise.
        layouts: Episodes draw among this many layouts, so that their plans can be cached. None
            makes each episode's layout a new one. The keyword `held_out` gives as many others.
        horizon: Steps in an episode, of 0.1 s each.
        tau: With `disturbance_scales`, the ellipsoid Σ_k ‖ζ_k / scales‖² ≤ τ.
        state_noise: The largest error of each measured state.
    """

    room: tuple[float, ...] = (8.0, 6.0)
    start: tuple[float, ...] | None = None
    goal: tuple[float, ...] | None = None
    goal_size: float = 0.5
    obstacles: tuple[tuple[float, ...], ...] = ()
    random_obstacles: int | None = None
    layouts: int | None = 100
    horizon: int = 30
    tau: float = 0.05
    disturbance_scales: tuple[float, ...] = (0.1, 0.1, 0.1)
    state_noise: tuple[float, ...] = (0.001, 0.001, 0.001)

    vehicle: ClassVar[Vehicle] = Unicycle()
    model_error: ClassVar[tuple[float, ...]] = (1e-9,) * 3
    spacing: ClassVar[float] = 1.2  # between the surfaces of drawn obstacles, start and goal

    def __post_init__(self) -> None:
        self._check_fields()
        check_count("obstacles", self.obstacle_count, MAX_OBSTACLES)
        for name in ("start", "goal"):
            if (point := getattr(self, name)) is not None:
                self._check_free(name, np.array(point))

    @property
    def obstacle_count(self) -> int:
        return total_count(self.obstacles, self.random_obstacles, usual=3)

    def describe(self, num_envs: int = 1, noise: float = 1.0, **more: Any) -> CourseProblem:
        """Return what may be known, with the layouts still to be drawn."""
        vehicle, nx = self.vehicle, self.vehicle.states
        axes, count = vehicle.dimensions, self.obstacle_count
        slices = observation_layout(
            state=nx,
            time=1,
            goal=axes,
            goal_offset=axes,
            obstacle_offsets=MAX_OBSTACLES * axes,
            obstacle_radii=MAX_OBSTACLES,
        )
        return CourseProblem(
            **{"period": PERIOD, "substeps": SUBSTEPS, **more},
            num_envs=num_envs,
            action_size=len(vehicle.rest_input),
            observation_layout=slices | vehicle.layout,
            parameter_names=(),
            parameter_prior=np.zeros((0, 2)),
            vehicle=vehicle,
            horizon=self.horizon,
            room=np.array(self.room),
            goal_size=self.goal_size,
            tau=self.tau,
            disturbance_scales=np.array(self.disturbance_scales),
            model_error=np.array(self.model_error),
            state_noise=noise * np.array(self.state_noise),
            start=np.zeros((num_envs, nx)),
            goal=np.zeros((num_envs, axes)),
            obstacles=np.zeros((num_envs, count, axes + 1)),
        )

    def pick(self, generator: np.random.Generator, held_out: bool) -> int:
        """Return the number of an episode's layout."""
        first = _MOST_LAYOUTS if held_out and self.layouts else 0
        return first + int(generator.integers(self.layouts or _MOST_LAYOUTS))

    def draw(self, number: int, problem: CourseProblem, index: int) -> None:
        """Write the layout with this number into one environment's rows of a problem."""
        start, problem.goal[index], problem.obstacles[index] = self._layout(number)
        problem.start[index, : len(start)] = start

    @functools.lru_cache(maxsize=1024)  # noqa: B019 (it keeps only a few small scenarios alive)
    def _layout(self, number: int) -> tuple[Array, Array, Array]:
        generator, room = np.random.default_rng(number), np.array(self.room)
        for _ in range(_TRIES):
            start, goal = room * generator.uniform(0.4, 0.6, (2, len(room)))
            start[0], goal[0] = 0.14 * room[0], 0.82 * room[0]
            start, goal = np.array(self.start or start), np.array(self.goal or goal)
            obstacles = [np.array(one) for one in self.obstacles]
            for _ in range(10 * self.obstacle_count):
                if len(obstacles) < self.obstacle_count:
                    centre = room * generator.uniform(0.35, 0.65, len(room))
                    centre[:2] = room[:2] * generator.uniform([0.3, 0.2], [0.68, 0.8])
                    if not obstacles:  # the first one stands in the way
                        centre[1:] = (start + goal)[1:] / 2 + generator.uniform(
                            -0.3, 0.3, len(room) - 1
                        )
                    new = np.append(centre, generator.uniform(0.2, 0.35))
                    taken = [np.append(start, 0.0), np.append(goal, 0.0), *obstacles]
                    if all(_gap(new, other) >= self.spacing for other in taken):
                        obstacles.append(new)
            ends = [end for end, given in ((start, self.start), (goal, self.goal)) if not given]
            free = all(
                _gap(np.append(end, 0.0), one) >= self.spacing for end in ends for one in obstacles
            )
            if free and len(obstacles) == self.obstacle_count:
                return start, goal, np.reshape(obstacles, (-1, len(room) + 1))
        raise InputError(
            f"A start, a goal and {self.obstacle_count} obstacles with {self.spacing} m between "
            f"them do not fit in the room {list(self.room)}. Enlarge room, or lower "
            "random_obstacles."
        )

    def _check_fields(self) -> None:
        axes, nx = self.vehicle.dimensions, self.vehicle.states
        fields.check(self, fields.numbers(axes, low=1.0), "room")
        fields.check(self, fields.positive, "goal_size", "tau")
        fields.check(self, fields.integer(1, MAX_HORIZON), "horizon")
        fields.check(self, fields.numbers(nx, low=0, strict=True), "disturbance_scales")
        fields.check(self, fields.numbers(nx, low=0), "state_noise")
        fields.check(self, fields.balls(axes), "obstacles")
        fields.check(self, fields.optional(fields.numbers(axes)), "start", "goal")
        fields.check(self, fields.optional(fields.integer(0, 2**62)), "random_obstacles")
        fields.check(self, fields.optional(fields.integer(1, _MOST_LAYOUTS)), "layouts")

    def _check_free(self, name: str, point: Array) -> None:
        robot = np.append(point, self.vehicle.radius)
        places = {
            f"beyond a wall of the room {list(self.room)}": min(*point, *(self.room - point))
            - robot[-1]
        }
        for number, one in enumerate(self.obstacles, start=1):
            places[f"inside obstacle {number}, {list(one)}"] = _gap(robot, np.array(one))
        for place, gap in places.items():
            if gap < 0:
                raise InputError(
                    f"The {name} {point.tolist()} puts the robot {-gap:.3g} m {place}. Keep it at "
                    f"least {robot[-1]} m, the robot's radius, from every surface."
                )


@dataclass(frozen=True)
class QuadcopterScenario(UnicycleScenario):
    """A course for Quadcopter-v0, whose obstacles are balls."""

    room: tuple[float, ...] = (7.0, 6.0, 3.0)
    disturbance_scales: tuple[float, ...] = (*[0.05] * 3, *[0.03] * 3, *[0.002] * 3, *[0.01] * 3)
    state_noise: tuple[float, ...] = (*[0.001] * 6, *[1e-4] * 6)

    vehicle: ClassVar[Vehicle] = Quadcopter()
    model_error: ClassVar[tuple[float, ...]] = (1e-9,) * 12


def _gap(a: Array, b: Array) -> float:
    return float(np.linalg.norm(a[:-1] - b[:-1]) - a[-1] - b[-1])


_FIVE = ((3.0, 2.85, 0.35), (4.9, 3.35, 0.3), (3.6, 4.75, 0.3), (4.4, 1.45, 0.3), (2.2, 1.3, 0.25))


def paper_unicycle() -> UnicycleScenario:
    """Five obstacles, as in Figure 6. The sweep over obstacles takes the first few."""
    return UnicycleScenario(start=(1.1, 3.0), goal=(6.6, 3.0), obstacles=_FIVE)


def paper_quadcopter() -> QuadcopterScenario:
    """Five obstacles, as in Figure 7."""
    heights = (1.4, 1.7, 1.5, 1.3, 1.8)
    balls = tuple((0.9 * x, y, z, r) for (x, y, r), z in zip(_FIVE, heights, strict=True))
    return replace(
        QuadcopterScenario(), start=(1.0, 3.0, 1.5), goal=(5.8, 3.0, 1.5), obstacles=balls
    )
