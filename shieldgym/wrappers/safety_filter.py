"""A user's `SafetyFilter` as a wrapper, which works in the environment's own units."""

import copy
import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from shieldgym.arrays import Array
from shieldgym.envs.core.units import Units, units_of
from shieldgym.errors import ActionError, InputError
from shieldgym.models.actions import check_finite
from shieldgym.models.problem import Problem
from shieldgym.shields.reasons import stated_reasons
from shieldgym.shields.safety_filter import SafetyFilter
from shieldgym.shields.unproven import UnprovenShield
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import (
    SHARED_OPTIONS,
    Shielding,
    ShieldWrapper,
    VectorShieldWrapper,
    check_options,
)


def units_for(env: Any, who: str) -> Units:
    """Return the conversion for an environment's actions, or refuse a space that has none."""
    units = stack.host_of(env, who).own_units or units_of(stack.single_spaces(env)[1])
    units.from_scale(np.zeros((1, units.size)))
    return units


class FilterShield(UnprovenShield):
    """Shows a `SafetyFilter` its proposals in the environment's units, and checks its answer.

    Attributes:
        filter: The user's object.
        observations: The latest batch, which the wrapper keeps up to date.
    """

    def __init__(self, problem: Problem, units: Units, safety_filter: SafetyFilter) -> None:
        super().__init__(problem, type(safety_filter).__name__)
        self._problem, self._units, self.filter = problem, units, safety_filter
        self.observations: Any = None

    def reset(self, measurements: Array, ids: Array) -> None:
        super().reset(measurements, ids)
        self.filter.reset(ids.copy())

    def decide(self, measurements: Array, actions: Array) -> None:
        units = self._units
        check_finite(actions)
        self._check_turn(measurements)
        proposals = units.clip(units.from_scale(actions))
        answer = self.filter.filter(copy.deepcopy(self.observations), proposals.copy())
        try:
            chosen = units.read(answer, len(actions), f"result of {self._who}.filter")
            self.status["reason"] = 1 + stated_reasons(self.filter, self._problem)
        except InputError as error:
            raise ActionError(str(error)) from None
        actions[:] = units.to_scale(units.clip(chosen))
        self._record(units.to_scale(proposals), actions)


class _Filtering(Shielding):
    name = "Filtered"
    shield: FilterShield

    def __init__(
        self,
        env: Any,
        filter_class: type[SafetyFilter],
        *,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
        **options: Any,
    ) -> None:
        units = units_for(env, self.name)
        super().__init__(
            env,
            lambda problem, _: FilterShield(problem, units, _build(filter_class, problem, options)),
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )


class VectorFiltered(_Filtering, VectorShieldWrapper):
    """`Filtered` for a native vector environment, with one filter over the batch."""

    def _report(self, observations: Array, info: dict[str, Any]) -> Array:
        self.shield.observations = copy.deepcopy(observations)
        return super()._report(observations, info)


class Filtered(_Filtering, ShieldWrapper):
    """Run the actions that a `SafetyFilter` returns. It is `env.shield.filter`.

    Given a vector environment, this class returns a `VectorFiltered`.

    Args:
        env: A shieldgym environment.
        filter_class: A subclass of `SafetyFilter`.
        penalty: With `penalty_kind` and `observe_state`, as for `ShieldWrapper`. So is `info`,
            with `certified` always false.
        **options: Keywords for the subclass.
    """

    vector_class = VectorFiltered

    def _report(self, observation: Any, info: dict[str, Any], executed: Array) -> Any:
        space = self.env.observation_space
        if isinstance(space, gym.spaces.Box):
            self.shield.observations = np.array([observation])
        else:
            blank: Any = create_empty_array(space)
            self.shield.observations = concatenate(space, [observation], blank)
        return super()._report(observation, info, executed)


def _build(kind: type[SafetyFilter], problem: Problem, options: dict[str, Any]) -> SafetyFilter:
    """Set `problem` first, so that a subclass's `__init__` need neither take it nor pass it on."""
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} needs a method filter(self, observations, actions).")
    first = list(inspect.signature(kind.__init__).parameters.values())[1:2]
    given = [problem for one in first if one.name == "problem" or one.kind is one.VAR_POSITIONAL]
    check_options(kind.__name__, options, kind.__init__, 1 + len(given), SHARED_OPTIONS)
    built = kind.__new__(kind)
    built.problem = problem
    built.__init__(*given, **options)  # type: ignore[misc]
    return built
