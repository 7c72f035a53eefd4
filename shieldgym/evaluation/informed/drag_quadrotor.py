"""The drag quadrotors' reference: it optimises the return itself, on the true drag.

At each step it improves a plan of timed waypoints by random search. A plan is judged by flying it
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

_KNOTS, _HOLD, _STEPS = 12, 4, 40  # a plan's waypoints, the steps between them, and its length
_LEAD, _LAG = 4, 2  # in steps: how far ahead the robot aims, and how fast it takes up a velocity
_FIRST_TRIALS, _TRIALS = 3000, 600
_REROUTE_EVERY = 8
_COMFORT = 0.35  # in metres: nearer than this to a surface, a route is taken to be slower
_CELLS, _FINEST = 12_000, 0.12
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
        # Where all that stands is as high as the room, one layer of cells will do.
        level = not (self.plant.scenario.obstacles or self.plant.scenario.drawn_obstacles)
        inner, spacing, cells = room - 2 * problem.robot_radius, _FINEST, np.full(3, _CELLS)
        while cells.prod() > _CELLS:
            cells, spacing = np.ceil(inner / spacing * [1, 1, not level]).clip(1), 1.05 * spacing
        self._shape = tuple(cells.astype(int).tolist())
        spacings = inner / self._shape
        corner = problem.robot_radius + spacings / 2
        self._points = corner + np.indices(self._shape).reshape(3, -1).T * spacings
        self._settings = problem.constants(
            _SETTINGS,
            lead=tube["lead"],
            berth=min(tube["parking_gap"], 0.1),
            cruise=max(problem.speed_limit - 6 * tube["velocity_error"], problem.speed_limit / 2),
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
        mind["stream"], mind["used"], mind["drag"], mind["best"] = 0, 0, 0, mind["position"]
        mind["goal"], mind["drag"][problem.unknown] = problem.goal[i], self.plant.true_parameters[i]

    def _steps_to_goal(self, i: int) -> Array:
        """Return the steps from each cell at full speed. The limits hold on each axis alone."""
        problem, points, c = self.problem, self._points, self._settings[0]
        gaps = geometry.clearances(problem.room, problem.obstacles[i], points)
        gaps = gaps.reshape(self._shape) - problem.robot_radius
        free, price = gaps > 0, 1 + 2 * (1 - gaps / _COMFORT).clip(0) ** 2
        cells = np.where(free, np.arange(free.size).reshape(self._shape), -1)
        padded, edges = np.pad(cells, 1, constant_values=-1), []
        for step in list(itertools.product((-1, 0, 1), repeat=3))[14:]:
            window = (slice(1 + d, 1 + d + n) for d, n in zip(step, self._shape, strict=True))
            beside = padded[tuple(window)]
            joined = free & (beside >= 0)
            length = _duration(c, tuple(step * c["spacing"]))
            here, there = cells[joined], beside[joined]
            edges.append((here, there, 0.5 * length * (price.flat[here] + price.flat[there])))
        sources, targets, weights = map(np.concatenate, zip(*edges, strict=True))
        graph = directed_graph(sources, targets, weights, free.size)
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
        for axis in range(3):
            mind.best[-1, axis] = 2.0 * mind.best[-2, axis] - mind.best[-3, axis]
    for trial in range(trials):
        _vary(c, mind, 0.0 if trial == 0 else uniform(mind, 0.1, 1.0) ** 3)
        if trial % _REROUTE_EVERY == 1:
            _reroute(c, mind, times)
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
    """Move some waypoints: aside in a bump or a ramp, or along the plan's own path."""
    middle, width = uniform(mind, 0.0, _KNOTS), uniform(mind, 1.0, 0.5 * _KNOTS)
    ramp, along = uniform(mind, 0.0, 1.0) < 0.4, uniform(mind, 0.0, 1.0) < 0.4
    far, delay = 0.4 * size * c.cruise, 2.0 * uniform(mind, -size, size)
    rise = uniform(mind, -far, far) if uniform(mind, 0.0, 1.0) < 0.3 else 0.0
    shift = uniform(mind, -far, far), uniform(mind, -far, far), rise
    for k in range(_KNOTS):
        share = 1.0 if ramp and k > middle else max(1.0 - abs(k - middle) / width, 0.0)
        point = _waypoint(mind.best, k + along * share * delay)
        vec3.store(mind.trial[k], point if along else vec3.add_scaled(point, share, shift))


