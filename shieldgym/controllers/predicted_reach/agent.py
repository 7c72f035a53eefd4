"""The predicted-reach agent: one navigator for each environment."""

import warnings

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.predicted_reach.graph import WEIGHTS, Settings
from shieldgym.controllers.predicted_reach.hurry import HurriedNavigator
from shieldgym.controllers.predicted_reach.navigator import UNREACHABLE, Navigator
from shieldgym.errors import (
    InputError,
    UncertifiedWarning,
    UnreachableWarning,
    check_choice,
    check_integer,
    check_number,
)
from shieldgym.models.terrain.problem import TerrainProblem


class PredictedReach(Agent):
    """Identifies each cell that it enters, predicts the rest, and follows the cheapest route.

    It warns when no route is left, and then holds still as well as it can.

    Args:
        samples: Steps of probing in each new cell. The paper takes 100.
        weights: A certain edge weighs its "time" bound, or is "constant".
        gamma: The scale of an uncertain edge's weight, in equation 11.
        prediction: Judge the edges of cells that are not identified.
        caution: How many uncertain edges it would take to avoid a cell that looks too steep to
            hold, or an edge that has failed. The paper's is 0.
        hurry: Identify cells on the move, probe only where that fails, and lean into turns. None
            means yes if the scenario has a time limit. The paper probes every cell.
    """

    problem: TerrainProblem

    def __init__(
        self,
        problem: TerrainProblem,
        samples: int = 28,
        weights: str = "time",
        gamma: float = 100.0,
        prediction: bool = True,
        caution: float = 3.0,
        hurry: bool | None = None,
    ) -> None:
        super().__init__(problem)
        check_choice("kind of weights", weights, WEIGHTS)
        if prediction not in (True, False):
            raise InputError(f"prediction must be True or False, not {prediction!r}.")
        if hurry not in (True, False, None):
            raise InputError(f"hurry must be True, False or None, not {hurry!r}.")
        # Downhill on ground that it can just hold, the drift doubles the robot's speed.
        stride = 2 * problem.period * problem.input_limit * problem.parameter_prior[1:3, 1].sum()
        if stride > (width := 2 * problem.half_width / problem.cells):
            raise InputError(
                f"One step can move the robot {stride:.3g} m, across a whole cell of "
                f"{width:.3g} m. Lower cells, period or input_limit."
            )
        self._settings = Settings(
            samples=check_integer("samples", samples, low=4, high=1000),
            weights=weights,
            gamma=check_number("gamma", gamma, low=0, strict=True),
            prediction=prediction,
            caution=check_number("caution", caution, low=0),
            hurry=problem.time_limit is not None if hurry is None else hurry,
        )
        self._navigators: dict[int, Navigator] = {}
        self._episodes = np.full(problem.num_envs, -1)

    def navigator(self, index: int = 0) -> Navigator:
        """Return an environment's navigator, which has the episode's graph, route and status."""
        check_integer("index", index, low=0, high=self.problem.num_envs - 1)
        if index not in self._navigators:
            raise InputError("There is no episode yet. Call predict() first.")
        return self._navigators[index]

    def act(self, observations: Array, starts: Array) -> Array:
        layouts, limit = self.problem.layouts, self.problem.input_limit
        self._check_goal(observations, layouts["goal"])
        positions, velocities = (self._read(observations, one) for one in ("position", "velocity"))
        starts = starts | (self._episodes != layouts["episode"])
        self._episodes = layouts["episode"].copy()
        inputs = limit * self._read(observations, "last_action")
        for i in range(len(observations)):
            if starts[i]:
                self._navigators[i] = self._new_navigator(i)
            navigator = self._navigators[i]
            if navigator.graph.sight:
                navigator.graph.sight.add(positions[i], self._read(observations, "ranges")[i])
            before = navigator.status, navigator.falsified
            inputs[i] = navigator.act(positions[i], velocities[i], inputs[i].copy())
            _warn_of_changes(navigator, *before)
        return inputs / limit

    def _new_navigator(self, index: int) -> Navigator:
        kind = HurriedNavigator if self._settings.hurry else Navigator
        return kind(self.problem, index, self._settings)


def _warn_of_changes(navigator: Navigator, status: str, falsified: bool) -> None:
    if navigator.status == UNREACHABLE != status:
        cause = "every way is impossible, is blocked by a crater, or has failed"
        if not navigator.graph.targets.any():
            cause = "each cell of the goal is too near a crater, or arriving from it has failed"
        warnings.warn(
            f"predicted-reach has no route to the goal: {cause}. It holds still if it can. More "
            "cells may find a narrow way.",
            UnreachableWarning,
            stacklevel=4,
        )
    if navigator.falsified and not falsified:
        warnings.warn(
            "The robot's moves contradict the problem's bounds, so predicted-reach goes on with "
            "edges that are no longer certain.",
            UncertifiedWarning,
            stacklevel=4,
        )
