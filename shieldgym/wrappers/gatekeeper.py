"""The gatekeeper as a wrapper: every action that reaches the environment is certified."""

from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.shields.gatekeeper.candidates import MAX_PLAN
from shieldgym.shields.gatekeeper.shield import HORIZON, GatekeeperShield
from shieldgym.wrappers import stack
from shieldgym.wrappers.guard import Guard, StateParts
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership, new_estimator
from shieldgym.wrappers.shielded import ShieldWrapper, VectorShieldWrapper


class _Gatekeeping(Guard):
    """Ties the shield to an environment's measurements and to its parameter sets."""

    name = "Gatekeeper"

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:
        """Use a plan of actions, shape (steps, m), as the nominal of the next step."""
        self.shield.offer_plan(plan, index)

    def _build(self, env: Any, horizon: int = HORIZON) -> None:
        self.shield = GatekeeperShield(self._base.problem, horizon, self._base.num_threads)
        # Without SetMembership the tubes use the prior, and an estimator of the wrapper's own
        # only watches for data that contradict the assumptions.
        inside = stack.find(env, SetMembership | VectorSetMembership)
        self._identifies = inside is not None
        self._estimator = inside.estimator if inside else new_estimator(self._base.problem)
        self._sets = self._estimator.sets if inside else self._estimator.sets.copy()
        self._prior_bounds = None if inside else self._estimator.bounds.copy()

    def _start(self, ids: Array) -> None:
        if not self._identifies:
            self._estimator.reset(self._base.measurement, ids)
        self.shield.reset(self._base.measurement, self._sets, ids)

    def _choose(self, actions: Array) -> None:
        self.shield.decide(self._base.measurement, self._sets, actions)

    def _check(self, measurements: Array) -> None:
        if not self._identifies:
            self._estimator.update(measurements)
        self.shield.observe(measurements, self._estimator.contradicted)

    def _own_state(self) -> StateParts:
        status, prior = self.shield.status, self._base.problem.parameter_prior
        widest = float(np.max(self._base.observation_space.high))
        return {
            "steps_to_switch": (status["steps_to_switch"], 0, MAX_PLAN),
            "tube_radius": (np.fmin(self.shield.committed["radius"], widest), 0, widest),
            "parameter_bounds": (
                self._estimator.bounds if self._identifies else self._prior_bounds,
                min(prior.flat, default=0),
                prior.max(initial=0) + 1,
            ),
        }

    def _final_state(self, final: dict[str, Any]) -> Array:
        state = self._state()
        if self._identifies:  # SetMembership has already returned these sets to the prior
            bounds = final["parameter_bounds"].reshape(len(state), -1)
            state[:, state.shape[1] - bounds.shape[1] :] = bounds
        return state


class VectorGatekeeper(_Gatekeeping, VectorShieldWrapper):
    """`Gatekeeper` for a native vector environment, with the same options."""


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
