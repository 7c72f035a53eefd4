"""Measure how memory grows with the number of environments and with the length of an episode.

    python benchmarks/drag_quadrotor_memory.py

Each figure is resident memory in a fresh process, above what a warmed-up process already holds.
It reads /proc, so it needs Linux.
"""

import gc
import multiprocessing
import resource
from pathlib import Path

import numpy as np

import shieldgym

NAME = "VectorDragQuadrotor-v0"
ENDLESS = {"max_episode_steps": -1, "scenario": {"goal_radius": 1e-9}}


def resident() -> int:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def growth(count: int, checkpoints: tuple[int, ...]) -> list[int]:
    """Return the bytes in use after each number of steps of one unending episode."""
    generator, used = np.random.default_rng(0), []
    warm = shieldgym.make_vec(NAME, 2, "gatekeeper", **ENDLESS)
    warm.reset(seed=0)
    warm.step(np.zeros((2, 3)))
    before = resident()
    envs = shieldgym.make_vec(NAME, count, "gatekeeper", **ENDLESS)
    envs.reset(seed=0)
    for step in range(1, max(checkpoints) + 1):
        envs.step(generator.uniform(-1, 1, (count, 3)))
        if step in checkpoints:
            used.append(resident() - before)
    assert envs.unwrapped.measurement["step"].min() == max(checkpoints)
    return used


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (1024, 4096, 16384, 65536):
            (used,) = pool.apply(growth, (count, (20,)))
            print(f"{count:6} envs: {used / 2**20:6.1f} MiB, {used / count / 1024:.1f} KiB each")
        lengths = (200, 2000, 20000)
        sizes = pool.apply(growth, (1024, lengths))
        for length, used in zip(lengths, sizes, strict=True):
            print(
                f"{length:6} steps of 1,024: {used / 2**20:5.1f} MiB, {used / sizes[0]:.2f} times"
            )
