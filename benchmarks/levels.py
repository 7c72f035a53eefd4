"""Measure the hard and moving scenarios: how they tell agents apart, and what a step costs.

    python benchmarks/levels.py FOLDER [WORD ...]
    python benchmarks/levels.py --cost [WORD ...]

The first runs every agent behind the gatekeeper on 100 held-out episodes, and the folder keeps
them. The second times shielded steps in a batch against the default scenario's, resets included.
Words choose among the names, such as "Forest" or "moving".
"""

import itertools
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import shieldgym
from shieldgym.errors import UncertifiedWarning, UnreachableWarning
from shieldgym.evaluation.statistics import summary

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import LEVELS

EPISODES, SEED, SHIELD = 100, 10_000, "gatekeeper"
BATCH, ROUNDS = 256, 2


def less_curious(env):
    """The authors' weight of 8 is too high for a race against the clock."""
    return shieldgym.make_agent("weighted-dual-mpc", env, curiosity=1.0)


RETUNED = {"DragQuadrotor-v0": {"weighted-dual-mpc, curiosity=1": less_curious}}


def stepping(name, scenario, agent, steps):
    """Return the CPU microseconds of one environment's shielded step, without the agent's."""
    envs = shieldgym.make_vec(name, BATCH, SHIELD, scenario=scenario, num_threads=1)
    pilot, observations = shieldgym.make_agent(agent, envs), envs.reset(seed=0)[0]
    observations, seconds = envs.step(pilot.predict(observations)[0])[0], 0.0
    for _ in range(steps):
        actions = pilot.predict(observations)[0]
        began = time.process_time()
        observations = envs.step(actions)[0]
        seconds += time.process_time() - began
    return 1e6 * seconds / (steps * BATCH)


def cost(name, scenario):
    """Each run lasts a whole episode of the level, so that it pays for a reset."""
    steps = shieldgym.make(name, scenario=scenario).unwrapped.plant.step_limit + 1
    for agent in ("random", "naive", "reckless"):
        rounds = [
            [stepping(name, one, agent, steps) for one in ("default", scenario)]
            for _ in range(ROUNDS)
        ]
        usual, level = np.min(rounds, axis=0)
        print(
            f"| {name} | {scenario} | {agent} | {usual:.1f} | {level:.1f} | {level / usual:.2f} |"
        )


def table(name, scenario, folder):
    def run(agents, suffix=""):
        return shieldgym.compare(
            name,
            agents,
            [SHIELD],
            episodes=EPISODES,
            seed=SEED,
            scenario=scenario,
            jobs=int(os.environ.get("JOBS", os.cpu_count())),
            out=folder / f"{name}-{scenario}{suffix}",
            progress=False,
        )

    runs = [run(None), *([run(RETUNED[name], "-retuned")] if name in RETUNED else [])]
    rows = sorted((row for one in runs for row in one.summary()), key=lambda row: -row["return"])
    print(f"\n{name}, {scenario}")
    for row in rows:
        low, high = row["score_interval"]
        print(
            f"| {row['agent']} | {row['success']:.0%} | {row['return']:.1f} | "
            f"{row['score']:.2f} | {low:.2f} to {high:.2f} | {row['unsafe_episodes']} |"
        )
    episodes = summary.grouped(episode for one in runs for episode in one.episodes)
    fair = [row["agent"] for row in rows if not row["privileged"]]
    for pair in itertools.pairwise(fair[:3]):
        gap = summary.difference(*(episodes[agent, SHIELD, 1.0] for agent in pair))
        low, high = gap["return_interval"]
        print(
            f"{' leads '.join(pair)} by {gap['return']:.2f} ({low:.2f} to {high:.2f})", flush=True
        )


def main(first, *words):
    for name, scenario in LEVELS:
        if all(word in f"{name} {scenario}" for word in words):
            cost(name, scenario) if first == "--cost" else table(name, scenario, Path(first))


if __name__ == "__main__":
    for category in (UncertifiedWarning, UnreachableWarning):
        warnings.simplefilter("ignore", category)
    main(*sys.argv[1:])
