"""Time a shield's builds, each in a new process, and what it adds to a step."""

import itertools
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.textbook.campaign import drive, random_agent, sensible_agent
from benchmarks.textbook.tasks import TASKS

COLUMNS = (
    *("States", "First build (s)", "Its peak memory (MiB)", "Cached build (s)"),
    "InvertedPendulum-v5 step (µs)",
    *("Added, in such steps: random actions", "Added, in such steps: sensible actions"),
)
_ROUNDS = 10


class Timed(gym.Wrapper):
    """Add up the processor time of the steps."""

    seconds = 0.0

    def step(self, action):
        began = time.process_time()
        result = self.env.step(action)
        self.seconds += time.process_time() - began
        return result


def build(name):
    """Return the seconds from describing a system to 50 shielded steps, and the peak in MiB."""
    task = TASKS[name]
    plant, began = task.make(), time.perf_counter()
    system = task.system()
    drive(task, system, shieldgym.wrap(plant, system), random_agent, 50)
    seconds = time.perf_counter() - began
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's memory
    return seconds, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def _in_new_process(cache, function, *arguments):
    with (
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()


def _yardstick(env, steps):
    env.seconds = 0.0
    env.reset(seed=0)
    for _ in range(steps):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    return env.seconds / steps


def added(name, steps):
    """Return the yardstick's step, and each agent's mean step less the plant's, as a multiple."""
    task, yardstick = TASKS[name], Timed(gym.make("InvertedPendulum-v5"))
    system, plant = task.system(), Timed(task.make())
    env, seeds, rounds = Timed(shieldgym.wrap(plant, system)), itertools.count(), []
    for _ in range(_ROUNDS + 1):
        rounds.append([_yardstick(yardstick, steps)])
        for agent in (random_agent, sensible_agent):
            env.seconds = plant.seconds = 0.0
            drive(task, system, env, agent, steps, seeds)
            rounds[-1].append((env.seconds - plant.seconds) / steps)
    unit, *own = np.mean(rounds[1:], axis=0)
    return unit, np.array(own) / unit


def row(name, steps=5000):
    with tempfile.TemporaryDirectory() as cache:
        first, memory = _in_new_process(cache, build, name)
        cached = _in_new_process(cache, build, name)[0]
        unit, ratios = _in_new_process(cache, added, name, max(steps // _ROUNDS, 1))
    size = TASKS[name].system().sizes[0]
    builds = f"{first:.1f}", f"{memory:.0f}", f"{cached:.2f}"
    return size, *builds, f"{1e6 * unit:.0f}", *(f"{ratio:.2f}" for ratio in ratios)
