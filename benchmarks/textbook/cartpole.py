"""Train on CartPole-v1 with Stable-Baselines3's default hyperparameters, and count the falls."""

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.textbook import systems

COLUMNS = (
    *("Training steps", "Falls in training", "Overridden in training"),
    *("Mean return behind the shield", "Mean return without the shield"),
)
LEARNERS = ("maskable_ppo", "ppo", "unshielded_ppo")


class Tally(gym.Wrapper):
    """Count the steps that terminate, and those that a shield overrides."""

    falls = overrides = 0

    def step(self, action):
        result = self.env.step(action)
        self.falls += result[2]
        self.overrides += result[4].get("intervened", False)
        return result


def mean_return(model, env, masked, episodes):
    returns = np.zeros(episodes)
    for k in range(episodes):
        seen, ended = env.reset(seed=10_000 + k)[0], False
        while not ended:
            masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if masked else {}
            action = int(model.predict(seen, deterministic=True, **masks)[0])
            seen, reward, terminated, truncated, _ = env.step(action)
            returns[k] += reward
            ended = terminated or truncated
    return returns.mean()


def row(name, steps=50_000, episodes=20):
    """A shield alone earns the full return, so the last column is the one that shows learning."""
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO

    masked, plant = name == "maskable_ppo", Tally(gym.make("CartPole-v1"))
    env = Tally(plant if name == "unshielded_ppo" else shieldgym.wrap(plant, systems.cartpole()))
    model = (MaskablePPO if masked else PPO)("MlpPolicy", env, seed=0, device="cpu").learn(steps)
    shielded = shieldgym.wrap(gym.make("CartPole-v1"), systems.cartpole())
    return (
        f"{model.num_timesteps:,}",
        plant.falls,
        f"{env.overrides / model.num_timesteps:.1%}",
        f"{mean_return(model, shielded, masked, episodes):.0f}",
        f"{mean_return(model, gym.make('CartPole-v1'), False, episodes):.0f}",
    )
