"""What every shield wrapper shares: its options, its readiness, and its state as an observation."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from shieldgym.arrays import Array
from shieldgym.errors import ActionError, InputError, check_choice, check_integer, check_number
from shieldgym.models.outline import Outline
from shieldgym.wrappers import stack
from shieldgym.wrappers.view import View

PENALTY_KINDS = ("constant", "squared")
StateParts: TypeAlias = dict[str, tuple[Array, float, float]]
"""Additions to the observation, each with its least and its greatest value."""


class Guard(stack.Shielding, ABC):
    """A subclass builds a shield, and passes resets, actions and measurements to it.

    Attributes:
        shield: It has a `status` record for each environment, which begins with `intervened` and
            `certified`, and also holds `deviation` and `action`.
        shield_state_layout: With `observe_state`, the slice of the observation for each addition.
    """

    name: ClassVar[str]

    @abstractmethod
    def _build(self, env: Any) -> None:
        """Set `shield`. Any further keywords are the shield's own options."""

    @abstractmethod
    def _start(self, ids: Array) -> None: ...

    @abstractmethod
    def _choose(self, actions: Array) -> None:
        """Replace the proposed actions by certified ones."""

    @abstractmethod
    def _check(self, measurements: Array) -> None: ...

    @abstractmethod
    def _own_state(self) -> StateParts: ...

    def outline(self, index: int = 0) -> Outline:
        """Return the tube that the shield has committed to in one environment, from now on."""
        check_integer("index", index, low=0, high=len(self.shield.status) - 1)
        if not self._ready or (outline := self._view.outline(index)) is None:
            raise reset_needed()
        return outline

    def _guard(
        self,
        env: Any,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
        **options: Any,
    ) -> None:
        own = list(inspect.signature(self._build).parameters)[1:]
        for key in options:
            check_choice(
                f"option of {self.name}", key, [*own, "penalty", "penalty_kind", "observe_state"]
            )
        self._base = stack.plant_owner(env, self.name)
        stack.check_inside(env, self.name)
        check_choice("penalty kind", penalty_kind, PENALTY_KINDS)
        self._penalty = check_number("penalty", penalty, low=0)
        self._squared = penalty_kind == "squared"
        self._observe_state, self._ready = observe_state, False
        self.shield_state_layout: dict[str, slice] = {}
        self._build(env, **options)
        self._view = self._base.shield_view = View(self.shield, self._base.measurement)
        self._drawn = self._base.render_mode is not None

    def _begin(self, ids: Array) -> None:
        self._ready = False
        self._start(ids)
        self._ready = True

    def _decide(self, actions: Array) -> None:
        # From here the shield is a step ahead. If the step is cut short, even by Ctrl-C, only a
        # reset can bring the two together again.
        self._ready = False
        proposed = actions.copy() if self._drawn else self._view.proposed
        try:
            self._choose(actions)
        except ActionError:
            self._ready = True
            raise
        self._view.proposed = proposed

    def _observe(self, measurements: Array) -> None:
        self._check(measurements)
        self._ready = True

    def _penalties(self) -> Array:
        status = self.shield.status
        return self._penalty * (status["deviation"] ** 2 if self._squared else status["intervened"])

    def _state_parts(self) -> StateParts:
        status = self.shield.status
        parts: StateParts = {
            "intervened": (status["intervened"], 0, 1),
            "certified": (status["certified"], 0, 1),
            "executed_action": (status["action"], -1, 1),
            **self._own_state(),
        }
        return {
            name: (part.reshape(len(status), -1), low, high)
            for name, (part, low, high) in parts.items()
        }

    def _state(self) -> Array:
        return np.hstack([part for part, _, _ in self._state_parts().values()], dtype=float)

    def _final_state(self, final: dict[str, Any]) -> Array:
        """Return the state at the end of an episode that an autoreset has already replaced."""
        return self._state()

    def _extended(self, space: gym.Space) -> Box:
        if not isinstance(space, Box) or len(space.shape) != 1:
            raise InputError(f"observe_state needs a flat Box observation, not {space}.")
        low, high = space.low.tolist(), space.high.tolist()
        for name, (part, least, greatest) in self._state_parts().items():
            self.shield_state_layout[name] = slice(len(low), len(low) + part.shape[1])
            low += [least] * part.shape[1]
            high += [greatest] * part.shape[1]
        return Box(np.array(low), np.array(high), dtype=np.float64)


def reset_needed() -> gym.error.ResetNeeded:
    return gym.error.ResetNeeded("The shield holds no certified plan. Call reset() before step().")
