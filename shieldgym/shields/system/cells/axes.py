"""Where to put the cells. This is all guesswork, which decides how much is kept and not its safety.

Only the `domain` enters the proof: it holds every safe state that a step can lead to.
"""

import itertools
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.grid import MAX_AXIS
from shieldgym.models.symbolic.ranges import over_box
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.cells.boxes import Boxes
from shieldgym.shields.system.cells.table import LOST, THIN, Table

_FEWEST = 6  # cells along an axis
_MOST_ACTIONS = 81
_WALKERS, _SLABS = 512, 200
_WALKS = (128, 512, 2048)  # in steps. A longer one is for a system that moves little in each
_MOST_SKEW = 3.0  # by which one refinement may favour an axis, or slight it


@dataclass(frozen=True)
class Axes:
    """Even cells over `ranges`, and one more on each side where the `domain` goes further.

    Attributes:
        domain: The least and the greatest on each axis, which may be infinite.
        stops: Which of those ends the state may stay on. Each gets a cell of no width.
        counts: How many even cells each axis has. They are rounded when used.
        fixed_ranges: With `fixed_counts`, the axes on which the user or a period has decided.
    """

    domain: Array
    stops: Array
    ranges: Array
    counts: Array
    fixed_ranges: Array
    fixed_counts: Array

    @property
    def edges(self) -> list[Array]:
        found = []
        for (low, high), stops, span, count in zip(
            self.domain, self.stops, self.ranges, self.counts, strict=True
        ):
            even = np.unique([low, *np.linspace(span[0], span[1], round(count) + 1), high])
            even = np.insert(even, 0, [low] * int(stops[0]))
            last = np.nextafter(high, -np.inf) if high else -THIN
            found.append(np.insert(even, -1, [last] * int(stops[1])))
        return found

    @property
    def cells(self) -> int:
        return int(np.prod([len(one) - 1.0 for one in self.edges]))

    def with_cells(self, cells: float, weights: Array | float = 1.0) -> "Axes":
        """Scale the counts, by these weights and then alike, to about this many cells in all."""
        counts = np.where(self.fixed_counts, self.counts, self.counts * weights)
        extra = np.array([len(one) - 1 for one in self.edges]) - self.counts.round()
        for _ in range(20):
            scaled = counts * (cells / np.prod((counts + extra).clip(1))) ** (1 / len(counts))
            counts = np.where(self.fixed_counts, counts, scaled.clip(_FEWEST, MAX_AXIS))
        return replace(self, counts=counts)

    def coarse(self, cells: float) -> "Axes":
        """Return a trial grid of about this many cells, whatever counts the user has fixed."""
        return replace(self, fixed_counts=self.fixed_counts & False).with_cells(cells)

    def refined(self, table: Table, cells: float) -> "Axes":
        """Close in on where the kept cells vary, and favour the axes along which they do so most.

        About one cell is lost at each face between a kept and a lost one. For a given number of
        cells, that loss is least when each axis has as many faces.
        """
        kept = table.holds != LOST
        if not kept.any():
            return self.with_cells(cells)
        zoomed = [
            span if self.fixed_ranges[axis] else self._zoomed(kept, axis, table.edges[axis])
            for axis, span in enumerate(self.ranges)
        ]
        weights = (faces(kept) + 1.0) * np.ptp(zoomed, axis=1) / np.ptp(self.ranges, axis=1)
        weights = (weights / np.exp(np.log(weights).mean())).clip(1 / _MOST_SKEW, _MOST_SKEW)
        return replace(self, ranges=np.array(zoomed)).with_cells(cells, weights)

    def _zoomed(self, kept: Array, axis: int, edges: Array) -> Array:
        """A wide cell at a limit could hardly be kept, so there only lost cells are merged."""
        slices, span = np.moveaxis(kept, axis, 0).reshape(len(edges) - 1, -1), self.ranges[axis]
        changes = edges[1:-1][(slices[1:] != slices[:-1]).any(axis=1)].clip(*span)
        if not len(changes):
            return span
        open_ended = np.isinf(self.domain[axis]) | ~slices[[0, -1]].any(axis=1)
        ends = np.where(open_ended, changes[[0, -1]], span)
        margin = 0.05 * np.ptp(ends) + 1.5 * np.ptp(span) / self.counts[axis]
        margin += np.where(ends == span, 0.2 * np.ptp(span), 0.0)  # it may vary further out
        return (ends + margin * [-1, 1]).clip(*self.domain[axis])


