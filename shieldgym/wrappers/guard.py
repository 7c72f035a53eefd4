"""What the single and the vector gatekeeper wrappers share."""

from typing import Any

import gymnasium as gym
import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box

from shieldgym.errors import ActionError, InputError, check_choice, check_number
from shieldgym.jit import Array
from shieldgym.shields.candidates import MAX_PLAN
from shieldgym.shields.gatekeeper import GatekeeperShield
from shieldgym.wrappers import stack
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership, new_estimator

PENALTY_KINDS = ("constant", "squared")


class Guard(stack.Shielding):
    """Ties a shield to an environment's measurements and to its parameter sets.

    Attributes:
        shield: The `GatekeeperShield`.
        shield_state_layout: With `observe_state`, the slice of the observation for each addition.
    """

    def _guard(
        self, env: Any, horizon: int, penalty: float, penalty_kind: str, observe_state: bool
    ) -> None:
        self._base = stack.plant_owner(env, "Gatekeeper")
        stack.check_inside(env, "Gatekeeper")
        check_choice("penalty kind", penalty_kind, PENALTY_KINDS)
        self._penalty = check_number("penalty", penalty, low=0)
        self._squared = penalty_kind == "squared"
        self._observe_state = observe_state
        self.shield = GatekeeperShield(self._base.problem, horizon, self._base.num_threads)
        self.shield_state_layout: dict[str, slice] = {}

        # Without SetMembership the tubes use the prior, and an estimator of the wrapper's own
        # only watches for data that contradict the assumptions.
        inside = stack.find(env, SetMembership | VectorSetMembership)
        shared = inside and inside.estimator
        self._identifies = shared is not None
        self._estimator = shared or new_estimator(self._base.problem)
        self._sets = self._estimator.sets if self._identifies else self._estimator.sets.copy()
        self._bounds = self._estimator.bounds if self._identifies else self._estimator.bounds.copy()
        self._ready = False

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:
        """Use a plan of actions, shape (steps, m), as the nominal of the next step."""
        self.shield.offer_plan(plan, index)

    def _begin(self, ids: Array) -> None:
        self._ready = False
        if not self._identifies:
            self._estimator.reset(self._base.measurement, ids)
        self.shield.reset(self._base.measurement, self._sets, ids)
        self._ready = True

    def _decide(self, actions: Array) -> None:
        # From here the commitments are a step ahead. If the step is cut short, even by Ctrl-C,
        # only a reset can bring the two together again.
        self._ready = False
        try:
            self.shield.decide(self._base.measurement, self._sets, actions)
        except ActionError:
            self._ready = True
            raise

    def _observe(self, measurements: Array) -> None:
        if not self._identifies:
            self._estimator.update(measurements)
        self.shield.observe(measurements, self._estimator.contradicted)
        self._ready = True

    def _penalties(self) -> Array:
        status = self.shield.status
        return self._penalty * (status["deviation"] ** 2 if self._squared else status["intervened"])

    def _state_parts(self) -> dict[str, tuple[Array, float, float]]:
        """Return each addition to the observation, with its least and greatest value."""
        status, prior = self.shield.status, self._base.problem.parameter_prior
        widest = float(np.max(self._base.observation_space.high))
        return {
            "intervened": (status["intervened"][:, None], 0, 1),
            "certified": (status["certified"][:, None], 0, 1),
            "steps_to_switch": (status["steps_to_switch"][:, None], 0, MAX_PLAN),
            "tube_radius": (np.fmin(self.shield.committed["radius"], widest)[:, None], 0, widest),
            "executed_action": (status["action"], -1, 1),
            "parameter_bounds": (
                self._bounds.reshape(len(status), -1),
                prior.min(),
                prior.max() + 1,
            ),
        }

    def _state(self) -> Array:
        return np.hstack([part for part, _, _ in self._state_parts().values()], dtype=float)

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
