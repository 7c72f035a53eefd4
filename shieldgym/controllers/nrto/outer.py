"""Successive linearisation, with a trust region on an exact-penalty merit function.

The paper does not give its outer rules, so these are the standard ones. A subproblem treats each
constraint's spread as independent of the inputs, and the merit function does the same. The exact
margins at the new trajectory decide when to stop.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.subproblem import Scaling, Search, Step, Subproblem, WorkingSet
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem

CONVERGED, INFEASIBLE, NOT_CONVERGED = "converged", "infeasible", "not_converged"
SLACK = 1e-3
"""Subproblems keep this far inside each constraint, so that the exact margins can end above 0."""

_FIRST_RADIUS, _LEAST_RADIUS = 2.0, 1e-5
_FIRST_PENALTY, _GREATEST_PENALTY = 1e3, 1e9
_INNER_FAILURES = 3


class Outcome(NamedTuple):
    linear: Linearisation
    gains: Array
    status: str


class Optimiser:
    """Keeps its working set and penalty between runs, so that NRTO-LE's later passes are short."""

    def __init__(
        self, problem: RobustProblem, working_set: bool, tolerance: float, budget: int
    ) -> None:
        self.problem, self.iterations = problem, 0
        self._tolerance, self._budget = tolerance, budget
        self._working = WorkingSet() if working_set else None
        self._scaling, self._penalty = Scaling(problem), _FIRST_PENALTY

    def run(self, linear: Linearisation, backoff: Array | float = 0.0) -> Search[Outcome]:
        """Start from a finite linearisation of the problem."""
        problem = self.problem
        gains, radius = np.zeros((*linear.inputs.shape, problem.states)), _FIRST_RADIUS
        given = np.flatnonzero(problem.stages[: problem.state_rows] == 0)
        if ((linear.values + linear.spreads(gains))[given] > 0).any():  # no input can mend x₀
            return Outcome(linear, gains, INFEASIBLE)
        last_move, last_excess, failures = np.zeros(linear.states.shape), np.inf, 0
        while self.iterations < self._budget and failures < _INNER_FAILURES:
            self.iterations += 1
            subproblem = Subproblem(linear, radius, self._penalty, backoff + SLACK, self._scaling)
            step = yield from subproblem.search(self._working, SLACK / 2)
            failures = 0 if step.converged else failures + 1
            self._prune(step, radius)
            trial = Linearisation(problem, linear.inputs + step.change)
            promised, achieved, scale = self._progress(subproblem, step, trial)
            stuck = promised <= self._tolerance * scale or radius <= _LEAST_RADIUS

            turn = 1.0  # the cosine between this move and the last
            if trial.finite and (achieved > 0 or stuck):
                move = trial.states - linear.states
                sizes = np.linalg.norm(move) * np.linalg.norm(last_move)
                turn = np.vdot(move, last_move) / sizes if sizes else 1.0
                linear, gains, last_move = trial, step.gains, move
                if stuck and (linear.values + linear.spreads(gains) + backoff).max() <= 0:
                    return Outcome(linear, gains, CONVERGED)
            if stuck and step.converged and step.worst.max() > SLACK:
                excess = step.worst.clip(0).sum()
                if excess > 0.9 * last_excess or self._penalty > _GREATEST_PENALTY:
                    return Outcome(linear, gains, INFEASIBLE)
                self._penalty, last_excess = 30.0 * self._penalty, excess
                radius = max(radius, 0.1 * _FIRST_RADIUS)
            elif not stuck and (turn < -0.3 or not achieved >= 0.25 * promised):
                # The subproblem knows no curvature, so it zigzags about an optimum unless held in.
                radius = max(0.4 * min(radius, step.length), _LEAST_RADIUS)
            elif achieved >= 0.7 * promised and step.length > 0.9 * radius and turn > 0.5:
                radius *= 2.0
        return Outcome(linear, gains, NOT_CONVERGED)

    def _progress(
        self, subproblem: Subproblem, step: Step, trial: Linearisation
    ) -> tuple[float, ...]:
        """Return the fall in merit that a step promised, the fall it achieved, and the merit."""
        weight = min(subproblem.penalty, 1.5 * step.multipliers.max() + 1e-3 * subproblem.penalty)
        added, old = step.spreads + subproblem.backoff, subproblem.linear

        def merit(cost: float, worst: Array) -> float:
            return cost + weight * float((worst - SLACK / 2).clip(0).sum())

        before = merit(self.problem.cost(old.inputs, step.gains), old.values + added)
        after = merit(step.objective, trial.values + added) if trial.finite else np.inf
        return before - merit(step.objective, step.worst), before - after, before + 1e-6

    def _prune(self, step: Step, radius: float) -> None:
        """Keep the cones that are active or nearest to it."""
        if self._working is not None:
            active = np.count_nonzero(step.worst > -SLACK)
            self._working.ids = np.sort(np.argsort(-step.worst)[: min(2 * active + 8, 150)])
            self._working.trust = step.length > 0.3 * radius
