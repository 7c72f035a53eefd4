"""The way in: choose a method and an inner solver, run them, and report honestly."""

import contextlib
import functools
from typing import Any

import numpy as np
import numpy.typing as npt
from threadpoolctl import ThreadpoolController

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.backend import backend_for
from shieldgym.controllers.nrto.outer import (
    CONVERGED,
    INFEASIBLE,
    NOT_CONVERGED,
    Optimiser,
    Outcome,
)
from shieldgym.controllers.nrto.policy import METHODS, AffinePolicy
from shieldgym.controllers.nrto.subproblem import InnerSolver
from shieldgym.errors import InputError, check_array, check_choice, check_integer, check_number
from shieldgym.imports import load
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.shields.robust_policy.certificate import Certificate, check_memory

SOLVERS = {
    "interior": "interior:InteriorPoint",
    "full-admm": "full_admm:FullADMM",
    "dr": "douglas_rachford:DouglasRachford",
    "baseline": "baseline:Baseline",
}
_ON_DEVICE = ("full-admm", "dr")
_PASSES, _HEADROOM = 10, 1.15
_SMALL = 600  # up to this many stacked inputs, BLAS is faster on one thread


def solve(
    problem: RobustProblem,
    method: str = "nrto",
    *,
    solver: str | None = None,
    device: str = "cpu",
    guess: npt.ArrayLike | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    steering: npt.ArrayLike = 0.0,
) -> AffinePolicy:
    """Find the cheapest policy that meets every constraint under every disturbance.

    Args:
        method: "nrto" is robust on the linearised model only. "nrto-le" also bounds the
            linearisation error, the model's error and the sensor noise. "nominal" ignores all
            uncertainty. The policy's `holds_on` names the model.
        solver: The inner solver: "interior" (the default on the CPU), or the paper's "full-admm"
            (the default on a GPU), "dr" or "baseline".
        device: "cpu", or "cuda" for "full-admm" and "dr".
        guess: Inputs to start from, shape (T, nu) or (nu,). By default `input_reference`.
        tolerance: It stops once a step promises less than this share of the cost.
        max_iterations: The most subproblems to solve, over all passes.
        steering: For "nrto-le", see `shields.robust_policy.certificate.Certificate`.
    """
    if not isinstance(problem, RobustProblem):
        raise InputError(f"problem must be a RobustProblem, not a {type(problem).__name__}.")
    check_choice("method", method, METHODS)
    if method == "nrto-le":
        check_memory(problem)
    shape, width = (problem.horizon, problem.inputs), problem.states + problem.inputs
    first = problem.input_reference if guess is None else guess
    inputs = check_array("guess", first, shape, shape[1:]) + np.zeros(shape)
    steering = np.abs(check_array("steering", steering, (), (width,)))
    optimiser = Optimiser(
        problem.without_uncertainty() if method == "nominal" else problem,
        inner_solver(solver, device),
        solver != "baseline",
        check_number("tolerance", tolerance, low=0, strict=True),
        check_integer("max_iterations", max_iterations, low=1),
    )
    with blas_threads(problem):
        outcome = optimiser.run(inputs)
        if method == "nrto-le":
            outcome, worst = _allow_for_errors(optimiser, outcome, steering)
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


def inner_solver(name: str | None = None, device: str = "cpu", **options: Any) -> InnerSolver:
    """Make an inner solver. It remembers its last solution, so use it for one problem."""
    name = name or ("interior" if device == "cpu" else _ON_DEVICE[0])
    check_choice("solver", name, SOLVERS)
    if name in _ON_DEVICE:
        options["backend"] = backend_for(device)
    elif device != "cpu":
        raise InputError(f"{name} runs on the CPU only. On a GPU, use: {', '.join(_ON_DEVICE)}.")
    return load(f"shieldgym.controllers.nrto.{SOLVERS[name]}")(**options)


def blas_threads(problem: RobustProblem) -> Any:
    small = problem.horizon * problem.inputs <= _SMALL
    return _libraries().limit(limits=1, user_api="blas") if small else contextlib.nullcontext()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _allow_for_errors(
    optimiser: Optimiser, outcome: Outcome, steering: Array
) -> tuple[Outcome, Array]:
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
            outcome = optimiser.run(linear.inputs, backoff)
    return outcome._replace(status=NOT_CONVERGED), worst