def faces(kept: Array) -> Array:
    """Count, along each axis, the kept cells that have a lost neighbour."""
    return np.array([np.count_nonzero(np.diff(kept, axis=axis)) for axis in range(kept.ndim)])


def first_axes(boxes: Boxes, actions: Array) -> Axes:
    """Cover the limits, and where a state has none, as far as it gets before a violation."""
    system, turning = boxes.system, boxes.periods > 0
    domain = np.column_stack(
        [
            np.maximum(*(x[:, 0] for x in (boxes.limits, boxes.reach))),
            np.minimum(*(x[:, 1] for x in (boxes.limits, boxes.reach))),
        ]
    )
    domain = np.where(domain[:, :1] < domain[:, 1:], domain, boxes.limits)
    domain[turning] = np.column_stack([boxes.starts, boxes.starts + boxes.periods])[turning]
    marks = _marks(boxes, domain)
    ranges = _walked(boxes, actions, domain, marks).clip(*np.hsplit(domain, 2))
    ranges = np.where(np.isfinite(domain), domain, ranges)
    counts, fixed = np.ones(len(domain)), np.array([turning, np.zeros_like(turning)])
    assert system.grid is not None
    for axis, name in enumerate(system.state_names[i] for i in boxes.states):
        given = np.clip((system.grid.ranges or {}).get(name, (0, 0)), *domain[axis])
        if given[0] < given[1] and not turning[axis]:
            ranges[axis], fixed[0, axis] = given, True
        if isinstance(system.grid.cells, dict) and name in system.grid.cells:
            counts[axis], fixed[1, axis] = system.grid.cells[name], True
    return Axes(domain, boxes.stops & (domain == boxes.reach), ranges, counts, *fixed)


def candidate_actions(boxes: Boxes) -> Array:
    """Return the choices, or else each relevant input at its ends and at zero, gentlest first."""
    system, inputs = boxes.system, boxes.inputs
    if len(system.choices):
        actions = np.unique(system.choice_actions, axis=0)
        return actions[np.argsort(np.abs(actions).sum(axis=1), kind="stable")]
    idle = system.to_action(np.zeros(system.sizes[1]))
    idle = np.where(np.abs(idle) < 1, idle, 0.0)
    levels = [0, -0.5, 0.5, -1, 1] if len(inputs) == 1 else [0, -1, 1]
    if len(levels) ** len(inputs) <= _MOST_ACTIONS:
        moves = np.array(list(itertools.product(levels, repeat=len(inputs))))
    else:
        units = np.vstack([np.eye(len(inputs)), np.ones(len(inputs))])
        moves = np.vstack([np.zeros(len(inputs)), -units, units])
    moves = moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")]
    actions = np.tile(idle, (len(moves), 1))
    actions[:, inputs] += moves - np.abs(moves) * idle[inputs]
    return actions.clip(-1, 1).astype(np.float32).astype(float)


