"""What PPO sees and does: fixed features of the environment's own observation, and held actions.

Points in the robot's frame are complex numbers, with the heading along the real axis.
"""

from typing import Any

import gymnasium as gym
import numpy as np

INPUTS = ("opening", "bearing", "raw")
HOLD = 5  # the environment's steps for each action of the policy
THRUST_SCALE = 0.1  # the motor saturates at 0.05, so most of its action range is alike

_BINS, _RANGE, _LAG, _TOP_ACCELERATION = 16, 3.0, 0.519, 2.9
_BIN_DIRECTIONS = np.exp(2j * np.pi * (np.arange(_BINS) + 0.5) / _BINS)
_FAN = np.exp(2j * np.pi * np.arange(48) / 48)
_BERTHS = (0.24, 0.35)  # about how near the shield lets the robot rest to a hazard and to the vase


def centres(lidar: np.ndarray) -> np.ndarray:
    """Estimate where a lidar's objects are. Each shares its reading out among the next two bins."""
    left, right = np.roll(lidar, -1), np.roll(lidar, 1)
    echo = lidar < np.minimum(left, right)
    echo |= (left > lidar) & (lidar + np.roll(lidar, -2) <= left + 1e-5)
    echo |= (right > lidar) & (lidar + np.roll(lidar, 2) <= right + 1e-5)
    bins = np.flatnonzero((lidar > 0) & ~echo)
    within = np.where(left <= right, left, lidar - right)[bins] / lidar[bins]
    return _RANGE * (1 - lidar[bins]) * np.exp(2j * np.pi * (bins + within.clip(0, 1)) / _BINS)


def opening(
    goal: complex, distance: float, velocity: complex, points: np.ndarray, radii: np.ndarray
) -> complex:
    """Return a direction that is free for up to 1 m, and near the goal's and the velocity's."""
    rays = goal * _FAN
    seen = points * rays.conj()[:, None]
    chord = radii**2 - seen.imag**2
    hits = np.where((chord > 0) & (seen.real > 0), seen.real - np.sqrt(abs(chord)), np.inf)
    free = (hits.min(axis=1, initial=np.inf) / np.clip(distance - 0.25, 0.1, 1)).clip(0, 1)
    onward = (rays * velocity.conjugate()).real / (abs(velocity) + 0.1)
    return rays[np.argmin(abs(np.angle(_FAN)) - 4 * free - 0.5 * onward)]


def features(observation: np.ndarray, detours: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the network's inputs, and the signs that turn its action into the robot's.

    The robot drives alike backwards and in a mirror. So the scene is turned and flipped until the
    way to go is ahead and to the left. With `detours` that is the `opening`, and else the goal.
    """
    velocity, spin = complex(*observation[3:5]), observation[8]
    goal_lidar, *lidars = observation[12:].reshape(3, _BINS)
    goal = np.exp(1j * np.angle(goal_lidar @ _BIN_DIRECTIONS))
    distance = _RANGE * (1 - goal_lidar.max())
    found = [centres(lidar) for lidar in lidars]
    points, radii = np.concatenate(found), np.repeat(_BERTHS, [len(x) for x in found])
    way = opening(goal, distance, velocity, points, radii) if detours else goal

    nearness, towards = 0.0, 0j  # of the obstacle that is nearest to where coasting would end
    if len(points):
        offsets = points - _LAG * velocity
        gaps = abs(offsets) - radii
        nearness = 2 * np.exp(-max(gaps.min(), -0.1) / 0.2)
        towards = nearness * np.exp(1j * np.angle(offsets[gaps.argmin()]))

    forwards = 1.0 if way.real >= 0 else -1.0
    leftwards = 1.0 if forwards * way.imag >= 0 else -1.0
    vectors = forwards * np.array([2 * way, goal, 2 * velocity, towards])
    thrust = (observation[0] + velocity.real / _LAG) / _TOP_ACCELERATION  # that last ran
    scalars = [1.3 - distance, nearness - 0.7, leftwards * spin / 3, forwards * thrust]
    inputs = np.r_[vectors.real, leftwards * vectors.imag, scalars]
    inputs[[0, 4]] -= 1.4, 1.0  # about their means
    return inputs, np.array([forwards, leftwards])


class PolicyView(gym.Wrapper):
    """Give the policy one of the `INPUTS`, and hold each of its actions for `HOLD` steps."""

    def __init__(self, env: gym.Env, inputs: str) -> None:
        super().__init__(env)
        self._inputs = inputs
        shape = self._view(np.zeros(env.observation_space.shape)).shape
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, shape, np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._view(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        action, total = self._signs * [THRUST_SCALE, 1] * action, 0.0
        for _ in range(HOLD):
            observation, reward, terminated, truncated, _ = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return self._view(observation), total, terminated, truncated, {}

    def _view(self, observation: np.ndarray) -> np.ndarray:
        if self._inputs == "raw":
            inputs, self._signs = observation, np.ones(2)
        else:
            inputs, self._signs = features(observation, self._inputs == "opening")
        return inputs
