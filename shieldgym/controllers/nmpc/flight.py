"""One episode of the planner: its map, its reference, and when to make a new one."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.grid_routes import along, arc_lengths
from shieldgym.controllers.nmpc.distance_map import DistanceMap, distance
from shieldgym.controllers.nmpc.dynamics import COMMANDS, POSE
from shieldgym.controllers.nmpc.local_planner import LocalPlanner
from shieldgym.controllers.nmpc.reference import INTERVAL, Reference, run_up
from shieldgym.controllers.nmpc.replanner import Replanner
from shieldgym.controllers.nmpc.solvers import Shape
from shieldgym.jit import kernel
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.numerics import vec3

DEVIATION = 2.0
"""The reference is made anew when the vehicle is this far from it, in metres."""

_REFINE_EVERY = 8  # steps
_STUCK_TIME, _STUCK_SHARE = (
    3.0,
    1 / 12,
)  # or when, for that long, it has not kept this share of pace
_TRUST = 1.2  # m/s, for a diagonal flight, which turns back at speed
_DOUBT = 0.1  # m: half a cell of the routes' grid
_ONWARD = 1.0  # a way sets off towards the place that is this far along it, in metres
_PASSED = 0.5  # a waypoint counts as passed this long before the reference is there, in seconds


class Settings(NamedTuple):
    """See `NMPC`. The speed is along the way, and the clearance is from the vehicle's centre."""

    shape: Shape
    speed: float
    clearance: float
    regenerate: bool
    waypoints: Array
    diagonal: bool = False


