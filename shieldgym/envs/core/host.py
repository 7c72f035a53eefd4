"""What shields, learners and agents need of the environment that they run on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from shieldgym.arrays import Array
from shieldgym.envs.core.units import Units
from shieldgym.errors import InputError, check_choice, check_integer
from shieldgym.models.outline import ShieldView
from shieldgym.models.problem import Problem

MAX_ENVS = 2**20


class Host:
    """An environment that publishes what is known of it, and what its sensors read.

    Attributes:
        problem: What shields, learners and controllers may know.
        measurement: The latest sensor readings, one record for each environment.
        num_threads: How many threads a shield may use.
        shield_view: Set by a shield around the environment, so that pictures can show it.
        own_units: Converts its actions for shields. None if they already go from −1 to 1.
        draws_starts: Whether a shield that refuses a start may reset it for another.
    """

    problem: Problem
    measurement: Array
    render_mode: str | None
    num_threads = 1
    shield_view: ShieldView | None = None
    own_units: Units | None = None
    draws_starts = False

    def show_step(self) -> None:
        """Bring a live window up to date, once a shield has seen a step's outcome."""


class BatchHost(Host):
    """A vector environment that one shield can cover.

    Attributes:
        reached: The measurements that the last step produced, before any autoreset.
        restarted: Which environments the last `step` or `reset` restarted.
        before_restart: Set by a shield that must keep something that a restart overwrites.
    """

    num_envs: int
    autoreset_mode: AutoresetMode
    reached: Array
    restarted: Array
    before_restart: Callable[[], None] | None = None
    _ended: Array
    _ready: bool

    def check_ready(self) -> None:
        """Raise unless every environment can take a step."""
        if not self._ready:
            raise ResetNeeded("Call reset() before step().")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded(
                f"Environments {np.flatnonzero(self._ended).tolist()} have ended and autoreset is "
                'disabled. Call reset(options={"reset_mask": ended}).'
            )

    def _begin_batch(self) -> None:
        self.reached, self._ready = self.measurement, False
        self.restarted, self._ended = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)

    def _keep_reached(self) -> None:
        """Copy the measurements before a restart overwrites them."""
        self.reached = self.measurement.view(np.uint8).copy().view(self.measurement.dtype)
        if self.before_restart:
            self.before_restart()

    def _reset_mask(self, options: dict[str, Any] | None) -> Array:
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask!r}.")
        if not (self._ready or mask.all()):
            raise ResetNeeded("Reset every environment before using reset_mask.")
        return mask

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[Any]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Sequence | np.ndarray):
            first = check_integer("seed", seed, low=0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or {self.num_envs} of them, not {len(seed)}.")
        return [one if one is None else check_integer("seed", one, low=0) for one in seed]


def check_batch(num_envs: int, mode: AutoresetMode | str) -> tuple[int, AutoresetMode]:
    """Return the size and the autoreset mode of a vector environment, or refuse them."""
    count = check_integer("num_envs", num_envs, low=1, high=MAX_ENVS)
    if not isinstance(mode, AutoresetMode):
        check_choice("autoreset mode", mode, [one.value for one in AutoresetMode])
    return count, AutoresetMode(mode)
