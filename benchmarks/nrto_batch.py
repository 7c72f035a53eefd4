"""Measure `solve_many` on 64 arm problems against a loop of another checkout's `solve`.

    git worktree add ../release 207d3f5
    python benchmarks/nrto_batch.py ../release

Each timing is of NRTO-LE in a new process, after one other problem has loaded the compiled code.
So the time of `solve_many` includes starting its helpers. Stating the problems is not timed.
"""

import multiprocessing
import runpy
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

HERE, COUNT, METHOD = Path(__file__).parents[1], 64, "nrto-le"
AGREEMENT = 1e-6


def papers_arms(count):
    """The paper's model, from different starts to different goals, through the public classes."""
    arm_problem = runpy.run_path(str(HERE / "tests/support/nrto_reference.py"))["arm_problem"]
    return [arm_problem(seed=seed) for seed in range(count)], [None] * count, 0.0


def franka_layouts(count):
    """What `RobustPolicy` plans at a reset. The release has no constraints on self-contact."""
    from shieldgym.models.planning import planning_for  # the path that both trees have

    import shieldgym

    envs = shieldgym.make_vec("Franka-v0", count)
    envs.reset(seed=0)
    planning = planning_for(envs.unwrapped.problem)
    problems = [planning.robust_problem(i, planning.tracking_room) for i in range(count)]
    guesses = [planning.guesses(problem, i)[0] for i, problem in enumerate(problems)]
    return problems, guesses, planning.steering


def timed(family, batched, jobs=None):
    """Return the seconds, and each policy's status, cost and least margin."""
    from shieldgym.controllers import nrto

    problems, guesses, steering = family(COUNT + 1)
    nrto.solve(problems.pop(), METHOD, guess=guesses.pop(), steering=steering)
    start = time.perf_counter()
    if batched:
        policies = nrto.solve_many(problems, METHOD, guesses=guesses, steering=steering, jobs=jobs)
    else:
        policies = [
            nrto.solve(problem, METHOD, guess=guess, steering=steering)
            for problem, guess in zip(problems, guesses, strict=True)
        ]
    seconds = time.perf_counter() - start
    return seconds, [(one.status, one.cost, one.margins.min()) for one in policies]


def peak(count):
    """Return the most MiB of Python's and NumPy's that a batch adds to its problems."""
    from shieldgym.controllers import nrto

    problems, guesses, steering = franka_layouts(count + 1)
    nrto.solve(problems.pop(), METHOD, guess=guesses.pop(), steering=steering)
    tracemalloc.start()
    nrto.solve_many(problems, METHOD, guesses=guesses, steering=steering, jobs=1)
    return tracemalloc.get_traced_memory()[1] / 2**20


def use(tree):
    sys.path.insert(0, str(tree))


def apart(tree, function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), use, (tree,)) as process:
        return process.submit(function, *arguments).result()


def compare(other, family, title):
    loop, expected = apart(other, timed, family, False)
    converged = sum(status == "converged" for status, _, _ in expected)
    print(f"{title}: a loop of the other tree's solve takes {loop:.2f} s; {converged} converge")
    for label, jobs in {"on one core": 1, "on every core": None}.items():
        seconds, found = apart(HERE, timed, family, True, jobs)
        gaps = np.array(
            [
                (abs(ours[1] / theirs[1] - 1), abs(ours[2] - theirs[2]), ours[0] != theirs[0])
                for ours, theirs in zip(found, expected, strict=True)
            ]
        )
        print(
            f"  solve_many {label:14}{seconds:6.2f} s, {loop / seconds:.2f} times as fast; "
            f"{(gaps.max(axis=1) < AGREEMENT).sum()} of {COUNT} agree within {AGREEMENT:g}; "
            f"the largest gap is {gaps[:, 0].max():.0e} of a cost, and {gaps[:, 1].max():.0e} in "
            "a least margin",
            flush=True,
        )


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    compare(release, papers_arms, "The paper's arm")
    compare(release, franka_layouts, "Franka-v0")
    peaks = (f"{apart(HERE, peak, count):.1f} MiB for {count}" for count in (4, 16, 64))
    print("Peak memory on Franka-v0, in one process:", ", ".join(peaks))
