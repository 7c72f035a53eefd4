"""What a researcher might bring: filters, wrappers and small environments."""

import gymnasium as gym
import numpy as np

import shieldgym


class Gentle(shieldgym.SafetyFilter):
    def __init__(self, limit=0.25):
        self.limit = limit

    def filter(self, observations, actions):
        return actions.clip(-self.limit, self.limit)


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action / 2


def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 3)


class Ledge(gym.Env):
    """Step left or right, which are the actions 5 and 6, to the goal at 3. Below 0 costs."""

    def __init__(self, silent=False):
        place = gym.spaces.Box(-50.0, 50.0, (1,))
        self.observation_space = gym.spaces.Dict(place=place, odd=gym.spaces.Discrete(2))
        self.action_space, self._silent = gym.spaces.Discrete(2, start=5), silent

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(2))
        return self._observe(), {}

    def step(self, action):
        self.place += {5: -1, 6: 1}[action]
        arrived = self.place == 3
        info = {"cost": 1} if self.place < 0 else {}
        info |= {"is_success": True, "penalty": 100.0} if arrived else {}
        return self._observe(), 10.0 * arrived - 1, arrived, False, {} if self._silent else info

    def _observe(self):
        return {"place": np.float32([self.place]), "odd": self.place % 2}


class Railing(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        return np.where(observations["place"][:, 0] == 0, 6, actions)
