"""A grid of cells, each with the action that keeps it safe, and compiled look-ups in it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper
from shieldgym.models.symbolic.native import pointer
from shieldgym.shields.system.cells.boxes import AXES, Boxes, applied

LOST, FOR_EVER = 0, 255
"""The `holds` of a cell that is not kept, and of one whose action needs no further measurement."""
THIN = 1e-100
"""The width of the cell for a state that is clipped. Adding it to another state changes nothing."""
_FEW = 24

GRID = record(
    counts=(np.int64, (AXES,)),
    firsts=(np.int64, (AXES,)),  # where each axis's edges begin
    origins=(float, (AXES,)),  # with `densities`, a first guess of a value's cell
    densities=(float, (AXES,)),
    periods=(float, (AXES,)),
    noise=(float, (AXES,)),
    size=np.int64,  # the axes in use
    inputs=np.int64,
    begin=np.int64,  # the rest are addresses
    advance=np.int64,
    edges=np.int64,
    holds=np.int64,
    picks=np.int64,
    bounds=np.int64,  # of each action's input
)


class Table(NamedTuple):
    """Cell i of an axis holds the readings above edges[i], up to and including edges[i + 1].

    The first and the last cell also hold any reading beyond them, unless the axis wraps.

    Attributes:
        edges: Those of each axis. The outermost may be infinite.
        actions: What the cells choose among, from −1 to 1, one to a row.
        picks: Each cell's row of `actions`. That of a lost cell is only a guess at the way back.
        holds: For how many steps to hold it, or `LOST`, or `FOR_EVER`.
    """

    edges: Sequence[Array]
    actions: Array
    picks: Array
    holds: Array

    @property
    def ranges(self) -> Array:
        """The least and the greatest finite edge of each axis."""
        return np.array([one[np.isfinite(one)][[0, -1]] for one in self.edges])

    def keeps(self, points: Array) -> Array:
        """Say which points, within the edges, are in kept cells."""
        places = (np.searchsorted(e[1:-1], x) for e, x in zip(self.edges, points.T, strict=True))
        return self.holds[tuple(places)] != LOST


class Lookup:
    """A table as compiled code reads it. Keep it for as long as `constants` is in use."""

    def __init__(self, boxes: Boxes, table: Table, noise: Array) -> None:
        system, size = boxes.system, len(table.edges)
        edges = [*table.edges, *[np.array([-1.0, 1.0])] * (AXES - size)]
        inputs = system.to_input(table.actions) if not len(system.choices) else system.choices
        if len(system.choices):  # by their actions, which are rounded
            rows = (table.actions[:, None] == system.choice_actions).all(axis=2).argmax(axis=1)
            inputs = system.choices[rows]
        self._arrays = arrays = {
            "edges": np.concatenate(edges),
            "holds": table.holds,
            "picks": table.picks,
            "bounds": np.ascontiguousarray(applied(system, inputs)),
        }
        self._boxes, self.constants = boxes, np.zeros(1, GRID)
        c = self.constants[0]
        c["counts"] = [len(one) - 1 for one in edges]
        c["firsts"][1:] = np.cumsum(c["counts"] + 1)[:-1]
        for a, one in enumerate(table.edges):
            middle = (len(one) - 2) // 2
            c["densities"][a] = density = 1 / np.clip(one[middle + 1] - one[middle], 1e-30, 1e30)
            c["origins"][a] = np.nan_to_num(one[middle + 1] - (middle + 1) / density)
        c["periods"][:size], c["noise"][:size] = boxes.periods, noise
        c["size"], c["inputs"] = size, system.sizes[1]
        c["begin"], c["advance"] = boxes.begin.address, boxes.advance.address
        for name, array in arrays.items():
            assert array.flags.c_contiguous
            c[name] = array.ctypes.data


@helper
def place(grid: Record, axis: int, value: float) -> int:
    """Return a value's cell. On an axis that wraps, each turn adds the number of its cells."""
    edges = pointer(grid.edges + 8 * grid.firsts[axis], np.float64)
    count, turns = grid.counts[axis], 0.0
    if grid.periods[axis]:
        turns = np.floor((value - edges[0]) / grid.periods[axis])
        value -= turns * grid.periods[axis]
    guess = (value - grid.origins[axis]) * grid.densities[axis]
    i = int(min(guess, count - 1.0)) if guess > 0.0 else 0
    while i < count - 1 and value > edges[i + 1]:
        i += 1
    while i > 0 and value <= edges[i]:
        i -= 1
    return i + int(turns) * count if abs(turns) < 1e9 else i


@helper
def cell_at(grid: Record, point: Array) -> int:
    cell = 0
    for axis in range(grid.size):
        i = place(grid, axis, point[axis])
        cell = cell * grid.counts[axis] + (i % grid.counts[axis] if grid.periods[axis] else i)
    return cell


@helper
def landing(grid: Record, box: Record, span: Array) -> None:
    """Write the first cell, and the number of cells, in which a reading of a safe box may lie."""
    for axis in range(AXES):
        first = last = 0
        if axis < grid.size:
            first = place(grid, axis, box.low[axis] - grid.noise[axis])
            last = place(grid, axis, box.high[axis] + grid.noise[axis])
        count = grid.counts[axis]
        span[axis] = first % count if first < 0 or first >= count else first
        span[AXES + axis] = min(last - first + 1, count)


@helper
def volume(span: Array) -> int:
    return np.int64(span[4]) * span[5] * span[6] * span[7]


@helper
def all_kept(grid: Record, span: Array) -> bool:
    """Say whether every cell of a `landing` is kept. A large one mostly fails at a corner."""
    small = volume(span) <= _FEW
    return (small or _all_kept(grid, span, True)) and _all_kept(grid, span, False)


@helper
def _all_kept(grid: Record, span: Array, corners: bool) -> bool:
    holds, counts = pointer(grid.holds, np.uint8), grid.counts
    for a in range(_number(span, 0, corners)):
        i = _index(grid, span, 0, a, corners) * counts[1]
        for b in range(_number(span, 1, corners)):
            j = (i + _index(grid, span, 1, b, corners)) * counts[2]
            for c in range(_number(span, 2, corners)):
                k = (j + _index(grid, span, 2, c, corners)) * counts[3]
                for d in range(_number(span, 3, corners)):
                    if holds[k + _index(grid, span, 3, d, corners)] == LOST:
                        return False
    return True


@helper
def _number(span: Array, axis: int, corners: bool) -> int:
    return min(span[AXES + axis], 2) if corners else span[AXES + axis]


@helper
def _index(grid: Record, span: Array, axis: int, nth: int, corners: bool) -> int:
    index = span[axis] + (nth * (span[AXES + axis] - 1) if corners else nth)
    return index if index < grid.counts[axis] else index - grid.counts[axis]


@helper
def aim(grid: Record, box: Any, pick: int) -> None:
    """Give a box the input of one of the table's actions."""
    bounds = pointer(grid.bounds + 16 * grid.inputs * pick, np.float64)
    for j in range(grid.inputs):
        box.least_input[j], box.greatest_input[j] = bounds[j], bounds[grid.inputs + j]


def inner(edges: Array) -> Array:
    """Return the least value in each cell. Just above zero it is less, to avoid slow subnormals."""
    lows = np.nextafter(edges[:-1], math.inf)
    lows[0] = edges[0]
    return np.where((lows > 0) & (lows < THIN), 0.0, lows)
