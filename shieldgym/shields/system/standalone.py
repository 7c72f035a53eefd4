"""The gatekeeper for a robot's own loop: a state goes in, and an action comes out."""

import copy
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import FIRST, Array
from shieldgym.errors import InputError, check_array, warn_of_horizon
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.system import System, check_system
from shieldgym.shields.gatekeeper.shield import HORIZON, GatekeeperShield

__all__ = ["Decision", "StandaloneShield", "make_shield"]

_STARTS_AT_ONCE = 1024  # which bounds the memory that `certifies` takes


class _Triple(NamedTuple):
    action: Array
    intervened: bool
    certified: bool


class Decision(_Triple):
    """What the shield made of a proposed action. It unpacks into the first three attributes.

    Attributes:
        action: The input to apply for one period, in the system's units.
        intervened: Whether it is not the proposal.
        certified: False until the next reset, once the states contradict the system's bounds or
            the action would end beyond the system's `horizon`.
        reason: The one of `system.constraint_names` that the proposal failed. None without an
            intervention, or if it was for something else, such as the limits of the inputs.
    """

    reason: str | None = None


class StandaloneShield:
    """Call `reset` once, and then `filter` once in each period. `make_shield` builds one."""

    def __init__(self, system: System, identify: bool, horizon: int) -> None:
        self.system = check_system(system)
        self._problem = system.describe()
        self._measurement = self._problem.new_measurements()
        identifies = identify and len(system.prior) > 0
        self._estimator = self._problem.new_estimator() if identifies else None
        self._shield = GatekeeperShield(self._problem, self._estimator, horizon)
        self._ready = self._decided = self._warned = False

    @property
    def parameter_bounds(self) -> Array:
        """The bounds that the shield allows for on each unknown parameter, shape (p, 2)."""
        return (self.system.prior if self._estimator is None else self._estimator.bounds[0]).copy()

    def certifies(self, states: npt.ArrayLike, layout: npt.ArrayLike = ()) -> Array:
        """Say from which states an episode could start. This leaves a running episode as it is.

        Args:
            states: Measured states, shape (n, states), or one state.
            layout: The numbers that the constraints take, if the system has a `layout_size`.

        Returns:
            A Boolean for each row.
        """
        size, layout = self.system.sizes[0], self.system.checked_layout(layout)
        given = check_array("states", states, (None, size), (size,))
        rows = self.system.windows.wrap(given.reshape(-1, size))
        verdicts = np.zeros(len(rows), bool)
        problem = self.system.describe(max(min(len(rows), _STARTS_AT_ONCE), 1))
        problem.layouts[:] = layout
        shield, measurements = GatekeeperShield(problem), problem.new_measurements()
        for first in range(0, len(rows), problem.num_envs):
            ids = np.arange(min(problem.num_envs, len(rows) - first))
            measurements["state"][ids] = rows[first + ids]
            verdicts[first + ids] = shield.try_start(measurements, ids)
        return verdicts.reshape(given.shape[:-1])

    def reset(self, state: npt.ArrayLike, layout: npt.ArrayLike = ()) -> None:
        """Begin an episode, and forget what was identified in the last.

        Args:
            state: The measured state.
            layout: The numbers that the constraints take, if the system has a `layout_size`.

        Raises:
            UncertifiedStartError: Nothing can be guaranteed from that state.
        """
        state = self._checked_state(state)
        self._problem.layouts[0] = self.system.checked_layout(layout)
        self._begin(state)

    def filter(self, state: npt.ArrayLike, action: npt.ArrayLike) -> Decision:
        """Return the proposed action if it is certified, and else the nearest one that is.

        The guarantee assumes that the last decision's action has run for exactly one period.

        Args:
            state: The measured state now. The first after `reset` is taken as the start.
            action: The proposed input, in the system's units. With `choices` it is one of them,
                such as `system.choices[k]`, and so is the decision's.

        Raises:
            InputError: An argument has the wrong shape or is not finite. Nothing has changed.
            UncertifiedStartError: The first state is one that `certifies` refuses.
        """
        system, measurement, status = self.system, self._measurement, self._shield.status
        proposal = self._checked_action(action)
        self._take(state)
        self._ready, low, high = False, *system.input_limits.T
        actions = system.to_action(proposal.clip(low, high))[None]
        self._shield.decide(measurement, actions)
        self._ready = self._decided = True
        # A newly certified action covers a proposal within `system.rounding`. A commitment may not.
        if not (status["intervened"][0] or (status["kept"][0] and not len(system.choices))):
            chosen = proposal.clip(low, high)
        elif len(system.choices):
            chosen = system.choices[(system.choice_actions == actions).all(axis=1).argmax()].copy()
        else:
            chosen = system.to_input(actions[0]).clip(low, high)
        in_time = system.horizon is None or measurement["step"][0] < system.horizon
        if system.horizon and not (in_time or self._warned):
            self._warned = True
            warn_of_horizon(system.horizon)
        certified = bool(status["certified"][0] and in_time)
        decision = Decision(chosen, bool((chosen != proposal).any()), certified)
        if decision.intervened and status["intervened"][0] and status["reason"][0]:
            decision.reason = self._problem.constraint_names[status["reason"][0] - 1]
        return decision

    def action_masks(self, state: npt.ArrayLike) -> Array:
        """Say which of the `choices` the next `filter` would let pass at a state.

        At least one would, and asking changes nothing.
        """
        twin = copy.deepcopy(self, {id(x): x for x in (self._problem, self._shield.tube)})
        twin._take(state)
        return twin._shield.action_masks(twin._measurement, FIRST)[0]

    def _take(self, given: npt.ArrayLike) -> None:
        if not self._ready:
            raise InputError("The shield holds no certified plan. Call reset(state) first.")
        state = self._checked_state(given)
        if self._decided:
            self._observe(state)
        elif (state != self._measurement["state"][0]).any():
            self._begin(state)

    def _begin(self, state: Array) -> None:
        self._ready = self._decided = False
        self._measurement["state"] = state
        self._measurement["step"] = self._measurement["action"] = 0
        self._measurement["tick"] += 1
        if self._estimator is not None:
            self._estimator.reset(self._measurement, FIRST)
        self._shield.reset(self._measurement, FIRST)
        self._ready = True

    def _observe(self, state: Array) -> None:
        self._ready, measurement = False, self._measurement
        measurement["state"], measurement["action"] = state, self._shield.status["action"]
        measurement["step"] += 1
        measurement["tick"] += 1
        if self._estimator is not None:
            self._estimator.update(measurement)
        self._shield.observe(measurement)

    def _checked_state(self, state: npt.ArrayLike) -> Array:
        return self.system.windows.wrap(check_array("state", state, self.system.sizes[:1]))

    def _checked_action(self, action: npt.ArrayLike) -> Array:
        size, choices = self.system.sizes[1], self.system.choices
        proposal = check_array("action", action, (size,), *([()] if size == 1 else [])).reshape(-1)
        if not len(choices):
            return proposal
        how = f"Name a choice by its input, as system.choices[k]: one of {choices.tolist()}."
        if np.ndim(action) == 0 and np.asarray(action).dtype.kind in "iub":
            raise InputError(f"The action {action!r} could be an index or an input. {how}")
        nearest = np.abs(choices - proposal).sum(axis=1).argmin()
        if (np.abs(choices[nearest] - proposal) > FLOAT32_ROUNDING * np.abs(proposal)).any():
            raise InputError(f"The action {proposal.tolist()} is not a choice. {how}")
        return choices[nearest].copy()


def make_shield(
    system: System, *, identify: bool = True, horizon: int = HORIZON
) -> StandaloneShield:
    """Make the gatekeeper for a system, without an environment.

    Args:
        system: The dynamics, the constraints, and the bounds on what is unknown.
        identify: Narrow the unknown parameters from the states that the shield is given.
        horizon: The most steps for which a proposed action is held in a candidate.
    """
    return StandaloneShield(system, identify, horizon)
