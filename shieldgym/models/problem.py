"""What every environment tells shields, learners and controllers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array, record
from shieldgym.errors import InputError
from shieldgym.imports import load
from shieldgym.models.estimator import Estimator

__all__ = ["Parts", "Problem"]

Part: TypeAlias = str | Callable[..., object] | None
"""A class, or its "module:Name" so that it loads when it is needed. None if there is none."""


class Parts(NamedTuple):
    """The classes that shields, learners and planners need for one kind of `Problem`.

    Attributes:
        tube: The gatekeeper's `Tube`, built from the problem.
        estimator: The `Estimator` behind `SetMembership`, built from the problem.
        filter_model: The `FilterModel` of cbf and mpsc, built from the problem and an effort.
        planning: The `Planning` that NRTO solves, built from the problem.
        plan_shield: The `PlanShield` behind `RobustPolicy`.
        plan_tracker: What follows NRTO's plans, if they are references and not inputs.
    """

    tube: Part = None
    estimator: Part = None
    filter_model: Part = None
    planning: Part = None
    plan_shield: Part = None
    plan_tracker: Part = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The model, the constraints and the bounds on what is unknown. It never holds the truth.

    One object serves all episodes of an environment. Arrays that describe an episode have a
    leading environment axis, and each reset rewrites its rows in place.

    Attributes:
        num_envs: Length of the environment axis.
        action_size: Length of an action.
        period: Time between two actions, in seconds.
        observation_layout: The slice of the observation that each name covers.
        parameter_names: The unknown parameters.
        parameter_prior: Their lower and upper bounds, shape (p, 2).
        action_range: The least and the greatest action that an agent may give. None if the
            actions are not continuous.
        constraint_names: The kinds of constraint, in the order of `info["margins"]`.
        parts: What shields, learners and planners use for problems of this class.
    """

    num_envs: int
    action_size: int
    period: float
    observation_layout: dict[str, slice]
    parameter_names: tuple[str, ...]
    parameter_prior: Array
    action_range: tuple[npt.ArrayLike, npt.ArrayLike] | None = (-1.0, 1.0)
    constraint_names: tuple[str, ...] = ()

    parts: ClassVar[Parts] = Parts()

    def require(self, part: Part, who: str) -> Callable[..., Any]:
        """Load one of `parts`, or say that `who` does not work without it."""
        if part is None:
            raise InputError(
                f"{who} does not support {type(self).__name__}. `shieldgym list` shows what works "
                "on each environment."
            )
        return load(part)

    def new_estimator(self) -> Estimator:
        """Return an estimator of the unknown parameters, which starts from the prior."""
        return self.require(self.parts.estimator, "SetMembership")(self)


def measurement_dtype(action_size: int, **sensors: Any) -> np.dtype[np.void]:
    """Build the record that an environment publishes after each step and reset.

    Beside the sensor readings it holds `action`, the action that just ran, `step`, the number of
    steps since the reset, and `tick`, which counts steps and resets together and never restarts.
    """
    return record(**sensors, action=(float, action_size), step=np.int64, tick=np.int64)


def observation_layout(**sizes: int) -> dict[str, slice]:
    """Lay out the parts of an observation one after another."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def out_of_step(who: str) -> InputError:
    """Word the refusal of a measurement that does not follow from the last action."""
    return InputError(
        f"{who} lost track of the environment: something inside it changed or repeated an action, "
        f"or stepped or reset on its own. Put such wrappers outside, as in Wrapper({who}(env)), "
        "and call reset() on the outermost one."
    )


def check_in_step(who: str, status: Array, measurements: Array, *fields: str) -> None:
    """Refuse measurements that differ in these fields from what a shield's status expects."""
    for field in fields:
        if (measurements[field] != status[field]).any():
            raise out_of_step(who)
