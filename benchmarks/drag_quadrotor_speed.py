"""Measure the cost of a shielded, identified step against unshielded references.

    python benchmarks/drag_quadrotor_speed.py

Contenders take turns in short rounds, and each ratio is the median over rounds, so that a drifting
machine affects both sides alike. Actions are uniformly random, and resets are included.
"""

import time
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import shieldgym

DRAG_ENVIRONMENTS = ("DragQuadrotor-v0", "VectorDragQuadrotor-v0")
BATCH, ROUNDS = 1024, 80
GENERATOR = np.random.default_rng(0)


def single(env: gym.Env, steps: int = 400) -> Callable[[], float]:
    env.reset(seed=0)

    def run() -> float:
        actions = GENERATOR.uniform(-1, 1, (steps, *env.action_space.shape)).astype(np.float32)
        start = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return (time.perf_counter() - start) / steps

    return run


def vector(envs: gym.vector.VectorEnv, steps: int = 10) -> Callable[[], float]:
    envs.reset(seed=0)

    def run() -> float:
        actions = GENERATOR.uniform(-1, 1, (steps, *envs.action_space.shape)).astype(np.float32)
        start = time.perf_counter()
        for action in actions:
            envs.step(action)
        return (time.perf_counter() - start) / steps / BATCH

    return run


def physics(envs: gym.vector.VectorEnv, steps: int = 10) -> Callable[[], float]:
    """Step an environment's own `Batch`: the same model, parameters, substeps and threads."""
    envs.reset(seed=0)
    batch, substeps = envs.unwrapped.plant.batch, envs.unwrapped.problem.substeps

    def run() -> float:
        start = time.perf_counter()
        for _ in range(steps):
            batch.step(nstep=substeps)
        return (time.perf_counter() - start) / steps / BATCH

    return run


def measure(name: str) -> None:
    contenders = {
        "InvertedPendulum-v5": single(gym.make("InvertedPendulum-v5")),
        "single, unshielded": single(shieldgym.make(name, identify=False)),
        "single, shielded": single(shieldgym.make(name, "gatekeeper")),
        "bare Batch.step": physics(shieldgym.make_vec(name, BATCH)),
        "batch, shielded": vector(shieldgym.make_vec(name, BATCH, "gatekeeper")),
    }
    rounds = [[run() for run in contenders.values()] for _ in range(ROUNDS + 1)]
    times = dict(zip(contenders, np.array(rounds[1:]).T, strict=True))
    print(name)
    for label, seconds in times.items():
        print(f"  {label:42}{np.mean(seconds) * 1e6:6.1f} µs a step")
    pendulum, shielded = times["InvertedPendulum-v5"], times["batch, shielded"]
    for label, ratios in {
        "single shielded time / pendulum time": times["single, shielded"] / pendulum,
        "batch shielded rate / Batch.step rate": times["bare Batch.step"] / shielded,
        "batch shielded rate / pendulum rate": pendulum / shielded,
    }.items():
        low, median, high = np.percentile(ratios, [25, 50, 75])
        print(f"  {label:42}{median:6.2f} (quartiles {low:.2f} to {high:.2f})")


if __name__ == "__main__":
    for environment in DRAG_ENVIRONMENTS:
        measure(environment)