class Flight:
    """Flies from `start` past the waypoints to `goal`.

    Attributes:
        target: Where the reference was at the last step.
        failures: How many solves have failed.
        regenerations: How many times the reference was made anew.
        blocked: What it has seen leaves no way to the goal that keeps the clearance.
    """

    def __init__(
        self, problem: ForestProblem, settings: Settings, start: Array, goal: Array
    ) -> None:
        self._problem, self._settings = problem, settings
        self.distances = DistanceMap(problem)
        trust = _TRUST if settings.diagonal else None
        self.planner = LocalPlanner(problem, settings.shape, settings.clearance, trust)
        self._replanner = Replanner(problem, settings.speed, settings.clearance)
        self._slice = np.zeros((settings.shape.horizon + 1, POSE + COMMANDS))
        self._recent: deque[Array] = deque(maxlen=math.ceil(_STUCK_TIME / problem.period))
        self._ahead, self._yaw = np.vstack([settings.waypoints, goal]), 0.0
        self.failures = self.regenerations = self._steps = 0
        self.target, self.blocked = start, False
        self._follow(start[None], np.zeros(3))

    def act(self, position: Array, yaw: float, velocity: Array, trees: Array) -> Array:
        """Return the command. Where the solver fails that is 0, which brakes."""
        period = self._problem.period
        self._yaw += math.remainder(yaw - self._yaw, math.tau)  # continuous, as the last plan's is
        known = len(self.distances.trees)
        self.distances.add(trees)
        self._recent.append(position)
        if self._settings.regenerate and self._lost(position):
            self._regenerate(position, np.zeros(3))
        elif self._settings.regenerate and not self.blocked and self._runs_into_a_wall(known):
            self._regenerate(position, velocity)
        time = self._steps * period
        if (self._steps - self._joined) % _REFINE_EVERY == 0:
            self._replanner.refine(self.reference, time, self.distances)
        self.reference.sample(time, period, self._yaw, self._slice)
        self.target, self._steps = self._slice[0, :3].copy(), self._steps + 1
        grid, radii = self.distances, (self._problem.robot_radius, self._settings.clearance)
        _stop_short(grid.values, grid.spacing, position, *radii, self._slice)
        command = self.planner.solve(np.r_[position, self._yaw, velocity], self._slice, trees)
        self.failures += command is None
        return np.zeros(COMMANDS) if command is None else command

    def _lost(self, position: Array) -> bool:
        waited = len(self._recent) == self._recent.maxlen
        way = _STUCK_SHARE * self._settings.speed * _STUCK_TIME
        stuck = waited and all(math.dist(one, position) < way for one in self._recent)
        return stuck or math.dist(position, self.target) > DEVIATION

    def _runs_into_a_wall(self, known: int) -> bool:
        """The replanner can push a reference off a lone trunk, but not out of a row of them.

        When more than the `known` trunks are seen, an opening that is barely wide enough counts as
        closed too. The routes' grid may miss it, and would then find no way back out.
        """
        time, passed = self._steps * self._problem.period, self._passed()
        until = self.reference.passing_times[passed - len(self._ahead)]
        stretch = self.reference.points[int(time / INTERVAL) + 1 : int(until / INTERVAL) + 2]
        doubt = _DOUBT if len(self.distances.trees) > known else 0.0
        return self.distances.is_walled(stretch, self._settings.clearance + doubt)

    def _passed(self) -> int:
        """Count the waypoints that this reference has passed."""
        times = self.reference.passing_times[-len(self._ahead) : -1]
        return int(np.sum(times - _PASSED <= self._steps * self._problem.period))

    def _regenerate(self, position: Array, velocity: Array) -> None:
        """Take the shortest way round the known trees to the next waypoint, or else the goal."""
        self._ahead = self._ahead[self._passed() :]
        end, clearance = self._ahead[0], self._settings.clearance
        corners = self.distances.route(position, end, clearance)
        self.blocked = corners is None or (len(self._ahead) == 1 and self._goal_is_too_near())
        way = position[None, :2] if corners is None else np.vstack([position[:2], corners[1:-1]])
        lengths = arc_lengths(np.vstack([way, end[:2]]))
        heights = np.interp(lengths[:-1], [0.0, lengths[-1]], [position[2], end[2]])
        self._follow(np.column_stack([way, heights]), velocity)
        self.regenerations += 1

    def _goal_is_too_near(self) -> bool:
        """Say whether all of the goal is within the clearance of a side or of a known trunk."""
        goal, trees = self._ahead[-1], self.distances.trees
        gaps = [*goal, *(self._problem.room - goal)]
        gaps += (np.linalg.norm(trees[:, :2] - goal[:2], axis=1) - trees[:, 2]).tolist()
        return min(gaps) + self._problem.goal_radius < self._settings.clearance

    def _follow(self, way: Array, velocity: Array) -> None:
        """A vehicle that is moving the right way joins a reference that began behind it."""
        corners, settings = np.vstack([way, self._ahead]), self._settings
        onward = along(corners, np.array([_ONWARD]))[0] - corners[0]
        onward /= max(np.linalg.norm(onward), 1e-9)
        self._steps = 0
        if (speed := min(velocity @ onward, settings.speed)) > 0:
            length, time = run_up(speed)
            corners = np.vstack([corners[0] - length * onward, corners])
            self._steps = round(time / self._problem.period)
        self.reference = Reference(corners, settings.speed, settings.diagonal)
        self._joined = self._steps
        self._recent.clear()


@kernel
def _stop_short(
    values: Array, spacing: float, position: Array, radius: float, clearance: float, rows: Array
) -> None:
    """End a slice of the reference where it is last clear, if the way along it meets a trunk.

    Followed further, it would pull the vehicle against the constraint at full speed, and the lag
    that the model lacks would use up the margin.
    """
    here = clear = vec3.load(position)
    first = 0
    for k in range(len(rows)):
        leg = vec3.subtract(vec3.load(rows[k]), here)
        samples = int(vec3.norm(leg) / spacing) + 1
        for _ in range(samples):
            here = vec3.add_scaled(here, 1.0 / samples, leg)
            gap = distance(values, spacing, here[0], here[1])[0]
            if gap >= clearance:
                clear, first = here, k
            elif gap < radius:
                for row in rows[first:]:
                    vec3.store(row, clear)
                    row[3] = rows[first, 3]
                    row[4] = row[5] = row[6] = row[7] = 0.0
                return
