"""The drag quadrotors' reference: it optimises the return itself, on the true drag.

At each step it improves a plan of wanted velocities by random search. A plan is judged by flying it
through the true model, and by the time to the goal from where it ends.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from shieldgym.arrays import Array, Record, record
from shieldgym.controllers.grid_routes import directed_graph
from shieldgym.envs.core.stream import uniform
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.drag_quadrotor.movers import reach, schedules
from shieldgym.models.drag_quadrotor.problem import DragProblem, constants_with
from shieldgym.models.numerics import geometry, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.shields.drag_quadrotor.tracking_error import tube_constants

_KNOTS, _HOLD = 9, 4  # a plan's wanted velocities, and the steps for which each lasts
_STEPS = _KNOTS * _HOLD
_FIRST_TRIALS, _TRIALS = 2000, 250
_CELLS, _FINEST = 12_000, 0.15
_EFFORT = 0.01  # the reward's price of a squared action
_CRASH = 3.0  # a step that a plan loses to a collision counts as this many

_SETTINGS = constants_with(
    lead=float,
    berth=float,  # the clearance that it keeps, in metres
    cruise=float,  # its top speed on each axis
    effort=float,  # the price of a squared action, in steps
    corner=(float, 3),
    spacing=(float, 3),
)
_MIND = record(
    stream=np.uint64,
    position=(float, 3),
    velocity=(float, 3),
    goal=(float, 3),
    drag=(float, 2),
    used=np.int64,  # the steps of the first knot that have been flown
    best=(float, (_KNOTS, 3)),
    trial=(float, (_KNOTS, 3)),
    actions=(float, (_STEPS, 3)),
)


class Informed(InformedAgent):
    """Flies nearly as fast as the limits allow. Its margins are chosen, and certify nothing."""

    problem: DragProblem

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        problem, count = self.problem, self.problem.num_envs
        tube, room = tube_constants(problem)[0], np.array(problem.room)
        inner, spacing = room - 2 * problem.robot_radius, _FINEST
        while np.prod(np.ceil(inner / spacing)) > _CELLS:
            spacing *= 1.05
        self._shape = tuple(np.ceil(inner / spacing).clip(2).astype(int).tolist())
        spacings = inner / self._shape
        corner = problem.robot_radius + spacings / 2
        self._points = corner + np.indices(self._shape).reshape(3, -1).T * spacings
        self._settings = problem.constants(
            _SETTINGS,
            lead=tube["lead"],
            berth=min(tube["parking_gap"] + 0.03, 0.1),
            cruise=max(problem.speed_limit - 4 * tube["velocity_error"], problem.speed_limit / 2),
            effort=_EFFORT / max(self.plant.scenario.step_cost, _EFFORT),
            corner=corner,
            spacing=spacings,
        )
        self._minds, self._episodes = np.zeros(count, _MIND), np.full(count, -1)
        self._times = np.zeros((count, *self._shape))

    def act(self, observations: Array, starts: Array) -> Array:
        problem, minds = self.problem, self._minds
        self._check_goal(observations, problem.goal)
        minds["position"] = self._read(observations, "position")
        minds["velocity"] = self._read(observations, "velocity")
        for i, fresh in enumerate(starts | (self._episodes != problem.episode)):
            if fresh:
                self._begin(i)
            times = problem.period * (self.plant.measurement["step"][i] + 1 + np.arange(_STEPS))
            steps = _improve(
                *(self._settings, minds[i : i + 1], self._times[i], problem.obstacles[i]),
                *(problem.movers[i], schedules(problem.movers[i], times)),
                _FIRST_TRIALS if fresh else _TRIALS,
            )
            if self.shield is not None:
                self.shield.offer_plan(minds["actions"][i, :steps], i)
        return minds["actions"][:, 0].copy()

    def _begin(self, i: int) -> None:
        problem, mind = self.problem, self._minds[i]
        self._episodes[i], self._times[i] = problem.episode[i], self._steps_to_goal(i)
        mind["stream"] = mind["used"] = mind["best"] = mind["drag"] = 0
        mind["goal"], mind["drag"][problem.unknown] = problem.goal[i], self.plant.true_parameters[i]

    def _steps_to_goal(self, i: int) -> Array:
        """Return the steps from each cell at full speed. The limits hold on each axis alone."""
        problem, points, c = self.problem, self._points, self._settings[0]
        gaps = geometry.clearances(problem.room, problem.obstacles[i], points)
        free = (gaps > problem.robot_radius).reshape(self._shape)
        cells = np.where(free, np.arange(free.size).reshape(self._shape), -1)
        padded, edges = np.pad(cells, 1, constant_values=-1), []
        for step in list(itertools.product((-1, 0, 1), repeat=3))[14:]:
            window = (slice(1 + d, 1 + d + n) for d, n in zip(step, self._shape, strict=True))
            beside = padded[tuple(window)]
            joined = free & (beside >= 0)
            length = np.full(joined.sum(), _duration(c, tuple(step * c["spacing"])))
            edges.append((cells[joined], beside[joined], length))
        graph = directed_graph(*map(np.concatenate, zip(*edges, strict=True)), free.size)  # type: ignore[call-arg]
        last = np.where(free.ravel(), np.linalg.norm(points - problem.goal[i], axis=1), np.inf)
        return dijkstra(graph, False, last.argmin()).reshape(self._shape)


@helper
def _duration(c: Record, offset: Vec3) -> float:
    """Return the steps that a straight flight takes. Its length counts a little, for the drag."""
    return (0.7 * vec3.largest(offset) + 0.3 * vec3.norm(offset)) / (c["cruise"] * c["period"])


@kernel
def _improve(
    settings: Array,
    minds: Array,
    times: Array,
    obstacles: Array,
    movers: Array,
    centres: Array,
    trials: int,
) -> int:
    """Search, and leave the best plan's actions in the mind. Return how many there are."""
    c, mind, least = settings[0], minds[0], math.inf
    if mind.used == _HOLD:
        mind.used = 0
        for k in range(_KNOTS - 1):
            vec3.store(mind.best[k], vec3.load(mind.best[k + 1]))
    for trial in range(trials):
        _vary(c, mind, 0.0 if trial == 0 else 2.0 * c.cruise * uniform(mind, 0.0, 1.0) ** 3)
        cost = _fly(c, mind, mind.trial, times, obstacles, movers, centres)[0]
        if cost < least:
            least = cost
            for k in range(_KNOTS):
                vec3.store(mind.best[k], vec3.load(mind.trial[k]))
    steps = _fly(c, mind, mind.best, times, obstacles, movers, centres)[1]
    mind.used += 1
    return steps


