"""Choosing how fine a grid to compute, within limits of time and memory, and keeping the result.

Coarse grids come first. They are cheap, and show where the next one needs its cells and how long
it will take. Time is estimated from counts of operations, so the result does not depend on a clock.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.grid import Grid
from shieldgym.progress import progress_bars
from shieldgym.shields.system import store
from shieldgym.shields.system.cells.axes import Axes, candidate_actions, faces, first_axes
from shieldgym.shields.system.cells.boxes import Boxes
from shieldgym.shields.system.cells.erosion import BYTES_PER_CELL, Doubts, Work, erode
from shieldgym.shields.system.cells.table import LOST, Table

_FIRST_CELLS = (256, 4096, 16_000, 30_000)  # by the number of axes
_GROWTH, _FINE_ENOUGH = 8, 0.025  # the latter is the share of kept cells beside a lost one
_OPERATION, _LOOK, _CORES = 0.1e-9, 20e-9, 2  # in seconds, on the machine that limits refer to
_PLANNED = 0.4  # the share of the time limit that the library's own choice aims for
_SAMPLES = 20_000
DEBUG = os.environ.get("DEBUG")


class TooLargeError(InputError):
    """The grid that was asked for is beyond its limit of time or memory."""


def table_of(boxes: Boxes, rival: Callable[[Array], float] | None) -> Table:
    """Return a system's kept cells, from the cache if they are there, or say why there are none.

    Args:
        boxes: The system's compiled steps.
        rival: The share of some points that another method certifies, if there is one. The finest
            grid is then skipped unless the coarser ones keep a good part of that.
    """
    found = store.cached("cells", boxes.system, lambda: _Build(boxes, rival).run(), rival is None)
    if "refusal" in found:
        raise InputError(found["refusal"].item())
    edges = np.split(found["edges"], np.cumsum(np.add(found["holds"].shape, 1))[:-1])
    return Table(edges, found["actions"], found["picks"], found["holds"])


def sample(table: Table, count: int) -> Array:
    """Draw points evenly from the part of a grid that is finite."""
    ends = np.array([one[np.isfinite(one)][[0, -1]] for one in table.edges])
    return np.random.default_rng(0).uniform(*ends.T, (count, len(ends)))


class _Build:
    def __init__(self, boxes: Boxes, rival: Callable[[Array], float] | None) -> None:
        assert boxes.system.grid is not None
        self._boxes, self._rival, self._actions = boxes, rival, candidate_actions(boxes)
        self._grid: Grid = boxes.system.grid
        self._names = [boxes.system.state_names[i] for i in boxes.states]

    def run(self) -> dict[str, Any]:
        grid, first = self._grid, first_axes(self._boxes, self._actions)
        asked = grid.cells if isinstance(grid.cells, int) else None
        if first.fixed_counts.all():
            asked = first.cells
        self._check(first.with_cells(asked or 1), 0.0)
        cells, spent, tables = min(_FIRST_CELLS[len(self._names) - 1], asked or np.inf), 0.0, []
        axes, last, expected = first.with_cells(cells), False, None
        pilot = axes = first.coarse(cells)
        while True:
            last = last or (asked is not None and cells >= asked)
            table, seconds = self._erode(axes, expected, last)
            tables.append(table)
            spent, kept = spent + seconds, table.holds != LOST
            if DEBUG:
                print(
                    table.holds.shape,
                    axes.ranges.round(2).tolist(),
                    f"kept {kept.mean():.3f}",
                    faces(kept),
                    f"{seconds:.1f}s",
                )
            if last or (asked is None and faces(kept).sum() < _FINE_ENOUGH * kept.sum()):
                break
            rate = 1.3 * seconds / axes.cells  # finer grids take more sweeps
            affordable = (_PLANNED * grid.max_seconds - spent) / rate
            most = asked or min(affordable, 0.5 * grid.max_gib * 2**30 / BYTES_PER_CELL)
            if asked is None and most < 2 * cells:
                break
            last = most < 1.5 * _GROWTH * cells
            if last and asked is None and self._outdone(table):
                break
            cells = most if last else min(_GROWTH * cells, most / 4)
            finer = Axes(
                **vars(first)
                | {
                    "ranges": axes.ranges,
                    "counts": np.where(first.fixed_counts, first.counts, axes.counts),
                }
            )
            finer = finer.refined(table, cells)
            self._check(finer.with_cells(asked or 1), rate)
            axes = finer if last else finer.coarse(cells)
            expected = rate * axes.cells
        points = sample(tables[-1], _SAMPLES)
        table = max(reversed(tables), key=lambda one: one.keeps(points).mean())
        if not table.holds.any():
            return {"refusal": self._refusal(pilot, table)}
        return _guided(table)._asdict() | {"edges": np.concatenate(table.edges)}

    def _erode(self, axes: Axes, expected: float | None, last: bool) -> tuple[Table, float]:
        """Only the last grid is shared among threads, whose races would change the counts."""
        with progress_bars((expected or 0) > 1, transient=True) as bars:
            task = bars.add_task(f"Finding the safe states among {axes.cells:,} cells", total=100)

            def report(work: Work) -> None:
                bars.update(
                    task, completed=min(99, int(100 * self._seconds(work) / (expected or 1)))
                )

            threads = min(os.cpu_count() or 1, 16) if last else 1
            import time

            t = time.process_time()
            table, work = erode(self._boxes, axes.edges, self._actions, threads, report=report)
            if DEBUG:
                print(work, self._boxes.cost, "cpu", time.process_time() - t)
        return table, self._seconds(work) * (1 if last else _CORES)

    def _seconds(self, work: Work) -> float:
        return (work.steps * (self._boxes.cost + 300) * _OPERATION + work.looks * _LOOK) / _CORES

    def _outdone(self, table: Table) -> bool:
        points = sample(table, 2000)
        return self._rival is not None and table.keeps(points).mean() <= self._rival(points) / 4

    def _check(self, axes: Axes, rate: float) -> None:
        """Refuse a grid that the user asked for, if it is too large."""
        grid, counts = self._grid, [len(one) - 1 for one in axes.edges]
        for need, unit, limit, name in (
            (axes.cells * BYTES_PER_CELL / 2**30, "GiB", grid.max_gib, "max_gib"),
            (axes.cells * rate, "s", grid.max_seconds, "max_seconds"),
        ):
            if grid.cells is not None and need > limit:
                raise TooLargeError(
                    f"The grid is too large to decide: {self._shape(counts)} would take about "
                    f"{need:.3g} {unit}, and {name} is {limit:g}. Use {need / limit:.2g} times "
                    f"fewer cells, starting with {self._names[np.argmax(counts)]}, or raise {name}."
                )

    def _refusal(self, axes: Axes, table: Table) -> str:
        """Find out on a coarse grid whether one kind of doubt is the cause."""
        system, states = self._boxes.system, self._boxes.states
        causes = {
            "disturbance": (self._boxes.pushes.any(), "the disturbance or the gusts"),
            "noise": (system.noise[states].any(), "the noise"),
            "signals": (len(system.signals), "the ranges of the exogenous signals"),
            "parameters": (len(system.prior), "the ranges of the parameters"),
        }
        cures = [
            phrase
            for name, (present, phrase) in causes.items()
            if present
            and erode(self._boxes, axes.edges, self._actions, doubts=Doubts(**{name: False}))[
                0
            ].holds.any()
        ]
        cause = f" Some are found without {', or without '.join(cures)}." if cures else ""
        return (
            f"no safe state was found among {self._shape(table.holds.shape)}.{cause} Either no "
            "controller can keep the constraints for ever, or these cells are too coarse to show "
            "it. For finer ones, raise max_seconds in shieldgym.Grid."
        )

    def _shape(self, counts: Any) -> str:
        return f"{' × '.join(map(str, counts))} cells of {', '.join(self._names)}"


def _guided(table: Table) -> Table:
    """Give each lost cell the action of the nearest kept one, which tends to lead back there."""
    nearest = scipy.ndimage.distance_transform_cdt(
        table.holds == LOST, "taxicab", return_distances=False, return_indices=True
    )
    return table._replace(picks=table.picks[tuple(nearest)])
