"""The gatekeeper's tube for a grid: a box about the measurement, led into the kept cells.

A candidate is one step of the proposal and then an `approach` to the kept cells. From there the
commitment looks up each reading's cell, and holds that cell's action.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper, routine
from shieldgym.models.margins import doubt
from shieldgym.models.problem import measurement_dtype
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.native import call, pointer
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, noted_break
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.cells import approach
from shieldgym.shields.system.cells import table as tables
from shieldgym.shields.system.cells.boxes import AXES, BOX, input_range
from shieldgym.shields.system.cells.build import compiled, kept_cells, shape_of
from shieldgym.shields.system.cells.table import FOR_EVER, LOST, Lookup, Table

_ANCHORED, _FOLLOWED, _APPROACHING, _DASHING, _ARRIVED, _UNSOUND = range(6)


@routine
def anchor(c: Record, layout: Array, measurement: Record, parameters: Record, node: Record) -> None:
    box, bounds, node.stage, node.hold = node.box, parameters.bounds, _ANCHORED, 0
    node.broken = -1
    for k in range(len(bounds)):
        if not bounds[k, 0] <= bounds[k, 1]:
            node.stage = _UNSOUND
        elif k < len(bounds) - 1:
            box.least_parameter[k], box.greatest_parameter[k] = bounds[k, 0], bounds[k, 1]
    if not _surround(c, node, measurement):
        node.stage = _UNSOUND
    if measurement.step == 0:
        call(c.judge, box)
        if box.safe != 1.0:
            node.stage = _UNSOUND


@routine
def follow(
    c: Record, layout: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    """Only the step from an anchor is followed. A longer hold would certify little more."""
    if node.stage != _ANCHORED:
        node.stage = _UNSOUND
        return False
    for j in range(len(action)):
        value, blur = c.middles[j] + c.halves[j] * action[j], c.halves[j] * c.rounding[j]
        node.box.least_input[j] = max(value - blur, c.inputs[0, j])
        node.box.greatest_input[j] = min(value + blur, c.inputs[1, j])
        node.action[j] = action[j]
    node.stage = _FOLLOWED if _advance(c, node) else _UNSOUND
    if node.stage == _UNSOUND:
        approach.blame(c, node)
    return node.stage == _FOLLOWED


@helper
def back_up(c: Record, layout: Array, node: Record, advice: Array, thorough: bool) -> bool:
    return arrives(c, node)


@helper
def arrives(c: Record, node: Record) -> bool:
    return node.stage != _UNSOUND and approach.arrives(c, node)


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    """This repeats the steps of `back_up` on the same numbers, so it ends where that did."""
    grid, first = c.grid, node.stage in (_ANCHORED, _FOLLOWED)
    if first:
        node.stage = _DASHING if approach.needs_dash(c, node) else _APPROACHING
    if node.stage == _UNSOUND or (node.stage == _APPROACHING and approach.has_arrived(c, node)):
        node.stage = _ARRIVED
    if node.stage == _APPROACHING or (node.stage == _DASHING and first):
        node.pick = approach.guess(c, node)
    elif measurement.step < 0:  # where it goes from here depends on readings to come
        node.radius = node.radii[:] = math.inf
        return
    else:
        _surround(c, node, measurement)
        cell = tables.cell_at(grid, node.point)
        hold = pointer(grid.holds, np.uint8)[cell]
        if node.hold == 0 and (node.stage == _ARRIVED or hold != LOST):
            node.stage, node.hold = _ARRIVED, max(hold, 1)
            node.pick = pointer(grid.picks, np.uint8)[cell]
        node.hold -= 0 < node.hold < FOR_EVER
    actions = pointer(c.actions + 8 * len(out) * node.pick, np.float64)
    for j in range(len(out)):
        out[j] = node.action[j] = actions[j]
    tables.aim(grid, node.box, node.pick)
    _advance(c, node)


@helper
def contains(c: Record, layout: Array, node: Record, measurement: Record) -> bool:
    """After a reading, a box may be unsafe although its cell is kept. Then judge the next one."""
    box, spare = node.box, node.spare
    inside = box.safe == 1.0 or node.stage in (_DASHING, _ARRIVED)
    for axis in range(c.grid.size):
        reading, period, off = _coordinate(c, axis, measurement.state), c.grid.periods[axis], SLACK
        for i in range(len(c.noise)):
            off += abs(c.matrix[i, axis]) * doubt(measurement.state[i], c.noise[i])
        spare.low[axis], spare.high[axis] = reading - off, reading + off
        if period:
            reading -= period * np.rint((reading - 0.5 * (box.low[axis] + box.high[axis])) / period)
        inside &= box.low[axis] - off <= reading <= box.high[axis] + off
    if inside and box.safe != 1.0:
        call(c.refute, spare)
        inside = spare.safe == 1.0
    return inside


@routine
def _surround(c: Record, node: Record, measurement: Record) -> bool:
    """Put the box about a reading, and say whether that is within the limits.

    After an episode's first step the true state is known to be within `domain`.
    """
    box, inside = node.box, True
    for i in range(len(node.position)):
        node.position[i] = measurement.state[i]
    for axis in range(c.grid.size):
        reading, noise = _coordinate(c, axis, measurement.state), c.grid.noise[axis]
        low, high, node.point[axis] = reading - noise, reading + noise, reading
        if measurement.step == 0:
            inside &= c.start[0, axis] <= low and high <= c.start[1, axis]
        elif low <= c.domain[1, axis] and c.domain[0, axis] <= high:
            low, high = max(low, c.domain[0, axis]), min(high, c.domain[1, axis])
        box.low[axis], box.high[axis] = low, high
        inside &= low <= high
    call(c.grid.begin, box)
    _measure(c, node)
    return inside


@helper
def _coordinate(c: Record, axis: int, state: Array) -> float:
    value = 0.0
    for i in range(len(c.noise)):
        value += c.matrix[i, axis] * state[i] if c.matrix[i, axis] else 0.0
    return value


@helper
def _advance(c: Record, node: Record) -> bool:
    call(c.grid.advance, node.box)
    _measure(c, node)
    return node.box.safe == 1.0


@helper
def _measure(c: Record, node: Record) -> None:
    """Describe the box for display. A state without an axis stays as it was last read."""
    box, squares = node.box, 0.0
    for axis in range(c.grid.size):
        node.position[c.states[axis]] = 0.0
        others = _coordinate(c, axis, node.position)
        node.position[c.states[axis]] = 0.5 * (box.low[axis] + box.high[axis]) - others
        node.radii[c.states[axis]] = radius = 0.5 * (box.high[axis] - box.low[axis])
        squares += radius**2 if c.shown[axis] else 0.0
    node.radius = math.sqrt(squares)


class CellTube(Tube):
    """The `Tube` of a problem whose `system` has few states that matter."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)

    def __init__(self, problem: Any, table: Table | None = None) -> None:
        self._problem, self.layouts, system = problem, problem.layouts, problem.system
        boxes, table = kept_cells(system) if table is None else (compiled(system), table)
        self.table, self.method = table, f"a grid of {shape_of(boxes, table.holds.shape)}"
        self.shown, (nx, nu, _) = system.shown, system.sizes
        self._lookup = Lookup(boxes, table, noise := boxes.noise)
        self.measurement_dtype = measurement_dtype(nu, state=(float, (nx,)))
        self.node_dtype = record(
            box=BOX,
            position=(float, (nx,)),
            radius=float,
            radii=(float, (nx,)),
            action=(float, (nu,)),  # that of the last step
            stage=np.int64,
            broken=np.int64,
            pick=np.int64,
            hold=np.int64,  # the steps for which `pick` has yet to run
            point=(float, (AXES,)),  # with `span` and `spare`, scratch
            span=(np.int64, (2 * AXES,)),
            spare=BOX,
        )
        domain = np.array([one[[0, -1]] for one in table.edges])
        domain[boxes.periods > 0] = -np.inf, np.inf
        # A state that is clipped at its limit may start there, although noise hides that.
        clipped = (
            graph.has_kinks(boxes.dynamics.function) & boxes.stops & (boxes.reach == boxes.limits)
        )
        start = boxes.limits + 2 * np.outer(noise, [-1, 1]) * clipped
        low, high = system.input_limits.T
        values = {
            "grid": self._lookup.constants[0],
            "judge": boxes.judge.address,
            "refute": boxes.refute.address,
            "blame": boxes.blame.address,
            "actions": table.actions.ctypes.data,
            "states": _padded(np.array(boxes.states)),
            "matrix": _padded(boxes.matrix.T),
            "noise": system.noise,
            "shown": _padded(np.isin(boxes.states, self.shown).astype(float)),
            "domain": _padded(domain.T),
            "start": _padded(start.T),
            "middles": 0.5 * (high + low),
            "halves": 0.5 * (high - low),
            "rounding": system.rounding,
            "inputs": input_range(system),
            **approach.dash_constants(system.prior),
        }
        dtype = record(**{k: (np.asarray(x).dtype, np.shape(x)) for k, x in values.items()})
        self.constants = pack(dtype, **values)

    def within_limits(self, measurements: Array) -> Array:
        return np.ones(len(measurements), bool)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        system, state = self._problem.system, measurement["state"]
        with np.errstate(all="ignore"):
            values = system.rows(state[None])[0]
        where = f"The state {state.round(4).tolist()}"
        if not values.max() <= 0:
            return f"{where} breaks {system.row_names[values.argmax()]} already."
        return (
            f"{where} is not among those from which a way to stay safe was found. It may be lost "
            "whatever the input, or lie too near the edge of the safe states, which "
            "shieldgym.certified_set(system).plot() shows."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process, but a commitment needs the same cells."""
        return type(self), (self._problem, self.table)


def _padded(values: Array) -> Array:
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, AXES - values.shape[-1])])
