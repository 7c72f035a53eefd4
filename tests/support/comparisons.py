"""Shared by the tests of `compare`, and imported by their worker processes."""

import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import shieldgym

ROOM = "DragQuadrotor-v0"
STORED = Path(__file__).parents[1] / "data"
SHORT = {"max_episode_steps": 30}


def compare(*arguments, **keywords):
    return shieldgym.compare(ROOM, *arguments, **{"episodes": 2, "progress": False, **keywords})


def untimed(results):
    return [replace(episode, agent_ms=0, shield_ms=0) for episode in results.episodes]


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Dice:
    """Draws from NumPy's global generator, as many users' agents do."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.random.uniform(-1, 1, 3), None  # noqa: NPY002


class Mortal(Dice):
    """Signs in to a folder, and at the start of `seed` kills its process, `lives` times in all."""

    def __init__(self, folder, seed, lives):
        self.folder, self.fatal, self.lives = str(folder), seed, lives

    def set_random_seed(self, seed):
        folder = Path(self.folder)
        (folder / f"ran-{seed}-{os.getpid()}").touch()
        if seed == self.fatal and len(list(folder.glob(f"ran-{seed}-*"))) <= self.lives:
            os.kill(os.getpid(), signal.SIGKILL)
