"""What every shield does, whatever its method, and the records that it fills."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array, record
from shieldgym.models.outline import Outline

__all__ = ["Shield", "StatePart", "status_dtype"]


def status_dtype(action_size: int, **more: object) -> np.dtype[np.void]:
    """Build the record in which a shield describes its last decision for one environment.

    Args:
        action_size: The length of an action.
        **more: The shield's own fields, as `name=type` or `name=(type, shape)`.

    Returns:
        A structured dtype with those fields and these:

        - `action`: what it chose to run, and `deviation`: how far that is from the proposal.
        - `intervened`: whether the two differ.
        - `certified`: whether its guarantee still holds.
        - `fell_back`: whether a solver failed, so that a fallback ran.
        - `tick`: the `tick` of the measurement that it expects next.
    """
    return record(
        intervened=bool,
        certified=bool,
        fell_back=bool,
        deviation=float,
        tick=np.int64,
        action=(float, action_size),
        **more,
    )


class StatePart(NamedTuple):
    """Something that a shield lets the agent observe.

    Attributes:
        values: One entry or row for each environment.
        low: The least value.
        high: The greatest. An infinite one is capped at the observation space's greatest.
    """

    values: Array
    low: float
    high: float


class Shield(Protocol):
    """Chooses the actions that run in a batch of environments.

    A wrapper builds it as `Shield(problem, estimator, **options)`, where the `Estimator` is None
    without identification. It calls `reset` when episodes begin, and then `decide` before and
    `observe` after each step. Actions are scaled so that their limits are −1 and 1.

    A subclass inherits the last three methods, and need not write them.

    Attributes:
        status: One `status_dtype` record for each environment.
        has_proof: Whether `certified` can be true. Reports label other shields "no proof".

    To say which constraint it intervened for, `decide` may set an attribute `intervened_for`, as a
    `SafetyFilter` may. Compiled shields set `has_reasons` instead, and keep a field `reason` in
    their status: 1 + the index in `problem.constraint_names`, or 0 if they do not say.

    One whose `reset` is slow may set `first_draws`: how many drawn starts it refuses in a row
    before the wrapper gives up, if it has certified none since the last seed.
    """

    status: Array
    has_proof: bool = False

    @abstractmethod
    def reset(self, measurements: Array, ids: Array) -> None:
        """Begin the episodes of the environments `ids`, or raise `UncertifiedStartError`."""

    @abstractmethod
    def decide(self, measurements: Array, actions: Array) -> None:
        """Overwrite the proposed `actions`, float64 of shape (num_envs, m), with those to run."""

    @abstractmethod
    def observe(self, measurements: Array) -> None:
        """Take in a step's outcome, and withdraw the certificate where it is contradicted."""

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:
        """Take note of the actions that one environment's agent intends, shape (steps, m)."""
        return None

    def outline(self, measurements: Array, index: int) -> Outline | None:
        """Return the tube that one environment will stay in, if the shield commits to one."""
        return None

    def state_parts(self) -> dict[str, StatePart]:
        """Return what `observe_state` adds to the observation beside the `status`."""
        return {}
