"""Measure NRTO's splitting solvers on a GPU against the same solvers on the CPU.

    python benchmarks/nrto_gpu.py

Each solves one subproblem of the seven-joint arm from a cold start, transfers included, first on a
working set and then on every cone, as the paper does. The devices take turns, each ratio is the
median over rounds, and a first round that compiles the kernels is left out.
"""

import sys
import time
from pathlib import Path

import numpy as np

from shieldgym.controllers.nrto.backend import backend_for
from shieldgym.controllers.nrto.solver import blas_threads, inner_solver, solve
from shieldgym.controllers.nrto.subproblem import Step, Subproblem, WorkingSet
from shieldgym.errors import ShieldGymError
from shieldgym.models.robust.linearisation import Linearisation

ROUNDS, RADIUS, PENALTY, TOLERANCE, AGREEMENT = 3, 2.0, 1e3, 5e-4, 1e-3


def timed(subproblem: Subproblem, name: str, device: str, whole: bool) -> tuple[float, Step]:
    """The answer's download waits for the device, so the clock needs no other barrier."""
    solver = inner_solver(name, device)
    with blas_threads(subproblem.problem):
        start = time.perf_counter()
        step = subproblem.solve(solver, None if whole else WorkingSet(), TOLERANCE)
        return time.perf_counter() - start, step


def measure(subproblem: Subproblem, name: str, whole: bool) -> None:
    contenders = (name, "cuda"), (name, "cpu"), ("interior", "cpu")
    rounds = [
        # The default solver always gets its working set: it is what a user would run instead.
        [timed(subproblem, one, device, whole and one == name) for one, device in contenders]
        for _ in range(ROUNDS + 1)
    ]
    gpu, cpu, default = np.array([[seconds for seconds, _ in row] for row in rounds[1:]]).T
    steps = [step for _, step in rounds[-1]]
    gap = abs(steps[0].objective / steps[1].objective - 1)
    print(f"  {name}, {'every cone' if whole else 'working set'}")
    for (one, device), times, step in zip(contenders, (gpu, cpu, default), steps, strict=True):
        print(
            f"    {one + ' on ' + device:20}{np.median(times):8.3f} s{step.iterations:7} iterations"
            f"  objective {step.objective:.6g}{'' if step.converged else '  NOT CONVERGED'}"
        )
    print(f"    CPU time / GPU time {np.median(cpu / gpu):.3g}")
    print(f"    default solver's time / GPU time {np.median(default / gpu):.3g}", flush=True)
    if not gap < AGREEMENT:
        sys.exit(f"The objectives on the two devices differ by {gap:.1e} of their value.")


def main() -> None:
    try:
        cuda = backend_for("cuda").xp.cuda
    except ShieldGymError as error:
        sys.exit(f"Nothing was measured. {error}")
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.support.nrto_reference import arm_problem

    problem = arm_problem()
    linear = Linearisation(problem, solve(problem, "nominal").inputs)
    card = cuda.runtime.getDeviceProperties(cuda.runtime.getDevice())["name"].decode()
    print(f"{card}, T = {problem.horizon}, {len(linear.values)} cones")
    for whole in (False, True):
        for name in ("full-admm", "dr"):
            measure(Subproblem(linear, RADIUS, PENALTY), name, whole)


if __name__ == "__main__":
    main()
