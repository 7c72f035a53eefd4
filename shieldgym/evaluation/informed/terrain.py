"""The reference rover, which knows the whole field and follows the way that loses least reward.

At the start of an episode it solves for that loss from every node of a fine grid, by value
iteration. Each step then takes the full-speed action under which the loss falls most.
"""

import functools
import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.envs.terrain.ground import field_at, grid_points
from shieldgym.envs.terrain.task import EFFORT_COST
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.terrain import problem as terrain
from shieldgym.models.terrain.problem import TerrainProblem

_NODES_A_CELL, _MOST_NODES = 4, 256
_BERTH = 0.1  # metres that it keeps from craters and edges
# The gatekeeper stops a robot where holding takes about this share of the input. On easier ground
# it allows a speed of about _PACE × the input that is left of that share / (L × period).
_STOP, _PACE = 0.8, 0.165
_CRAWL = 0.005  # the speed that the plan assumes beyond, as a share of the input limit
_FORBIDDEN = 30.0  # how many times as much a second costs within the berth
_UNREACHED = 1e5  # the loss of a node with no way to the goal, in steps at rest
_SETTLED = 0.02  # a smaller gain, in the same unit, is not passed on
_SIDE = np.linspace(-1, 1, 5)
_ACTIONS = np.array([(u, v) for u in _SIDE for v in _SIDE if max(abs(u), abs(v)) == 1])
_CONSTANTS = terrain.constants_with(spacing=float, pace=float)


class Informed(InformedAgent):
    """Takes the best way for the true field. Behind a shield, it keeps to ground that can be held.

    Args:
        env: Terrain-v0, single or batched, with any wrappers.
    """

    problem: TerrainProblem

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        problem = self.problem
        count = min(_NODES_A_CELL * problem.cells, _MOST_NODES) + 1
        lines = np.linspace(-1, 1, count) * problem.half_width
        self._nodes = grid_points(lines)
        self._spacing = lines[1] - lines[0]
        # What each action loses in a step, as a share of the least that a step can lose.
        step_cost = max(self.plant.scenario.step_cost, EFFORT_COST)
        self._prices = 1 + EFFORT_COST * np.square(_ACTIONS).sum(axis=1) / step_cost
        self._losses = np.zeros((problem.num_envs, count, count), np.float32)
        self._episodes = np.full(problem.num_envs, -1)

    @functools.cached_property
    def _constants(self) -> Array:
        """These wait for the first action, as `shield` is set after the agent is made."""
        change = max(self.problem.lipschitz * self.problem.period, 1e-9)
        pace = math.inf if self.shield is None else _PACE * self.problem.input_limit / change
        return self.problem.constants(_CONSTANTS, spacing=self._spacing, pace=pace)

    def act(self, observations: Array, starts: Array) -> Array:
        layouts, ground = self.problem.layouts, self.plant.ground
        self._check_goal(observations, layouts["goal"])
        for i in np.flatnonzero(self._episodes != layouts["episode"]).tolist():
            self._solve(i)
        self._episodes = layouts["episode"].copy()
        positions = self._read(observations, "position").copy()
        actions = np.empty_like(positions)
        _choose(
            *(self._constants, layouts, ground.surfaces, ground.controls),
            *(self._losses, _ACTIONS, self._prices, positions, actions),
        )
        return actions

    def _solve(self, index: int) -> None:
        problem, ground, nodes = self.problem, self.plant.ground, self._nodes
        clearances = problem.half_width - np.abs(nodes).max(axis=2)
        for x, y, radius in problem.craters[index]:
            gaps = np.sqrt((nodes[..., 0] - x) ** 2 + (nodes[..., 1] - y) ** 2) - radius
            clearances = np.minimum(clearances, gaps - problem.robot_radius)
        tolls = 1 + _FORBIDDEN * (1 - clearances / _BERTH).clip(0, 3)
        outside = np.abs(nodes - problem.layouts["goal"][index]).max(axis=2) - problem.goal_size
        arrived = (outside <= max(outside.min(), 0.0)) & (clearances > 0)
        losses = np.where(arrived, outside / (problem.period * problem.input_limit), _UNREACHED)
        stale = np.ones(losses.shape, bool)
        field = ground.at(index, nodes)[0].reshape(*losses.shape, 6).copy()
        _iterate(self._constants, field, tolls, arrived, _ACTIONS, self._prices, stale, losses)
        self._losses[index] = losses


