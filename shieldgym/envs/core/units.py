"""Actions in an environment's own units, and on the scale from −1 to 1 that shields use."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Array
from shieldgym.errors import ActionError, InputError
from shieldgym.models.actions import admitted, as_actions

_WIDEST = 1e6  # a limit beyond this stands for none: scaling by it would round small actions away


class Units:
    """The actions of any space. This base passes them on unread, so no shield can work on them.

    Batches have a leading environment axis.

    Attributes:
        size: The length of an action on the shields' scale.
        range: The least and the greatest action, if actions are continuous.
    """

    size = 0
    range: tuple[Array, Array] | None = None

    def __init__(self, space: gym.Space) -> None:
        self.space: Any = space
        self._issued: tuple[Array, Array] | None = None

    def read(self, actions: Any, count: int | None = None, what: str = "action") -> Any:
        """Return a batch from one action or from `count` of them, or refuse them."""
        return [actions] if count is None else actions

    def to_scale(self, batch: Any) -> Array:
        """Return float64 rows of length `size`."""
        return np.zeros((1, 0))

    def from_scale(self, actions: Array) -> Array:
        """Return a batch in the space's own units, shape and type."""
        raise InputError(
            "Shields work on Box, Discrete, MultiDiscrete and MultiBinary actions, and not on "
            f"{self.space}."
        )

    def clip(self, batch: Array) -> Array:
        """Return the nearest actions that the environment takes."""
        return batch

    def beyond_limits(self, batch: Array) -> Array | bool:
        """Say which actions the space allows and a `System`'s narrower inputs do not."""
        return False

    def issue(self, actions: Array) -> Array:
        """Convert a shield's actions, and remember them, so that `admit` loses no bit of them."""
        batch = self.from_scale(actions)
        self._issued = batch.copy(), actions.copy()
        return batch

    def admit(self, actions: Any, count: int | None = None) -> tuple[Any, Array]:
        """Read actions, and return the batch to run, in its own units and on the shields' scale."""
        issued, self._issued = self._issued, None
        if issued is not None and np.array_equal(actions, issued[0] if count else issued[0][0]):
            return issued
        return self._admit_unshielded(self.read(actions, count))

    def _admit_unshielded(self, batch: Any) -> tuple[Any, Array]:
        return batch, self.to_scale(batch)

    def _shape(self, count: int | None) -> tuple[int, ...]:
        return self.space.shape if count is None else (count, *self.space.shape)


class ContinuousUnits(Units):
    """A `Box` of floats. Entries without finite limits keep their values on the shields' scale.

    Args:
        limits: A `System`'s limits on its inputs, shape (m, 2), to use in place of the space's.
    """

    def __init__(self, space: spaces.Box, limits: Array | None = None) -> None:
        super().__init__(space)
        self.size, self._limited = math.prod(space.shape), limits is not None
        whole = np.array([space.low.ravel(), space.high.ravel()], float)
        ends = whole if limits is None else limits.T
        self._narrower = bool((ends != whole).any())
        self._low, self._high = ends.astype(space.dtype).reshape(2, *space.shape)
        self.range = self._low, self._high
        bounded = (np.abs(ends) < (np.inf if self._limited else _WIDEST)).all(axis=0)
        low, high = np.where(bounded & (ends[0] < ends[1]), ends, [[-1], [1]])
        self._centre, self._half = 0.5 * (high + low), 0.5 * (high - low)

    def read(self, actions: Any, count: int | None = None, what: str = "action") -> Array:
        batch = as_actions(actions, self._shape(count), what).reshape(self._shape(count or 1))
        if not np.isfinite(batch).all():
            row = int(np.isfinite(batch).reshape(len(batch), -1).all(axis=1).argmin())
            where = f" of environment {row}" if len(batch) > 1 else ""
            raise ActionError(
                f"The {what}{where} is {batch[row].tolist()}: NaN and infinity are not allowed. "
                "Nothing was stepped."
            )
        return batch.astype(np.float32) if np.asarray(actions).dtype == np.float32 else batch

    def to_scale(self, batch: Array) -> Array:
        return (batch.reshape(len(batch), -1) - self._centre) / self._half

    def from_scale(self, actions: Array) -> Array:
        batch = (self._centre + self._half * actions).reshape(self._shape(len(actions)))
        return batch.astype(self.space.dtype).clip(self.space.low, self.space.high)

    def clip(self, batch: Array) -> Array:
        return batch.clip(self._low, self._high).astype(self.space.dtype)

    def beyond_limits(self, batch: Array) -> Array | bool:
        if not self._narrower:
            return False
        allowed = batch.clip(self.space.low, self.space.high)
        return np.abs(self.to_scale(allowed)).max(axis=1) > 1 + 1e-6

    def _admit_unshielded(self, batch: Array) -> tuple[Array, Array]:
        if self._limited:
            return self.clip(batch), admitted(self.to_scale(batch))
        return batch, self.to_scale(self.clip(batch))


class DiscreteUnits(Units):
    """Whole numbers. On the shields' scale a choice is one-hot, as `spaces.flatten` makes it."""

    def __init__(self, space: gym.Space) -> None:
        super().__init__(space)
        self.size = spaces.flatdim(space)

    def read(self, actions: Any, count: int | None = None, what: str = "action") -> Array:
        numbers = as_actions(actions, self._shape(count), what).reshape(self._shape(count or 1))
        with np.errstate(invalid="ignore"):
            batch = numbers.astype(self.space.dtype)
        for given, action in zip(numbers, batch, strict=True):
            if not (np.array_equal(given, action) and self.space.contains(action)):
                raise ActionError(
                    f"The {what} is {given.tolist()}, which is not in {self.space}. Nothing was "
                    "stepped."
                )
        return batch

    def to_scale(self, batch: Array) -> Array:
        return np.array([spaces.flatten(self.space, action) for action in batch], float)

    def from_scale(self, actions: Array) -> Array:
        """A row of zeros, which stands for no action yet, gives the first choice."""
        first = self.space.start if isinstance(self.space, _ONE_HOT) else None
        return np.array(
            [
                spaces.unflatten(self.space, row) if first is None or row.any() else first
                for row in actions
            ],
            self.space.dtype,
        )


_ONE_HOT = spaces.Discrete | spaces.MultiDiscrete


def units_of(space: gym.Space, limits: Array | None = None) -> Units:
    """Return the conversion for an action space, within a `System`'s input `limits` if given."""
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return ContinuousUnits(space, limits)
    if isinstance(space, _ONE_HOT | spaces.MultiBinary | spaces.Box):
        return DiscreteUnits(space)
    return Units(space)
