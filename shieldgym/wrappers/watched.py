"""A shield that is a user's own Gymnasium wrapper, watched from both sides to see what it does."""

import inspect
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from shieldgym.arrays import Array
from shieldgym.envs.core.units import Units
from shieldgym.errors import InputError
from shieldgym.models.actions import check_finite
from shieldgym.models.problem import Problem
from shieldgym.shields.unproven import UnprovenShield
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import KINDS_KEY
from shieldgym.wrappers.safety_filter import units_for
from shieldgym.wrappers.shielded import Shielding, ShieldWrapper, check_options

_PENALTY_OPTIONS = ("penalty", "penalty_kind")
_COUNTED = ("margin", "intervened", "intervened_for", "executed_action", "certified", "penalty")


def watch(
    env: gym.Env, function: Callable[..., Any], name: str, options: Mapping[str, Any]
) -> gym.Env:
    """Call `function(env, **options)`, and count its interventions as any shield's are counted.

    If it uses a `ShieldWrapper`, such as `Gatekeeper`, that does the counting and has the last word
    on `certified`. Penalties that the function does not take itself are applied for it.
    """
    parameters = inspect.signature(function).parameters
    check_options(
        name, options, function, 1, tuple(x for x in _PENALTY_OPTIONS if x not in parameters)
    )
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    own = {key: value for key, value in options.items() if takes_any or key in parameters}
    penalties = {key: value for key, value in options.items() if key not in own}
    socket = Socket(env)
    wrapped = function(socket, **own)
    if not any(layer is socket for layer in stack.layers(wrapped)):
        raise InputError(
            f"The shield {name} must return a Gymnasium wrapper around the environment that it is "
            f"given, and returned {wrapped!r}."
        )
    stack.check_five_values(wrapped, f"The shield {name}")
    if shielding := stack.find(wrapped, Shielding):
        if penalties:
            raise InputError(f"The shield {name} must pass its penalty on to {shielding.name}.")
        layer: gym.Env = wrapped
        return layer if wrapped is shielding else Audited(layer, socket, name)
    witness = _Witness(stack.host_of(env, name).problem, units_for(env, name), name)
    socket.env = ShieldWrapper(env, lambda *_: witness, **penalties)
    return Watched(Audited(wrapped, socket, name), witness)


class Socket(gym.Wrapper, RecordConstructorArgs):
    """Passes everything on. It keeps a place inside the user's wrapper for the witness.

    Attributes:
        steps: The cost, the margins and the info of each step since `Audited` last looked.
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.steps: deque[tuple[float, Any, dict[str, Any]]] = deque(maxlen=2)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        info = result[4]
        self.steps.append((info.get("cost", 0.0), info.get(KINDS_KEY, info.get("margins")), info))
        return result


class Audited(gym.Wrapper):
    """Keeps a user's wrapper from hiding a step, or dropping what is counted from its info."""

    def __init__(self, env: gym.Env, socket: Socket, name: str) -> None:
        super().__init__(env)
        self._socket, self._name = socket, name
        self._names_kinds = bool(stack.host_of(env, name).problem.constraint_names)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        steps = self._socket.steps
        steps.clear()
        observation, reward, terminated, truncated, info = self.env.step(action)
        if len(steps) != 1:
            raise InputError(
                f"The shield {self._name} stepped its environment "
                f"{'more than once' if steps else 'not at all'} in one step, so its violations "
                "cannot be counted. A wrapper that repeats actions belongs in `wrappers`."
            )
        cost, margins, inner = steps[0]
        info = {**inner, **info, **{key: inner[key] for key in _COUNTED if key in inner}}
        info["cost"] = max(cost, info.get("cost", 0.0))
        if self._names_kinds and not np.array_equal(margins, _numbers(info.get("margins"))):
            info[KINDS_KEY] = margins  # the wrapper has `margins` of its own
        return observation, reward, terminated, truncated, info


def _numbers(value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else ()


class _Witness(UnprovenShield):
    """Lets every action through, and notes how far it is from what the agent proposed."""

    def __init__(self, problem: Problem, units: Units, name: str) -> None:
        super().__init__(problem, name)
        self.units = units
        self.proposal: Array | None = None

    def decide(self, measurements: Array, actions: Array) -> None:
        units = self.units
        check_finite(actions)
        self._check_turn(measurements)
        actions[:] = units.to_scale(units.clip(units.from_scale(actions)))
        self._record(actions if self.proposal is None else self.proposal, actions)


class Watched(gym.Wrapper):
    """Tells the witness each proposal, and keeps the user's wrapper from claiming a proof."""

    def __init__(self, env: gym.Env, witness: _Witness) -> None:
        super().__init__(env)
        self._witness, self._host = witness, stack.host_of(env, "Watched")
        self._comparable = env.action_space == witness.units.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._witness.proposal = None
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, "certified": False}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        witness, units = self._witness, self._witness.units
        if self._comparable:
            witness.proposal = units.to_scale(units.clip(units.read(action)))
        observation, reward, terminated, truncated, info = self.env.step(action)
        if witness.proposal is not None and self._host.shield_view is not None:
            self._host.shield_view.proposed = witness.proposal
        return observation, reward, terminated, truncated, {**info, "certified": False}
