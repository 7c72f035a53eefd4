"""Time every environment's steps, alone and behind the gatekeeper, and its first run.

    python benchmarks/stepping.py [single] [batch] [first] [--release TREE]

All times are the processor's, on one thread, under random actions and with the resets. Contenders
take turns, and a ratio is that of their sums. `first` compiles each environment in a new process
with an empty cache. Given a checkout of a release, it also does so for that release's arm.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import shieldgym
from shieldgym import registry

BATCH, TURNS = 256, 10
FIRST_RUN = """
import sys, time, shieldgym
start = time.process_time()
env = shieldgym.make(sys.argv[1], "gatekeeper")
env.reset(seed=0)
env.step(env.action_space.sample())
print(time.process_time() - start)
"""


def turns(env, steps):
    """Yield the seconds of a turn, and the share of its steps that were overridden."""
    random, alone = np.random.default_rng(0), isinstance(env, gym.Env)
    env.reset(seed=0)
    while True:
        actions, overridden = random.uniform(-1, 1, (steps, *env.action_space.shape)), []
        start = time.process_time()
        for action in actions:
            _, _, terminated, truncated, info = env.step(action)
            overridden.append(info.get("intervened", 0))
            if alone and (terminated or truncated):
                env.reset()
        yield time.process_time() - start, np.mean(overridden)


def race(envs, steps):
    """Return each one's µs for a step, and its share overridden. The first turn only warms up."""
    runs = [turns(env, steps) for env in envs]
    results = np.mean([[next(run) for run in runs] for _ in range(TURNS + 1)][1:], axis=0)
    return 1e6 * results[:, 0] / steps, results[:, 1]


def single(_):
    print("| Unshielded, alone | µs | Times InvertedPendulum-v5's |")
    for name in registry.ENVIRONMENTS:
        (ours, theirs), _ = race([shieldgym.make(name), gym.make("InvertedPendulum-v5")], 600)
        print(f"| {name} | {ours:.0f} | {ours / theirs:.2f} |", flush=True)


def batch(_):
    print(f"| In a batch of {BATCH} | Unshielded, µs | Shielded, µs | Ratio | Overridden |")
    for name in registry.ENVIRONMENTS:
        envs = [shieldgym.make_vec(name, BATCH, x, num_threads=1) for x in (None, "gatekeeper")]
        (bare, shielded), (_, overridden) = race(envs, 62)
        cells = f"{bare / BATCH:.1f} | {shielded / BATCH:.1f} | {shielded / bare:.2f}"
        print(f"| {name} | {cells} | {overridden:.1%} |", flush=True)


def first(release):
    def seconds(name, tree):
        with tempfile.TemporaryDirectory() as empty:
            paths = {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty, "PYTHONPATH": str(tree)}
            command = sys.executable, "-c", FIRST_RUN, name
            options = {"cwd": empty, "env": os.environ | paths, "stderr": subprocess.DEVNULL}
            return float(subprocess.check_output(command, **options))

    arm = seconds("Franka-v0", release.resolve()) if release else np.nan
    print(f"| First run | Seconds | Share of the release's arm's {arm:.0f} s |")
    for name in registry.ENVIRONMENTS:
        ours = seconds(name, Path(__file__).resolve().parents[1])
        print(f"| {name} | {ours:.0f} | {ours / arm:.2f} |", flush=True)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (single, batch, first)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--release", type=Path)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.release)
