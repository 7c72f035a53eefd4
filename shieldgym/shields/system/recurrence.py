"""Whether the user's backup brings every state of a box safely back into a set.

The states lie in two sets at once. One is a plain box, moved by interval arithmetic, which is exact
at a clip and may be infinite. The other is centre + generators × z + rest, where |z| ≤ 1 says where
in the first box the state and the parameters began, and `rest` lies in an ellipsoid and in a box.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.jit import kernel
from shieldgym.models.symbolic import graph, native
from shieldgym.models.symbolic.native import call
from shieldgym.models.symbolic.ranges import over_box
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import sections
from shieldgym.shields.system.sections import full, packed, root, sparse, tangent

MOST_STEPS = 200
"""Within which a state must be back."""
GOING, DONE, FAILED = 0.0, 1.0, 2.0
_SHRINK = 1e-3  # of a box, to see which of its sides a remainder is due to


class Loop:
    """A system under its backup, cut down to the states that bear on the constraints or the set.

    Attributes:
        states: The system's index of each of those.
        step: The next state, from the state, the parameters, and what varies within `ranges`.
        law: The backup's action, from a reading.
        plant: The next state, from the state, the action, the parameters and the signals.
        ranges: Of the sensor's errors, the actions' rounding and the signals.
        pushes: The most that the disturbance and a gust add to each state in a step.
        rows: The invariant's entries, and then the constraints that read no layout.
        own: How many of them are the invariant's.
    """

    def __init__(self, system: System) -> None:
        assert system.invariant is not None
        self.system, (nx, nu, count), law = system, system.sizes, sections.law(system).function
        self.ranges = np.vstack(
            [np.outer(np.append(system.noise, system.rounding), [-1, 1]), system.signals]
        )

        def step(state: Any, parameters: Any, varying: Any) -> Any:
            reading = state + sparse(np.diag(1.0 * (system.noise > 0))) @ varying[:nx]
            action = ca.fmin(ca.fmax(law(reading), -1), 1) + varying[nx : nx + nu]
            return system.step.function(
                ca.vertcat(state, action, parameters, varying[nx + nu :, 0])
            )

        sizes = count, len(self.ranges)
        reads = graph.dependencies(Smooth(step, (nx, *sizes), "loop").function)
        functions = system.invariant.function, system.rows.function
        found = {k for one in functions for row in graph.dependencies(one) for k in row if k < nx}
        while more := {k for i in found for k in reads[i] if k < nx} - found:
            found |= more
        self.states = states = sorted(found)
        spread, size = sparse(np.eye(nx)[:, states]), len(states)
        self.step = Smooth(lambda x, *more: step(spread @ x, *more)[states], (size, *sizes), "loop")
        self.law = Smooth(lambda x: law(spread @ x), (size,), "backup")
        self.plant = Smooth(
            lambda x, *more: system.step.function(ca.vertcat(spread @ x, *more))[states],
            (size, *system.step.sizes[1:]),
            "dynamics",
        )
        self.pushes, self.limits = (
            (system.disturbance + system.gusts)[states],
            system.limits[states],
        )
        self.periods = (system.windows.periods * system.windows.circular)[states]
        self.starts, self.own = system.windows.starts[states], system.invariant.outputs

        known = ~sections.reads_layout(system)
        known[: np.isfinite(system.limits).sum()] = False
        self.names = [name for name, one in zip(system.row_names, known, strict=True) if one]

        def rows(state: Any) -> Any:
            point = ca.vertcat(spread @ state, np.zeros(system.layout_size))
            return ca.vertcat(functions[0](point), functions[1](point)[np.flatnonzero(known), 0])

        self.rows = Smooth(rows, (size,), "rows")

    def wrap(self, states: Array) -> Array:
        """Move each state that goes all round into its window."""
        turns = np.floor((states - self.starts) / np.where(self.periods, self.periods, np.inf))
        return states - turns * self.periods


class Recurrence:
    """Runs boxes of a `Loop`. Its set is where all its rows hold, within the box `bounds`.

    Attributes:
        cost: The operations in one step.
    """

    def __init__(self, loop: Loop, bounds: Array, metric: Array) -> None:
        self._loop, self._bounds, self._metric = loop, bounds, sparse(metric)
        size, rows = len(loop.states), loop.rows.outputs
        self._size, self._width = size, width = size, size + loop.system.sizes[2]
        self.dtype = record(
            verdict=float,
            steps=float,
            **dict.fromkeys(("low", "high", "centre", "half", "bent", "blame"), (float, (width,))),
            **dict.fromkeys(("least", "greatest", "rest"), (float, (size,))),
            shape=(float, (size * (size + 1) // 2,)),
            generators=(float, (size * width,)),
            first_values=(float, (rows,)),  # at the start, each row is at least this + slopes × z
            first_slopes=(float, (rows * width,)),
        )
        self._box = box = native.symbols(self.dtype)
        advanced = self._advanced()
        self._begin = native.compile_update(box, self._begun())
        self._advance = native.compile_update(box, advanced)
        self.cost = native.cost(box, advanced)

    def run(self, boxes: Array) -> Array:
        """Return a record for each box of states and parameters, shape (n, their number, 2).

        Its `verdict` is `DONE` if each state of the set that the box holds stays safe until it is
        back in the set, or for ever. They then stay between `least` and `greatest`. Otherwise
        `blame` says how much each side adds to what failed.
        """
        records = np.zeros(len(boxes), self.dtype)
        records["low"], records["high"] = boxes[..., 0], boxes[..., 1]
        _run(self._begin.address, self._advance.address, records)
        return records

    def _begun(self) -> dict[str, Any]:
        """An infinite side goes into `rest`, where it spoils only the states that depend on it."""
        box, size, rows = self._box, self._size, self._loop.rows
        finite = box.high - box.low < math.inf
        end = ca.if_else(box.low > -math.inf, box.low, ca.if_else(box.high < math.inf, box.high, 0))
        centre = ca.if_else(finite, 0.5 * (box.low + box.high), end)
        half = ca.if_else(
            finite, 0.5 * (box.high - box.low) * (1 + 1e-15) + 1e-15 * ca.fabs(centre), 0
        )
        rest, generators = ca.if_else(finite, 0, math.inf)[:size], ca.diag(half)[:size, :]
        values, slopes = tangent(rows.function, centre[:size])
        values -= rows.remainder(centre[:size], half[:size] + rest) + ca.fabs(slopes) @ rest + SLACK
        least = over_box(rows.function, box.low[:size], box.high[:size], SLACK)[0]
        outside = ca.logic_or(least > 0, values - ca.sum2(ca.fabs(slopes @ generators)) > 0)
        return {
            "verdict": ca.if_else(ca.sum1(outside), DONE, GOING),
            "centre": centre,
            "half": half,
            "rest": rest,
            "shape": packed(ca.diag(rest)),
            "generators": generators,
            "blame": self._bending(centre, half, generators, half),  # if no step is finite
            "first_values": values,
            "first_slopes": slopes @ generators,
            "least": ca.if_else(ca.sum1(outside), math.inf, box.low[:size]),
            "greatest": ca.if_else(ca.sum1(outside), -math.inf, box.high[:size]),
        }

    def _advanced(self) -> dict[str, Any]:
        box, loop, size, width = self._box, self._loop, self._size, self._width
        generators = ca.reshape(box.generators, size, width)
        radii = ca.fmax(box.high - box.centre, box.centre - box.low)
        centre, a, c, segments = self._linearised(radii)
        generators = a @ generators + c @ ca.diag(box.half)[size:, :]
        shape = sections.enclose(full(packed(a @ full(box.shape) @ a.T)), segments, self._metric)
        rest = _lesser(ca.fabs(a) @ box.rest + ca.sum2(ca.fabs(segments)), root(ca.diag(shape)))

        low, high = self._image(box.low[:size], box.high[:size])
        still, least, greatest = self._trap(low, high)
        extent = ca.sum2(ca.fabs(generators)) + rest
        low, high = -_lesser(-low, extent - centre), _lesser(high, centre + extent)
        for i in np.flatnonzero(loop.periods).tolist():
            place = (0.5 * (low[i] + high[i]) - loop.starts[i]) / loop.periods[i]
            for one in (low, high, centre):
                one[i] -= ca.floor(place) * loop.periods[i]

        fields = {
            "low": low,
            "high": high,
            "centre": centre,
            "generators": generators,
            "bent": box.bent + self._bending(box.centre, radii, box.generators, box.half),
        }
        worst, blame = self._worst(**fields, shape=shape, rest=rest)
        safe, home = self._within(low, high)
        safe, home = _all(safe, worst[loop.own :, 0] <= 0), _all(home, worst[: loop.own] <= 0)
        hopeful = _all(
            box.steps + 1 < MOST_STEPS, ca.logic_not(rest > np.ptp(self._bounds, axis=1) / 2)
        )
        going = ca.if_else(hopeful, GOING, FAILED)
        return fields | {
            "shape": packed(shape),
            "rest": rest,
            "least": ca.fmin(ca.if_else(still, ca.fmin(box.least, least), box.least), low),
            "greatest": ca.fmax(
                ca.if_else(still, ca.fmax(box.greatest, greatest), box.greatest), high
            ),
            "blame": ca.if_else(ca.sum1(blame) < math.inf, blame, box.blame),
            "steps": box.steps + 1,
            "verdict": ca.if_else(safe, ca.if_else(home + still, DONE, going), FAILED),
        }

    def _linearised(self, radii: Any) -> tuple[Any, Any, Any, Any]:
        """Return the next centre, its slopes in the state and in θ, and the rest as segments."""
        box, loop, size, system = self._box, self._loop, self._size, self._loop.system
        (_, nu, count), noise = system.sizes, system.noise[loop.states]
        wanted, gain = tangent(loop.law.function, box.centre[:size])
        along = ca.sum2(ca.fabs(gain @ ca.reshape(box.generators, size, -1)))
        along += _reach(gain, full(box.shape), box.rest)
        blur = ca.fabs(gain) @ noise + loop.law.remainder(box.centre[:size], radii[:size] + noise)
        control = sections.clipped(wanted, gain, _lesser(along, ca.fabs(gain) @ radii[:size]), blur)
        middles, spans = system.signals.mean(axis=1), np.ptp(system.signals, axis=1) / 2
        point = ca.vertcat(box.centre[:size], control.nominal, box.centre[size:, 0], middles)
        radii = ca.vertcat(radii[:size], control.reach + system.rounding, radii[size:, 0], spans)
        centre, slopes = tangent(loop.plant.function, point)
        a, b, c, d = ca.horzsplit(slopes, np.cumsum([0, size, nu, count, len(spans)]).tolist())
        segments = ca.horzcat(
            ca.diag(loop.plant.remainder(point, radii) + loop.pushes + SLACK),
            b @ ca.diag(control.blur + system.rounding),
            d @ sparse(np.diag(spans)),
        )
        return centre, a + b @ control.gain, c, segments

    def _image(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Return the box after a step from a box of states, by interval arithmetic alone."""
        box, loop, size = self._box, self._loop, self._size
        low = ca.vertcat(low, box.low[size:, 0], loop.ranges[:, 0])
        high = ca.vertcat(high, box.high[size:, 0], loop.ranges[:, 1])
        low, high = over_box(loop.step.function, low, high, SLACK)
        return low - loop.pushes, high + loop.pushes

    def _trap(self, next_low: Any, next_high: Any) -> tuple[Any, Any, Any]:
        """Say whether a safe box around the present one holds its own image, and return it.

        That is how a system ends that has stopped. Any state that still moves gets all of `bounds`.
        """
        loop, low, high = self._loop, self._box.low[: self._size], self._box.high[: self._size]
        if not graph.has_kinks(loop.system.step.function):
            return ca.SX(0), low, high
        stays = (next_low >= low) * (next_high <= high)
        low = ca.if_else(stays, low, ca.fmin(low, self._bounds[:, 0]))
        high = ca.if_else(stays, high, ca.fmax(high, self._bounds[:, 1]))
        next_low, next_high = self._image(low, high)
        kept = over_box(loop.rows.function, low, high, SLACK)[1][loop.own :, 0] <= 0
        return _all(next_low >= low, next_high <= high, kept, self._within(low, high)[0]), low, high

    def _bending(self, centre: Any, radii: Any, generators: Any, half: Any) -> Any:
        """Estimate how much of a step's remainder is due to each side of the first box.

        That of the whole loop shows the clips within the box. But it may be infinite, and a clip at
        the centre hides the backup. So the plant and the backup also count apart, in a small box.
        """
        loop, size, system = self._loop, self._size, self._loop.system
        nu, weights = system.sizes[1], ca.sqrt(ca.diag(self._metric))
        point, box = ca.SX.sym("point", self._width), ca.SX.sym("radii", self._width)
        wanted, gain = tangent(loop.law.function, point[:size])
        action, moves = ca.fmin(ca.fmax(wanted, -1), 1), ca.fabs(gain) @ box[:size]
        at = ca.vertcat(point[:size], action, point[size:, 0], system.signals.mean(axis=1))
        spans = np.ptp(system.signals, axis=1) / 2 * _SHRINK
        bends = loop.plant.remainder(at, ca.vertcat(box[:size], moves, box[size:, 0], spans))
        b = tangent(loop.plant.function, at)[1][:, size : size + nu]
        bends += ca.fabs(b) @ loop.law.remainder(point[:size], box[:size])
        whole = loop.step.remainder(
            ca.vertcat(point, loop.ranges.mean(axis=1)), ca.vertcat(box, np.ptp(loop.ranges, 1) / 2)
        )
        slopes = [ca.gradient(ca.dot(weights, one), box) for one in (bends, whole)]
        slopes = ca.Function("slopes", [point, box], slopes)
        sides = ca.vertcat(ca.fabs(ca.reshape(generators, size, -1)), ca.diag(half)[size:, :]).T
        shares = slopes(centre, radii * _SHRINK)[0] / _SHRINK, slopes(centre, radii)[1]
        return sum(ca.if_else(sides @ one < math.inf, sides @ one, 0) for one in shares)

    def _within(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Say whether a box keeps the limits and can be read, and whether it is within `bounds`."""
        loop, system, bounds = self._loop, self._loop.system, self._bounds.copy()
        periods, noise = system.windows.periods[loop.states], system.noise[loop.states] + SLACK
        reach = np.where(periods > 0, periods / 2 + loop.periods / 2 - noise, np.inf)
        window = (loop.starts + periods / 2)[:, None] + np.outer(reach, [-1, 1])
        bounds[loop.periods > 0] = -np.inf, np.inf
        safe = _all(
            *(x for one in (loop.limits, window) for x in (low >= one[:, 0], high <= one[:, 1])),
        )
        return safe, _all(low >= bounds[:, 0], high <= bounds[:, 1])

    def _worst(
        self, low: Any, high: Any, centre: Any, generators: Any, bent: Any, shape: Any, rest: Any
    ) -> tuple[Any, Any]:
        """Bound each row over the states that began in the set, and say what adds to the worst.

        Each row was at most 0 at their start. So any multiple of it may be taken off, and the one
        that best cancels z leaves an error that falls with the square of the box's size.
        """
        rows, box = self._loop.rows, self._box
        values, slopes = tangent(rows.function, centre)
        loose = _reach(slopes, shape, rest)
        values += loose + rows.remainder(centre, ca.fmax(high - centre, centre - low)) + SLACK
        slopes, firsts = slopes @ generators, ca.reshape(box.first_slopes, -1, self._width)
        worst = over_box(rows.function, low, high, SLACK)[1]
        worst = _lesser(worst, values + ca.sum2(ca.fabs(slopes)))
        for j in range(rows.outputs):
            factors = ca.fmax(slopes @ firsts[j, :].T / (ca.sumsqr(firsts[j, :]) + 1e-300), 0)
            left = ca.sum2(ca.fabs(slopes - factors @ firsts[j, :]))
            worst = _lesser(worst, values - factors * box.first_values[j] + left)
        beyond = ca.logic_or(low < self._bounds[:, 0], high > self._bounds[:, 1])
        blamed = ca.fabs(ca.vertcat(slopes, generators))
        blamed += ca.vertcat(loose, rest) @ (bent / (ca.sum1(bent) + 1e-300)).T
        shares = ca.vertcat(worst > 0, beyond * (self._loop.periods == 0)) / root(
            ca.sum2(blamed**2)
        )
        return worst, blamed.T @ shares


def _reach(directions: Any, shape: Any, rest: Any) -> Any:
    rounded = root(ca.sum2((directions @ shape) * directions))
    return _lesser(ca.fabs(directions) @ rest, rounded)


def _lesser(bound: Any, other: Any) -> Any:
    """NaN in the first stays, and NaN in the other is ignored."""
    return ca.if_else(other < bound, other, bound)


def _all(*truths: Any) -> Any:
    return ca.mmin(ca.vertcat(1, *truths))


@kernel
def _run(begin: int, advance: int, boxes: Array) -> None:
    for k in range(len(boxes)):
        call(begin, boxes[k])
        while boxes[k].verdict == GOING:
            call(advance, boxes[k])
