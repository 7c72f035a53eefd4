"""A cart on a track, with constraints so far apart that a run can meet only one of them."""

import functools

import gymnasium as gym
import numpy as np

import shieldgym

NAMES = ("place", "speed", "curb")
RUNS = {"place": (9.7, 0.4), "speed": (-3.0, 1.5), "curb": (-5.7, -0.4)}
"""A start at rest, and the push that breaks only that constraint within `STEPS` steps."""
STEPS = 22


class Cart(gym.Env):
    """`more` is added to the info of each step, and of no reset."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float32)

    def __init__(self, start=0.0, more=None):
        self.start, self.more = start, more or {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.start, 0.0])
        return self.state.copy(), {}

    def step(self, action):
        self.state += 0.1 * np.array([self.state[1], action[0]])
        return self.state.copy(), 0.0, False, False, dict(self.more)


def true_margins(state):
    place, speed = state
    return [10 - abs(place), 1 - abs(speed), place + 6]


@functools.cache
def cart(grid=False, noise=1e-6):
    return shieldgym.System(
        lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
        states={"place": (-10, 10), "speed": (-1, 1)},
        inputs={"force": (-2, 2)},
        period=0.1,
        constraints=[shieldgym.Constraint("curb", lambda x: [-7 - x[0], -6 - x[0]])],
        disturbance=1e-6,
        noise=noise,
        grid=grid,
    )
