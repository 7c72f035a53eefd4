"""How a box of states moves under a held input, written in CasADi and compiled for the system.

The states lie in two sets at once. One is a plain box, moved by interval arithmetic, which is exact
at a clip and may be infinite. The other is centre + generators × z + rest, for |z| ≤ 1 and a box
`rest`. It is moved by the tangent, and so remembers how the states depend on where they began.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.models.margins import row_kinds, worst_kind
from shieldgym.models.symbolic import graph, native
from shieldgym.models.symbolic.ranges import over_box, over_numbers
from shieldgym.models.system import MAX_INPUTS, MAX_PARAMETERS, System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.cells.coordinates import coordinates
from shieldgym.shields.system.sections import tangent

AXES = 4
"""The most states that a grid can cover."""

BOX = record(
    low=(float, (AXES,)),
    high=(float, (AXES,)),
    safe=float,  # 1 if the box keeps every limit and constraint
    culprit=float,
    centre=(float, (AXES,)),
    rest=(float, (AXES,)),
    generators=(float, (AXES * (AXES + MAX_PARAMETERS),)),
    least_input=(float, (MAX_INPUTS,)),
    greatest_input=(float, (MAX_INPUTS,)),
    least_parameter=(float, (MAX_PARAMETERS,)),
    greatest_parameter=(float, (MAX_PARAMETERS,)),
    calm=(float, (2,)),  # 1 leaves out the pushes, and the signals. That only explains a refusal
)


class Boxes:
    """Compiled routines that update a `BOX` in a system's `Coordinates`, which are a grid's axes.

    Attributes:
        states: With `names`, `matrix`, `inputs`, `dynamics` and `rows`, those of the coordinates.
        noise: The most that a reading of each is off.
        pushes: The most that the disturbance and a gust move each in a step.
        reach: The least and the greatest that each can be after a step from a safe state.
        stops: Which of those ends the state may stay on exactly, as at a clip or an input's end.
        uncrossed: The limits that no step from within the limits crosses, or else infinities.
        begin: Centres the other set on `low` and `high`.
        judge: Sets `safe`, for the constraints alone.
        refute: Clears `safe` only if the whole box breaks a limit or a constraint.
        advance: Takes a step, and sets `safe`.
        blame: After that, sets `culprit`: the index in `constraint_names` of one that the box may
            break, or −1.
        cost: The operations in `advance`, with each call of a library function as several.
    """

    def __init__(self, system: System) -> None:
        self.system, found = system, coordinates(system)
        self.states, self.names, self.matrix, self.inputs, self.dynamics, self.rows = found
        self._size = size = len(self.states)
        self.limits, self.noise = system.limits[self.states], np.abs(self.matrix) @ system.noise
        self.pushes = np.abs(self.matrix) @ (system.disturbance + system.gusts)
        self.periods = (system.windows.periods * system.windows.circular)[self.states]
        self.starts = system.windows.starts[self.states]
        self._around = np.vstack([self.limits, input_range(system).T, system.prior, system.signals])
        self.reach, self.uncrossed = self._reach(), self._uncrossed()
        self.stops = np.isfinite(self.reach) & (self.pushes == 0)[:, None]

        self._box = box = native.symbols(BOX)
        self._width = size + system.sizes[2]
        low, high = box.low[:size], box.high[:size]
        start = self._centred(low, high)
        judged = self._keeps(low, high, start["centre"], start["generators"], start["rest"])
        advanced = self._advanced()
        self.begin = native.compile_update(box, start)
        self.judge = native.compile_update(box, {"safe": judged})
        self.refute = native.compile_update(box, {"safe": self._may_keep(low, high)})
        self.advance = native.compile_update(box, advanced)
        self.blame = native.compile_update(box, {"culprit": self._culprit()})
        self.cost = native.cost(box, advanced)

    def _reach(self) -> Array:
        reach = over_numbers(self.dynamics.function, self._around, SLACK) + np.outer(
            self.pushes, [-1, 1]
        )
        return np.where(np.isnan(reach) | (self.periods[:, None] > 0), [-np.inf, np.inf], reach)

    def _uncrossed(self) -> Array:
        """A state that only fades towards a limit never crosses it, though a box about it would.

        That is so if its next value rises with it, and is within the limit when it is on the limit.
        """
        found, point = np.tile([-np.inf, np.inf], (self._size, 1)), self.dynamics.function.sx_in(0)
        for i, end in np.argwhere(np.isfinite(self.limits) & (self.pushes == 0)[:, None]):
            following, face = self.dynamics.function(point)[i], self._around.copy()
            face[i] = limit = self.limits[i, end]
            value = ca.Function("value", [point], [following])
            slope = ca.Function("slope", [point], [ca.densify(ca.jacobian(following, point)[i])])
            if not graph.has_kinks(value) and over_numbers(slope, self._around, SLACK)[0, 0] >= 0:
                beyond = (over_numbers(value, face, 0.0)[0, end] - limit) * (1 if end else -1)
                found[i, end] = limit if beyond <= 0 else found[i, end]
        return found

    def _centred(self, low: Any, high: Any) -> dict[str, Any]:
        """An infinite side goes into `rest`, where it spoils only the states that depend on it."""
        finite = high - low < math.inf
        end = ca.if_else(low > -math.inf, low, ca.if_else(high < math.inf, high, 0))
        half = ca.diag(ca.if_else(finite, 0.5 * (high - low), 0))
        return {
            "centre": ca.if_else(finite, 0.5 * (low + high), end),
            "generators": ca.horzcat(half, ca.SX(self._size, self._width - self._size)),
            "rest": ca.if_else(finite, 0, math.inf),
        }

    def _advanced(self) -> dict[str, Any]:
        box, system, size = self._box, self.system, self._size
        _, nu, count = system.sizes
        middle, half = system.signals.mean(axis=1), np.ptp(system.signals, axis=1) / 2
        least, greatest = (
            ca.vertcat(inputs[:nu], parameters[:count, 0], ends + sign * box.calm[1] * half)
            for inputs, parameters, ends, sign in (
                (box.least_input, box.least_parameter, system.signals[:, 0], 1),
                (box.greatest_input, box.greatest_parameter, system.signals[:, 1], -1),
            )
        )
        low, high, centre = box.low[:size], box.high[:size], box.centre[:size]
        others = ca.vertcat(0.5 * (least + greatest)[: nu + count], middle)
        spans = 0.5 * (greatest - least)
        point, radii = ca.vertcat(centre, others), ca.vertcat(_radii(low, high, centre), spans)
        pushes = (1 - box.calm[0]) * ca.DM(self.pushes)

        following, slopes = tangent(self.dynamics.function, point)
        generators = slopes[:, :size] @ ca.reshape(
            box.generators[: size * self._width], size, self._width
        )
        held = slice(nu, nu + count)  # a parameter keeps its value, and so has a generator
        generators[:, size:] += slopes[:, size:][:, held] @ ca.diag(spans[held, 0])
        loose = ca.vertcat(box.rest[:size], spans[:nu], np.zeros(count), spans[nu + count :, 0])
        rest = ca.fabs(slopes) @ loose + self.dynamics.remainder(point, radii) + pushes + SLACK
        extent = ca.sum2(ca.fabs(generators)) + rest

        low, high = over_box(
            self.dynamics.function, ca.vertcat(low, least), ca.vertcat(high, greatest), SLACK
        )
        low, high = _tighter(low - pushes, following - extent, high + pushes, following + extent)
        low, high = _tighter(low, ca.DM(self.uncrossed[:, 0]), high, ca.DM(self.uncrossed[:, 1]))
        turns = self._turns(low, high)
        low, high, following = low - turns, high - turns, following - turns
        inside = (low >= self.limits[:, 0]) * (high <= self.limits[:, 1]) * (low <= high)
        for i in np.flatnonzero(self.periods).tolist():  # where the functions are extended to
            start, period = self.starts[i], self.periods[i]
            inside[i] = (low[i] >= start - period / 2) * (high[i] <= start + 1.5 * period)
        kept = self._keeps(low, high, following, generators, rest)
        return {
            "low": low,
            "high": high,
            "centre": following,
            "generators": generators,
            "rest": rest,
            "safe": math.prod(ca.vertsplit(inside), start=kept),
        }

    def _turns(self, low: Any, high: Any) -> Any:
        """Return the whole periods that bring the box's middle into the windows."""
        turns = ca.SX(self._size, 1)
        for i in np.flatnonzero(self.periods).tolist():
            place = 0.5 * (low[i] + high[i]) - self.starts[i]
            turns[i] = ca.floor(place / self.periods[i]) * self.periods[i]
        return turns

    def _may_keep(self, low: Any, high: Any) -> Any:
        least = over_box(self.rows.function, low, high, SLACK)[0]
        excess = ca.vertcat(low - self.limits[:, 1], self.limits[:, 0] - high, least)
        return math.prod(ca.vertsplit(ca.logic_not(excess > 0)))

    def _keeps(self, low: Any, high: Any, centre: Any, generators: Any, rest: Any) -> Any:
        if not self.rows.outputs:
            return ca.SX(1)
        return math.prod(ca.vertsplit(self._judged(low, high, centre, generators, rest)[0]))

    def _culprit(self) -> Any:
        box, size, names = self._box, self._size, self.system.constraint_names
        low, high = box.low[:size], box.high[:size]
        excesses, kinds = [], []
        for axis, end in np.argwhere(np.isfinite(self.limits)).tolist():
            limit = self.limits[axis, end]
            excesses.append(high[axis] - limit if end else limit - low[axis])
            kinds.append(names.index(self.system.state_names[self.states[axis]]))
        if count := self.rows.outputs:
            generators = ca.reshape(box.generators[: size * self._width], size, self._width)
            kept, greatest = self._judged(low, high, box.centre[:size], generators, box.rest[:size])
            excesses.append(ca.if_else(kept, 0, greatest))
            kinds += row_kinds(self.system)[-count:].tolist()
        return worst_kind(ca.vertcat(*excesses), kinds)

    def _judged(
        self, low: Any, high: Any, centre: Any, generators: Any, rest: Any
    ) -> tuple[Any, Any]:
        """Say which constraints hold, and bound each one over the plain box."""
        values, slopes = tangent(self.rows.function, centre)
        values += ca.sum2(ca.fabs(slopes @ generators)) + ca.fabs(slopes) @ rest + SLACK
        values += self.rows.remainder(centre, _radii(low, high, centre))
        greatest = over_box(self.rows.function, low, high, SLACK)[1]
        return ca.logic_or(greatest <= 0, (values <= 0) * (greatest <= math.inf)), greatest


