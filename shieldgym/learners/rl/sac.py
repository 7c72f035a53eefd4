"""Stable-Baselines3's SAC with the teacher's loss, and its Lagrangian baseline."""

import copy
import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.utils import polyak_update

from shieldgym.learners.rl.feed import Feed
from shieldgym.learners.rl.learner import ACTIVATIONS, Learner
from shieldgym.learners.rl.multipliers import DualAscent, Multiplier
from shieldgym.learners.rl.teacher import Lessons
from shieldgym.learners.rl.tuning import Tuning

_REPLAY, _WARM_UP = 300_000, 2000  # decisions
_STORED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class TaughtSAC(SAC):
    """SAC whose actor also learns the teacher's lessons. Without them it is the library's update.

    Attributes:
        beside: What is stored beside each transition of the replay buffer, by name.
    """

    replay_buffer: Any
    log_ent_coef: Any
    target_entropy: Any
    ent_coef_optimizer: Any

    def __init__(self, feed: Feed, tuning: Tuning, **keywords: Any) -> None:
        self._feed, self._tuning = feed, tuning
        steps = math.ceil(tuning.update_every / feed.num_envs)
        super().__init__(
            buffer_size=_REPLAY,
            learning_starts=_WARM_UP,
            train_freq=steps,
            gradient_steps=steps * feed.num_envs // tuning.update_every,
            tau=0.02,
            ent_coef="auto_0.1",
            policy_kwargs={
                "net_arch": [tuning.width] * 2,
                "activation_fn": ACTIVATIONS[tuning.activation],
                "optimizer_kwargs": {"fused": True},
            },
            **keywords,
        )
        like = {"costs": "rewards", "normals": "actions", "offsets": "rewards"}
        self.beside = {k: np.zeros_like(getattr(self.replay_buffer, x)) for k, x in like.items()}

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        self._update_learning_rate(self._optimizers())
        for _ in range(gradient_steps):
            sample = self._sample(batch_size)
            actions, log_chances = self.actor.action_log_prob(sample["observations"])
            drawn: Any = self.actor.action_dist.distribution
            temperature = self.log_ent_coef.detach().exp()
            too_sure = (log_chances + self.target_entropy).detach().mean()
            _descend(self.ent_coef_optimizer, -self.log_ent_coef[0] * too_sure)
            with torch.no_grad():
                later, later_log_chances = self.actor.action_log_prob(sample["next_observations"])
            self._fit_critics(sample, later, -temperature * later_log_chances)

            lessons = Lessons(sample["normals"], sample["offsets"])
            weight = self._feed.teacher.strength * self._tuning.imitation
            worth = _values(self.critic, sample["observations"], actions).amin(dim=0)
            loss = self._priced(temperature * log_chances - worth, sample, actions).mean()
            _descend(self.actor.optimizer, loss + weight * lessons.shortfall(drawn.loc.tanh()))
        self.logger.record("train/actor_loss", loss.item())
        self.logger.record("train/ent_coef", temperature.item())

    def _store_transition(self, replay_buffer: Any, *arguments: Any) -> None:
        costs, lessons = self._feed.latest
        for name, values in {"costs": costs, **lessons._asdict()}.items():
            self.beside[name][replay_buffer.pos] = values
        super()._store_transition(replay_buffer, *arguments)

    def _optimizers(self) -> list[Any]:
        return [self.actor.optimizer, self.critic.optimizer, self.ent_coef_optimizer]

    def _sample(self, size: int) -> dict[str, torch.Tensor]:
        replay, statistics = self.replay_buffer, self.get_vec_normalize_env()
        assert statistics is not None
        # The model has seeded NumPy's shared generator.
        rows = tuple(np.random.randint(0, n, size) for n in (replay.size(), self.n_envs))  # noqa: NPY002
        sample = {name: getattr(replay, name)[rows] for name in _STORED}
        sample |= {name: values[rows] for name, values in self.beside.items()}
        for name in ("observations", "next_observations"):
            sample[name] = statistics.normalize_obs(sample[name])
        sample["rewards"] = statistics.normalize_reward(sample["rewards"])
        sample["discounts"] = self.gamma * (1 - sample["dones"] * (1 - sample["timeouts"]))
        return {name: torch.as_tensor(x, dtype=torch.float32) for name, x in sample.items()}

    def _fit_critics(self, sample: dict[str, Any], later: Any, bonus: Any) -> None:
        with torch.no_grad():
            future = _values(self.critic_target, sample["next_observations"], later).amin(dim=0)
        targets = sample["rewards"] + sample["discounts"] * (future + bonus)
        self._fit(self.critic, self.critic_target, self.critic.optimizer, sample, targets)

    def _fit(self, critic: Any, slow: Any, optimizer: Any, sample: Any, targets: Any) -> None:
        errors = _values(critic, sample["observations"], sample["actions"]) - targets
        _descend(optimizer, 0.5 * errors.square().mean(dim=1).sum())
        polyak_update(critic.parameters(), slow.parameters(), self.tau)

    def _priced(self, losses: Any, sample: dict[str, Any], actions: Any) -> Any:
        return losses


