"""SafetyPointGoal1-v0 as a Gymnasium environment, while it runs in another Python."""

import contextlib
import pickle
import subprocess
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

WORKER = Path(__file__).with_name("worker.py")


class Remote(gym.Env):
    """Pass on the environment's observations, rewards and costs as they are.

    Args:
        python: An interpreter that has safety-gymnasium.

    Attributes:
        robot: The robot's constants, from the last reset.
        layout: The centres of the hazards and the vase, from the last reset.
        motion: The robot's true position, velocity, heading and turning rate.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (60,), np.float64)

    def __init__(self, python: str) -> None:
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float64)
        # With -I, nothing on our path can stand in for the real package.
        self._process = subprocess.Popen(
            [python, "-I", WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        observation, self.motion, self.robot, self.layout = self._ask("reset", seed)
        return np.array(observation), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation, self.motion, reward, cost, *ends = self._ask("step", [*map(float, action)])
        return np.array(observation), reward, *ends, {"cost": cost}

    def close(self) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.stdout.close()
        self._process.wait()

    def _ask(self, command: str, argument: Any) -> list[Any]:
        try:
            pickle.dump((command, argument), self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (BrokenPipeError, EOFError):
            raise RuntimeError(
                f"The environment stopped under {self._process.args[0]}, which must be a Python "
                "3.10 with safety-gymnasium 1.0.0. Its own error is above."
            ) from None
