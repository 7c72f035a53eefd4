"""The gatekeeper as a wrapper: every action that reaches the environment is certified."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import FIRST, Array
from shieldgym.envs.core.units import ChoiceUnits
from shieldgym.errors import InputError, check_integer
from shieldgym.shields.gatekeeper.shield import HORIZON, GatekeeperShield
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import Shielding, ShieldWrapper, VectorShieldWrapper


class NoMasksError(InputError, AttributeError):
    """Libraries ask `hasattr` whether an environment has masks, so this needs both bases."""


class _Gatekeeping(Shielding):
    name = "Gatekeeper"
    shield: GatekeeperShield

    def __init__(
        self,
        env: Any,
        *,
        horizon: int = HORIZON,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        threads = stack.host_of(env, self.name).num_threads
        super().__init__(
            env,
            GatekeeperShield,
            horizon=horizon,
            num_threads=threads,
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )
        system = getattr(self._host.problem, "system", None)
        self._last_step = system and system.horizon
        self._own_masks = stack.masks_of(env)

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:
        """Use a plan of actions, shape (steps, m), as the nominal of the next step.

        For `Discrete` actions its shape is (steps,).
        """
        self.shield.offer_plan(plan if self._units is None else self._units.plan(plan), index)

    def _offered(self, masks: Callable[..., Array]) -> Callable[..., Array]:
        if not isinstance(self._units, ChoiceUnits):
            raise NoMasksError(
                "These actions are continuous. action_masks needs a System with `choices`."
            )
        return masks

    def _masks(self, ids: Array) -> Array:
        self._check_ready()
        certified = self.shield.action_masks(self._host.measurement, ids)
        if self._own_masks is None:
            return certified
        both = certified & np.array(self._own_masks(), bool, ndmin=2)[ids]
        return np.where(both.any(axis=1, keepdims=True), both, certified)


class VectorGatekeeper(_Gatekeeping, VectorShieldWrapper):
    """`Gatekeeper` for a native vector environment, with the same options."""

    @property
    def action_masks(self) -> Callable[..., Array]:
        """Call it for a row of masks for each environment, or with the `index` of one."""
        return self._offered(self._rows_of_masks)

    def _rows_of_masks(self, index: int | None = None) -> Array:
        if index is None:
            return self._masks(np.arange(self.num_envs))
        return self._masks(FIRST + check_integer("index", index, low=0, high=self.num_envs - 1))[0]


class Gatekeeper(_Gatekeeping, ShieldWrapper):
    """Run the proposed action if it can be certified safe for all time, and else the nearest one.

    docs/gatekeeper.md states the guarantee and its assumptions. Given a vector environment, this
    class returns a `VectorGatekeeper`.

    Args:
        env: A shieldgym environment. With `SetMembership` inside, tubes shrink as it learns.
        horizon: The most steps for which a proposed action is held in a candidate.
        penalty: Taken from the reward at each intervention.
        penalty_kind: "constant", or "squared" to multiply by ‖executed − proposed‖².
        observe_state: Append the shield's state to the observation. See `shield_state_layout`.

    Adds to `info`:
        intervened: Whether the action that ran is not the proposal, clipped and in float32.
        executed_action: The action that ran.
        certified: False from when measurements contradict the assumptions until the next reset.
        penalty: What was taken from the reward. Present only if `penalty` is above 0.
    """

    vector_class = VectorGatekeeper

    @property
    def action_masks(self) -> Callable[[], Array]:
        """Call it to see which `Discrete` actions the next step would run as they are.

        At least one would. If the environment has `action_masks` of its own, they narrow these,
        unless none is left. With continuous actions there is no such attribute.
        """
        return self._offered(self._row_of_masks)

    def _row_of_masks(self) -> Array:
        return self._masks(FIRST)[0]
