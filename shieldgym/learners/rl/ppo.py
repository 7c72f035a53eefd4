"""Stable-Baselines3's PPO with the teacher's loss, and the baselines that price violations."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import explained_variance

from shieldgym.arrays import Array
from shieldgym.learners.rl.feed import Decision, Feed
from shieldgym.learners.rl.learner import ACTIVATIONS, Learner
from shieldgym.learners.rl.multipliers import DualAscent
from shieldgym.learners.rl.teacher import Lessons
from shieldgym.learners.rl.tuning import PLAIN, Tuning

_MINIBATCHES, _CLIP = 8, 0.2


class TaughtPPO(PPO):
    """PPO whose update adds the tuning's losses. Without them it is the library's own update."""

    def __init__(self, feed: Feed, tuning: Tuning, **keywords: Any) -> None:
        self._feed, self._tuning, self._decisions = feed, tuning, list[Decision]()
        count = feed.num_envs
        steps = _MINIBATCHES * max(2 if count == 1 else 1, tuning.rollout // (_MINIBATCHES * count))
        super().__init__(
            n_steps=steps,
            batch_size=steps * count // _MINIBATCHES,
            n_epochs=tuning.epochs,
            gae_lambda=tuning.gae_lambda,
            policy_kwargs={
                "log_std_init": tuning.log_deviation,
                "net_arch": [tuning.width] * 2,
                "activation_fn": ACTIVATIONS[tuning.activation],
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            **keywords,
        )
        self.has_noise = hasattr(self.policy, "log_std")
        if self.has_noise and tuning.final_log_deviation is not None:
            self.policy.log_std.requires_grad_(False)

    def train(self) -> None:
        buffer, policy, tuning = self.rollout_buffer, self.policy, self._tuning
        self._update_learning_rate(policy.optimizer)
        lessons = map(np.array, zip(*(one.lessons for one in self._decisions), strict=True))
        stored = buffer.observations, buffer.actions, buffer.log_probs, buffer.returns
        columns = [by_environment(x) for x in (*stored, self._advantages(), *lessons)]
        self._decisions.clear()
        for _ in range(self.n_epochs):
            for rows in self._minibatches():
                loss, logged = self._loss(*(one[rows] for one in columns))
                policy.optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(
                    policy.parameters(), self.max_grad_norm, foreach=True
                )
                policy.optimizer.step()
        for name, value in logged.items():
            self.logger.record(f"train/{name}", value.item())
        fit = explained_variance(buffer.values.ravel(), buffer.returns.ravel())
        self.logger.record("train/explained_variance", fit)
        if self.has_noise and tuning.final_log_deviation is not None:
            change = self._feed.progress * (tuning.final_log_deviation - tuning.log_deviation)
            policy.log_std.data[:] = tuning.log_deviation + change

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """The library calls this once after each decision of a rollout."""
        super()._update_info_buffer([one for one in infos if one], np.ones(len(infos), bool))
        self._decisions.append(self._feed.latest)

    def _advantages(self) -> Array:
        return self.rollout_buffer.advantages

    def _standardised(self, advantages: torch.Tensor) -> torch.Tensor:
        return (advantages - advantages.mean()) / (advantages.std() + 1e-8)

    def _minibatches(self) -> tuple[torch.Tensor, ...]:
        order = np.random.permutation(self.n_steps * self.n_envs)  # noqa: NPY002 (the model seeds it)
        return torch.from_numpy(order).split(self.batch_size)

    def _loss(self, *minibatch: torch.Tensor) -> tuple[Any, dict[str, torch.Tensor]]:
        observations, actions, old_log_chances, returns, advantages, *lessons = minibatch
        policy, tuning = self.policy, self._tuning
        chosen = actions if self.has_noise else actions.long().flatten()
        values, log_chances, _ = policy.evaluate_actions(observations, chosen)
        advantages = self._standardised(advantages) if len(advantages) > 1 else advantages
        ratios = (log_chances - old_log_chances).exp()
        gains = torch.min(advantages * ratios, advantages * ratios.clamp(1 - _CLIP, 1 + _CLIP))
        value_loss = (values.flatten() - returns).square().mean()
        loss = self.vf_coef * value_loss - gains.mean()

        drawn: Any = policy.action_dist.distribution
        if self.has_noise:
            imitation = Lessons(*lessons).shortfall(drawn.loc)
            beyond = (drawn.loc.abs() - 1).relu().square().sum(dim=1).mean()
            loss = loss + tuning.saturation_penalty * beyond
        else:
            imitation = Lessons(*lessons).surprise(drawn.logits)
        loss = loss + self._feed.teacher.strength * tuning.imitation * imitation
        with torch.no_grad():
            divergence = (ratios - 1 - ratios.log()).mean()
        return loss, {
            "loss": loss,
            "value_loss": value_loss,
            "imitation_loss": imitation,
            "approx_kl": divergence,
        }


def by_environment(values: Array) -> torch.Tensor:
    """Turn a rollout's (steps, environments, ...) into rows, in the library's order."""
    rows = values.swapaxes(0, 1).reshape(-1, *values.shape[2:])
    return torch.as_tensor(rows, dtype=torch.float32)


class PPOLearner(Learner):
    model_class = TaughtPPO

    def _new_model(self, **keywords: Any) -> Any:
        return self.model_class(self._feed, self._tuning, **keywords)

    def _actor(self) -> tuple[list[Any], Any, bool]:
        network = self.model.policy
        layers = [*network.mlp_extractor.policy_net[::2], network.action_net]
        if not self.model.has_noise:  # it scores choices
            return layers, torch.zeros(network.action_net.out_features), False
        return layers, network.log_std.exp(), False


class PenaltyPPO(PPOLearner):
    """PPO on the reward less a fixed price for each violating step."""

    shielded, recipe = False, PLAIN

    def _price(self) -> float:
        return self._tuning.violation_penalty


class LagrangianPPO(PPOLearner):
    """PPO on the Lagrangian, reward − λ × cost, with dual ascent on λ from 0.

    That is the method of Tessler, Mankowitz and Mannor, "Reward Constrained Policy Optimization":
    one critic values the Lagrangian.
    """

    shielded, recipe, multiplier_class = False, PLAIN, DualAscent
    multiplier: DualAscent

    def _price(self) -> float:
        return self.multiplier.value
