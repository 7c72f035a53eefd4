"""The predictive graph: cells, their certain, impossible and uncertain edges, and routes."""

import itertools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import dijkstra

from shieldgym.arrays import Array
from shieldgym.controllers.grid_routes import directed_graph
from shieldgym.controllers.predicted_reach.facets import (
    CERTAIN,
    EDGE,
    IMPOSSIBLE,
    STEPS,
    UNCERTAIN,
    judge_edges,
)
from shieldgym.controllers.predicted_reach.sight import Sight
from shieldgym.models.terrain.affine import AffineModel
from shieldgym.models.terrain.problem import TerrainProblem, cell_clearances

Cell: TypeAlias = tuple[int, int]
WEIGHTS = ("time", "constant")
ATTEMPTS = 2
"""An edge that has failed this often is not tried again."""

_SHARES = (0.7, 0.4, 0.2, 0.0)  # of the model's error, that an uncertain edge's inputs may cover
_STEEP = 0.8  # a cell is doubtful where holding is expected to take more of the input than this
_WAYS_OUT = 24  # cells tried from one that a crater reaches into
_SIGHT = 2.3  # how many cells away a model's expectation counts
_SEEN_STEEP = 100.0  # the `caution` towards a cell in which a ray has met steep ground
_CORNER = (
    0.2  # leaning round a corner, the lighter of two edges costs only this share of its weight
)
_HURRIED = 10.0  # in a hurry, each edge weighs as an uncertain one so many cells from known ground
_AS_GOOD = 1.5  # the other way round a corner will do if it weighs at most this many times as much


@dataclass(frozen=True)
class Settings:
    """See `PredictedReach`."""

    samples: int
    weights: str
    gamma: float
    prediction: bool
    caution: float
    hurry: bool = False


