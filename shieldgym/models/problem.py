"""What every environment tells shields, learners and controllers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.errors import InputError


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
    """

    num_envs: int
    action_size: int
    period: float
    observation_layout: dict[str, slice]
    parameter_names: tuple[str, ...]
    parameter_prior: Array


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
