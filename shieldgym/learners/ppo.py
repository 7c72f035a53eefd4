"""Stable-Baselines3's PPO, with settings that suit a CPU and a native vector environment."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.errors import import_extra
from shieldgym.learners.policy import Policy

_ROLLOUT = 4096
_LEARNING_RATE = 1e-3


class PPOLearner:
    """Trains on a Stable-Baselines3 `VecEnv`, with observations and rewards normalised."""

    def __init__(self, envs: Any, seed: int) -> None:
        sb3 = import_extra("stable_baselines3", "rl")
        self._envs = sb3.common.vec_env.VecNormalize(envs)
        steps = 8 * max(1, _ROLLOUT // (8 * envs.num_envs))
        self.model = sb3.PPO(
            "MlpPolicy",
            self._envs,
            learning_rate=lambda remaining: _LEARNING_RATE * max(remaining, 0.05),
            n_steps=steps,
            batch_size=steps * envs.num_envs // 8,
            policy_kwargs={"log_std_init": -0.5},
            seed=seed,
            device="cpu",
        )

    def learn(self, steps: int, on_step: Callable[[list[dict[str, Any]]], None]) -> None:
        """Train for at least `steps` steps, and pass on the infos of each step of the batch."""

        def callback(variables: dict[str, Any], _: dict[str, Any]) -> bool:
            on_step(variables["infos"])
            return True

        torch = import_extra("torch", "rl")
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the network is too small to gain from more
        try:
            self.model.learn(steps, callback)
        finally:
            torch.set_num_threads(threads)

    def policy(self) -> Policy:
        """Copy the current network and its normalisation into plain arrays."""
        network, statistics = self.model.policy, self._envs.obs_rms
        layers = [*network.mlp_extractor.policy_net[::2], network.action_net]
        return Policy(
            mean=statistics.mean.copy(),
            scale=np.sqrt(statistics.var + self._envs.epsilon),
            clip=float(self._envs.clip_obs),
            weights=[layer.weight.detach().numpy().copy() for layer in layers],
            biases=[layer.bias.detach().numpy().copy() for layer in layers],
            deviation=network.log_std.detach().exp().numpy(),
        )
