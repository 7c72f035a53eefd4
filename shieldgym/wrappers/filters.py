"""The two baseline filters as wrappers. Neither carries a proof."""

from collections.abc import Callable, Sequence
from typing import Any

from shieldgym.wrappers.shielded import Shielding, ShieldWrapper, VectorShieldWrapper

_INFO_FIELDS = ("intervened", "certified", "fell_back")


class _Barrier(Shielding):
    name, _info_fields = "ControlBarrier", _INFO_FIELDS

    def __init__(
        self,
        env: Any,
        *,
        rate: float | None = None,
        effort: float = 0.7,
        margin: float = 0.0,
        barriers: Sequence[Callable[[Any], Any]] = (),
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        from shieldgym.shields.filters.barrier import BarrierFilter

        super().__init__(
            env,
            BarrierFilter,
            rate=rate,
            effort=effort,
            margin=margin,
            barriers=barriers,
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )


class _Predictive(Shielding):
    name, _info_fields = "PredictiveFilter", _INFO_FIELDS

    def __init__(
        self,
        env: Any,
        *,
        horizon: int | None = None,
        iterations: int = 3,
        effort: float = 0.9,
        margin: float = 0.0,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        from shieldgym.shields.filters.predictive import ShootingFilter

        super().__init__(
            env,
            ShootingFilter,
            horizon=horizon,
            iterations=iterations,
            effort=effort,
            margin=margin,
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )


class VectorControlBarrier(_Barrier, VectorShieldWrapper):
    """`ControlBarrier` for a native vector environment, with the same options."""


class VectorPredictiveFilter(_Predictive, VectorShieldWrapper):
    """`PredictiveFilter` for a native vector environment, with the same options."""


class ControlBarrier(_Barrier, ShieldWrapper):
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


class PredictiveFilter(_Predictive, ShieldWrapper):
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