class ConstrainedSAC(TaughtSAC):
    """SAC with twin critics of the cost, after Ha et al., "Learning to Walk in the Real World with
    Minimal Human Effort". The actor's loss becomes (loss + λ Q_cost) / (1 + λ).

    Its owner sets `multiplier`.
    """

    multiplier: Multiplier

    def _setup_model(self) -> None:
        super()._setup_model()
        self.cost_critic = self.policy.make_critic()
        self.cost_target = copy.deepcopy(self.cost_critic)
        self.cost_optimizer = torch.optim.Adam(self.cost_critic.parameters(), fused=True)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        names, variables = super()._get_torch_save_params()
        return [*names, "cost_critic", "cost_target", "cost_optimizer"], variables

    def _optimizers(self) -> list[Any]:
        return [*super()._optimizers(), self.cost_optimizer]

    def _fit_critics(self, sample: dict[str, Any], later: Any, bonus: Any) -> None:
        super()._fit_critics(sample, later, bonus)
        with torch.no_grad():
            future = _values(self.cost_target, sample["next_observations"], later).mean(dim=0)
        targets = sample["costs"] + sample["discounts"] * future.relu()
        self._fit(self.cost_critic, self.cost_target, self.cost_optimizer, sample, targets)

    def _priced(self, losses: Any, sample: dict[str, Any], actions: Any) -> Any:
        costs = _values(self.cost_critic, sample["observations"], actions).amax(dim=0)
        return (losses + self.multiplier.value * costs) / (1 + self.multiplier.value)


def _values(critic: Any, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
    """Return a row for each of the twins."""
    return torch.stack(critic(observations, actions))[..., 0]


def _descend(optimizer: Any, loss: Any) -> None:
    optimizer.zero_grad()
    loss.backward(inputs=optimizer.param_groups[0]["params"])
    optimizer.step()


class SACLearner(Learner):
    takes_choices = False

    def state(self) -> dict[str, Any]:
        replay = self.model.replay_buffer
        return {
            **super().state(),
            "temperature": self.model.log_ent_coef.detach(),
            "replay": {k: torch.tensor(x[: replay.size()]) for k, x in self._stored().items()},
            "cursor": (replay.pos, replay.full),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model.log_ent_coef.data[:] = state["temperature"]
        replay = self.model.replay_buffer
        replay.pos, replay.full = state["cursor"]
        for name, rows in state["replay"].items():
            self._stored()[name][: len(rows)] = rows.numpy()

    def _stored(self) -> dict[str, Any]:
        replay = self.model.replay_buffer
        return {**{name: getattr(replay, name) for name in _STORED}, **self.model.beside}

    def _new_model(self, **keywords: Any) -> Any:
        return TaughtSAC(self._feed, self._tuning, **keywords)

    def _actor(self) -> tuple[list[Any], Any, bool]:
        """Its noise depends on the observation. A `Policy` keeps that of the mean one."""
        actor = self.model.actor
        usual = torch.zeros(1, *self.model.observation_space.shape)
        return (
            [*actor.latent_pi[::2], actor.mu],
            actor.get_action_dist_params(usual)[1][0].exp(),
            True,
        )


class LagrangianSAC(SACLearner):
    shielded, multiplier_class = False, DualAscent

    def _new_model(self, **keywords: Any) -> Any:
        model: Any = ConstrainedSAC(self._feed, self._tuning, **keywords)
        model.multiplier = self.multiplier
        return model
