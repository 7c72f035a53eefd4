"""A node that is split into one part for each cell of the prior.

A backup that acts as feedback is the same law whatever the parameters are. So each cell can have a
thin tube of its own, and the state lies in the one whose cell holds the truth. The node itself
holds the box around its parts, and the worst of their verdicts. Once identification has narrowed
the parameters, one part or two are left.
"""

import math
from collections.abc import Sequence

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.symbolic.native import call
from shieldgym.models.system import System
from shieldgym.shields.gatekeeper.projection import copy
from shieldgym.shields.system import flow
from shieldgym.shields.system.closed_loop import prior_cells
from shieldgym.shields.system.design import Design


def node_dtype(system: System, designs: Sequence[Design]) -> np.dtype[np.void]:
    """Return the fields of `flow`, and then `used` of the `parts`. With none, it is not split.

    `broken` is as `TubeFunctions` has it.
    """
    part = flow.node_dtype(system)
    count = len(prior_cells(system)) if designs[-1].feedback and len(system.prior) else 0
    fields = {name: part[name] for name in part.names or ()}
    return record(**fields, used=np.int64, broken=np.int64, parts=(part, (count,)))


def constants(system: System, designs: Sequence[Design]) -> dict[str, Array]:
    """Return what the functions here read of a tube's constants."""
    cells, last = prior_cells(system), designs[-1]
    offsets = last.terminal.offsets if last.terminal and last.feedback else 0.0
    return {
        "cells": np.pad(cells, [(0, 0), (0, 1), (0, 0)]),  # a spare row, as in a set's bounds
        "offsets": offsets + np.zeros((len(cells), system.sizes[0])),
        "feedback": np.array([designs[0].feedback, last.feedback], float),
        "periods": system.windows.periods * system.windows.circular,
        "shown": 1.0 * np.isin(np.arange(system.sizes[0]), system.shown),
    }


@routine
def begin(c: Record, layout: Array, state: Array, bounds: Array, node: Record) -> None:
    """Centre a node on a state, with a part for each cell that the parameters' bounds reach."""
    node.used, node.broken = 0, -1
    _start(c, layout, state, bounds, bounds, c.offsets[0], node)
    if not (len(node.parts) and c.feedback[int(node.design)] and node.fresh == 1.0):
        return
    for k in range(len(node.parts)):
        reached = True
        for j in range(len(bounds) - 1):
            reached &= bounds[j, 0] <= c.cells[k, j, 1] and c.cells[k, j, 0] <= bounds[j, 1]
        if reached:
            part, node.used = node.parts[node.used], node.used + 1
            part.design, part.steps_left = node.design, node.steps_left
            _start(c, layout, state, bounds, c.cells[k], c.offsets[k], part)
    if node.used:
        _gather(c, node)
    else:
        node.fresh = math.nan


@helper
def run(c: Record, address: int, node: Record) -> None:
    """Run a routine of `flow` on a node, or on its parts."""
    if len(node.parts) and node.used:
        _run_parts(c, address, node)
    else:
        call(address, node)


@routine
def _run_parts(c: Record, address: int, node: Record) -> None:
    for k in range(node.used):
        if address == c.aim:
            copy(node.action, node.parts[k].action)
        call(address, node.parts[k])
    _gather(c, node)


@helper
def _start(
    c: Record, layout: Array, state: Array, bounds: Array, cell: Array, offset: Array, node: Record
) -> None:
    copy(state, node.position)
    copy(offset, node.offset)
    for k in range(layout.size):
        node.layout[k] = layout.flat[k]
    node.fresh = 1.0
    for k in range(len(bounds)):
        if not bounds[k, 0] <= bounds[k, 1]:
            node.fresh = math.nan
        elif k < len(bounds) - 1:
            low, high = max(bounds[k, 0], cell[k, 0]), min(bounds[k, 1], cell[k, 1])
            node.centre[k] = 0.5 * (low + high)
            node.half[k] = 0.5 * (high - low) + 1e-15 * abs(node.centre[k])
    call(c.begin, node)


@routine
def _gather(c: Record, node: Record) -> None:
    """All parts must run one law, and they take the middle one's `target` or its `law`."""
    middle, worst = node.parts[node.used // 2], node.parts[0]
    node.backing, node.settled, node.steps_left = middle.backing, middle.settled, middle.steps_left
    node.fresh, node.distance, node.spread = middle.fresh, 0.0, 0.0
    copy(middle.action, node.action)
    copy(middle.target, node.target)
    copy(middle.law, node.law)
    for k in range(node.used):
        part = node.parts[k]
        copy(node.target, part.target)
        copy(node.law, part.law)
        node.fresh += 0.0 * part.fresh
        node.distance, node.spread = (
            max(node.distance, part.distance),
            max(node.spread, part.spread),
        )
        if part.excess > worst.excess or math.isnan(part.excess):
            worst = part
    node.excess, node.culprit, total = worst.excess, worst.culprit, 0.0
    copy(worst.advice, node.advice)
    for i in range(len(node.position)):
        low = high = 0.0
        for k in range(node.used):
            away = node.parts[k].position[i] - middle.position[i]
            away -= np.rint(away / c.periods[i]) * c.periods[i] if c.periods[i] else 0.0
            low, high = (
                min(low, away - node.parts[k].radii[i]),
                max(high, away + node.parts[k].radii[i]),
            )
        node.radii[i] = 0.5 * (high - low)
        node.position[i] = middle.position[i] + (0.5 * (low + high) if high < math.inf else 0.0)
        total += node.radii[i] ** 2 if c.shown[i] else 0.0
    node.radius = math.sqrt(total) if total < math.inf else middle.radius
