"""Train the shipped policies, and measure how well they stand on their own.

    python benchmarks/policies.py [--train] [WORD ...]

Words choose among the names, such as "Forest" or "hard". With --train, each chosen one is trained
again and replaces the shipped one. The table is from 200 held-out episodes, run as one batch.
"""

import sys
from pathlib import Path

import numpy as np

import shieldgym
from shieldgym import registry

FOLDER = Path(shieldgym.__file__).parent / "learners" / "policies"
EPISODES, SEED, SHIELD = 200, 10_000, "gatekeeper"
TRAINED_ON = {"Unicycle-v0": "fresh", "Quadcopter-v0": "fresh"}
TRAINED_ON |= {"Collector-v0": "crowded", "Forest-v0": "short"}
HEADINGS = "Environment", "Scenario", "Success", "Return", "Score", "Overridden"
HEADINGS += "Success alone", "Unsafe alone", "Training steps", "Violations in training"


def train(name, scenario):
    usual = scenario == "default"
    on = TRAINED_ON.get(name, scenario) if usual else scenario
    policy = shieldgym.train(name, shield=SHIELD, scenario=on)
    policy.save(FOLDER / (f"{name}.npz" if usual else f"{name}-{scenario}.npz"))


def run(name, scenario, agent, shield):
    """Return the mean return, and the shares of successes, unsafe episodes and overridden steps."""
    envs = shieldgym.make_vec(name, EPISODES, shield, scenario=scenario, held_out=True)
    pilot, observations = shieldgym.make_agent(agent, envs), envs.reset(seed=SEED)[0]
    running = np.ones(EPISODES, bool)
    returns, arrived, unsafe, overridden, steps = np.zeros(EPISODES), ~running, ~running, 0, 0
    while running.any():
        observations, rewards, ended, cut, info = envs.step(pilot.predict(observations)[0])
        returns += running * rewards
        arrived |= running & info["is_success"]
        unsafe |= running & (info["cost"] > 0)
        overridden += (running & info.get("intervened", False)).sum()
        steps += running.sum()
        running &= ~(ended | cut)
    return returns.mean(), arrived.mean(), unsafe.mean(), overridden / steps


def row(name, scenario):
    earned, success, unsafe, overridden = run(name, scenario, "ppo", SHIELD)
    if unsafe:
        sys.exit(f"{name} violated behind its shield.")
    _, success_alone, unsafe_alone, _ = run(name, scenario, "ppo", None)
    score = "–"
    if scenario != "default":
        low, high = (run(name, scenario, one, SHIELD)[0] for one in ("naive", "informed"))
        score = f"{(earned - low) / (high - low):.2f}"
    record = shieldgym.make_agent("ppo", shieldgym.make(name, scenario=scenario)).training
    shielded = f"{success:.1%}", f"{earned:.1f}", score, f"{overridden:.1%}"
    alone = f"{success_alone:.1%}", f"{unsafe_alone:.1%}"
    training = f"{record['requested_steps']:,}", record["violations"]
    return f"`{name}`", scenario, *shielded, *alone, *training


def main(words):
    print(f"| {' | '.join(HEADINGS)} |\n|---|---|{'---:|' * (len(HEADINGS) - 2)}")
    for name, entry in registry.ENVIRONMENTS.items():
        for scenario in entry.teaching:
            if all(word in f"{name} {scenario} --train" for word in words):
                if "--train" in words:
                    train(name, scenario)
                print(f"| {' | '.join(map(str, row(name, scenario)))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
