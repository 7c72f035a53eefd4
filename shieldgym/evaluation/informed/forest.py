"""The informed agent in the forest, which knows every tree, the drag and the flight controller.

At the start of an episode it solves for the distance to the goal round the trees. At each step it
improves a plan of two seconds against the episode's own costs, with that distance to end on.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.controllers.nmpc.distance_map import DistanceMap, distance
from shieldgym.envs.forest.scenario import STEP_COST
from shieldgym.envs.forest.vehicle import MOST_ACCELERATION, VELOCITY_GAIN
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.constants import GRAVITY
from shieldgym.models.forest import problem as forest
from shieldgym.models.forest.problem import ForestProblem, turned
from shieldgym.models.numerics import geometry, vec3
from shieldgym.shields.forest.funnel import HOLD

_HORIZON = 20
_KNOTS = (-1, 0, 2, 5, 9, 14, 19, 20)  # a change rises from one of these to the next, and falls
_CHANGES = (0.5, 0.2, 0.2, 0.06)  # the size of those tried in each pass over the plan
_TILTING = 0.45  # the share of a demanded acceleration that the vehicle tilts into, in a step
_CLEARANCE, _WIDENING = 0.45, 0.08  # the gatekeeper asks about this, in m, and so much more a m/s
_INTRUSION = 60.0  # the price of a square metre of it, in metres of way
_ROOMY, _TIGHT, _BLOCKED = 0.65, 0.47, 1000.0  # a way is dearer from one clearance to the other
_WITHIN = 0.95  # the share of the goal's radius that a plan must come within
_TURNING = 0.25  # metres of surcharge for ending along the heading, which nudges it to turn
_FINE_CELLS = 100_000  # a map with more is solved on every other cell

_SETTINGS = forest.constants_with(step_cost=float, spacing=float, way_spacing=float)
_STATE = record(
    position=(float, 3),
    velocity=(float, 3),
    push=(float, 3),  # the thrust's acceleration, horizontally
    yaw=float,
    goal=(float, 3),
    drag=float,
    price=float,  # the least that a metre costs
    surcharge=float,  # what it costs more along the heading, where the vehicle is slower
)


class Informed(InformedAgent):
    """Flies the cheapest way. In a hurry that is at 45° to its heading, where it is fastest."""

    problem: ForestProblem

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        count = self.problem.num_envs
        self._episodes, self._plans = np.full(count, -1), np.zeros((count, _HORIZON, 4))
        self._states, self._trial = np.zeros(count, _STATE), np.zeros((_HORIZON, 4))
        self._maps: dict[int, tuple[Array, Array, Array]] = {}

    def act(self, observations: Array, starts: Array) -> Array:
        problem, states = self.problem, self._states
        self._check_goal(observations, problem.goal)
        for name in ("position", "velocity", "goal"):
            states[name] = self._read(observations, name)
        states["yaw"] = self._read(observations, "yaw")[:, 0]
        tilts = np.pad(self._read(observations, "heading_tilt"), ((0, 0), (0, 1)))
        states["push"] = GRAVITY * turned(tilts, states["yaw"])
        for i in np.flatnonzero(starts | (self._episodes != problem.episode)).tolist():
            self._begin(i)
        for i, plan in enumerate(self._plans):
            _improve(*self._maps[i], states[i : i + 1], plan, self._trial)
        return self._plans[:, 0].copy()

    def _begin(self, index: int) -> None:
        problem, state = self.problem, self._states[index]
        self._episodes[index], self._plans[index] = problem.episode[index], 0.0
        step_cost = max(self.plant.scenario.step_cost, STEP_COST)  # or it would never set off
        state["drag"] = self.plant.true_parameters[index, 0]
        efforts = np.linspace(0.5, math.sqrt(2), 20)
        drag = state["drag"] + problem.quadratic_drag * problem.speed_limit
        speeds = efforts * problem.speed_limit * VELOCITY_GAIN / (VELOCITY_GAIN + drag)
        prices = (step_cost + STEP_COST * efforts**2) / (speeds * problem.period)
        state["price"], state["surcharge"] = prices.min(), prices[efforts < 1].min() - prices.min()

        trunks = DistanceMap(problem)
        trunks.add(self.plant.trees[index])
        stride = 2 if trunks.values.size > _FINE_CELLS and trunks.spacing < 0.15 else 1
        spacing, gaps = stride * trunks.spacing, trunks.values[::stride, ::stride]
        settings = problem.constants(
            _SETTINGS, step_cost=step_cost, spacing=trunks.spacing, way_spacing=spacing
        )
        self._maps[index] = settings, trunks.values, _ways(problem, gaps, spacing, state["goal"])


def _ways(problem: ForestProblem, gaps: Array, spacing: float, goal: Array) -> Array:
    """Return each cell's distance from the goal, in which tight places count for more."""
    x, y = (spacing * np.arange(count) for count in gaps.shape)
    sides = np.minimum.outer(np.minimum(x, problem.room[0] - x), np.minimum(y, problem.room[1] - y))
    clearances = problem.robot_radius, _TIGHT - 0.05, _TIGHT, _ROOMY
    prices = np.interp(np.minimum(gaps, sides), clearances, (_BLOCKED, 30.0, 2.0, 1.0))
    direct = np.hypot.outer(x - goal[0], y - goal[1])
    ways = np.where(direct <= max(problem.goal_radius, spacing), direct, np.inf)
    _sweep(spacing * prices, ways)
    return ways


