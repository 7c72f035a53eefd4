"""Recording a Minari data set with the actions that ran, and not those that were proposed."""

import copy
import itertools
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.errors import InputError, import_extra
from shieldgym.wrappers import stack, starts
from shieldgym.wrappers.shielded import MEDDLERS, Shielding
from shieldgym.wrappers.watched import Audited

# Minari needs the same keys at every step, so each has a value for when it is absent.
_KEPT = {
    "cost": 0.0,
    "margin": np.nan,
    "is_success": False,
    "intervened": False,
    "certified": False,
    starts.KEY: 0,
}
_REWARDING = (gym.RewardWrapper, gym.wrappers.NormalizeReward)


def minari_collector(env: gym.Env, *, info_keys: Iterable[str] = (), **options: Any) -> Any:
    """Return a `minari.DataCollector` whose data set holds the actions that the shield executed.

    Its rewards leave out the shield's penalty, which is the proposal's and not that action's. What
    `step` returns is unchanged.

    Args:
        env: A single environment, with or without a shield.
        info_keys: More keys of `info` to store, which every reset and step must give. The infos
            always hold `proposed_action`, `intervened`, `certified`, `cost`, `margin`,
            `is_success` and `redrawn_starts`.
        **options: Passed to `minari.DataCollector`, such as `data_format`.
    """
    if not isinstance(env, gym.Env):
        raise InputError(
            f"Minari records a single environment, not {type(env).__name__}. Use shieldgym.make."
        )
    stack.check_five_values(env, "Minari")
    if taken := sorted(options.keys() & {"step_data_callback", "record_infos"}):
        raise InputError(f"minari_collector sets {taken[0]} itself. To store more, give info_keys.")
    steps = _Steps(env, [info_keys] if isinstance(info_keys, str) else list(info_keys))
    import_extra("jax.tree_util", "minari")  # which Minari would miss only at the first step
    collector = import_extra("minari", "minari").DataCollector
    try:
        if env.spec is not None:
            env.spec.to_json()
    except (TypeError, ValueError):  # it holds a System, a filter or a class
        env = _WithoutSpec(env)
    return collector(env, step_data_callback=lambda: steps, record_infos=True, **options)


class _WithoutSpec(gym.Wrapper):
    """Minari records an environment that has no spec, but not every one that JSON cannot hold."""

    @property
    def spec(self) -> None:  # type: ignore[override]
        return None


class _Steps:
    """Does the work of Minari's `StepDataCallback`. At a reset, it gets no action."""

    def __init__(self, env: gym.Env, keys: list[str]) -> None:
        self._keys, self._shielding = keys, stack.find(env, Shielding)
        if not isinstance(env.action_space, gym.spaces.Box | gym.spaces.Discrete):
            raise InputError(f"minari_collector needs Box or Discrete actions: {env.action_space}.")
        if self._shielding is not None:
            _check_outside(env, self._shielding)

    def __call__(
        self,
        env: gym.Env,
        obs: Any,
        info: dict[str, Any],
        action: Any = None,
        rew: Any = None,
        terminated: bool | None = None,
        truncated: bool | None = None,
    ) -> dict[str, Any]:
        def as_action(values: Any) -> Any:
            return np.array(values, env.action_space.dtype).reshape(env.action_space.shape or ())[
                ()
            ]

        if missing := [key for key in self._keys if key not in info]:
            raise InputError(
                f"info_keys names {missing[0]!r}, which a {'reset' if action is None else 'step'} "
                f"did not give. It gave: {', '.join(info) or 'nothing'}."
            )
        kept = {key: copy.deepcopy(info[key]) for key in self._keys}
        kept |= {key: type(absent)(info.get(key, absent)) for key, absent in _KEPT.items()}
        idle = np.zeros(env.action_space.shape or ())
        kept["proposed_action"] = as_action(idle if action is None else action)
        if action is not None:
            action = as_action(info["executed_action"] if self._shielding else action)
            if self._shielding and self._shielding.penalty:
                rew = rew + info["penalty"]
        return {
            "observation": copy.deepcopy(obs),  # the environment may reuse its buffer
            "action": action,
            "reward": rew,
            "terminated": terminated,
            "truncated": truncated,
            "info": kept,
        }


def _check_outside(env: gym.Env, shielding: Any) -> None:
    """Refuse a wrapper past which the executed action, or the penalty, means something else."""
    # What lies between `Audited` and the shield's wrapper is a user's own shield.
    outside = itertools.takewhile(
        lambda layer: layer is not shielding and not isinstance(layer, Audited), stack.layers(env)
    )
    for layer in outside:
        if isinstance(layer, MEDDLERS) or (shielding.penalty and isinstance(layer, _REWARDING)):
            name = type(layer).__name__
            raise InputError(
                f"{name} changes the actions, rewards or episodes between the shield and the data "
                f"set. Put it outside: {name}(minari_collector(env))."
            )
    if env.action_space != shielding.action_space:
        raise InputError(
            f"The shield executes actions in {shielding.action_space}, and a wrapper around it "
            f"takes them in {env.action_space}. Put that wrapper outside minari_collector."
        )