def _marks(boxes: Boxes, domain: Array) -> list[list[float]]:
    """Find where constraints begin and end on each axis, and cut what they forbid off `domain`."""
    size, rows = len(domain), boxes.rows
    marks = [[x for x in ends if np.isfinite(x)] for ends in domain.tolist()]
    if not rows.outputs:
        return marks
    bounds = Smooth(
        lambda low, high: ca.vertcat(*over_box(rows.function, low, high, SLACK)),
        (size, size),
        "bounds",
    )
    far = np.geomspace(1e-4, 1e7, _SLABS)
    for axis in [*np.flatnonzero(np.isinf(domain).any(axis=1))] * 2:  # one cut can allow another
        edges, changes = np.array([-np.inf, *-far, *far, np.inf]), np.zeros(0, int)
        for _ in range(3):
            finite = edges.clip(-1e7, 1e7)
            closer = (np.linspace(finite[k - 1], finite[k + 1], 33) for k in changes)
            edges = np.unique(np.concatenate([edges, *closer]).clip(*domain[axis]))
            slabs = np.tile(domain.T, (len(edges) - 1, 1, 1))
            slabs[:, 0, axis], slabs[:, 1, axis] = edges[:-1], edges[1:]
            least, greatest = np.hsplit(bounds(slabs.reshape(len(slabs), -1)), 2)
            verdicts = np.hstack([least > 0, greatest <= 0])
            changes = 1 + np.flatnonzero((verdicts[1:] != verdicts[:-1]).any(axis=1))
            changes = changes if len(changes) <= 16 else changes[:0]  # a pattern that repeats
        marks[axis] += edges[changes].tolist()
        if len(allowed := np.flatnonzero(~(least > 0).any(axis=1))):
            domain[axis] = edges[allowed[0]], edges[allowed[-1] + 1]
    return marks


def _walked(boxes: Boxes, actions: Array, domain: Array, marks: list[list[float]]) -> Array:
    """Walk at random from safe states near the marks, and see how far each state gets."""
    system, random = boxes.system, np.random.default_rng(0)
    rests = (boxes.matrix @ system.equilibrium).clip(*domain.T)
    near = np.array(
        [(min(x or [rest]), max(x or [rest])) for x, rest in zip(marks, rests, strict=True)]
    )
    marked = np.array([bool(one) for one in marks])
    unknown = np.vstack([system.prior, system.signals])

    def drawn_from(ranges: Array) -> Array:
        return random.uniform(ranges[:, 0], ranges[:, 1], (_WALKERS, len(ranges)))

    def walk(spread: Array, steps: int) -> Array:
        states = drawn_from((near + np.outer(spread, [-1, 1])).clip(*np.hsplit(domain, 2)))
        starts, alive = states, np.ones(_WALKERS, bool)
        held, farthest = np.zeros((_WALKERS, system.sizes[1] + len(unknown))), 0 * states
        patience = steps // random.choice([1, 4, 16, 64], _WALKERS)
        for step in range(steps):
            inputs = system.to_input(random.choice(actions, _WALKERS))
            drawn = np.hstack([inputs, drawn_from(unknown)])
            held = np.where(step % patience[:, None], held, drawn)
            alive &= ((boxes.limits[:, 0] <= states) & (states <= boxes.limits[:, 1])).all(axis=1)
            alive &= (boxes.rows(states) <= 0).all(axis=1) if boxes.rows.outputs else True
            following = boxes.dynamics(np.hstack([states, held]))
            alive &= (np.abs(following) < 1e12).all(axis=1)
            states = np.where(alive[:, None], following, states)
            farthest = np.where(
                np.abs(states - starts) > np.abs(farthest), states - starts, farthest
            )
            if not alive.any():
                break
        return np.quantile(farthest, [0.005, 0.995], axis=0).T

    spans = np.ptp(near, axis=1)
    for steps in _WALKS:
        moves = walk(np.where(marked, np.maximum(spans, 1.0), 0.0), steps)
        if (np.abs(moves).max(axis=1) >= spans / 4).all():
            break
    moves = walk(np.where(marked, np.abs(moves).max(axis=1), 0.0), steps)
    # A position matters on the way to a mark too. A speed matters as far as it can be reached.
    either = np.abs(moves).max(axis=1, keepdims=True) * [-1, 1]
    moves = np.where(marked[:, None], either, 1.1 * moves + 0.1 * either)
    return near + np.where(either == 0, [-1.0, 1.0], moves)