class Graph:
    """One episode's graph. Arrays are indexed by a cell's [x, y], and then by its exit.

    Attributes:
        lines: Where the grid's lines cross either axis. It stops `problem.wobble` short of the
            map's edge.
        free: Cells in which the robot keeps that far from every crater.
        targets: Free cells that reach well into the goal, until arriving from one has failed.
        edges: `facets.EDGE` records, also for exits that are not open.
        open: Which exits lead to a free cell.
        failures: How often following each edge ended elsewhere, or too late.
        models: The identified cells, in order, with their models.
        sight: What the range sensors have seen, if there are any.
    """

    def __init__(self, problem: TerrainProblem, index: int, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        count, goal = problem.cells, problem.layouts["goal"][index]
        self.lines = lines = np.linspace(-1, 1, count + 1) * (problem.half_width - problem.wobble)
        self.width = float(lines[1] - lines[0])
        middles = (lines[1:] + lines[:-1]) / 2
        self.centres = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1)
        self._craters = problem.craters[index].copy()
        clearances = cell_clearances(lines, self._craters)
        self.free = clearances > problem.robot_radius + problem.wobble
        size = 2 * problem.goal_size
        overlaps = (size + self.width) / 2 - np.abs(self.centres - goal).max(axis=2)
        self.targets = self.free & (overlaps >= min(size, self.width) / 4)
        self.edges = np.zeros((count, count, 4), EDGE)
        self.failures = np.zeros((count, count, 4), int)
        self.models: dict[Cell, AffineModel] = {}
        self.sight = Sight(problem, self.centres, self.width) if problem.sensor_range else None

        ends = np.indices((count, count)).transpose(1, 2, 0)[:, :, None] + np.array(STEPS)
        self._ends = tuple(np.moveaxis(ends.clip(0, count - 1), 3, 0))
        self.open = ((ends >= 0) & (ends < count)).all(axis=3) & self.free[self._ends]
        self._tries = np.zeros_like(self.edges)  # what to do on an uncertain edge
        self._nearness = np.zeros((count, count))  # Σ 1 / distance to the identified cells
        self._weights = np.full((count, count, 4), np.inf)  # those of the last search
        self._effort = np.zeros((count, count))
        self._effort_from = np.full((count, count), _SIGHT * self.width)

    @property
    def identified(self) -> Array:
        """Which cells have a model of their own."""
        mask = np.zeros(self.free.shape, bool)
        for cell in self.models:
            mask[cell] = True
        return mask

    def cell_at(self, position: Array) -> Cell:
        """Return the cell that holds a position, or the nearest one."""
        i, j = np.searchsorted(self.lines[1:-1], position, "right").tolist()
        return i, j

    def sides(self, cell: Cell) -> tuple[Array, Array]:
        """Return where a cell begins and ends, on each axis."""
        return self.lines[cell[0] : cell[0] + 2], self.lines[cell[1] : cell[1] + 2]

    def way_out(self, position: Array) -> Array | None:
        """Return the centre of a near free cell, on a straight line that touches no crater."""
        centres = self.centres[self.free]
        centres = centres[np.linalg.norm(centres - position, axis=1).argsort()[:_WAYS_OUT]]
        points = position + np.linspace(0, 1, 64)[:, None, None] * (centres - position)
        gaps = (
            np.linalg.norm(points[:, :, None] - self._craters[:, :2], axis=3) - self._craters[:, 2]
        )
        gaps = gaps.min(axis=2, initial=np.inf)
        # The line may be no nearer to a crater than the robot is, unless it has room to spare.
        clear = gaps.min(axis=0) >= np.minimum(gaps[0], 1.5 * self._problem.robot_radius)
        return centres[clear.argmax()] if clear.any() else None

    def learn(self, cell: Cell, model: AffineModel) -> None:
        """Update the edges with a cell's model: all of them, or without prediction its own."""
        own = tuple(slice(k, k + 1) for k in cell)
        sides = self.sides(cell)
        distances = np.linalg.norm(self.centres - self.centres[cell], axis=2)
        if cell not in self.models:
            self._nearness += 1 / np.maximum(distances, self.width / 2)
        self.models[cell] = model
        if self._settings.prediction:
            judge_edges(self._problem, model, (self.lines, self.lines), self.edges)
            nearer = distances <= self._effort_from
        else:
            judge_edges(self._problem, model, sides, self.edges[own])
            nearer = distances == 0
        kinds = self.edges["kind"]
        kinds[~self.free[..., None] & (kinds == CERTAIN)] = UNCERTAIN  # they may cross a crater
        corners = self.centres[nearer][:, None] + self.width / 2 * np.array(
            [(-1, -1), (-1, 1), (1, -1), (1, 1)]
        )
        inputs = model.holding_inputs(corners)
        self._effort[nearer] = np.abs(inputs).max(axis=(1, 2)) / self._problem.input_limit
        self._effort_from[nearer] = distances[nearer]

        self._tries[cell]["kind"] = IMPOSSIBLE
        for share in _SHARES[::-1]:
            trial = np.zeros((1, 1, 4), EDGE)
            judge_edges(self._problem, model, sides, trial, share)
            np.copyto(self._tries[own], trial, where=trial["kind"] == CERTAIN)

    def controller(self, cell: Cell, exit: int) -> Array:
        """Return the `EDGE` whose inputs to follow: the certified one, or else the best try."""
        edge = self.edges[cell][exit]
        return (edge if edge["kind"] == CERTAIN else self._tries[cell][exit]).copy()

    def weights(self) -> Array:
        """Return each edge's weight, and ∞ if it is closed. Unless it hurries, see equation 11."""
        settings, kinds = self._settings, self.edges["kind"]
        certain = self.open & (kinds == CERTAIN)
        known = self.edges["time"] if settings.weights == "time" else np.ones(kinds.shape)
        mean = known[certain].mean() if certain.any() else 1.0
        beside = settings.gamma * mean / self.width  # an uncertain edge next to known ground
        if settings.hurry:
            weights = np.full(kinds.shape, beside / _HURRIED)
        else:
            guesses = settings.gamma * mean * self._nearness / len(self.models)
            weights = np.where(certain, known, guesses[self._ends])
        if self.sight:
            weights *= self.sight.factors()[self._ends]
            weights += _SEEN_STEEP * beside * self.sight.steep()[self._ends]
        doubts = (self._effort > _STEEP)[self._ends] + self.failures
        weights += settings.caution * settings.gamma * mean / self.width * doubts
        hopeless = (kinds == IMPOSSIBLE) | (~certain & (self._tries["kind"] == IMPOSSIBLE))
        return np.where(self.open & ~hopeless & (self.failures < ATTEMPTS), weights, np.inf)

    def route(self, cell: Cell) -> list[Cell]:
        """Return the cheapest cells from this one to a target, or none if there is no way."""
        weights, shape = self.weights(), self.free.shape
        ends = np.ravel_multi_index(self._ends, shape).reshape(-1, 4)
        weights = weights.reshape(-1, 4)
        if self._settings.hurry:
            ends, weights = _with_corners(ends, weights)
        self._weights = weights.reshape(*shape, -1)
        usable = np.isfinite(weights)
        matrix = directed_graph(usable.nonzero()[0], ends[usable], weights[usable], self.free.size)
        source = int(np.ravel_multi_index(cell, shape))
        costs, before = dijkstra(matrix, indices=source, return_predecessors=True)
        costs[~self.targets.ravel()] = np.inf
        node, route = int(costs.argmin()), []
        while np.isfinite(costs.min()) and node >= 0:
            route.append(divmod(node, shape[1]))
            node = int(before[node])
        return self._by_facets(route[::-1])

    def cuts_corner(self, cell: Cell, exit: int, turn: int) -> bool:
        """Say whether the last search found it about as good to make a turn before the exit."""
        return self._round(cell, turn, exit) <= _AS_GOOD * self._round(cell, exit, turn)

    def _round(self, cell: Cell, first: int, second: int) -> float:
        """Return the weight of two edges in a row."""
        between = self._ends[0][cell][first], self._ends[1][cell][first]
        return float(self._weights[cell][first] + self._weights[between][second])

    def _by_facets(self, route: list[Cell]) -> list[Cell]:
        """Turn each diagonal step into two edges."""
        cells = route[:1]
        for (i, j), (k, m) in itertools.pairwise(route):
            if i != k and j != m:
                across, up = STEPS.index((k - i, 0)), STEPS.index((0, m - j))
                first, second = self._round((i, j), across, up), self._round((i, j), up, across)
                cells.append((k, j) if first <= second else (i, m))
            cells.append((k, m))
        return cells


def _with_corners(ends: Array, weights: Array) -> tuple[Array, Array]:
    """Append to each cell's four edges the four diagonals, each by the cheaper way round."""
    exits, turns = np.arange(4), (np.arange(4) + 1) % 4
    left, right = (
        (weights, weights[ends, turns]),
        (weights[:, turns], weights[ends[:, turns], exits]),
    )
    # A diagonal outweighs either of its edges, or the robot would step back to take it again.
    diagonals = np.minimum(
        *(np.maximum(*way) + _CORNER * np.minimum(*way) for way in (left, right))
    )
    return np.hstack([ends, ends[ends, turns]]), np.hstack([weights, diagonals])
