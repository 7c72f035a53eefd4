"""A researcher's module, which the tests of studies copy next to their study's file."""

import os
import signal

import gymnasium as gym
import numpy as np

import shieldgym

STEPS = []


class Line(gym.Env):
    """Eight steps along a line, each rewarded with its length. Beyond 4 costs."""

    observation_space = gym.spaces.Box(-20.0, 20.0, (1,))
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def __init__(self, silent=False, gain=1.0):
        self._silent, self._gain = silent, gain

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._place, self._time = self.np_random.uniform(-1, 1), 0
        return np.float32([self._place]), {}

    def step(self, action):
        STEPS.append(None)
        self._place, self._time = self._place + float(action[0]), self._time + 1
        info = {"cost": float(self._place > 4), "is_success": self._place > 2}
        observation, reward = np.float32([self._place]), self._gain * float(action[0])
        return observation, reward, False, self._time == 8, {} if self._silent else info


class Fence(shieldgym.SafetyFilter):
    def __init__(self, at=3.9):
        self.at = at

    def filter(self, observations, actions):
        return np.minimum(actions, self.at - observations)


def steady(env, speed=0.25):
    return lambda observation: np.float32([speed])


def rushing(observation):
    return np.float32([1.0])


def standing(observation):
    return np.float32([0.0])


class Fuse(gym.Wrapper):
    """At the step of its process that the variable FUSE names, it kills that process."""

    steps = 0

    def step(self, action):
        Fuse.steps += 1
        if str(Fuse.steps) == os.environ.get("FUSE"):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(action)


class Flaw(gym.Wrapper):
    """It fails in training, whose seeds are large, as the file `flaw` says."""

    def reset(self, *, seed=None, options=None):
        if (seed or 0) > 2**20 and os.path.exists("flaw"):
            if os.path.getsize("flaw"):
                os.kill(os.getpid(), signal.SIGKILL)
            raise RuntimeError("the rig fell over")
        return super().reset(seed=seed, options=options)


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def doubled(env):
    return Doubled(env)


def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 2)


AGENTS = {"naive": standing, "informed": rushing, "steady": steady}
shieldgym.register("Line-v0", Line, agents=AGENTS, shields={"fence": Fence})
shieldgym.register("Plain-v0", Line, agents={"steady": steady})
