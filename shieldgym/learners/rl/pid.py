"""PPO with a critic of its own for the cost, and a multiplier under PID control.

It follows Stooke, Achiam and Abbeel, "Responsive Safety in Reinforcement Learning by PID Lagrangian
Methods". The policy climbs (A − λ A_cost) / (1 + λ), where the reward's advantage A is
standardised and the cost's is centred.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.torch_layers import create_mlp

from shieldgym.arrays import Array
from shieldgym.learners.rl.learner import ACTIVATIONS
from shieldgym.learners.rl.multipliers import Multiplier, PIDControl
from shieldgym.learners.rl.ppo import PPOLearner, TaughtPPO, by_environment

_COST_UNIT = 10.0  # what the critic's output of 1 stands for


class ConstrainedPPO(TaughtPPO):
    """Its owner sets `multiplier`."""

    multiplier: Multiplier

    def _setup_model(self) -> None:
        super()._setup_model()
        sizes = self.rollout_buffer.observations.shape[2], 1, [self._tuning.width] * 2
        layers = create_mlp(*sizes, ACTIVATIONS[self._tuning.activation])
        self.cost_critic = torch.nn.Sequential(*layers)
        self.cost_optimizer = torch.optim.Adam(self.cost_critic.parameters(), eps=1e-5, fused=True)
        spaces = self.observation_space, self.action_space
        self._costs = RolloutBuffer(
            self.n_steps, *spaces, "cpu", self.gae_lambda, self.gamma, self.n_envs
        )

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        names, variables = super()._get_torch_save_params()
        return [*names, "cost_critic", "cost_optimizer"], variables

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        costs = self._costs.rewards[len(self._decisions)]
        costs[:] = self._feed.latest.costs
        if cut := [i for i, one in enumerate(infos) if one.get("TimeLimit.truncated")]:
            lasts = np.array([infos[i]["terminal_observation"] for i in cut])
            costs[cut] += self.gamma * self._values(lasts).numpy()
        super()._update_info_buffer(infos, dones)

    def _advantages(self) -> Array:
        costs, rollout, price = self._costs, self.rollout_buffer, self.multiplier.value
        costs.episode_starts = rollout.episode_starts
        costs.values = self._values(rollout.observations).numpy()
        ended: Any = self._last_episode_starts
        costs.compute_returns_and_advantage(self._values(self._last_obs), ended)
        self._fit_critic(by_environment(rollout.observations), by_environment(costs.returns))
        gains = (rollout.advantages - rollout.advantages.mean()) / (rollout.advantages.std() + 1e-8)
        return (gains - price * (costs.advantages - costs.advantages.mean())) / (1 + price)

    def _standardised(self, advantages: torch.Tensor) -> torch.Tensor:
        return advantages

    def _values(self, observations: Any) -> torch.Tensor:
        with torch.no_grad():
            inputs = torch.as_tensor(observations, dtype=torch.float32)
            return _COST_UNIT * self.cost_critic(inputs)[..., 0]

    def _fit_critic(self, observations: torch.Tensor, returns: torch.Tensor) -> None:
        self._update_learning_rate(self.cost_optimizer)
        for _ in range(self.n_epochs):
            for rows in self._minibatches():
                errors = self.cost_critic(observations[rows])[:, 0] - returns[rows] / _COST_UNIT
                self.cost_optimizer.zero_grad()
                errors.square().mean().backward()
                parameters = self.cost_critic.parameters()
                torch.nn.utils.clip_grad_norm_(parameters, self.max_grad_norm, foreach=True)
                self.cost_optimizer.step()


class PIDLearner(PPOLearner):
    shielded, model_class, multiplier_class = False, ConstrainedPPO, PIDControl

    def _new_model(self, **keywords: Any) -> Any:
        model = super()._new_model(**keywords)
        model.multiplier = self.multiplier
        return model
