"""Unbroken stretches of a log, and their values between uneven time stamps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from shieldgym.arrays import Array

TOLERANCE = 1e-5
"""Seconds by which two moments may differ and be the same. Unix time rounds to a fortieth of it."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Rows with no filtered row, long pause or restart between them.

    Attributes:
        time: Increasing, in seconds.
        values: Each signal, with a row for each stamp. An attitude is a rotation matrix.
        opens_run: Whether its first row is the first of its run to pass the filter.
    """

    time: Array
    values: dict[str, Array]
    opens_run: bool = True

    def __len__(self) -> int:
        return len(self.time)

    def part(self, first: int, end: int, *, opens_run: bool) -> "Stretch":
        values = {signal: rows[first:end] for signal, rows in self.values.items()}
        return Stretch(self.time[first:end], values, opens_run)

    def covers(self, starts: Array, length: float) -> Array:
        """Return which windows lie within the stretch."""
        return (starts >= self.time[0] - TOLERANCE) & (starts + length <= self.time[-1] + TOLERANCE)

    def at(self, rows: Array, moments: Array) -> Array:
        """Interpolate linearly."""
        if not len(moments):
            return rows[:0]
        return make_interp_spline(self.time, rows, k=1)(moments)

    def mean(self, rows: Array, starts: Array, length: float, *, held: bool = False) -> Array:
        """Average over windows. A `held` signal keeps each row's value until the next row."""
        if not len(starts):
            return rows[:0]
        if held:
            areas = np.cumsum((np.diff(self.time) * rows[:-1].T).T, axis=0)
            area = make_interp_spline(self.time, np.insert(areas, 0, 0.0, axis=0), k=1)
        else:
            area = make_interp_spline(self.time, rows, k=1).antiderivative()
        ends = np.minimum(starts + length, self.time[-1])
        return ((area(ends) - area(starts)).T / (ends - starts)).T


def hold_out(stretches: Sequence[Stretch], share: float) -> tuple[list[Stretch], list[Stretch]]:
    """Set the last rows apart, since neighbouring rows are too alike to test each other.

    The cut moves to the end of a stretch if one is near, so that short runs stay whole.
    """
    ends = np.cumsum([len(one) for one in stretches])
    cut = min(max(round(ends[-1] * (1 - share)), 1), ends[-1] - 1)
    nearest = int(np.abs(ends - cut).argmin())
    if abs(ends[nearest] - cut) <= (ends[-1] - cut) / 2:
        return list(stretches[: nearest + 1]), list(stretches[nearest + 1 :])
    k = int(np.searchsorted(ends, cut))
    one = stretches[k]
    first = len(one) - (ends[k] - cut)
    before = one.part(0, first, opens_run=one.opens_run)
    after = one.part(first, len(one), opens_run=False)
    return [*stretches[:k], before], [after, *stretches[k + 1 :]]
