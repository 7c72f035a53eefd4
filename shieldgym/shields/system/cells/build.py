"""Choosing how fine a grid to compute, within limits of time and memory, and keeping the result.

Coarse grids come first. They are cheap, and show where the next one needs its cells and how long
it will take. Time is estimated from counts of operations, so the result does not depend on a clock.
"""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.grid import MAX_AXIS
from shieldgym.models.symbolic import graph
from shieldgym.models.system import System
from shieldgym.progress import progress_bars
from shieldgym.shields.system import store
from shieldgym.shields.system.cells.axes import Axes, candidate_actions, first_axes
from shieldgym.shields.system.cells.boxes import Boxes
from shieldgym.shields.system.cells.erosion import BYTES_PER_CELL, Doubts, Work, erode
from shieldgym.shields.system.cells.table import LOST, Table
from shieldgym.shields.system.survey import draw

Rival = Callable[[Array], float]
"""The share of some points, in a grid's states, that another method certifies."""

_FIRST_CELLS = (256, 4096, 16_000, 30_000)  # by the number of axes
_GROWTH = 8  # in cells, from one grid to the next
_GAIN_PER_SECOND = 0.01  # the least that the last refinement must have added, to go on for so long
# The seconds that each part of the work takes on the machine that limits refer to, and its cores.
_OPERATION, _LOOK, _READ, _CORES = 0.2e-9, 5e-9, 6e-9, 2
_PLANNED = 0.3  # the share of the time limit that the library's own choice aims for
_QUICK, _USEFUL = 2.0, 0.02  # seconds of a grid, and the share that a rival certifies
_SAMPLES = 20_000


class TooLargeError(InputError):
    """The grid that was asked for is beyond its limit of time or memory."""


def kept_cells(system: System, rival: Rival | None = None) -> tuple[Boxes, Table]:
    """Return a system's compiled steps and its kept cells, or say why it has none.

    With a `rival`, give up before the finest grid unless the coarser ones come near to it.
    """
    boxes, found = compiled(system), _memory(system)
    if not found:
        found |= store.cached("cells", system, lambda: _Build(boxes, rival).run())
    if "refusal" in found:
        raise InputError(found["refusal"].item())
    edges = np.split(found["edges"], np.cumsum(np.add(found["holds"].shape, 1))[:-1])
    return boxes, Table(edges, found["actions"], found["picks"], found["holds"])


def shape_of(boxes: Boxes, counts: Sequence[int]) -> str:
    return f"{' × '.join(map(str, counts))} cells of {', '.join(boxes.names)}"


@functools.lru_cache(maxsize=16)
def compiled(system: System) -> Boxes:
    return Boxes(system)


@functools.lru_cache(maxsize=16)
def _memory(system: System) -> dict[str, Array]:
    return {}


