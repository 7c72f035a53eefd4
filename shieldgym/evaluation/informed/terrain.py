"""The reference rover, which knows the whole field and follows the way that loses least reward.

At the start of an episode it solves for that loss from every node of a fine grid, by value
iteration. Each step then takes the full-speed action under which the loss falls most.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.terrain.ground import field_at, grid_points
from shieldgym.envs.terrain.task import EFFORT_COST
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.terrain import problem as terrain
from shieldgym.models.terrain.problem import TerrainProblem

_NODES_A_CELL, _MOST_NODES = 4, 256
_BERTH = 0.1  # metres that it keeps from craters and edges
_EASY, _STEEPNESS_PRICE = 0.55, 60.0  # the gatekeeper slows a robot where holding takes more
_FORBIDDEN = 30.0  # how many times as much a second costs within the berth
_UNREACHED = 1e4  # the loss of a node with no way to the goal, in steps at rest
_SETTLED = 0.02  # a smaller gain, in the same unit, is not passed on
_SIDE = np.linspace(-1, 1, 5)
_ACTIONS = np.array([(u, v) for u in _SIDE for v in _SIDE if max(abs(u), abs(v)) == 1])
_PLAN = record(half_width=float, spacing=float, period=float, input_limit=float, goal_size=float)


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
        known = {name: getattr(problem, name) for name in _PLAN.names or () if name != "spacing"}
        self._plan = pack(_PLAN, spacing=lines[1] - lines[0], **known)
        self._constants = problem.constants()
        # What each action loses in a step, as a share of the least that a step can lose.
        step_cost = max(self.plant.scenario.step_cost, EFFORT_COST)
        self._prices = 1 + EFFORT_COST * np.square(_ACTIONS).sum(axis=1) / step_cost
        self._losses = np.zeros((problem.num_envs, count, count), np.float32)
        self._episodes = np.full(problem.num_envs, -1)

    def act(self, observations: Array, starts: Array) -> Array:
        layouts, ground = self.problem.layouts, self.plant.ground
        self._check_goal(observations, layouts["goal"])
        for i in np.flatnonzero(self._episodes != layouts["episode"]):
            self._solve(i)
        self._episodes = layouts["episode"].copy()
        positions = self._read(observations, "position").copy()
        actions = np.empty_like(positions)
        _choose(
            *(self._constants, self._plan, layouts, ground.surfaces, ground.controls),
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
        if self.shield is not None:
            tolls += _STEEPNESS_PRICE * (ground.effort(index, nodes) - _EASY).clip(0) ** 2
        outside = np.abs(nodes - problem.layouts["goal"][index]).max(axis=2) - problem.goal_size
        arrived = (outside <= max(outside.min(), 0.0)) & (clearances > 0)
        losses = np.where(arrived, outside / (problem.period * problem.input_limit), _UNREACHED)
        stale = np.ones(losses.shape, bool)
        field = np.ascontiguousarray(ground.at(index, nodes)[0])
        _iterate(self._plan, field, tolls, arrived, _ACTIONS, self._prices, stale, losses)
        self._losses[index] = losses


@kernel
def _iterate(
    plan: Array,
    field: Array,
    tolls: Array,
    arrived: Array,
    actions: Array,
    prices: Array,
    stale: Array,
    losses: Array,
) -> None:
    """Sweep the grid from each corner in turn, until no node's loss falls any more."""
    c, last = plan[0], len(losses) - 1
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
    c: Record, field: Array, toll: float, actions: Array, prices: Array, losses: Array, i: int, j: int
) -> float:
    """Follow each action from a node until it meets the square of the eight nodes around it."""
    least = math.inf
    for k in range(len(actions)):
        u, v = c.input_limit * actions[k, 0], c.input_limit * actions[k, 1]
        dx = field[0, 0] + field[0, 1] * u + field[0, 2] * v
        dy = field[1, 0] + field[1, 1] * u + field[1, 2] * v
        a, b = i + (1 if dx > 0.0 else -1), j + (1 if dy > 0.0 else -1)
        if min(a, b) >= 0 and max(a, b) < len(losses):
            slowness = 1.0 / max(abs(dx), abs(dy), 1e-12)
            straight = losses[a, j] if abs(dx) > abs(dy) else losses[i, b]
            ahead = straight + min(abs(dx), abs(dy)) * slowness * (losses[a, b] - straight)
            least = min(least, ahead + toll * prices[k] * slowness * c.spacing / c.period)
    return least


@kernel
def _choose(
    constants: Array,
    plan: Array,
    layouts: Array,
    surfaces: Array,
    controls: Array,
    losses: Array,
    actions: Array,
    prices: Array,
    positions: Array,
    out: Array,
) -> None:
    c = plan[0]
    for i in range(len(positions)):
        x, y, goal = positions[i, 0], positions[i, 1], layouts[i].goal
        field, least = field_at(surfaces[i], controls[i], x, y), math.inf
        near = max(abs(x - goal[0]), abs(y - goal[1])) < c.goal_size + c.spacing
        for k in range(len(actions)):
            u, v = c.input_limit * actions[k, 0], c.input_limit * actions[k, 1]
            next_x = x + c.period * (field[0] + field[1] * u + field[2] * v)
            next_y = y + c.period * (field[3] + field[4] * u + field[5] * v)
            if near:  # the goal may be smaller than the grid can show
                loss = max(abs(next_x - goal[0]), abs(next_y - goal[1]))
            else:
                loss = prices[k] + _interpolate(c, losses[i], next_x, next_y)
            clearance = terrain.nearest_hazard(constants[0], layouts[i], next_x, next_y)[0]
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
