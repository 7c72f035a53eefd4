"""The two baseline filters as wrappers. Neither carries a proof."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.outline import Outline
from shieldgym.wrappers import stack
from shieldgym.wrappers.guard import Guard, StateParts
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership
from shieldgym.wrappers.shielded import ShieldWrapper, VectorShieldWrapper


class _Filtering(Guard):
    """Ties a `shields.filters.base.Filter` to an environment's measurements and parameters."""

    def outline(self, index: int = 0) -> Outline:
        raise InputError(f"{self.name} commits to no tube. The gatekeeper and nrto do.")

    def _attach(self, env: Any, shield: Any) -> None:
        self.shield, problem = shield, self._base.problem
        inside = stack.find(env, SetMembership | VectorSetMembership)
        prior = np.tile(problem.parameter_prior, (problem.num_envs, 1, 1))
        self._bounds = inside.estimator.bounds if inside else prior

    def _start(self, ids: Array) -> None:
        self.shield.reset(self._base.measurement, ids)

    def _choose(self, actions: Array) -> None:
        self.shield.decide(self._base.measurement, self._bounds, actions)

    def _check(self, measurements: Array) -> None:
        self.shield.observe(measurements)

    def _own_state(self) -> StateParts:
        return {"fell_back": (self.shield.status["fell_back"], 0, 1)}


class _Single(_Filtering, ShieldWrapper):
    def _report(self, observation: Any, info: dict[str, Any], executed: Array) -> Any:
        info["fell_back"] = self.shield.status["fell_back"].item(0)
        return super()._report(observation, info, executed)


class _Vector(_Filtering, VectorShieldWrapper):
    def _values(self) -> dict[str, Array]:
        return {**super()._values(), "fell_back": self.shield.status["fell_back"].copy()}


class _Barrier(_Filtering):
    name = "ControlBarrier"

    def _build(
        self,
        env: Any,
        rate: float | None = None,
        effort: float = 0.7,
        margin: float = 0.0,
        barriers: Sequence[Callable[[Any], Any]] = (),
    ) -> None:
        from shieldgym.shields.filters.barrier import BarrierFilter

        self._attach(env, BarrierFilter(self._base.problem, rate, effort, margin, barriers))


class _Predictive(_Filtering):
    name = "PredictiveFilter"

    def _build(
        self,
        env: Any,
        horizon: int | None = None,
        iterations: int = 3,
        effort: float = 0.9,
        margin: float = 0.0,
    ) -> None:
        from shieldgym.shields.filters.predictive import ShootingFilter

        self._attach(env, ShootingFilter(self._base.problem, horizon, iterations, effort, margin))


class VectorControlBarrier(_Barrier, _Vector):
    """`ControlBarrier` for a native vector environment, with the same options."""


class VectorPredictiveFilter(_Predictive, _Vector):
    """`PredictiveFilter` for a native vector environment, with the same options."""


class ControlBarrier(_Barrier, _Single):
    """Run the nearest action that meets a high-order barrier condition for every constraint.

    If no action within the limits does, it runs the backup. docs/shields.md has the method. Given
    a vector environment, this class returns a `VectorControlBarrier`.

    Args:
        rate: How fast a constraint may be approached, in 1/s. Lower is more cautious.
        effort: The share of the inputs that it counts on for braking.
        margin: Keep this much further inside every constraint, in that constraint's units.
        barriers: More functions of the state, in CasADi, to keep at least 0.
        penalty: With `penalty_kind` and `observe_state`, as for `Gatekeeper`.

    Adds to `info` what `Gatekeeper` does, with `certified` always false, and:
        fell_back: Whether this step's program had no solution, so that the fallback ran.
    """

    vector_class = VectorControlBarrier


class PredictiveFilter(_Predictive, _Single):
    """Run the nearest action from which a plan keeps every constraint and ends at rest.

    If it finds none, it follows its last plan, or the backup before it has one. docs/shields.md
    has the method. Given a vector environment, this class returns a `VectorPredictiveFilter`.

    Args:
        horizon: The steps in a plan. By default enough to stop, or 25 for a `System`.
        iterations: The most quadratic programs to solve from one guess.
        effort: The share of the inputs that the end of a plan may use.
        margin: With `penalty`, `penalty_kind` and `observe_state`, as for `ControlBarrier`. So is
            `info`.
    """

    vector_class = VectorPredictiveFilter