def applied(system: System, inputs: Array) -> Array:
    """Bound what rows of inputs may become on their way to the plant, shape (n, 2, inputs).

    A choice arrives as it is. Any other input may be rounded to float32, and clipped to its limits.
    """
    forms = [inputs]
    if not len(system.choices):
        forms += [inputs.clip(*system.input_limits.T)]
        forms += [one.astype(np.float32) for one in forms]
    return np.stack([np.min(forms, axis=0), np.max(forms, axis=0)], axis=1)


def input_range(system: System) -> Array:
    """Return the least and the greatest input that can reach the plant, shape (2, inputs)."""
    ends = np.vstack([system.input_limits.T, system.to_input(np.array([[-1.0], [1.0]]))])
    ends = np.vstack([ends, ends.astype(np.float32)])
    return np.array([ends.min(axis=0), ends.max(axis=0)])


def _radii(low: Any, high: Any, centre: Any) -> Any:
    return ca.fmax(high - centre, centre - low)


def _tighter(low: Any, other_low: Any, high: Any, other_high: Any) -> tuple[Any, Any]:
    """Intersect two ranges. NaN in the first stays, and NaN in the other is ignored."""
    return (
        ca.if_else(other_low > low, other_low, low),
        ca.if_else(other_high < high, other_high, high),
    )
