"""Removing cells until each one that is left has an action that leads back among them.

A cell tries each action for each of `HOLDS` in a fixed order. What has failed once can never pass,
as cells are only removed, so the search goes on from where it was. The result is the largest set
with that property, whatever the order of the cells and the number of threads.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shieldgym import parallel
from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.symbolic.native import call, pointer
from shieldgym.shields.system.cells import table as tables
from shieldgym.shields.system.cells.boxes import AXES, BOX, Boxes
from shieldgym.shields.system.cells.table import FOR_EVER, LOST, Lookup, Table

HOLDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
BYTES_PER_CELL = 48
"""The most memory that a build takes for each cell."""
_TRIED = np.isin(np.arange(HOLDS[-1] + 1), HOLDS)
_STRIPE, _BATCH = 2**10, 2**17  # the cells that a thread takes in a row, and all of them in a call


class Work(NamedTuple):
    """What an erosion took: steps of a box, looks at where a cell lands, and cells seen there."""

    steps: int
    looks: int
    reads: int


class Doubts(NamedTuple):
    """What a grid allows for. Any is left out only to find the cause of a refusal."""

    disturbance: bool = True
    noise: bool = True
    signals: bool = True
    parameters: bool = True


def erode(
    boxes: Boxes,
    edges: Sequence[Array],
    actions: Array,
    threads: int = 1,
    doubts: Doubts = Doubts(),  # noqa: B008
    report: Callable[[Work], None] = lambda _: None,
) -> tuple[Table, Work]:
    """Return the cells that can be kept safe for ever. `report` is called as the work goes on."""
    noise, total = boxes.noise * doubts.noise, np.zeros(4, np.int64)

    def run(actions: Array, noise: Array, start: Table | None = None) -> Table:
        shape = [len(one) - 1 for one in edges]
        table = start or Table(edges, actions, np.zeros(shape, np.uint8), np.ones(shape, np.uint8))
        for counts in _sweeps(boxes, table, noise, threads, doubts):
            total[:] += counts
            report(Work(*total[1:].tolist()))
        return table

    table = run(actions, noise)
    if noise.any() and boxes.stops.any() and not table.holds.any():
        # Each new reading of a system that has stopped may be a little worse, without end. So find
        # where one action is safe for ever without a reading, and let the other cells lead there.
        table.holds[...], table.picks[...] = 1, 0
        for pick, action in enumerate(actions):
            blind = run(action[None], 0 * noise)
            parked = _well_inside(boxes, blind, noise) & (table.holds != FOR_EVER)
            table.holds[parked], table.picks[parked] = FOR_EVER, pick
        run(actions, noise, table)
    return table, Work(*total[1:].tolist())


def _well_inside(boxes: Boxes, table: Table, noise: Array) -> Array:
    """Say which cells have only kept ones within the noise of them."""
    kept = table.holds != LOST
    for axis, edges in enumerate(table.edges):
        count, period = len(edges) - 1, boxes.periods[axis]
        if period:
            around = np.concatenate([edges[1:] - period, edges[1:], edges[1:-1] + period])
        else:
            around = edges[1:-1]
        firsts = np.searchsorted(around, tables.inner(edges) - noise[axis])
        lasts = np.searchsorted(around, edges[1:] + noise[axis])
        slices = [
            kept.take(np.arange(first, last + 1) % count, axis).all(axis)
            for first, last in zip(firsts, lasts, strict=True)
        ]
        kept = np.stack(slices, axis)
    return kept


def _sweeps(
    boxes: Boxes, table: Table, noise: Array, threads: int, doubts: Doubts
) -> Iterator[Array]:
    """Sweep to and fro until a whole sweep removes nothing. Yield the counts of each batch."""
    lookup, size, prior = Lookup(boxes, table, noise), table.holds.size, boxes.system.prior
    sides = np.zeros((AXES, max(table.holds.shape), 2))
    for axis, edges in enumerate(table.edges):  # where the true state is, given a reading's cell
        ends = np.column_stack([tables.inner(edges) - noise[axis], edges[1:] + noise[axis]])
        sides[axis, : len(ends)] = ends if boxes.periods[axis] else ends.clip(edges[0], edges[-1])
    scratch = np.zeros((threads, 2), BOX)  # the second keeps threads off each other's cache lines
    scratch["calm"] = not doubts.disturbance, not doubts.signals
    prior = prior if doubts.parameters else prior.mean(axis=1, keepdims=True).repeat(2, axis=1)
    scratch["least_parameter"][..., : len(prior)] = prior[:, 0]
    scratch["greatest_parameter"][..., : len(prior)] = prior[:, 1]
    spans, counts = np.zeros((size, 2 * AXES), np.int16), np.zeros((threads, 4), np.int64)
    fixed = lookup.constants, sides, len(table.actions), spans, scratch, counts
    removed, backwards = 1, False
    while removed:
        removed = 0
        for first in range(0, size, _BATCH):
            last = min(first + _BATCH, size)
            parallel.run_shares(_sweep, threads, first, last, backwards, *fixed)
            removed += counts[:, 0].sum()
            yield counts.sum(axis=0)
        backwards = not backwards


@kernel
def _sweep(
    share: int,
    shares: int,
    first: int,
    last: int,
    backwards: bool,
    constants: Array,
    sides: Array,
    actions: int,
    spans: Array,
    scratch: Array,
    counts: Array,
) -> int:
    """Check a share of some cells. `spans` are where each lands, or zero before it is tried."""
    grid, box = constants[0], scratch[share, 0]
    holds, removed, steps, looks = pointer(grid.holds, np.uint8), 0, 0, 0
    reads = (last - first) // (4 * shares)  # for passing over lost cells
    for stripe in range(first + share * _STRIPE, last, shares * _STRIPE):
        for k in range(stripe, min(stripe + _STRIPE, last)):
            cell = len(spans) - 1 - k if backwards else k
            if holds[cell] == LOST or holds[cell] == FOR_EVER:
                continue
            looks, reads = looks + 1, reads + tables.volume(spans[cell])
            if spans[cell, AXES] == 0 or not tables.all_kept(grid, spans[cell]):
                steps += _search(grid, sides, actions, cell, box, spans[cell])
                removed += holds[cell] == LOST
    counts[share, 0], counts[share, 1] = removed, steps
    counts[share, 2], counts[share, 3] = looks, reads
    return 0


@routine
def _search(grid: Record, sides: Array, actions: int, cell: int, box: Record, span: Array) -> int:
    """Give a cell its next action and hold that land in kept cells, or lose it. Count the steps."""
    holds, picks = pointer(grid.holds, np.uint8), pointer(grid.picks, np.uint8)
    failed, steps = holds[cell] if span[AXES] else 0, 0
    for pick in range(picks[cell], actions):
        _fill(grid, sides, cell, box)
        tables.aim(grid, box, pick)
        for hold in range(1, len(_TRIED)):
            call(grid.advance, box)
            steps += 1
            if box.safe != 1.0:
                break
            if hold > failed and _TRIED[hold]:
                tables.landing(grid, box, span)
                if tables.all_kept(grid, span):
                    holds[cell], picks[cell] = hold, pick
                    return steps
        failed = 0
    holds[cell] = LOST
    return steps


@helper
def _fill(grid: Record, sides: Array, cell: int, box: Record) -> None:
    for axis in range(grid.size - 1, -1, -1):
        cell, i = divmod(cell, grid.counts[axis])
        box.low[axis], box.high[axis] = sides[axis, i, 0], sides[axis, i, 1]
    call(grid.begin, box)
