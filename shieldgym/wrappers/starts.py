"""Drawing an episode's start again when the shield cannot certify it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward

from shieldgym.envs.core.host import BatchHost, Host
from shieldgym.errors import UncertifiedStartError
from shieldgym.wrappers import stack

KEY = "redrawn_starts"
"""In the info that begins an episode, how many starts were refused before it. Absent for 0."""


def certify(host: Host, begin: Callable[[], None], redraw: Callable[[], None], most: int) -> int:
    """Begin one environment's episode, from at most `most` starts. Return how many were refused."""
    try:
        begin()
        return 0
    except UncertifiedStartError as error:
        if not host.draws_starts:
            raise
        first = error
    for count in range(1, most):
        redraw()
        try:
            begin()
            return count
        except UncertifiedStartError:
            continue
    raise UncertifiedStartError(
        f"{first} It was reset {most - 1} more times, and every start was refused."
    ) from None


def check_partial_resets(envs: Any, host: BatchHost, refusal: UncertifiedStartError) -> None:
    """Let a refusal stand if resetting one environment would upset a wrapper inside the shield."""
    for layer in stack.layers_outside_host(envs):
        if host.draws_starts and isinstance(layer, NormalizeObservation | NormalizeReward):
            raise UncertifiedStartError(
                f"{refusal} To have such a start drawn again, put {type(layer).__name__} outside "
                "the shield."
            ) from None


def redraw_row(
    envs: Any, host: BatchHost, index: int, options: dict[str, Any] | None, info: dict[str, Any]
) -> Any:
    """Reset one environment of a batch, amend its `info`, and return all the observations."""
    kept, mask = (host.restarted, host.reached), np.arange(host.num_envs) == index
    observations, fresh = envs.reset(options={**(options or {}), "reset_mask": mask})
    host.restarted, host.reached = kept
    _copy_row(fresh, info, index)
    return observations


def _copy_row(source: dict[str, Any], target: dict[str, Any], index: int) -> None:
    for key, values in source.items():
        if key in target and isinstance(values, dict):
            _copy_row(values, target[key], index)
        elif key in target and isinstance(values, np.ndarray):
            target[key][index] = values[index]
        else:
            target[key] = values
