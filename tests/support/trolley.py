"""A trolley with three buttons, whose episodes tests can drive in every way that a user would."""

import casadi as ca
import gymnasium as gym
import numpy as np

import shieldgym


class Trolley(gym.Env):
    """Push left, coast or push right, against a wind. The track ends at ±1 m, and right pays."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, start=4, gain=0.9, wind=0.1, render_mode=None):
        self.observation_space = gym.spaces.Box(-100.0, 100.0, (2,), np.float64)
        self.action_space, self.render_mode = gym.spaces.Discrete(3, start=start), render_mode
        self._pushes, self._wind = dict(enumerate([-gain, 0.0, gain], start)), wind

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.ran = self.np_random.uniform(-0.2, 0.2, 2), []
        return self.state.copy(), {}

    def step(self, action):
        place, speed = self.state
        pull = self._pushes[action] + self.np_random.choice([-self._wind, self._wind])
        self.state = np.array([place + 0.1 * speed, np.clip(speed + 0.1 * pull, -1, 1)])
        self.ran.append(action)
        return self.state.copy(), place, False, False, {}

    def render(self):
        return np.full((40, 60, 3), 100 + 50 * self.state[0].clip(-2, 2), np.uint8)


def _step(x, u, gain, wind):
    speed = x[1] + 0.1 * (gain[0] * u[0] + wind[0])
    return [x[0] + 0.1 * x[1], ca.fmin(ca.fmax(speed, -1), 1)]


def describe(**changes):
    arguments = {
        "states": {"place": (-1, 1), "speed": (-np.inf, np.inf)},
        "inputs": {"push": (-1, 1)},
        "choices": [-1.0, 0.0, 1.0],
        "parameters": {"gain": (0.8, 1.2)},
        "exogenous": {"wind": (-0.1, 0.1)},
        "period": 0.1,
    }
    return shieldgym.System(_step, **arguments | changes)


TROLLEY = describe()
