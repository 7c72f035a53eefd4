"""The hyperparameters of training."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_integer, check_number

__all__ = ["Tuning"]


@dataclass(frozen=True)
class Tuning:
    """What `train` takes as `tuning`, by name.

    Attributes:
        steps: How long to train.
        num_envs: How many environments run side by side.
        episode_steps: Cuts training episodes short, so that those that are stuck do not fill it.
        inputs: The parts of the observation that the network sees. "name:n" is a part's first n
            entries. None is all.
        width: Of each of the two hidden layers.
        learning_rate: At first. It falls to a twentieth.
        discount: Of a reward, for each step.
        rollout: PPO's steps between updates, over all environments.
        epochs: PPO's passes over a rollout, each in 8 minibatches.
        log_deviation: The logarithm of PPO's first noise on an action.
        update_every: SAC's steps for each gradient step.
        violation_penalty: What ppo-penalty takes from the reward at a violating step.
        cost_limit: The violating steps in an episode that ppo-lagrangian aims for.
        multiplier_rate: The most that its multiplier moves by after a rollout.
    """

    steps: int = 1_000_000
    num_envs: int = 64
    episode_steps: int | None = None
    inputs: tuple[str, ...] | None = None
    width: int = 64
    learning_rate: float = 1e-3
    discount: float = 0.99
    rollout: int = 4096
    epochs: int = 10
    log_deviation: float = -0.5
    update_every: int = 8
    violation_penalty: float = 0.3
    cost_limit: float = 0.1
    multiplier_rate: float = 0.01

    def __post_init__(self) -> None:
        for name in ("steps", "num_envs", "width", "rollout", "epochs", "update_every"):
            check_integer(name, getattr(self, name), low=1)
        for name in ("learning_rate", "discount", "multiplier_rate"):
            check_number(name, getattr(self, name), low=0, strict=True)
        for name in ("violation_penalty", "cost_limit"):
            check_number(name, getattr(self, name), low=0)
        if self.episode_steps is not None:
            check_integer("episode_steps", self.episode_steps, low=1)
        check_number("log_deviation", self.log_deviation)
        if self.discount > 1:
            raise InputError(f"discount must be at most 1, not {self.discount}.")

    def columns(self, layout: Mapping[str, slice], size: int) -> list[int]:
        """Return the entries of `inputs`, and whatever a shield appends to the observation."""
        if self.inputs is None:
            return list(range(size))
        if not layout:
            raise InputError("inputs cannot name parts of an observation that a wrapper changes.")
        if isinstance(self.inputs, str) or not self.inputs:
            raise InputError(f"inputs must be a list of names from: {', '.join(layout)}.")
        chosen = set(range(max(part.stop for part in layout.values()), size))
        for one in self.inputs:
            name, _, count = str(one).partition(":")
            check_choice("part of the observation", name, layout)
            if count and not (count.isdecimal() and int(count) > 0):
                raise InputError(f"In the input {one!r}, a count above 0 must follow the colon.")
            chosen.update(range(size)[layout[name]][: int(count) if count else None])
        return sorted(chosen)


# SAC learns from fewer steps, and spends longer on each.
_OFF_POLICY = {"sac": {"steps": 200_000, "num_envs": 16, "width": 128}}


def tuned(env_name: str, algo: str, given: Mapping[str, Any]) -> Tuning:
    """Return the settings for an environment and an algorithm, with those given in their place."""
    own = registry.environment(env_name).tuning
    for name in (*own, *given):
        check_choice("setting", name, [field.name for field in dataclasses.fields(Tuning)])
    return Tuning(**{**own, **_OFF_POLICY.get(algo, {}), **given})