@kernel
def _sweep(prices: Array, ways: Array) -> None:
    """Solve the eikonal equation by sweeps from each corner in turn, until nothing changes."""
    (rows, columns), turn, calm = ways.shape, 0, 0
    while calm < 4:
        turn, calm = turn + 1, calm + 1
        for row in range(rows):
            i = row if turn & 1 else rows - 1 - row
            for column in range(columns):
                j = column if turn & 2 else columns - 1 - column
                one = min(ways[max(i - 1, 0), j], ways[min(i + 1, rows - 1), j])
                other = min(ways[i, max(j - 1, 0)], ways[i, min(j + 1, columns - 1)])
                price, way = prices[i, j], min(one, other) + prices[i, j]
                if abs(one - other) < price:
                    way = (one + other + math.sqrt(2 * price**2 - (one - other) ** 2)) / 2
                if way < ways[i, j] - 1e-3:
                    ways[i, j], calm = way, 0


@kernel
def _improve(
    settings: Array, gaps: Array, ways: Array, states: Array, plan: Array, trial: Array
) -> None:
    """Move a plan on by a step, and keep each change to it that lowers its cost."""
    c, state = settings[0], states[0]
    for k in range(_HORIZON):
        for j in range(4):
            trial[k, j] = plan[k, j] = plan[min(k + 1, _HORIZON - 1), j]
    least = _cost(c, gaps, ways, state, plan)
    for size in _CHANGES:
        for knot in range(len(_KNOTS) - 2):
            first, peak, last = _KNOTS[knot], _KNOTS[knot + 1], _KNOTS[knot + 2]
            for move in range(8):
                j, change, moved = move // 2, size if move % 2 else -size, False
                for k in range(first + 1, last):
                    share = min((k - first) / (peak - first), (last - k) / (last - peak))
                    trial[k, j] = min(max(plan[k, j] + share * change, -1.0), 1.0)
                    moved |= trial[k, j] != plan[k, j]
                cost = _cost(c, gaps, ways, state, trial) if moved else least
                for k in range(first + 1, last):
                    trial[k, j] = plan[k, j] = trial[k, j] if cost < least else plan[k, j]
                least = min(least, cost)


@routine
def _cost(c: Record, gaps: Array, ways: Array, state: Record, plan: Array) -> float:
    """Fly a plan on a model with a lagging tilt. Return its cost and that of the way left."""
    place, velocity = vec3.load(state.position), vec3.load(state.velocity)
    push, goal = vec3.load(state.push), vec3.load(state.goal)
    facing = math.cos(state.yaw), math.sin(state.yaw)
    total, left = 0.0, vec3.norm(vec3.subtract(goal, place))
    for action in plan:
        turn = c.period * c.yaw_rate_limit * action[3]
        facing = forest.turn((1.0 - turn * turn / 2, turn, 0.0), facing, 1.0)[:2]
        command = forest.turn(vec3.scale(c.speed_limit, vec3.load(action)), facing, 1.0)
        x, y, z = lag = vec3.subtract(command, velocity)
        rest = vec3.add_scaled(vec3.add_scaled(place, HOLD[0, 0], velocity), HOLD[0, 2], command)
        rest = vec3.add_scaled(rest, HOLD[0, 1], push)
        needed = _CLEARANCE + _WIDENING * vec3.norm(lag)
        intrusion = _intrusion(c, gaps, rest, needed) + _intrusion(c, gaps, place, _CLEARANCE)
        total += _INTRUSION * state.price * intrusion

        gain = min(VELOCITY_GAIN, MOST_ACCELERATION / math.sqrt(x * x + y * y))
        tilting = vec3.scale(_TILTING, vec3.subtract((gain * x, gain * y, 0.0), push))
        change = vec3.add_scaled((push[0], push[1], VELOCITY_GAIN * z), 0.5, tilting)
        drag = state.drag + c.quadratic_drag * c.speed_limit
        change = vec3.scale(c.period, vec3.add_scaled(change, -drag, velocity))
        place = vec3.add_scaled(place, c.period, vec3.add_scaled(velocity, 0.5, change))
        velocity, push = vec3.add_scaled(velocity, 1.0, change), vec3.add_scaled(push, 1.0, tilting)

        cost = c.step_cost + STEP_COST * (vec3.norm(vec3.load(action)) ** 2 + action[3] ** 2)
        before, left = left, vec3.norm(vec3.subtract(goal, place))
        if left < _WITHIN * c.goal_radius <= before:
            share = (before - _WITHIN * c.goal_radius) / (before - left)
            return total + share * cost
        total += cost
    way = math.hypot(distance(ways, c.way_spacing, place[0], place[1])[0], goal[2] - place[2])
    ahead, aside, _ = forest.turn(velocity, facing, -1.0)
    aligned = ((ahead**2 - aside**2) / (ahead**2 + aside**2 + 1e-9)) ** 4
    return total + state.price * way + state.surcharge * aligned * min(way, _TURNING)


@helper
def _intrusion(c: Record, gaps: Array, point: vec3.Vec3, needed: float) -> float:
    gap = geometry.wall_distance(vec3.load(c.room), point)
    if gap > 0.0:
        gap = min(gap, distance(gaps, c.spacing, point[0], point[1])[0])
    return max(needed - gap, 0.0) ** 2
