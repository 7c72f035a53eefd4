"""What a collecting robot knows at one moment, and how fast that lets it go."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Array, as_namespace
from shieldgym.controllers.collection.coverage import Ground
from shieldgym.controllers.collection.curves import NOWHERE, Draft
from shieldgym.controllers.collection.dash import dash, planned_force
from shieldgym.controllers.collection.profile import SEARCH_BRAKING
from shieldgym.jit import kernel
from shieldgym.models.collection_order import Order, order_from
from shieldgym.models.collector.problem import CARRIED, HIDDEN, WAITING, CollectorProblem
from shieldgym.models.collector.seen_ground import free_run
from shieldgym.models.numerics import plane
from shieldgym.shields.collector.tube import thrust

_STRAY = 0.01  # allowed for the error of tracking a path, in metres
_MOST_ROOM = 0.2  # beyond its radius, a robot that kept more clear could not reach every object


@dataclass(frozen=True, eq=False)
class Situation:
    """Points are complex.

    Attributes:
        constants: Those of the gatekeeper's tube, whose margins a cautious plan keeps.
        places: Where each object is, if it is waiting.
        states: The state of each object.
        ground_map: The `models.collector.seen_ground.GROUND_MAP` record, in an array of length one.
        expects: Whether plans are for the expected time, and not for the worst.
    """

    problem: CollectorProblem
    constants: Array
    position: complex
    velocity: complex
    mass: float
    places: Array
    states: Array
    ground_map: Array
    expects: bool = False

    @property
    def hidden(self) -> Array:
        return np.flatnonzero(self.states == HIDDEN)

    @property
    def waiting(self) -> Array:
        return np.flatnonzero(self.states == WAITING)

    @property
    def searching(self) -> bool:
        """Whether an object is hidden, and could still be found and fetched."""
        return bool(len(self.hidden) and self.ground.unseen.any())

    @property
    def laden(self) -> bool:
        return bool((self.states == CARRIED).any())

    @property
    def moving(self) -> bool:
        return abs(self.velocity) > self.problem.rest_speed

    @cached_property
    def ground(self) -> Ground:
        return Ground(self.constants, self.ground_map[0], self.room)

    @cached_property
    def obstacles(self) -> Array:
        return self.ground_map["obstacles"][0, : self.ground_map["obstacle_count"][0]].copy()

    @cached_property
    def room(self) -> float:
        """What the robot's centre keeps from obstacles along x or y: enough for the gatekeeper."""
        need = self._tube.parking_need + self._tube.halt
        return min(need, self.problem.robot_radius + _MOST_ROOM) + _STRAY

    @property
    def clearance(self) -> float:
        """The distance at which the samples of a curve leave that room between them, at corners."""
        return math.hypot(math.sqrt(2) * self.room + 0.05, 0.2 * self.problem.sensing_radius)

    def pace(self, leg: Draft) -> tuple[float, float]:
        """Return a leg's acceleration, and the share of it with which it may brake to its end."""
        gentle = self.expects and leg.searching and leg.stop == NOWHERE
        return planned_force(self.problem) / leg.mass, SEARCH_BRAKING if gentle else math.inf

    def blind_speed(self, mass: float) -> float:
        """Return the speed from which the robot can stop within its footprint."""
        if self.problem.known_clear:
            return math.inf
        return float(self._stoppable(np.array(self.problem.sight - self.room), mass))

    def safe_speeds(self, points: Array, mass: float) -> Array:
        """Return the speeds along a path from which it can stop straight ahead on free ground."""
        runs, headings = np.empty(len(points)), np.gradient(points)
        _fill_runs(self.constants, self.ground_map, points, headings, self.room, runs)
        return np.where(runs < 0, 0.0, self._stoppable(runs, mass))

    def can_stop_after(self, action: complex) -> bool:
        """Say if braking straight ahead would still keep it clear after one more action."""
        problem, tube = self.problem, self._tube
        push = problem.period * problem.force_limit / self.mass * action
        velocity, start = (
            self.velocity + push,
            self.position + problem.period * (self.velocity + push / 2),
        )
        length = abs(velocity) ** 2 / (2 * self._braking(self.mass))
        room = min(problem.robot_radius + tube.radius + _STRAY / 2, self.room - _STRAY)
        run = _run(self.constants, self.ground_map, self.position, start, velocity, length, room)
        return run >= length or abs(velocity) <= problem.rest_speed

    def best_order(self, objects: Array) -> Order:
        """Order the fetching of some objects from here, with the stops as indices of objects."""
        force, places = planned_force(self.problem), self.places[objects]
        first = [
            dash(end - self.position, self.velocity, force / self.mass)[0] for end in (*places, 0j)
        ]
        loads, empty = self.problem.masses[objects] / force, self.problem.robot_mass / force
        order = order_from(np.array(first), places, loads, empty, self.mass / force)
        return order._replace(stops=[int(objects[k]) if k >= 0 else k for k in order.stops])

    @cached_property
    def _tube(self) -> Any:
        return as_namespace(self.constants)

    def _braking(self, mass: float) -> float:
        return max(thrust(self._tube, mass), 0.25 * self.problem.force_limit / mass)

    def _stoppable(self, runs: Array, mass: float) -> Array:
        """Allow for one period before the braking begins, as the gatekeeper does."""
        braking = self._braking(mass)
        delay = braking * self.problem.period
        return np.sqrt(delay**2 + 2 * braking * np.maximum(runs, _STRAY)) - delay


@kernel
def _fill_runs(
    constants: Array, ground_map: Array, points: Array, headings: Array, room: float, runs: Array
) -> None:
    for i in range(len(points)):
        runs[i] = _run(
            constants, ground_map, points[i], points[i], headings[i], 2 * constants[0].fence, room
        )


@kernel
def _run(
    constants: Array,
    ground_map: Array,
    eye: complex,
    start: complex,
    heading: complex,
    length: float,
    room: float,
) -> float:
    return free_run(constants[0], ground_map[0], eye, start, plane.unit(heading), length, room)[0]