@helper
def _reroute(c: Record, mind: Record, times: Array) -> None:
    """From some waypoint on, follow the quickest route through the cells at some speed."""
    first = int(uniform(mind, 0.0, _KNOTS - 1))
    pace = _HOLD * uniform(mind, 0.3, 1.0)  # in steps at full speed, for each waypoint
    point = vec3.load(mind.trial[first]) if first else vec3.load(mind.position)
    x, y, z = vec3.add_scaled(_in_cells(c, point), 0.5, (1.0, 1.0, 1.0))
    shape, due = times.shape, 0.0
    cell = _cell(x, shape[0] + 1), _cell(y, shape[1] + 1), _cell(z, shape[2] + 1)
    for knot in range(first + 1, _KNOTS):
        due += pace
        while due > 0.0:
            following, least = cell, times[cell]
            for i in range(max(cell[0] - 1, 0), min(cell[0] + 2, shape[0])):
                for j in range(max(cell[1] - 1, 0), min(cell[1] + 2, shape[1])):
                    for k in range(max(cell[2] - 1, 0), min(cell[2] + 2, shape[2])):
                        if times[i, j, k] < least:
                            following, least = (i, j, k), times[i, j, k]
            if following == cell:
                point, due = vec3.load(mind.goal), 0.0
                break
            x, y = (following[0] - cell[0]) * c.spacing[0], (following[1] - cell[1]) * c.spacing[1]
            move = x, y, (following[2] - cell[2]) * c.spacing[2]
            point, cell, due = vec3.add(point, move), following, due - _duration(c, move)
        vec3.store(mind.trial[knot], point)


@helper
def _in_cells(c: Record, point: Vec3) -> Vec3:
    x, y, z = vec3.subtract(point, vec3.load(c.corner))
    return x / c.spacing[0], y / c.spacing[1], z / c.spacing[2]


@helper
def _waypoint(knots: Array, place: float) -> Vec3:
    """Interpolate between waypoints, or go straight on beyond them."""
    k = _cell(place, _KNOTS)
    before = vec3.load(knots[k])
    return vec3.add_scaled(before, place - k, vec3.subtract(vec3.load(knots[k + 1]), before))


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
        aim, action = _waypoint(knots, (step + mind.used + _LEAD) / _HOLD), mind.actions[step]
        damping = mind.drag[0] + mind.drag[1] * vec3.norm(velocity)
        for axis in range(3):
            wanted = (aim[axis] - position[axis]) / (_LEAD * c.period)
            wanted = min(max(wanted, -c.cruise), c.cruise)
            thrust = (wanted - velocity[axis]) / (_LAG * c.period) + damping * velocity[axis]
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
    x, y, z = _in_cells(c, point)
    low = _cell(x, times.shape[0]), _cell(y, times.shape[1]), _cell(z, times.shape[2])
    total = weights = 0.0
    for corner in range(8):
        i, j, k = low[0] + corner // 4, low[1] + corner // 2 % 2, low[2] + corner % 2
        within = i < times.shape[0] and j < times.shape[1] and k < times.shape[2]
        if within and times[i, j, k] < math.inf:
            weight = (
                max(1 - abs(x - i), 1e-3) * max(1 - abs(y - j), 1e-3) * max(1 - abs(z - k), 1e-3)
            )
            total, weights = total + weight * times[i, j, k], weights + weight
    direct = _duration(c, vec3.subtract(point, vec3.load(mind.goal)))
    return max(total / weights, direct) if weights else 1e6 + direct


@helper
def _cell(coordinate: float, count: int) -> int:
    return int(max(min(coordinate, count - 2), 0.0))
