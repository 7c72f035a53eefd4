"""The way in: check the arguments, and solve one problem or a batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.controllers.nrto.backend import backend_for
from shieldgym.controllers.nrto.policy import METHODS, AffinePolicy
from shieldgym.controllers.nrto.task import Task
from shieldgym.errors import InputError, check_array, check_choice, check_integer, check_number
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.shields.robust_policy.certificate import check_memory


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
    settings = _checked_settings(method, tolerance, max_iterations)
    checked = _checked_problem(problem, method, guess, steering)
    backend = backend_for(device, solver, jobs=1)
    return backend.solve([Task(solver=backend.solver, **settings, **checked)])[0]


def solve_many(
    problems: Iterable[RobustProblem],
    method: str = "nrto",
    *,
    solver: str | None = None,
    device: str = "cpu",
    guesses: Iterable[npt.ArrayLike | None] | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    steering: npt.ArrayLike = 0.0,
    jobs: int | None = None,
) -> list[AffinePolicy]:
    """Solve a batch, and return the policies in its order. Each is the one that `solve` gives.

    The problems may differ in everything. One that is infeasible says so in its policy's `status`,
    and changes nothing for the others.

    Args:
        guesses: For each problem, a `guess` or None.
        jobs: The most processes to use, this one included. By default one for each core, and
            inside a worker of `compare`, joblib, Dask or a `multiprocessing.Pool`, one in all.

    The other arguments are those of `solve`, and hold for every problem.
    """
    problems = _listed("problems", problems, "RobustProblem. For one problem, use solve")
    starts = [None] * len(problems) if guesses is None else _listed("guesses", guesses, "guesses")
    if len(starts) != len(problems):
        raise InputError(
            f"guesses must hold a guess or None for each of the {len(problems)} problems, "
            f"and holds {len(starts)}."
        )
    settings, tasks = _checked_settings(method, tolerance, max_iterations), []
    backend = backend_for(device, solver, jobs)
    for index, (problem, guess) in enumerate(zip(problems, starts, strict=True)):
        label = f"problems[{index}]: "
        try:
            checked = _checked_problem(problem, method, guess, steering)
        except InputError as error:
            raise InputError(f"{label}{error}") from None
        tasks.append(Task(solver=backend.solver, label=label, **settings, **checked))
    return backend.solve(tasks)


def _listed(name: str, values: Any, of: str) -> list[Any]:
    try:
        each = iter(values)
    except TypeError:
        raise InputError(
            f"{name} has the type {type(values).__name__}, and must be a list of {of}."
        ) from None
    return list(each)


def _checked_settings(method: str, tolerance: float, max_iterations: int) -> dict[str, Any]:
    check_choice("method", method, METHODS)
    return {
        "method": method,
        "tolerance": check_number("tolerance", tolerance, low=0, strict=True),
        "max_iterations": check_integer("max_iterations", max_iterations, low=1),
    }


def _checked_problem(
    problem: RobustProblem, method: str, guess: npt.ArrayLike | None, steering: npt.ArrayLike
) -> dict[str, Any]:
    if not isinstance(problem, RobustProblem):
        raise InputError(f"problem must be a RobustProblem, not a {type(problem).__name__}.")
    if method == "nrto-le":
        check_memory(problem)
    shape, width = (problem.horizon, problem.inputs), problem.states + problem.inputs
    first = problem.input_reference if guess is None else guess
    return {
        "problem": problem,
        "guess": check_array("guess", first, shape, shape[1:]) + np.zeros(shape),
        "steering": np.abs(check_array("steering", steering, (), (width,))),
    }
