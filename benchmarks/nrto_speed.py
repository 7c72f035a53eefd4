"""Measure NRTO's default solver against general solvers, the paper's baseline, and the horizon.

python benchmarks/nrto_speed.py [subproblem] [end-to-end] [horizon]
"""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from shieldgym.controllers import nrto
from shieldgym.controllers.nrto.solver import blas_threads, inner_solver
from shieldgym.controllers.nrto.subproblem import Subproblem, WorkingSet
from shieldgym.evaluation.reproductions.nrto import Cell
from shieldgym.models.robust.linearisation import Linearisation

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support.nrto_reference import arm_problem, cvxpy_subproblem

RADIUS, ACCURACY, REPEATS = 2.0, 1e-3, 7
TOLERANCES = {"CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"), "SCS": ("eps_abs", "eps_rel")}


def timed(call, repeats=REPEATS):
    """Return the median time and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def solve_subproblem(linear, solver="interior", tolerance=1e-6):
    """Start cold: scale the problem, find the working set, and check every cone at the end."""
    working = WorkingSet()
    with blas_threads(linear.problem):
        return Subproblem(linear, RADIUS).solve(inner_solver(solver), working, tolerance), working


def subproblem():
    problem = arm_problem()
    linear = Linearisation(problem, nrto.solve(problem, "nominal").inputs)
    default, (step, working) = timed(lambda: solve_subproblem(linear))
    few = cvxpy_subproblem(problem, linear.inputs, RADIUS, working.ids)
    optimum = few.solve("CLARABEL")  # a lower bound, which `step` attains on every cone
    print(f"The arm's subproblem: {len(linear.values):,} cones, {step.gains.size:,} gains")

    def errors(change, gains):
        objective = problem.cost(linear.inputs + change, gains)
        violation = (linear.predicted(change) + linear.spreads(gains)).max()
        return abs(objective / optimum - 1), max(violation, 0.0)

    def report(label, seconds, off):
        print(
            f"  {label:44}{seconds:8.3f} s{seconds / default:8.1f} times the default; "
            f"objective off by {off[0]:.0e}, violation {off[1]:.0e}",
            flush=True,
        )

    report("interior (the default)", default, errors(step.change, step.gains))
    for solver in ("full-admm", "dr"):
        seconds, (step, _) = timed(lambda solver=solver: solve_subproblem(linear, solver, 5e-4), 3)
        report(solver, seconds, errors(step.change, step.gains))

    whole = cvxpy_subproblem(problem, linear.inputs, RADIUS)
    given = f"given the final {len(working.ids)} cones"
    for solver, model in (("CLARABEL", few), ("SCS", whole), ("CLARABEL", whole)):
        # Tighten a rival's tolerance until it reaches the accuracy. CVXPY's own time is left out.
        for tolerance in 10.0 ** -np.arange(2, 9):
            model.solve(solver, warm_start=False, **dict.fromkeys(TOLERANCES[solver], tolerance))
            change, gains = (model.var_dict[name].value for name in ("change", "gains"))
            gains = gains.reshape(problem.horizon, problem.states, problem.inputs).mT
            off = errors(change.reshape(linear.inputs.shape), gains)
            seconds = model.solver_stats.solve_time + (model.solver_stats.setup_time or 0.0)
            report(f"{solver}, {given if model is few else 'whole'}, {tolerance:.0e}", seconds, off)
            if max(off) <= ACCURACY:
                break


def end_to_end():
    course = Cell("unicycle", obstacles=5).course()
    problem = course.robust_problem(between_steps=False)
    guess, times = course.guesses(problem)[0], {}
    print("The unicycle with five obstacles, end to end")
    for solver, repeats in {"interior": REPEATS, "full-admm": 3, "dr": 3, "baseline": 1}.items():
        times[solver], policy = timed(
            lambda solver=solver: nrto.solve(problem, solver=solver, guess=guess), repeats
        )
        print(
            f"  {solver:10}{times[solver]:8.3f} s{times[solver] / times['interior']:8.1f} times "
            f"the default; {policy.status} in {policy.iterations} subproblems, "
            f"cost {policy.cost:.4f}",
            flush=True,
        )


def horizon():
    print("The arm over 1.5 s, with the default solver. Memory is the peak of Python's and NumPy's")
    for steps in (30, 60, 100, 200, 300):
        problem = arm_problem(steps)
        linear = Linearisation(problem, nrto.solve(problem, "nominal").inputs)
        line = f"  T = {steps:3}, {len(linear.values):6,} cones"
        for label, call in {
            "subproblem": lambda linear=linear: solve_subproblem(linear)[0].converged,
            "nrto": lambda problem=problem: nrto.solve(problem).robust,
            "nrto-le": lambda problem=problem: nrto.solve(problem, "nrto-le").robust,
        }.items():
            tracemalloc.start()
            seconds, solved = timed(call, 1)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            if seconds < 5:  # tracing, and first calls, weigh on short solves only
                seconds, solved = timed(call, 3)
            line += (
                f"; {label} {seconds:.3f} s, {peak / 2**20:.0f} MiB{'' if solved else ' FAILED'}"
            )
        print(line, flush=True)


if __name__ == "__main__":
    parts = {"subproblem": subproblem, "end-to-end": end_to_end, "horizon": horizon}
    for part in sys.argv[1:] or parts:
        parts[part]()
