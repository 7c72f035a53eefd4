"""Algorithm 1 against the clock: identify on the move, and lean into the route's next turn."""

from collections import deque

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.predicted_reach.facets import CERTAIN, EDGE, STEPS, judge_edges
from shieldgym.controllers.predicted_reach.graph import Cell, Settings
from shieldgym.controllers.predicted_reach.navigator import (
    CROSSING,
    IDENTIFYING,
    UNREACHABLE,
    Navigator,
)
from shieldgym.models.terrain.problem import TerrainProblem

_RECENT = 8  # moves from which a cell is identified on entering it
_FIRST_MOVES = 3  # of probing, before there are any others
_SHARES = (1.0, 0.4, 0.0)  # of the model's error, that leaning inputs may cover


class HurriedNavigator(Navigator):
    """It probes a cell only if it stalls there, or finds no route from it."""

    def __init__(self, problem: TerrainProblem, index: int, settings: Settings) -> None:
        super().__init__(problem, index, settings)
        self._recent: deque[Array] = deque(maxlen=_RECENT)
        self._shortcut: Cell | None = None

    def _note(self, cell: Cell, move: Array) -> None:
        super()._note(cell, move)
        self._recent.append(move)

    def _probed(self, cell: Cell, velocity: Array) -> bool:
        first = self._model is None and len(self._recent) >= _FIRST_MOVES
        return first or super()._probed(cell, velocity)

    def _has_failed(self, reached: Cell | None) -> bool:
        return super()._has_failed(reached) and (reached is None or reached != self._shortcut)

    def _survey(self, cell: Cell, stalled: bool) -> None:
        if self._recent and not stalled and not self._probings[cell]:
            self._fit(cell, list(self._recent))
            self._plan(cell)
            if self.status != UNREACHABLE:
                return
        if self._probings[cell]:
            self._plan(cell)
        else:
            self._head_for(IDENTIFYING, self.graph.centres[cell])
            self._probings[cell] += 1

    def _plan(self, cell: Cell) -> None:
        super()._plan(cell)
        self._shortcut = None
        if self.status != CROSSING:
            return
        graph, turn = self.graph, (0, 0)
        if len(self.route) > 2:
            (i, j), (k, m) = self.route[1:3]
            turn = (0, 0) if (k - i, m - j) == STEPS[self._exit] else (k - i, m - j)
        if any(turn) and graph.cuts_corner(cell, self._exit, STEPS.index(turn)):
            self._shortcut = cell[0] + turn[0], cell[1] + turn[1]
        # Where either way round the corner will do, nothing need keep the robot from the other.
        for share in _SHARES[-1:] if self._shortcut else _SHARES:
            edges = np.zeros((1, 1, 4), EDGE)
            judge_edges(self._problem, graph.models[cell], graph.sides(cell), edges, share, turn)
            if edges[0, 0, self._exit]["kind"] == CERTAIN:
                on_grid = np.abs(self._position).max() <= graph.lines[-1]
                self._edge, self._certain = edges[0, 0, self._exit], bool(share == 1 and on_grid)
                return
