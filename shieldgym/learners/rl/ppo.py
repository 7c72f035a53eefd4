"""Stable-Baselines3's PPO, and the two usual baselines that learn safety without a shield."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.vec_env import VecEnvWrapper

from shieldgym.learners.rl.learner import Learner
from shieldgym.learners.rl.tuning import Tuning

_MINIBATCHES = 8


class PPOLearner(Learner):
    def _new_model(self, **keywords: Any) -> Any:
        tuning, count = self._tuning, self._envs.num_envs
        steps = _MINIBATCHES * max(2 if count == 1 else 1, tuning.rollout // (_MINIBATCHES * count))
        return PPO(
            n_steps=steps,
            batch_size=steps * count // _MINIBATCHES,
            n_epochs=tuning.epochs,
            policy_kwargs={"log_std_init": tuning.log_deviation, "net_arch": [tuning.width] * 2},
            **keywords,
        )

    def _actor(self) -> tuple[list[Any], Any, bool]:
        network = self.model.policy
        layers = [*network.mlp_extractor.policy_net[::2], network.action_net]
        if not isinstance(network.action_dist, DiagGaussianDistribution):  # it scores choices
            return layers, torch.zeros(network.action_net.out_features), False
        return layers, network.log_std.exp(), False


class PenaltyPPO(PPOLearner):
    """PPO on the reward less a fixed price for each violating step."""

    shielded = False

    def _shaped(self, envs: Any) -> Any:
        return Priced(envs, self._tuning.violation_penalty)


class LagrangianPPO(PPOLearner):
    """PPO on the Lagrangian, reward − λ × cost, with dual ascent on λ from 0.

    That is the method of Tessler, Mankowitz and Mannor, "Reward Constrained Policy Optimization":
    one critic values the Lagrangian.
    """

    shielded = False

    def state(self) -> dict[str, Any]:
        return {**super().state(), "multiplier": self.priced.price}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.priced.price = state["multiplier"]

    def _shaped(self, envs: Any) -> Any:
        self.priced = DualAscent(envs, self._tuning)
        return self.priced


class Priced(VecEnvWrapper):
    """Takes `price` from the reward at each violation. Episodes' returns in `info` leave it out."""

    def __init__(self, envs: Any, price: float) -> None:
        super().__init__(envs)
        self.price = price

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        costs = np.array([info.get("cost", 0.0) for info in infos])
        rewards = rewards - self.price * costs
        self._count(costs, ended)
        return observations, rewards, ended, infos

    def _count(self, costs: Any, ended: Any) -> None:
        """A fixed price learns nothing."""


class DualAscent(Priced):
    """After each rollout's steps, moves the price by the excess cost of the episodes that ended.

    The excess is clipped to ±1, or the hundreds of a first episode would set the price for good.
    """

    def __init__(self, envs: Any, tuning: Tuning) -> None:
        super().__init__(envs, 0.0)
        self._tuning, self._steps = tuning, 0
        self._running, self._finished = np.zeros(envs.num_envs), list[float]()

    def _count(self, costs: Any, ended: Any) -> None:
        self._running += costs
        self._finished += self._running[ended].tolist()
        self._running[ended] = 0.0
        self._steps += len(costs)
        if self._steps >= self._tuning.rollout and self._finished:
            excess = np.clip(np.mean(self._finished) - self._tuning.cost_limit, -1.0, 1.0)
            self.price = max(0.0, self.price + self._tuning.multiplier_rate * float(excess))
            self._steps, self._finished = 0, []