class _Build:
    def __init__(self, boxes: Boxes, rival: Rival | None) -> None:
        assert boxes.system.grid is not None
        self._boxes, self._rival, self._grid = boxes, rival, boxes.system.grid
        self._actions = candidate_actions(boxes)
        self._first = first = first_axes(boxes, self._actions)
        cells = first.cells if first.fixed_counts.all() else self._grid.cells
        self._asked = cells if isinstance(cells, int) else None

    def run(self) -> dict[str, Any]:
        self._check(self._first, 0.0)
        cells = _FIRST_CELLS[len(self._boxes.states) - 1]
        pilot = self._first.coarse(min(cells, self._asked or cells))
        tables = self._refinements(pilot)
        points = draw(tables[-1].ranges, _SAMPLES)
        table = max(reversed(tables), key=lambda one: one.keeps(points).mean())
        if self._asked or self._first.fixed_counts.any():
            table = tables[-1]
        if not table.holds.any():
            return {"refusal": "" if self._rival else self._refusal(pilot, table)}
        return _guided(table)._asdict() | {"edges": np.concatenate(table.edges)}

    def _refinements(self, axes: Axes) -> list[Table]:
        """Return ever finer grids, up to the size that was asked for or that is worth its time."""
        grid, first, tables = self._grid, self._first, list[Table]()
        spent, expected, last = 0.0, 0.0, False
        while True:
            try:
                table, seconds = self._erode(axes, expected, last, grid.max_seconds - spent)
            except TooLargeError:
                if grid.cells is not None or not any(one.holds.any() for one in tables):
                    raise
                return tables
            tables.append(table)
            if last:
                return tables
            spent, rate = spent + seconds, 1.3 * seconds / axes.cells  # finer ones take more sweeps
            affordable = (_PLANNED * grid.max_seconds - spent) / rate
            most = self._asked or min(affordable, 0.5 * grid.max_gib * 2**30 / BYTES_PER_CELL)
            last = most < 1.5 * _GROWTH * axes.cells
            cells = most if last else min(_GROWTH * axes.cells, most / 4)
            slight = _gain(tables) < _GAIN_PER_SECOND * min(0.1 + rate * cells, 5.0)
            if not self._asked and (slight or most < 2 * axes.cells):
                if grid.cells is None:
                    return tables
                last, cells = True, axes.cells  # some counts are given, and have yet to be used
            if grid.cells is None and self._outdone(table, last, rate * cells):
                return tables
            counts = np.where(first.fixed_counts, first.counts, axes.counts)
            finer = replace(first, ranges=axes.ranges, counts=counts).refined(table, cells)
            self._check(finer, rate)
            last |= finer.cells < 1.5 * axes.cells  # each axis has as many cells as it may
            axes = finer if last else finer.coarse(cells)
            expected = rate * axes.cells

    def _erode(self, axes: Axes, expected: float, last: bool, left: float) -> tuple[Table, float]:
        """Only the last grid is shared among threads, whose races would change the counts."""
        with progress_bars(expected > 1, transient=True) as bars:
            task = bars.add_task(f"Finding the safe states among {axes.cells:,} cells", total=100)

            def report(work: Work) -> None:
                if (seconds := self._seconds(work)) * (1 if last else _CORES) > left:
                    raise self._unfinished(axes)
                bars.update(task, completed=min(99, int(100 * seconds / max(expected, 1))))

            threads = min(os.cpu_count() or 1, 16) if last else 1
            table, work = erode(self._boxes, axes.edges, self._actions, threads, report=report)
        return table, self._seconds(work)

    def _unfinished(self, axes: Axes) -> TooLargeError:
        shape = shape_of(self._boxes, [len(one) - 1 for one in axes.edges])
        return TooLargeError(
            f"The grid is too large to decide: {shape} were not finished within max_seconds, which "
            f"is {self._grid.max_seconds:g}. Raise that in shieldgym.Grid, or ask for fewer cells."
        )

    def _seconds(self, work: Work) -> float:
        operations = work.steps * (self._boxes.cost + 300)
        return (operations * _OPERATION + work.looks * _LOOK + work.reads * _READ) / _CORES

    def _outdone(self, table: Table, last: bool, seconds: float) -> bool:
        """Say whether the rival does so much better that the next grid is not worth its time."""
        if self._rival is None or seconds < _QUICK:
            return False
        points = draw(table.ranges, 2000)
        theirs = self._rival(points)
        return table.keeps(points).mean() <= theirs / 4 and (last or theirs > _USEFUL)

    def _check(self, axes: Axes, rate: float) -> None:
        """Refuse a grid that the user asked for, if it is too large."""
        grid, axes = self._grid, axes.with_cells(self._asked or 1)
        counts = [len(one) - 1 for one in axes.edges]
        longest = self._boxes.names[np.argmax(counts)]
        for need, unit, limit, name in (
            (axes.cells * BYTES_PER_CELL / 2**30, "GiB", grid.max_gib, "max_gib"),
            (axes.cells * rate, "s", grid.max_seconds, "max_seconds"),
        ):
            if grid.cells is not None and need > limit:
                raise TooLargeError(
                    f"The grid is too large to decide: {shape_of(self._boxes, counts)} would take "
                    f"about {need:.3g} {unit}, and {name} is {limit:g}. Use {need / limit:.2g} "
                    f"times fewer cells, starting with {longest}, or raise {name}."
                )

    def _refusal(self, axes: Axes, table: Table) -> str:
        """Find out on a coarse grid whether one kind of doubt is the cause."""
        boxes, system = self._boxes, self._boxes.system
        causes = {
            "disturbance": (boxes.pushes.any(), "the disturbance or the gusts"),
            "noise": (boxes.noise.any(), "the noise"),
            "signals": (len(system.signals), "the ranges of the exogenous signals"),
            "parameters": (len(system.prior), "the ranges of the parameters"),
        }

        def cured(name: str) -> bool:
            doubts = Doubts(**{name: False})
            return bool(erode(boxes, axes.edges, self._actions, doubts=doubts)[0].holds.any())

        cures = [phrase for name, (present, phrase) in causes.items() if present and cured(name)]
        cause = f" Some are found without {', or without '.join(cures)}." if cures else ""
        finer = "ask for more cells" if self._asked else "raise max_seconds and max_gib"
        advice = f" For finer ones, {finer} in shieldgym.Grid."
        advice *= min(table.holds.shape) < MAX_AXIS
        if not boxes.periods.any() and (clocks := _clocks(boxes)):
            advice += f" If {clocks[0]} wraps, as a clock or an angle does, name it in `periodic`."
        return (
            f"No safe state was found among {shape_of(boxes, table.holds.shape)}.{cause} Either no "
            "controller can keep the constraints for ever, or these cells are too coarse to show "
            f"it.{advice}"
        )


def _clocks(boxes: Boxes) -> list[str]:
    """Name the states that depend on nothing but themselves."""
    reads = graph.dependencies(boxes.dynamics.function)
    return [name for k, name in enumerate(boxes.names) if reads[k] == {k}]


def _gain(tables: Sequence[Table]) -> float:
    """Return the share of the last grid's kept states that the one before it did not keep."""
    if len(tables) < 2:
        return 1.0
    points = draw(tables[-2].ranges.clip(*np.hsplit(tables[-1].ranges, 2)), _SAMPLES)
    before, after = (one.keeps(points).sum() for one in tables[-2:])
    return abs(after - before) / after if after else 1.0


def _guided(table: Table) -> Table:
    """Give each lost cell the action of the nearest kept one, which tends to lead back there."""
    nearest = scipy.ndimage.distance_transform_cdt(
        table.holds == LOST, "taxicab", return_distances=False, return_indices=True
    )
    return table._replace(picks=table.picks[tuple(nearest)])
