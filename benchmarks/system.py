"""Measure the gatekeeper on the examples' described systems.

python benchmarks/system.py [cart] [pendulum] [batch]
"""

import itertools
import runpy
import sys
import time
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np

import shieldgym

EXAMPLES, EPISODES, SEED = Path(__file__).parents[1] / "examples", 100, 5000


def run(env, seed, policy=None, options=None):
    """Yield each step's observation and info. Without a policy, actions are random."""
    observation, ended = env.reset(seed=seed, options=options)[0], False
    env.action_space.seed(seed)
    while not ended:
        action = policy(observation) if policy else env.action_space.sample()
        observation, _, terminated, truncated, info = env.step(action)
        ended = terminated or truncated
        yield observation, info


def cart():
    system = runpy.run_path(str(EXAMPLES / "shield_your_own_env.py"))["SYSTEM"]
    policies = {"random": None, "balancing": lambda x: np.array([x @ [0.5, 9.0, 1.0, 1.2]])}
    for shield, name in [("none", "random"), *(("gatekeeper", name) for name in policies)]:
        env = shieldgym.wrap(gym.make("InvertedPendulum-v5"), system, shield)
        next(run(env, 0))  # compiles
        began = time.process_time()
        runs = [list(run(env, SEED + k, policies[name])) for k in range(EPISODES)]
        states, infos = zip(*itertools.chain(*runs), strict=True)
        lengths, (place, angle) = list(map(len, runs)), np.abs(states).max(axis=0)[:2]
        print(
            f"{name}, {shield}: {min(lengths)} to {max(lengths)} steps, median "
            f"{np.median(lengths):.0f}; cart within {place:.5f} m, pole {angle:.5f} rad; "
            f"{sum(x.get('intervened', 0) for x in infos)} overridden, "
            f"{sum(not x.get('certified', True) for x in infos)} uncertified; "
            f"{1e3 * (time.process_time() - began) / len(infos):.2f} ms a step"
        )


def pendulum():
    example = runpy.run_path(str(EXAMPLES / "identify_your_own_env.py"))
    for shield in ("none", "gatekeeper"):
        counts, widths = Counter(), []
        for k, gravity in enumerate(np.linspace(6, 14, EPISODES)):
            env = shieldgym.wrap(gym.make("Pendulum-v1", g=gravity), example["SYSTEM"], shield)
            angles = []
            for _, info in run(env, SEED + k, options=example["UPRIGHT"]):
                low, high = info["parameter_bounds"][0]
                angles.append(abs(env.unwrapped.state[0]))
                counts["steps with the truth outside the set"] += not low <= gravity <= high
                counts["overridden"] += info.get("intervened", 0)
            counts["steps"] += len(angles)
            counts["unsafe episodes"] += max(angles) > 0.3
            widths.append(high - low)
        print(shield, dict(counts), f"median width {np.median(widths):.2g}")


def batch(count=64, rounds=20, steps=50):
    """Time copies of the registered cart behind one shield, and behind a shield each, in turns."""
    runpy.run_path(str(EXAMPLES / "my_cart.py"))
    contenders = {
        "unshielded": shieldgym.make_vec("Cart-v0", count),
        "one shield": shieldgym.make_vec("Cart-v0", count, "gatekeeper"),
        "a shield each": shieldgym.make_vec("Cart-v0", count, "gatekeeper", wrappers=[gym.Wrapper]),
    }
    times, generator = [], np.random.default_rng(0)
    for envs in contenders.values():
        envs.reset(seed=SEED)
    for envs in list(contenders.values()) * (rounds + 1):
        actions, began = generator.uniform(-3, 3, (steps, count, 1)), time.process_time()
        for action in actions:
            envs.step(action)
        times.append(1e3 * (time.process_time() - began) / steps / count)
    times = np.reshape(times, (-1, len(contenders)))[1:]
    for name, own in zip(contenders, times.T, strict=True):
        ratio = np.median(own / times[:, 1])
        print(f"{name}: {np.median(own):.3f} ms a step, {ratio:.2f} times that with one shield")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cart, pendulum, batch)}
    for part in sys.argv[1:] or parts:
        parts[part]()
