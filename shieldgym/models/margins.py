"""What a measured state says of the true state's margin to a `System`'s constraints."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.jit import Direct, helper, kernel
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.symbolic import native
from shieldgym.models.symbolic.ranges import enclose
from shieldgym.models.system import System

_FLOAT64_ROUNDING = 2.0**-52


@helper
def doubt(reading: Any, noise: Any) -> Any:
    """Return how far off a reading may be. One that fits a float32 may have been rounded to it."""
    rounding = _FLOAT64_ROUNDING + FLOAT32_ROUNDING * (np.float32(reading) == reading)
    return noise + rounding * np.abs(reading)


def margins(system: System, reading: Any, radii: Any, layout: Any) -> Any:
    """Return the reading's own margin, and the least and the greatest within `radii` of it.

    They are expressions. A constraint that is undefined counts as broken without bound.
    """
    return ca.vertcat(*(-ca.mmax(x) for x in _excesses(system, reading, radii, layout)))


def worst_kind(excesses: Any, kinds: Iterable[int]) -> Any:
    """Return an expression for the kind of the greatest excess, or −1 if none is above 0."""
    found, greatest = ca.SX(-1), ca.SX(0)
    for k, kind in enumerate(kinds):
        worse = excesses[k] > greatest
        found, greatest = (
            ca.if_else(worse, int(kind), found),
            ca.if_else(worse, excesses[k], greatest),
        )
    return found


def row_kinds(system: System) -> Array:
    """Return the index in `constraint_names` of each of a system's rows."""
    known = {name: k for k, name in enumerate(system.constraint_names)}
    return np.array([known[name] for name in system.row_kinds])


def _excesses(system: System, reading: Any, radii: Any, layout: Any) -> list[Any]:
    """Return each row at a reading, and its greatest and its least within `radii` of that."""
    point = ca.vertcat(reading, layout)
    box, values = ca.vertcat(radii, ca.SX.zeros(system.layout_size)), system.rows.function(point)
    low, high = enclose(system.curved_rows, point, box)
    for k, slopes in system.steepest.items():
        low[k], high[k] = values[k] - ca.dot(slopes, radii), values[k] + ca.dot(slopes, radii)
    return [ca.if_else(x < math.inf, x, math.inf) for x in (values, high, low)]


class Judge:
    """Compiles `margins`, to say what readings show of the true states' margins."""

    def __init__(self, system: System) -> None:
        self._system, (self._routine, size) = system, _compile(system)
        self._fixed = self._routine.address, np.zeros(size), system.noise.copy()
        self._judge, self._width = Direct(_judge), 3 + len(system.constraint_names)

    def __call__(self, readings: Array, layouts: Array) -> Array:
        """Return a row for each reading: its margin, the least and greatest true one, and more.

        The rest of the row is the margin of each of `constraint_names`. A margin is the reading's
        own if that is inside. Otherwise it is raised by what the noise can explain, but not above
        0. So it is negative only for a certain violation. Both arguments must keep their shapes and
        types from call to call.
        """
        found = np.empty((len(readings), self._width))
        self._judge(*self._fixed, readings, layouts, found)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """An address means nothing in another process, so a copy is built anew."""
        return Judge, (self._system,)


@functools.lru_cache(maxsize=32)
def _compile(system: System) -> tuple[Any, int]:
    state, layout = (float, system.sizes[:1]), (float, (system.layout_size,))
    kinds, count = row_kinds(system), len(system.constraint_names)
    dtype = record(reading=state, radii=state, layout=layout, found=(float, (3 + count,)))
    row = native.symbols(dtype)
    values, high, low = _excesses(system, row.reading, row.radii, row.layout)

    def margin(rows: list[int]) -> Any:
        return ca.fmax(-ca.mmax(values[rows]), ca.fmin(-ca.mmax(low[rows]), 0))

    each = [margin(np.flatnonzero(kinds == k).tolist()) for k in range(count)]
    found = ca.vertcat(ca.mmin(ca.vertcat(*each)), -ca.mmax(high), -ca.mmax(low), *each)
    return native.compile_update(row, {"found": found}), dtype.itemsize // 8


@kernel
def _judge(
    address: int, row: Array, noise: Array, readings: Array, layouts: Array, found: Array
) -> None:
    size = len(noise)
    for i in range(len(readings)):
        for k in range(size):
            row[k], row[size + k] = readings[i, k], doubt(readings[i, k], noise[k])
        for k in range(layouts.shape[1]):
            row[2 * size + k] = layouts[i, k]
        native.call(address, row.ctypes.data)
        for k in range(found.shape[1]):
            found[i, k] = row[k - found.shape[1]] + 0.0  # the sum turns −0 into 0
