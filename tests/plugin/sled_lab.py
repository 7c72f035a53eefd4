"""A laboratory's own sled, filter and controller, which shieldgym finds by an entry point."""

import gymnasium as gym
import numpy as np

import shieldgym


class Sled(gym.Env):
    """Slide to 0.8 m on a track that ends at ±1 m, with a friction that each episode draws."""

    def __init__(self, disturbance_scale=1.0):
        self.observation_space = gym.spaces.Box(-100.0, 100.0, (2,), np.float64)
        self.action_space = gym.spaces.Box(-2.0, 3.0, (1,), np.float32)
        self._push = 1e-3 * disturbance_scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.2, 0.2, 2)
        self._friction = self.np_random.uniform(0.1, 0.5)
        return self.state.copy(), {}

    def step(self, action):
        place, speed = self.state
        speed += 0.1 * (float(action[0]) - self._friction * speed)
        speed += self.np_random.uniform(-self._push, self._push)
        self.state = np.array([place + 0.1 * self.state[1], speed])
        miss = abs(self.state[0] - 0.8)
        return self.state.copy(), -miss, False, False, {"is_success": miss < 0.05}


class Governor(shieldgym.SafetyFilter):
    """Push no further in a direction in which the first observation is already beyond `reach`."""

    def __init__(self, problem, reach=0.5):
        super().__init__(problem)
        self.reach = reach

    def filter(self, observations, actions):
        return np.where(observations[:, :1] * np.sign(actions) > self.reach, 0.0, actions)


class Upright(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        return np.where(abs(observations[:, 2]) > 0.05, observations[:, 2] > 0, actions)


def park(observation):
    return 2.0 * (0.8 - observation[0]) - 2.5 * observation[1]


def describe():
    return shieldgym.System(
        lambda x, u, theta: [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - theta[0] * x[1])],
        states={"place": (-1, 1), "speed": (-2, 2)},
        inputs={"force": (-2, 3)},
        period=0.1,
        parameters={"friction": (0.1, 0.5)},
        disturbance=[1e-9, 1e-3],
        read_state=lambda env, observation: observation,
    )


def register():
    shieldgym.register_shield("governor", Governor, everywhere=False)
    shieldgym.register(
        "Sled-v0",
        Sled,
        system=describe(),
        agents={"park": park},
        shields=["governor"],
        max_episode_steps=60,
    )
    shieldgym.register(
        "Pole-v0", lambda **given: gym.make("CartPole-v1", **given), shields={"upright": Upright}
    )