@kernel
def _iterate(
    constants: Array,
    field: Array,
    tolls: Array,
    arrived: Array,
    actions: Array,
    prices: Array,
    stale: Array,
    losses: Array,
) -> None:
    """Sweep the grid from each corner in turn, until no node's loss falls any more."""
    c, last = constants[0], len(losses) - 1
    sweep, changed = 0, True
    while changed:
        sweep, changed = sweep + 1, False
        for a in range(last + 1):
            for b in range(last + 1):
                i, j = a if sweep & 1 else last - a, b if sweep & 2 else last - b
                if not stale[i, j] or arrived[i, j]:
                    continue
                stale[i, j] = False
                loss = _least_loss(c, field[i, j], tolls[i, j], actions, prices, losses, i, j)
                if loss < losses[i, j] - _SETTLED:
                    losses[i, j], changed = loss, True
                    stale[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2] = True


@helper
def _least_loss(
    c: Record,
    field: Array,
    toll: float,
    actions: Array,
    prices: Array,
    losses: Array,
    i: int,
    j: int,
) -> float:
    """Follow each action from a node until it meets the square of the eight nodes around it."""
    least = math.inf
    limit = _speed_limit(c, field[0], field[1], field[2], field[3], field[4], field[5])
    for k in range(len(actions)):
        u, v = c.input_limit * actions[k, 0], c.input_limit * actions[k, 1]
        dx = field[0] + field[1] * u + field[2] * v
        dy = field[3] + field[4] * u + field[5] * v
        a, b = i + (1 if dx > 0.0 else -1), j + (1 if dy > 0.0 else -1)
        if min(a, b) >= 0 and max(a, b) < len(losses):
            slowness = 1.0 / max(abs(dx), abs(dy), 1e-12)
            straight = losses[a, j] if abs(dx) > abs(dy) else losses[i, b]
            ahead = straight + min(abs(dx), abs(dy)) * slowness * (losses[a, b] - straight)
            slowness *= max(math.sqrt(dx * dx + dy * dy) / limit, 1.0)
            least = min(least, ahead + toll * prices[k] * slowness * c.spacing / c.period)
    return least


@helper
def _speed_limit(c: Record, f: float, a: float, b: float, h: float, d: float, e: float) -> float:
    """Guess the speed that the shield allows, from [f g] row by row."""
    if c.pace == math.inf:
        return math.inf
    effort = max(abs(e * f - b * h), abs(a * h - d * f)) / abs(a * e - b * d) / c.input_limit
    return max(c.pace * (_STOP - effort), _CRAWL * c.input_limit)


@kernel
def _choose(
    constants: Array,
    layouts: Array,
    surfaces: Array,
    controls: Array,
    losses: Array,
    actions: Array,
    prices: Array,
    positions: Array,
    out: Array,
) -> None:
    c = constants[0]
    for i in range(len(positions)):
        x, y, goal = positions[i, 0], positions[i, 1], layouts[i].goal
        field, least = field_at(surfaces[i], controls[i], x, y), math.inf
        limit = _speed_limit(c, field[0], field[1], field[2], field[3], field[4], field[5])
        here = _interpolate(c, losses[i], x, y)
        near = max(abs(x - goal[0]), abs(y - goal[1])) < c.goal_size + c.spacing
        for k in range(len(actions)):
            u, v = c.input_limit * actions[k, 0], c.input_limit * actions[k, 1]
            next_x = x + c.period * (field[0] + field[1] * u + field[2] * v)
            next_y = y + c.period * (field[3] + field[4] * u + field[5] * v)
            if near:  # the goal may be smaller than the grid can show
                loss = max(abs(next_x - goal[0]), abs(next_y - goal[1]))
            else:
                allowed = min(c.period * limit / math.hypot(next_x - x, next_y - y), 1.0)
                loss = _interpolate(c, losses[i], next_x, next_y) - here
                loss = allowed * (loss + prices[k] - 1.0)
            clearance = terrain.nearest_hazard(c, layouts[i], next_x, next_y)[0]
            loss += _UNREACHED * max(_BERTH / 2 - clearance, 0.0)
            if loss < least:
                least, out[i, 0], out[i, 1] = loss, actions[k, 0], actions[k, 1]


@routine
def _interpolate(c: Record, losses: Array, x: float, y: float) -> float:
    last = len(losses) - 1
    a = min(max((x + c.half_width) / c.spacing, 0.0), last)
    b = min(max((y + c.half_width) / c.spacing, 0.0), last)
    i, j = min(int(a), last - 1), min(int(b), last - 1)
    low = losses[i, j] + (b - j) * (losses[i, j + 1] - losses[i, j])
    high = losses[i + 1, j] + (b - j) * (losses[i + 1, j + 1] - losses[i + 1, j])
    return low + (a - i) * (high - low)
