"""Measure NRTO's default solver against general solvers, the paper's baseline, and the horizon.

python benchmarks/nrto_speed.py [like-for-like] [subproblem] [end-to-end] [horizon]

The first part is the quick one, and its ratio is the fair one. In the second, only our solvers
have a working set. nrto_batch.py measures batches.
"""

import sys
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from shieldgym.controllers import nrto
from shieldgym.controllers.nrto.subproblem import Subproblem, WorkingSet
from shieldgym.controllers.nrto.task import blas_threads, inner_solver
from shieldgym.evaluation.reproductions.nrto import Cell
from shieldgym.models.robust.linearisation import Linearisation

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support.nrto_reference import arm_problem, cvxpy_subproblem

RADIUS, ACCURACY, REPEATS = 2.0, 1e-3, 7
TOLERANCES = {"CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"), "SCS": ("eps_abs", "eps_rel")}
SETUPS = {
    "CLARABEL": {name: {"direct_solve_method": name} for name in ("qdldl", "faer")},
    "SCS": {"as it comes": {}, "unaccelerated": {"acceleration_lookback": 0}},
}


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


class Arm:
    """The arm's subproblem, solved by the default solver, to hold the others against."""

    def __init__(self):
        self.problem = problem = arm_problem()
        self.linear = linear = Linearisation(problem, nrto.solve(problem, "nominal").inputs)
        self.default, (step, working) = timed(lambda: solve_subproblem(linear))
        self.cones = working.ids
        self.few = cvxpy_subproblem(problem, linear.inputs, RADIUS, self.cones)
        self.optimum = self.few.solve("CLARABEL")  # a lower bound, which `step` attains everywhere
        print(f"The arm's subproblem: {len(linear.values):,} cones, {step.gains.size:,} gains")
        self.report("interior (the default), from a cold start", self.default, step)

    def report(self, label, seconds, step):
        """Print a solver's time and errors, and say whether it reached the accuracy."""
        linear = self.linear
        off = abs(self.problem.cost(linear.inputs + step.change, step.gains) / self.optimum - 1)
        violation = max((linear.predicted(step.change) + linear.spreads(step.gains)).max(), 0.0)
        print(
            f"  {label:48}{seconds:8.3f} s{seconds / self.default:8.1f} times the default; "
            f"objective off by {off:.0e}, violation {violation:.0e}",
            flush=True,
        )
        return max(off, violation) <= ACCURACY

    def rival(self, solver, model, label, digits, repeats=1, **settings):
        """Return its time at the loosest tolerance that is accurate. CVXPY's own is left out."""
        problem = self.problem
        for tolerance in 10.0**-digits:
            settings |= dict.fromkeys(TOLERANCES[solver], tolerance)
            times = []
            for _ in range(repeats):
                model.solve(solver, warm_start=False, **settings)
                times.append(model.solver_stats.solve_time + (model.solver_stats.setup_time or 0))
            change, gains = (model.var_dict[name].value for name in ("change", "gains"))
            step = SimpleNamespace(
                change=change.reshape(self.linear.inputs.shape),
                gains=gains.reshape(problem.horizon, problem.states, problem.inputs).mT,
            )
            if self.report(f"{solver}, {label}, {tolerance:.0e}", np.median(times), step):
                return np.median(times)
        return np.inf


def like_for_like():
    """Give SCS and Clarabel our final working set. Our own time includes finding it."""
    arm, digits = Arm(), np.arange(0.5, 9, 0.5)
    best = {
        solver: min(arm.rival(solver, arm.few, k, digits, 3, **x) for k, x in setups.items())
        for solver, setups in SETUPS.items()
    }
    ratios = " and ".join(
        f"{x / arm.default:.1f} times as fast as {name}" for name, x in best.items()
    )
    print(f"On the same {len(arm.cones)} cones, the default is {ratios}, each at its best")


def subproblem():
    """The paper's solvers on a working set, and the general ones on every cone."""
    arm = Arm()
    for solver in ("full-admm", "dr"):
        seconds, (step, _) = timed(lambda x=solver: solve_subproblem(arm.linear, x, 5e-4), 3)
        arm.report(solver, seconds, step)
    whole = cvxpy_subproblem(arm.problem, arm.linear.inputs, RADIUS)
    for solver in ("SCS", "CLARABEL"):
        arm.rival(solver, whole, "on every cone", np.arange(2, 9))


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
    parts = {"like-for-like": like_for_like, "subproblem": subproblem}
    parts |= {"end-to-end": end_to_end, "horizon": horizon}
    for part in sys.argv[1:] or parts:
        parts[part]()
