"""Actions in an environment's own units, and on the scale from −1 to 1 that shields use."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Array
from shieldgym.errors import ActionError, InputError, check_array
from shieldgym.jit import Direct, kernel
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

    def propose(self, actions: Any, count: int | None) -> tuple[Array, Array | bool]:
        """Read actions for a shield.

        Returns:
            Their rows on its scale, and which of them the space allows and a `System`'s narrower
            inputs do not.
        """
        return self.to_scale(self.read(actions, count)), False

    def plan(self, plan: Any) -> Array:
        """Return the rows of a plan of any length on the shields' scale."""
        return self.to_scale(check_array("The plan", plan, (None, self.size)))

    def from_scale(self, actions: Array) -> Array:
        """Return a batch in the space's own units, shape and type."""
        raise InputError(
            "Shields work on Box, Discrete, MultiDiscrete and MultiBinary actions, and not on "
            f"{self.space}."
        )

    def clip(self, batch: Array) -> Array:
        """Return the nearest actions that the environment takes."""
        return batch

    def issue(self, actions: Array) -> Array:
        """Convert a shield's actions, and remember them, so that `admit` loses no bit of them."""
        batch = self.from_scale(actions)
        self._issued = batch.copy(), actions.copy()
        return batch

    def admit(self, actions: Any, count: int | None = None) -> tuple[Any, Array]:
        """Read actions, and return the batch to run, in its own units and on the shields' scale."""
        issued, self._issued = self._issued, None
        if issued is not None:
            given, expected = np.asarray(actions), issued[0] if count else issued[0][0]
            if given.shape == expected.shape and given.tolist() == expected.tolist():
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
        self._table = np.vstack([self._centre, self._half, whole])
        self._scale, self._unscale = Direct(_scale), Direct(_unscale)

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
        batch = np.empty((len(actions), *self.space.shape))
        self._unscale(self._table, np.ascontiguousarray(actions, float), batch.ravel())
        return batch.astype(self.space.dtype)

    def propose(self, actions: Any, count: int | None) -> tuple[Array, Array | bool]:
        shape = self._shape(count)
        rows = as_actions(actions, shape).reshape(count or 1, -1)
        if not self._scale(self._table, rows, beyond := np.empty(len(rows), bool)):
            self.read(actions, count)  # which words the refusal
        return rows, self._narrower and beyond

    def clip(self, batch: Array) -> Array:
        return batch.clip(self._low, self._high).astype(self.space.dtype)

    def _admit_unshielded(self, batch: Array) -> tuple[Array, Array]:
        if self._limited:
            return self.clip(batch), admitted(self.to_scale(batch))
        return batch, self.to_scale(self.clip(batch))


@kernel
def _scale(table: Array, rows: Array, beyond: Array) -> bool:
    """Scale in place. Return False if an action is not finite."""
    for i in range(len(rows)):
        beyond[i] = False
        for j in range(rows.shape[1]):
            if not math.isfinite(rows[i, j]):
                return False
            allowed = min(max(rows[i, j], table[2, j]), table[3, j])
            beyond[i] |= abs(allowed - table[0, j]) / table[1, j] > 1 + 1e-6
            rows[i, j] = (rows[i, j] - table[0, j]) / table[1, j]
    return True


@kernel
def _unscale(table: Array, rows: Array, flat: Array) -> None:
    size = table.shape[1]
    for i in range(len(rows)):
        for j in range(min(size, rows.shape[1])):
            value, low, high = table[0, j] + table[1, j] * rows[i, j], table[2, j], table[3, j]
            flat[i * size + j] = low if value < low else high if value > high else value


class DiscreteUnits(Units):
    """Whole numbers. On the shields' scale a choice is one-hot, as `spaces.flatten` makes it."""

    def __init__(self, space: gym.Space) -> None:
        super().__init__(space)
        self.size = spaces.flatdim(space)

    def read(self, actions: Any, count: int | None = None, what: str = "action") -> Array:
        numbers = as_actions(actions, self._shape(count), what).reshape(self._shape(count or 1))
        with np.errstate(invalid="ignore"):
            batch = numbers.astype(self.space.dtype)
        if isinstance(space := self.space, spaces.Discrete):
            inside = (
                (numbers == batch) & (numbers >= space.start) & (numbers - space.start < space.n)
            )
            if inside.all():
                return batch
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


class ChoiceUnits(DiscreteUnits):
    """A `Discrete` space whose actions stand for `rows`: a `System`'s choices, scaled.

    Several actions may apply one input. The one that was last read then stands for it.
    """

    def __init__(self, space: spaces.Discrete, rows: Array) -> None:
        super().__init__(space)
        self.size, self._rows, self._start = rows.shape[1], rows, int(space.start)
        self._last, self._last_rows = np.zeros(0, space.dtype), b""

    def read(self, actions: Any, count: int | None = None, what: str = "action") -> Array:
        plain = count is None and isinstance(actions, int | np.integer)
        if plain and 0 <= int(actions) - self._start < len(self._rows):
            self._last = np.array([actions], self.space.dtype)
        else:
            self._last = super().read(actions, count, what)
        self._last_rows = self.to_scale(self._last).tobytes()
        return self._last.copy()

    def plan(self, plan: Any) -> Array:
        steps = check_array("The plan", plan, (None,))
        return (
            self.to_scale(super().read(steps, len(steps), "plan's action")) if len(steps) else steps
        )

    def to_scale(self, batch: Array) -> Array:
        return self._rows.take(batch - self._start if self._start else batch, axis=0)

    def from_scale(self, actions: Array) -> Array:
        """Return the nearest choices."""
        if actions.tobytes() == self._last_rows:
            return self._last.copy()
        gaps = actions[:, None] - self._rows
        batch = (np.vecdot(gaps, gaps).argmin(axis=1) + self._start).astype(self.space.dtype)
        if len(batch) == len(self._last):
            np.copyto(batch, self._last, where=(self.to_scale(self._last) == actions).all(axis=1))
        return batch


_ONE_HOT = spaces.Discrete | spaces.MultiDiscrete


def units_of(space: gym.Space, limits: Array | None = None) -> Units:
    """Return the conversion for an action space, within a `System`'s input `limits` if given."""
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return ContinuousUnits(space, limits)
    if isinstance(space, _ONE_HOT | spaces.MultiBinary | spaces.Box):
        return DiscreteUnits(space)
    return Units(space)
