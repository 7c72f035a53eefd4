"""Measure `solve_many` on a GPU against the CPU, for batches of the seven-joint arm's problem.

    python benchmarks/nrto_gpu.py [BATCH ...]

Each splitting solver runs on both devices, beside the CPU's default, which is what a user would run
instead. All use every core. A first batch, which compiles and starts the helpers, is left out.
"""

import sys
import time
from pathlib import Path

import numpy as np

from shieldgym.controllers import nrto
from shieldgym.controllers.nrto.cuda import Device
from shieldgym.errors import ShieldGymError

SOLVERS, BATCHES, AGREEMENT = ("full-admm", "dr"), (1, 16, 64), 1e-3


def timed(problems, solver, device):
    """The results' download waits for the device, so the clock needs no other barrier."""
    start = time.perf_counter()
    policies = nrto.solve_many(problems, solver=solver, device=device)
    return time.perf_counter() - start, np.array([policy.cost for policy in policies])


def measure(problems):
    nrto.solve_many(problems, "nominal")  # builds the derivatives, so that no contender has to
    default, _ = timed(problems, "interior", "cpu")
    print(f"A batch of {len(problems)}: interior on the CPU takes {default:.2f} s")
    for solver in SOLVERS:
        (cpu, expected), (gpu, costs) = (timed(problems, solver, x) for x in ("cpu", "cuda"))
        print(
            f"  {solver:10}{cpu:8.2f} s on the CPU, and {gpu:8.2f} s on the GPU, which is "
            f"{cpu / gpu:.3g} times as fast, and {default / gpu:.3g} times as fast as interior",
            flush=True,
        )
        if not (gap := np.abs(costs / expected - 1).max()) < AGREEMENT:
            sys.exit(f"The costs on the two devices differ by up to {gap:.1e} of their value.")


def main(batches):
    try:
        runtime = Device(SOLVERS[0]).cupy.cuda.runtime
    except ShieldGymError as error:
        sys.exit(f"Nothing was measured. {error}")
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.support.nrto_reference import arm_problem

    print(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())
    problems = [arm_problem(seed=seed) for seed in range(max(batches))]
    timed(problems, "interior", "cpu")
    for solver in SOLVERS:
        for device in ("cpu", "cuda"):
            timed(problems[:1], solver, device)
    for count in batches:
        measure(problems[:count])


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or BATCHES)