@helper
def _vary(c: Record, mind: Record, size: float) -> None:
    """Shift a run of knots, and half of the time shift the next run back by as much."""
    first = int(uniform(mind, 0.0, _KNOTS))
    count = 1 + int(_KNOTS * uniform(mind, 0.0, 1.0) ** 2)
    back = -1.0 if uniform(mind, 0.0, 1.0) < 0.5 else 0.0
    only = int(uniform(mind, 0.0, 5.0))  # one axis, or from 3 on all of them
    for axis in range(3):
        change = uniform(mind, -size, size) if only == axis or only >= 3 else 0.0
        for k in range(_KNOTS):
            share = (
                0.0 if not first <= k < first + 2 * count else back if k >= first + count else 1.0
            )
            mind.trial[k, axis] = min(max(mind.best[k, axis] + share * change, -c.cruise), c.cruise)


@routine
def _fly(
    c: Record,
    mind: Record,
    knots: Array,
    times: Array,
    obstacles: Array,
    movers: Array,
    centres: Array,
) -> tuple[float, int]:
    """Return a plan's cost in steps, and after how many steps it arrives, collides or ends."""
    position, velocity, room = vec3.load(mind.position), vec3.load(mind.velocity), vec3.load(c.room)
    clear = geometry.clearance(room, obstacles, position)
    need, cost, steps = min(c.robot_radius + c.berth, clear), 0.0, _STEPS - mind.used
    for step in range(steps):
        wanted, action = knots[(step + mind.used) // _HOLD], mind.actions[step]
        damping = mind.drag[0] + mind.drag[1] * vec3.norm(velocity)
        for axis in range(3):
            thrust = (wanted[axis] - velocity[axis]) / c.period + damping * velocity[axis]
            action[axis] = min(max(thrust / c.acceleration_limit, -1.0), 1.0)
        thrusts = vec3.scale(c.acceleration_limit, vec3.load(action))
        change = vec3.scale(c.period, vec3.add_scaled(thrusts, -damping, velocity))
        move = vec3.scale(c.period, vec3.add_scaled(velocity, c.lead, change))
        following, velocity = vec3.add(position, move), vec3.add(velocity, change)
        cost += 1.0 + c.effort * vec3.dot(vec3.load(action), vec3.load(action))
        clear -= vec3.norm(move)
        clear = clear if clear >= need else geometry.clearance(room, obstacles, following)
        short = max(need - clear, _intrusion(c, movers, centres[step], following))
        if short > 0.0:
            lost = _CRASH * (steps - step + short / c.berth / _STEPS) + _STEPS
            return cost + lost + _remaining(c, mind, times, position), step + 1
        position = following
        distance = vec3.norm(vec3.subtract(position, vec3.load(mind.goal)))
        if distance <= 0.9 * c.goal_radius:
            return cost + distance / (c.cruise * c.period), step + 1
    return cost + _remaining(c, mind, times, position), steps


@helper
def _intrusion(c: Record, movers: Array, centres: Array, point: Vec3) -> float:
    deepest = 0.0
    for k in range(len(movers)):
        need = reach(movers[k]) + c.robot_radius + c.berth
        squared = (point[0] - centres[k, 0]) ** 2 + (point[1] - centres[k, 1]) ** 2
        deepest = max(deepest, need - math.sqrt(squared)) if squared < need * need else deepest
    return deepest


@helper
def _remaining(c: Record, mind: Record, times: Array, point: Vec3) -> float:
    """Interpolate the steps to the goal between the eight cells around a point that have a way."""
    x, y, z = vec3.subtract(point, vec3.load(c.corner))
    x, y, z = x / c.spacing[0], y / c.spacing[1], z / c.spacing[2]
    low = _cell(x, times.shape[0]), _cell(y, times.shape[1]), _cell(z, times.shape[2])
    total = weights = 0.0
    for corner in range(8):
        i, j, k = low[0] + corner // 4, low[1] + corner // 2 % 2, low[2] + corner % 2
        if times[i, j, k] < math.inf:
            weight = (
                max(1 - abs(x - i), 1e-3) * max(1 - abs(y - j), 1e-3) * max(1 - abs(z - k), 1e-3)
            )
            total, weights = total + weight * times[i, j, k], weights + weight
    direct = _duration(c, vec3.subtract(point, vec3.load(mind.goal)))
    return max(total / weights, direct) if weights else 1e6 + direct


@helper
def _cell(coordinate: float, count: int) -> int:
    return int(min(max(coordinate, 0.0), count - 2))
