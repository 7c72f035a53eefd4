"""Leading a box of states into the kept cells. `c` and `node` are those of a `CellTube`.

The *approach* takes each action from the cell of the box's middle, until the box lies in kept
cells. Under a wide prior no one plan may do that. The *dash* then holds one action until a reading
is in a kept cell, which may happen at another step for each part of the prior.
"""

import itertools

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import assign, helper, routine
from shieldgym.models.symbolic.native import call, pointer
from shieldgym.shields.system.cells import table as tables

MAX_APPROACH = 100
"""The most steps in which a candidate must reach the kept cells."""
_PARTS = (0, 16, 5, 3, 2, 2, 2)  # of each parameter's range, by the number of parameters
_WIDE = 0.2  # the share of its prior that some range must still span, for a dash to be tried


def dash_constants(prior: Array) -> dict[str, Array]:
    """Return the parts, on a scale of −1 to 1. The outermost, which mostly fail, come first."""
    pairs = itertools.pairwise(np.linspace(-1, 1, _PARTS[len(prior)] + 1))
    parts = np.array(list(itertools.product(pairs, repeat=len(prior))))
    parts = parts.reshape(len(parts), len(prior), 2)
    order = np.argsort(-np.abs(parts).sum(axis=(1, 2)), kind="stable")
    return {  # each has a spare row, as a set's bounds have
        "parts": np.pad(parts[order], [(0, 0), (0, 1), (0, 0)]),
        "wide": np.append(_WIDE * np.ptp(prior, axis=1), np.inf),
    }


@routine
def arrives(c: Record, node: Record) -> bool:
    """Say whether the approach or the dash passes. This spoils the node's box."""
    if not _may_dash(c, node):
        return _approaches(c, node)
    assign(node.spare, node.box)
    return _approaches(c, node) or _dashes(c, node)


@routine
def needs_dash(c: Record, node: Record) -> bool:
    """Say which of the two it was, for a node that `arrives`. This leaves its box as it is."""
    if not _may_dash(c, node):
        return False
    assign(node.spare, node.box)
    approaches = _approaches(c, node)
    assign(node.box, node.spare)
    return not approaches


@routine
def has_arrived(c: Record, node: Record) -> bool:
    for axis in range(c.grid.size):
        if node.box.low[axis] < c.domain[0, axis] or node.box.high[axis] > c.domain[1, axis]:
            return False
    tables.landing(c.grid, node.box, node.span)
    return tables.all_kept(c.grid, node.span)


@routine
def guess(c: Record, node: Record) -> int:
    """Return the action of the cell that holds the box's middle."""
    for axis in range(c.grid.size):
        node.point[axis] = 0.5 * (node.box.low[axis] + node.box.high[axis])
    return pointer(c.grid.picks, np.uint8)[tables.cell_at(c.grid, node.point)]


@helper
def blame(c: Record, node: Record) -> None:
    """Note which constraint a step has broken. To miss the kept cells is to break none."""
    call(c.blame, node.box)
    node.broken = int(node.box.culprit)


@helper
def _may_dash(c: Record, node: Record) -> bool:
    wide = False
    for k in range(len(c.wide) - 1):
        wide |= node.box.greatest_parameter[k] - node.box.least_parameter[k] > c.wide[k]
    return wide


@routine
def _approaches(c: Record, node: Record) -> bool:
    for _ in range(MAX_APPROACH):
        if has_arrived(c, node):
            return True
        tables.aim(c.grid, node.box, guess(c, node))
        call(c.grid.advance, node.box)
        if node.box.safe != 1.0:
            blame(c, node)
            break
    return False


@routine
def _dashes(c: Record, node: Record) -> bool:
    """Start each part of the parameters from the spare box, and hold the same action in all."""
    assign(node.box, node.spare)
    tables.aim(c.grid, node.spare, guess(c, node))
    for part in range(len(c.parts)):
        assign(node.box, node.spare)
        _narrow(c.grid.size, c.parts[part], node.box)
        for step in range(MAX_APPROACH + 1):
            call(c.grid.advance, node.box)
            if node.box.safe != 1.0 or step == MAX_APPROACH:
                return False
            if has_arrived(c, node):
                break
    return True


@helper
def _narrow(size: int, part: Array, box: Record) -> None:
    """A parameter's generator has the same scale as a part, so it is cut in the same way."""
    for k in range(len(part) - 1):
        middle, half = 0.5 * (part[k, 1] + part[k, 0]), 0.5 * (part[k, 1] - part[k, 0])
        least, span = box.least_parameter[k], box.greatest_parameter[k] - box.least_parameter[k]
        box.least_parameter[k] = least + 0.5 * (part[k, 0] + 1) * span
        if part[k, 1] < 1:
            box.greatest_parameter[k] = least + 0.5 * (part[k, 1] + 1) * span
        for axis in range(size):
            box.centre[axis] += middle * box.generators[(size + k) * size + axis]
            box.generators[(size + k) * size + axis] *= half
