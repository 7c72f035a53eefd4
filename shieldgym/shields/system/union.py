"""The tube of a system that has both kept cells and a rest. A candidate needs only one of them."""

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import assign, helper, routine
from shieldgym.shields.gatekeeper.projection import copy
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions
from shieldgym.shields.system import tube as resting
from shieldgym.shields.system.cells import tube as cells


@routine
def anchor(c: Record, layout: Array, measurement: Record, parameters: Record, node: Record) -> None:
    cells.anchor(c.cells, layout, measurement, parameters, node.cells[0])
    resting.anchor(c.rest, layout, measurement, parameters, node.rest)
    node.by_cells = node.by_rest = True
    _show(node)


@routine
def follow(
    c: Record, layout: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    node.by_cells &= cells.follow(c.cells, layout, node.cells[0], action, advice, thorough)
    node.by_rest &= resting.follow(c.rest, layout, node.rest, action, advice, thorough)
    _show(node)
    return node.by_cells or node.by_rest


@routine
def back_up(c: Record, layout: Array, node: Record, advice: Array, thorough: bool) -> bool:
    if node.by_cells and cells.arrives(c.cells, node.cells[0]):
        return True
    if not (node.by_rest or thorough):
        return False
    return resting.back_up(c.rest, layout, node.rest, advice, thorough) and node.by_rest


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    """`back_up` ran on a copy, so find out again which of the two it was that passed."""
    if node.by_cells and node.by_rest:
        assign(node.cells[1], node.cells[0])
        node.by_cells = on_backup and cells.arrives(c.cells, node.cells[1])
        node.by_rest = not node.by_cells
    if node.by_cells:
        cells.track(c.cells, node.cells[0], action, on_backup, measurement, out)
    else:
        resting.track(c.rest, node.rest, action, on_backup, measurement, out)
    _show(node)


@helper
def contains(c: Record, layout: Array, node: Record, measurement: Record) -> bool:
    if node.by_cells and not cells.contains(c.cells, layout, node.cells[0], measurement):
        return False
    return not node.by_rest or resting.contains(c.rest, layout, node.rest, measurement)


@helper
def broken(node: Record) -> int:
    """The cells come first, as their way back is nearer to the best one than LQR's is."""
    return node.cells[0].broken if node.cells[0].broken >= 0 else node.rest.broken


@helper
def _show(node: Record) -> None:
    if node.by_rest:
        _show_one(node.rest, node)
    else:
        _show_one(node.cells[0], node)


@helper
def _show_one(one: Record, node: Record) -> None:
    copy(one.position, node.position)
    copy(one.radii, node.radii)
    copy(one.action, node.action)
    node.radius = one.radius


class UnionTube(Tube):
    """The `Tube` that certifies whatever either of two does."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=broken)

    def __init__(self, grid: cells.CellTube, rest: resting.SystemTube) -> None:
        self._tubes, self.method = (grid, rest), f"{grid.method}, and {rest.method}"
        self.layouts, self.shown = rest.layouts, rest.shown
        self.measurement_dtype = rest.measurement_dtype
        self.node_dtype = record(
            cells=(grid.node_dtype, (2,)),  # the second is scratch
            rest=rest.node_dtype,
            **{name: grid.node_dtype[name] for name in ("position", "radius", "radii", "action")},
            by_cells=bool,  # with `by_rest`, which has been safe so far
            by_rest=bool,
        )
        dtype = record(cells=grid.constants.dtype, rest=rest.constants.dtype)
        self.constants = pack(dtype, cells=grid.constants[0], rest=rest.constants[0])

    def within_limits(self, measurements: Array) -> Array:
        return np.ones(len(measurements), bool)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        return self._tubes[0].explain_refusal(index, measurement)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._tubes
