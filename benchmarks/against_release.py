"""Time this checkout's steps against another's, side by side.

    git worktree add ../release 207d3f5
    python benchmarks/against_release.py ../release [ENVIRONMENT ...]

Each tree runs in a process of its own. The two take turns on the same episodes, and each ratio is
the median over those turns, so that a drifting machine affects both alike.
"""

import multiprocessing
import runpy
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

HERE, ROUNDS, BATCH, CART = Path(__file__).parents[1], 31, 128, "InvertedPendulum-v5"
_made = {}


def use(tree):
    sys.path.insert(0, str(tree))


def names():
    from shieldgym import registry

    return [*registry.ENVIRONMENTS, CART]


def make(name, shield, batch):
    import gymnasium as gym

    import shieldgym

    if name == CART:
        system = runpy.run_path(str(HERE / "examples" / "shield_your_own_env.py"))["SYSTEM"]
        return shieldgym.wrap(gym.make(name), system, shield)
    if batch:
        return shieldgym.make_vec(name, batch, shield, num_threads=1)
    return shieldgym.make(name, shield)


def seconds(case, seed):
    """Return the processor time of some random steps, without the resets of a single one."""
    env = _made[case] = _made.get(case) or make(*case)
    shape, spent = env.action_space.shape, 0.0
    env.reset(seed=seed)
    for action in np.random.default_rng(seed).uniform(-1, 1, (4 if case[2] else 150, *shape)):
        start = time.process_time()
        ended = env.step(action)[2]
        spent += time.process_time() - start
        if not case[2] and ended:
            env.reset()
    return spent


def main(other, chosen):
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, use, (HERE,)) as ours,
        ProcessPoolExecutor(1, context, use, (other,)) as theirs,
    ):
        print("This tree's time over the other's: single, shielded; then the same in a batch")
        for name in chosen or ours.submit(names).result():
            batches, ratios = [None] if name == CART else [None, BATCH], []
            for case in [(name, x, batch) for batch in batches for x in ("none", "gatekeeper")]:
                turns = [
                    {
                        pool: pool.submit(seconds, case, k).result()
                        for pool in (ours, theirs)[:: (-1) ** k]
                    }
                    for k in range(ROUNDS)
                ]
                ratios.append(np.median([turn[ours] / turn[theirs] for turn in turns[1:]]))
            print(f"{name:24}", *(f"{ratio:.2f}" for ratio in ratios), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
