"""Stable-Baselines3's SAC."""

import math
from typing import Any

import torch
from stable_baselines3 import SAC

from shieldgym.learners.rl.learner import Learner

_REPLAY, _WARM_UP = 300_000, 2000  # steps
_STORED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class SACLearner(Learner):
    takes_choices = False

    def state(self) -> dict[str, Any]:
        replay = self.model.replay_buffer
        return {
            **super().state(),
            "temperature": self.model.log_ent_coef.detach(),
            "replay": {
                name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _STORED
            },
            "cursor": (replay.pos, replay.full),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model.log_ent_coef.data[:] = state["temperature"]
        replay = self.model.replay_buffer
        replay.pos, replay.full = state["cursor"]
        for name, rows in state["replay"].items():
            getattr(replay, name)[: len(rows)] = rows.numpy()

    def _new_model(self, **keywords: Any) -> Any:
        tuning, count = self._tuning, self._envs.num_envs
        steps = math.ceil(tuning.update_every / count)
        return SAC(
            buffer_size=_REPLAY,
            learning_starts=_WARM_UP,
            train_freq=steps,
            gradient_steps=steps * count // tuning.update_every,
            tau=0.02,
            ent_coef="auto_0.1",
            policy_kwargs={"net_arch": [tuning.width] * 2, "activation_fn": torch.nn.Tanh},
            **keywords,
        )

    def _actor(self) -> tuple[list[Any], Any, bool]:
        """Its noise depends on the observation. A `Policy` keeps that of the mean one."""
        actor = self.model.actor
        deviation = actor.get_action_dist_params(torch.zeros(1, len(self._columns)))[1][0].exp()
        return [*actor.latent_pi[::2], actor.mu], deviation, True
