"""The hyperparameters of training, and the recipes that choose them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_integer, check_number
from shieldgym.learners.features import Features
from shieldgym.learners.policy import ACTIVATIONS

__all__ = ["Tuning"]

TEACH, PLAIN = RECIPES = ("teach", "plain")
TEACHING_TERMS = ("imitation", "correction_penalty", "intervention_penalty", "margin_penalty")
_COUNTS = ("steps", "num_envs", "width", "rollout", "epochs", "update_every", "action_repeat")
_GAINS = ("proportional_gain", "integral_gain", "derivative_gain")
_WEIGHTS = ("violation_penalty", "cost_limit", "saturation_penalty", "novelty_bonus", *_GAINS)


@dataclass(frozen=True)
class Tuning:
    """What `train` takes as `tuning`, by name.

    The defaults here are those of the recipe "plain". Penalties for leaning on the shield are in
    units of the standard deviation of the discounted return, and apply only behind a shield.

    Attributes:
        steps: How long to train.
        num_envs: How many environments run side by side.
        episode_steps: Cuts training episodes short, so that those that are stuck do not fill it.
        inputs: The parts of the observation that the network sees. "name:n" is a part's first n
            entries. None is all.
        width: Of each of the two hidden layers.
        learning_rate: At first. It falls to a twentieth.
        discount: Of a reward, for each decision.
        rollout: The decisions between two updates of PPO or of a multiplier, in all environments.
        epochs: PPO's passes over a rollout, each in 8 minibatches.
        log_deviation: The logarithm of PPO's first noise on an action.
        update_every: SAC's decisions for each gradient step.
        violation_penalty: What ppo-penalty takes from the reward at a violating step.
        cost_limit: The mean cost of an episode that a constrained baseline aims for.
        multiplier_rate: The most that the multiplier of ppo-lagrangian or sac-lagrangian moves by
            in an update.
        proportional_gain: Of the multiplier of ppo-pid, on the excess cost of an episode.
        integral_gain: Likewise.
        derivative_gain: Likewise.
        features: A subclass of `Features`, or its module:attribute. It excludes `inputs`.
        action_repeat: For how many steps a decision of the network is held in training. The
            trained policy decides at every step.
        gae_lambda: The λ of PPO's generalised advantage estimate.
        final_log_deviation: If given, PPO's noise falls evenly to this, and is not learned.
        saturation_penalty: The weight of PPO's loss on mean outputs beyond ±1.
        imitation: The weight of the loss on outputs that the shield would correct.
        correction_penalty: The charge for a correction of length d is this times d² + 0.3 d.
        intervention_penalty: The charge for any correction.
        margin_penalty: The charge for a margin m is this times (1 − m / `margin_width`)², if m is
            less than that width.
        margin_width: In the units of `info["margin"]`.
        ramp: The share of the run over which those three charges and `imitation` rise from 0.
        novelty_bonus: The reward for each square of side `novelty_cell` that an episode's observed
            `position` enters. It fades, and is gone for the last fifth of the run.
        novelty_cell: In the units of that position.
        activation: Of the hidden layers: "tanh" or "relu".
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
    proportional_gain: float = 0.1
    integral_gain: float = 0.01
    derivative_gain: float = 0.01
    features: str | None = None
    action_repeat: int = 1
    gae_lambda: float = 0.95
    final_log_deviation: float | None = None
    saturation_penalty: float = 0.0
    imitation: float = 0.0
    correction_penalty: float = 0.0
    intervention_penalty: float = 0.0
    margin_penalty: float = 0.0
    margin_width: float = 0.3
    ramp: float = 0.4
    novelty_bonus: float = 0.0
    novelty_cell: float = 1.5
    activation: str = "tanh"

    def __post_init__(self) -> None:
        for name in _COUNTS:
            check_integer(name, getattr(self, name), low=1)
        for name in (
            "learning_rate",
            "discount",
            "multiplier_rate",
            "margin_width",
            "novelty_cell",
        ):
            check_number(name, getattr(self, name), low=0, strict=True)
        for name in (*TEACHING_TERMS, *_WEIGHTS):
            check_number(name, getattr(self, name), low=0)
        for name in ("discount", "gae_lambda", "ramp"):
            if check_number(name, getattr(self, name), low=0) > 1:
                raise InputError(f"{name} must be at most 1, not {getattr(self, name)}.")
        if self.episode_steps is not None:
            check_integer("episode_steps", self.episode_steps, low=1)
        check_choice("activation", self.activation, ACTIVATIONS)
        check_number("log_deviation", self.log_deviation)
        if self.final_log_deviation is not None:
            check_number("final_log_deviation", self.final_log_deviation)
        if self.features is not None and not isinstance(self.features, str):
            raise InputError(
                "features must be a subclass of shieldgym.Features, or its module:attribute, not "
                f"{self.features!r}."
            )
        if self.features is not None and self.inputs is not None:
            raise InputError("features and inputs both say what the network sees. Give only one.")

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


_TEACHING = {
    "width": 128,
    "epochs": 6,
    "saturation_penalty": 0.01,
    "imitation": 30.0,
    "correction_penalty": 0.3,
}
# SAC learns from fewer decisions, and spends longer on each.
_OFF_POLICY, _OFF_POLICY_DECISIONS = {"num_envs": 16, "width": 128}, 200_000


def tuned(
    env_name: str,
    algo: str,
    given: Mapping[str, Any],
    recipe: str = TEACH,
    scenario: str | None = "default",
) -> Tuning:
    """Return the settings for an environment and an algorithm, with those given in their place.

    Args:
        scenario: Whose settings to take from the environment's `teaching`. None takes none.
    """
    entry = registry.environment(env_name)
    check_choice("recipe", recipe, RECIPES)
    own = dict(entry.tuning if recipe == PLAIN or not entry.teaching else {})
    if recipe == TEACH and scenario is not None:
        own |= {**entry.teaching.get("default", {}), **entry.teaching.get(scenario, {})}
    for name in (*own, *given):
        check_choice("setting", name, [field.name for field in dataclasses.fields(Tuning)])
    if given.get("features") is not None:
        own.pop("inputs", None)
    if algo.startswith("sac"):
        repeat = check_integer("action_repeat", {**own, **given}.get("action_repeat", 1), low=1)
        own |= {**_OFF_POLICY, "steps": _OFF_POLICY_DECISIONS * repeat}
        own |= {"activation": "relu", "rollout": 2048} if recipe == TEACH else {}
    chosen = {**(_TEACHING if recipe == TEACH else {}), **own, **given}
    if isinstance(kind := chosen.get("features"), type) and issubclass(kind, Features):
        chosen["features"] = kind.path()
    return Tuning(**chosen)
