"""One problem with its settings: the search that solves it, and an honest report of the result."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.outer import (
    CONVERGED,
    INFEASIBLE,
    NOT_CONVERGED,
    Optimiser,
    Outcome,
)
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.subproblem import InnerSolver, Search, complete
from shieldgym.errors import InputError
from shieldgym.imports import load
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.shields.robust_policy.certificate import Certificate

SOLVERS = {
    "interior": "interior:InteriorPoint",
    "full-admm": "full_admm:FullADMM",
    "dr": "douglas_rachford:DouglasRachford",
    "baseline": "baseline:Baseline",
}
_PASSES, _HEADROOM = 10, 1.15
_SMALL = 600  # up to this many stacked inputs, BLAS is faster on one thread


@dataclass(frozen=True)
class Task:
    """The checked arguments of `nrto.solve`.

    Attributes:
        label: Goes before an error's message, to say which of several problems it is about.
    """

    problem: RobustProblem
    method: str
    solver: str
    guess: Array
    tolerance: float
    max_iterations: int
    steering: Array
    label: str = ""

    def solve(self) -> AffinePolicy:
        """Solve it on this process's CPU."""
        with blas_threads(self.problem):
            return complete(self.search(), inner_solver(self.solver))

    def search(self) -> Search[AffinePolicy]:
        try:
            return (yield from self._search())
        except InputError as error:
            if self.label:
                raise InputError(f"{self.label}{error}") from error
            raise

    def _search(self) -> Search[AffinePolicy]:
        problem, method = self.problem, self.method
        planned = problem.without_uncertainty() if method == "nominal" else problem
        optimiser = Optimiser(
            planned, self.solver != "baseline", self.tolerance, self.max_iterations
        )
        if not (linear := Linearisation(planned, self.guess)).finite:
            raise InputError(
                "The dynamics or a constraint, or a derivative of one, is NaN or infinite along "
                "the first trajectory. Give a guess for which all of them are finite."
            )
        outcome = yield from optimiser.run(linear)
        if method == "nrto-le":
            outcome, worst = yield from _allow_for_errors(optimiser, outcome, self.steering)
            problem.check_promises(outcome.linear.states, outcome.linear.inputs)
        else:
            linear = Linearisation(problem, outcome.linear.inputs)
            worst = linear.values + linear.spreads(outcome.gains)
        linear, gains, status = outcome
        return AffinePolicy(
            inputs=linear.inputs,
            gains=gains,
            states=linear.states,
            margins=-worst,
            status=status,
            method=method,
            worst_constraint=problem.describe(int(worst.argmax())),
            cost=problem.cost(linear.inputs, gains),
            iterations=optimiser.iterations,
        )


def inner_solver(name: str = "interior", **options: Any) -> InnerSolver:
    """Make an inner solver. It remembers its last solution, so use it for one problem."""
    return load(f"shieldgym.controllers.nrto.{SOLVERS[name]}")(**options)


def blas_threads(problem: RobustProblem) -> Any:
    small = problem.horizon * problem.inputs <= _SMALL
    return one_blas_thread() if small else contextlib.nullcontext()


def one_blas_thread() -> Any:
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _allow_for_errors(
    optimiser: Optimiser, outcome: Outcome, steering: Array
) -> Search[tuple[Outcome, Array]]:
    """NRTO-LE: back off by the errors' bound, and solve again until that bound holds."""
    backoff = np.zeros(len(outcome.linear.values))
    for remaining in reversed(range(_PASSES)):
        linear, gains, status = outcome
        worst = Certificate(linear, gains, steering).initial
        if status != CONVERGED or worst.max() <= 0:
            return outcome, worst
        if not np.isfinite(worst).all():
            return outcome._replace(status=INFEASIBLE), worst
        if remaining:
            needed = worst - linear.values - linear.spreads(gains)
            backoff = np.maximum(backoff, _HEADROOM * needed)
            outcome = yield from optimiser.run(linear, backoff)
    return outcome._replace(status=NOT_CONVERGED), worst
