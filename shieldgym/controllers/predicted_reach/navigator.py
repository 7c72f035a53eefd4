"""Algorithm 1 for one episode: identify the cell, update the graph, search it, cross an edge."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.predicted_reach.facets import CERTAIN, STEPS, feedback
from shieldgym.controllers.predicted_reach.graph import ATTEMPTS, Cell, Graph, Settings
from shieldgym.learners.fitting.affine import fit_affine
from shieldgym.models.terrain.affine import GAIN, AffineModel
from shieldgym.models.terrain.problem import TerrainProblem

IDENTIFYING, CROSSING, ARRIVING = "identifying", "crossing", "arriving"
LEAVING, UNREACHABLE = "leaving", "unreachable"

# A bow tie: along it the position and the input are uncorrelated, as the regression needs.
_BOW_TIE = np.array([(-1, -1), (1, 1), (1, -1), (-1, 1)])
_AMPLITUDE = (0.02, 0.33)  # its least and greatest half-width, in cells
_BRINK = 0.35  # a robot this far from the centre, in cells, that cannot hold must move on
_PROBINGS = 2  # how often a cell that swept the robot out is probed
_PATIENCE = 15  # steps between checks of progress
_CRAWL = 0.02  # as a share of the input limit: anything uncertain that is this slow has failed
_LEAVING_SPEED = 0.3  # likewise


class Crossing(NamedTuple):
    """One edge that the robot set out on. `reached` is None if it stalled."""

    cell: Cell
    exit: int
    certain: bool
    time_bound: float
    time: float
    reached: Cell | None

    @property
    def target(self) -> Cell:
        return self.cell[0] + STEPS[self.exit][0], self.cell[1] + STEPS[self.exit][1]


class Navigator:
    """Turns measurements into inputs, and plans anew in each cell, intended or not.

    Attributes:
        graph: What is known so far.
        status: "identifying", "crossing", "arriving" in the goal's cell, "leaving" one that a
            crater reaches into, or "unreachable" while no route is left.
        route: The cells of the last plan.
        crossings: The edges that it has followed.
        falsified: Whether the moves have contradicted the problem's bounds.
    """

    def __init__(self, problem: TerrainProblem, index: int, settings: Settings) -> None:
        self.graph = Graph(problem, index, settings)
        self.status, self.falsified = IDENTIFYING, False
        self.route: list[Cell] = []
        self.crossings: list[Crossing] = []
        self._problem, self._index, self._samples = problem, index, settings.samples
        self._moves: dict[Cell, list[Array]] = defaultdict(list)
        self._probings: Counter[Cell] = Counter()
        self._arrivals: Counter[Cell] = Counter()
        self._cell: Cell | None = None
        self._model: AffineModel | None = None
        pad = problem.layouts["pad"][index].mean(axis=1).reshape(2, 3)
        self._inverse_gain = np.linalg.pinv(pad[:, 1:])
        self._holding = -self._inverse_gain @ pad[:, 0]
        self._steps = self._exit = 0
        self._position = self._checkpoint = self._waypoint = np.zeros(2)

    def act(self, position: Array, velocity: Array, last_input: Array) -> Array:
        """Return the input u, given the last step's measured velocity and the input that ran."""
        graph, cell = self.graph, self.graph.cell_at(position)
        self._steps, self._position = self._steps + 1, position.copy()
        if self._cell is not None and (velocity.any() or last_input.any()):  # else a reset's zeros
            self._holding = last_input - self._inverse_gain @ velocity
            move = np.array([position - self._problem.period * velocity, position, last_input])
            if np.abs(move[:2]).max() <= graph.lines[-1]:
                self._note(self._cell, move)
        if cell != self._cell:
            self._leave(cell)
            self._enter(cell)
        elif self.status == IDENTIFYING:
            if self._probed(cell, velocity):
                self._identify(cell)
                self._plan(cell)
        elif self.status != UNREACHABLE and self._steps % _PATIENCE == 0 and self._stalled():
            self._leave(None)
            if graph.free[cell]:
                self._enter(cell, stalled=True)
            else:
                self._head_for(UNREACHABLE, position)

        if self.status == CROSSING:
            place = (position - graph.lines[list(cell)]) / graph.width
            return feedback(self._edge["inputs"], place.clip(0.0, 1.0))
        offset = self._waypoint + (self._bow_tie() if self.status == IDENTIFYING else 0) - position
        wanted, limit = offset / self._problem.period, self._problem.input_limit
        if self.status == LEAVING:  # slowly, so that no input saturates and bends the line
            wanted /= max(1.0, np.abs(wanted).max() / (_LEAVING_SPEED * limit))
        return self._holding + self._inverse_gain @ wanted.clip(-2 * limit, 2 * limit)

    def _note(self, cell: Cell, move: Array) -> None:
        self._moves[cell].append(move)

    def _stalled(self) -> bool:
        """Say whether the last steps crawled, or were under half as fast as the edge's bound."""
        problem, before, self._checkpoint = self._problem, self._checkpoint, self._position
        least = _CRAWL * problem.input_limit
        if self.status == CROSSING:
            gained = float((self._position - before) @ STEPS[self._exit])
            least = max(
                0.5 * self.graph.width / self._edge["time"], 0.0 if self._certain else least
            )
        else:
            gained = math.dist(before, self._waypoint) - math.dist(self._position, self._waypoint)
        return bool(gained < least * _PATIENCE * problem.period)

    def _leave(self, reached: Cell | None) -> None:
        """Close what it was doing, on reaching another cell or on stalling."""
        cell = self._cell
        if cell is None:
            return
        if self.status == IDENTIFYING:
            self._identify(cell)
        elif self.status == ARRIVING:
            self._arrivals[cell] += 1
            self.graph.targets[cell] = self._arrivals[cell] < ATTEMPTS
        elif self.status == CROSSING:
            bound, time = float(self._edge["time"]), self._steps * self._problem.period
            crossing = Crossing(cell, self._exit, self._certain, bound, time, reached)
            self.crossings.append(crossing)
            self.graph.failures[cell][self._exit] += self._has_failed(reached)

    def _has_failed(self, reached: Cell | None) -> bool:
        return reached != self.crossings[-1].target

    def _enter(self, cell: Cell, stalled: bool = False) -> None:
        self._cell, graph = cell, self.graph
        if not graph.free[cell]:
            way_out = graph.way_out(self._position)
            if way_out is None:
                self._head_for(UNREACHABLE, self._position)
            else:
                self._head_for(LEAVING, way_out)
        elif graph.targets[cell]:
            goal, size = self._problem.layouts["goal"][self._index], self._problem.goal_size
            low = np.maximum(graph.lines[list(cell)], goal - size)
            high = np.minimum(graph.lines[1:][list(cell)], goal + size)
            self._head_for(ARRIVING, (low + high) / 2)
        else:
            self._survey(cell, stalled)

    def _survey(self, cell: Cell, stalled: bool) -> None:
        """Probe a free cell, or plan from it if it has been probed enough."""
        cut_short = 0 < self._probings[cell] < _PROBINGS and len(self._moves[cell]) < self._samples
        if cell in self.graph.models and not cut_short:
            self._plan(cell)
        else:
            self._head_for(IDENTIFYING, self.graph.centres[cell])
            self._probings[cell] += 1

    def _head_for(self, status: str, waypoint: Array) -> None:
        self.status, self._waypoint = status, waypoint.copy()
        self._steps, self._checkpoint = 0, self._position

    def _probed(self, cell: Cell, velocity: Array) -> bool:
        offset = (self._position - self.graph.centres[cell]) / self.graph.width
        swept = (np.abs(self._holding) > self._problem.input_limit) & (offset * velocity > 0)
        leaving = (swept & (np.abs(offset) > _BRINK)).any()
        return bool(self._moves[cell]) and bool(self._steps >= self._samples or leaving)

    def _identify(self, cell: Cell) -> None:
        if self._moves[cell]:
            self._fit(cell, self._moves[cell])

    def _fit(self, cell: Cell, moves: list[Array]) -> None:
        earlier = None if self.falsified else self._model
        fit = fit_affine(self._problem, np.array(moves), earlier, self._index)
        self._model, self.falsified = fit.model, self.falsified or fit.falsified
        self._inverse_gain = np.linalg.pinv(fit.model.coefficients[:, GAIN])
        self.graph.learn(cell, fit.model)

    def _plan(self, cell: Cell) -> None:
        self.route = self.graph.route(cell)
        self._head_for(CROSSING if self.route else UNREACHABLE, self.graph.centres[cell])
        if self.route:
            following = self.route[1]
            self._exit = STEPS.index((following[0] - cell[0], following[1] - cell[1]))
            self._edge = self.graph.controller(cell, self._exit)
            kind = self.graph.edges["kind"][cell][self._exit]
            on_grid = np.abs(self._position).max() <= self.graph.lines[-1]
            self._certain = bool(kind == CERTAIN and on_grid)

    def _bow_tie(self) -> Array:
        """Return a corner, no farther than the input that holding leaves can go in a leg's time."""
        problem, width = self._problem, self.graph.width
        leg_time = self._samples * problem.period / len(_BOW_TIE)
        reach = (problem.input_limit - np.abs(self._holding)) * leg_time
        leg = self._steps * len(_BOW_TIE) // self._samples % len(_BOW_TIE)
        return _BOW_TIE[leg] * width * np.clip(reach / width, *_AMPLITUDE)
