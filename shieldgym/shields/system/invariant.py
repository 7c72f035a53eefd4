"""Verifying the user's guess at a set that their backup never leaves, by branch and bound.

The set need not be invariant step by step. It is enough that from each box of a cover, the backup
keeps every constraint until the state is back in the set. A box that fails is cut in two.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.optimize

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.grid import Grid
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System
from shieldgym.progress import progress_bars
from shieldgym.shields.system import rests, store
from shieldgym.shields.system.recurrence import DONE, MOST_STEPS, Loop, Recurrence
from shieldgym.shields.system.terminal_set import causes, gramian

_GUESSES, _FAR, _SPARE = 6, 1e5, 0.02  # in finding a box around the set. Beyond `_FAR` is infinity
_BATCH, _PROBES, _PLOTS = 2048, 8, 32  # boxes, points among them, and ways of pushing each point
_THINNEST = 1e-5  # a box, as a share of the set
_OPERATION, _BOX = 0.25e-9, 2e-6  # in seconds, on the machine that limits refer to
_QUIET = 1.0  # the seconds of work before a progress bar is shown


class Invariant(NamedTuple):
    """A set from which the backup keeps every limit, and every constraint that reads no layout.

    Attributes:
        rows: At most 0 in it. The state must also keep those limits and constraints.
        visited: The least and the greatest that each state can be from then on.
        metric: In which to keep a tube small, so that it enters.
    """

    rows: Smooth
    visited: Array
    metric: Array


def verified(system: System) -> Invariant:
    """Return the user's set, cut to a box around it, or say why it cannot be relied on."""
    assert system.invariant is not None
    assert system.backup is not None
    given, nx = system.invariant.function, system.sizes[0]
    graph.check_operations(system.backup.function, "To verify `invariant`, note that backup")
    if max(k for row in graph.dependencies(given) for k in (0, *row)) >= nx:
        raise InputError("`invariant` is verified once for all episodes, so it cannot read layout.")

    def derive() -> dict[str, Any]:
        try:
            with np.errstate(all="ignore"):
                return _Search(system).run()
        except InputError as error:
            return {"refusal": f"`invariant` is not verified: {error}"}

    found = store.cached("invariant", system, derive)
    if "refusal" in found:
        raise InputError(found["refusal"].item())

    def rows(x: Any) -> Any:
        sides = zip(*np.nonzero(found["bounds"] != system.limits), strict=True)
        box = ((2 * int(k) - 1) * (x[i] - found["bounds"][i, k]) for i, k in sides)
        return ca.vertcat(given(ca.vertcat(x, np.zeros(system.layout_size))), *box)

    return Invariant(Smooth(rows, (nx,), "invariant"), found["visited"], found["metric"])


class _Search:
    def __init__(self, system: System) -> None:
        self._system, self._loop = system, Loop(system)
        self._size, self._random = len(self._loop.states), np.random.default_rng(0)
        self._points, bounds = self._extremes()
        self._root = root = np.vstack([bounds, system.prior])
        self._endless = np.isinf(root).any(axis=1)
        self._middle = np.append(self._points[0], system.prior.mean(axis=1))
        self._scale = np.where(self._endless, 1 + np.abs(self._middle), np.ptp(root, axis=1))

    def run(self) -> dict[str, Any]:
        system, loop, size = self._system, self._loop, self._size
        self._look_for_escape(self._points)
        metric = self._metric()
        least, greatest = self._cover(Recurrence(loop, self._root[:size], metric))
        turning, bounds = loop.periods[:, None] > 0, system.limits.copy()
        bounds[loop.states] = np.where(turning, loop.limits, self._root[:size])
        visited = np.tile([-np.inf, np.inf], (len(bounds), 1))
        visited[loop.states] = np.where(turning, loop.limits, np.column_stack([least, greatest]))
        whole = np.eye(len(bounds)) * 1e-4 * np.diag(metric).min()
        whole[np.ix_(loop.states, loop.states)] = metric
        return {"bounds": bounds, "visited": visited, "metric": whole}

    def _metric(self) -> Array:
        """Weigh an error by all that it will grow into, if the loop is stable amid the set."""
        loop, size, plain = self._loop, self._size, np.diag(self._scale[: self._size] ** -2.0)
        point = np.concatenate(
            [self._points.mean(axis=0), self._middle[size:], loop.ranges.mean(1)]
        )
        closed = loop.step.jacobians(point[None])[0, :, :size]
        if not (np.isfinite(closed).all() and 0 < (rate := rests.slowest(closed)) < 0.999):
            return plain
        return gramian(closed.T / rate**0.5, plain)

    def _cover(self, recurrence: Recurrence) -> tuple[Array, Array]:
        """Cut boxes, the smallest first, until all pass. Return the box that their states visit."""
        stack, done, seconds = [(self._root[None], np.ones(1))], 0.0, 0.0
        least, greatest = np.outer([1, -1], np.full(self._size, np.inf))
        limit, bars = (self._system.grid or Grid()).max_seconds, progress_bars(True, transient=True)
        task = bars.add_task("Verifying the invariant set", total=100)
        try:
            while stack:
                boxes, shares = stack.pop()
                runs = recurrence.run(boxes)
                passed = runs["verdict"] == DONE
                least = np.vstack([least, runs["least"][passed]]).min(axis=0)
                greatest = np.vstack([greatest, runs["greatest"][passed]]).max(axis=0)
                done += shares[passed].sum()
                seconds += runs["steps"].sum() * recurrence.cost * _OPERATION + len(runs) * _BOX
                if seconds > _QUIET:
                    bars.start()
                    bars.update(task, completed=int(100 * done))
                if passed.all():
                    continue
                seconds += self._probe(recurrence, boxes[~passed]) * recurrence.cost * _OPERATION
                if seconds > limit:
                    raise self._too_large(boxes[~passed], done, limit)
                halves = self._halves(boxes[~passed], runs["blame"][~passed])
                shares = shares[~passed].repeat(2) / 2
                for k in range(0, len(halves), _BATCH):
                    stack.append((halves[k : k + _BATCH], shares[k : k + _BATCH]))
        finally:
            if seconds > _QUIET:
                bars.stop()
        return least, greatest

    def _halves(self, boxes: Array, blame: Array) -> Array:
        """Cut each box across a side that is long, and adds to its failure."""
        widths, each = np.ptp(self._places(boxes), axis=2), np.arange(len(boxes))
        blame = np.nan_to_num(blame / blame.max(axis=1, keepdims=True), nan=1.0)
        blame[np.isinf(boxes).any(axis=2)] = 1.0
        sides = ((blame + 0.02) * widths**0.25).argmax(axis=1)
        if (thin := widths.max(axis=1) < _THINNEST).any():
            raise self._undecided(self._middles(boxes[thin])[:_PROBES, : self._size])
        cuts, halves = self._middles(boxes)[each, sides], boxes.repeat(2, axis=0)
        halves[2 * each, sides, 1] = halves[2 * each + 1, sides, 0] = cuts
        return halves

    def _places(self, boxes: Array) -> Array:
        """Map each side into a range about 1 long, though it be infinite."""
        places = (boxes - self._middle[:, None]) / self._scale[:, None]
        return np.where(self._endless[:, None], np.arctan(places) / np.pi, places)

    def _middles(self, boxes: Array) -> Array:
        places = self._places(boxes).mean(axis=2)
        middles = self._middle + self._scale * np.where(
            self._endless, np.tan(np.pi * places), places
        )
        return middles.clip(boxes[..., 0], boxes[..., 1])

    def _probe(self, recurrence: Recurrence, boxes: Array) -> float:
        """Give up if even a single state fails, as no cut would cure that. Return the steps."""
        points = self._middles(boxes)
        points = points[self._holds(points[:, : self._size])]
        points = points[self._random.permutation(len(points))[:_PROBES]]
        runs = recurrence.run(np.stack([points, points], axis=2))
        if (failed := runs["verdict"] != DONE).any():
            raise self._undecided(points[failed, : self._size])
        return runs["steps"].sum()

    def _holds(self, states: Array) -> Array:
        low, high = self._loop.limits.T
        within = ((low <= states) & (states <= high)).all(axis=1)
        return within & (self._loop.rows(states) <= 0).all(axis=1) if len(states) else within

    def _extremes(self) -> tuple[Array, Array]:
        """Return some states of the set, and a box that seems to hold it. No proof needs it to."""
        loop, system, size = self._loop, self._system, self._size
        outer = loop.limits.copy()
        outer[loop.periods > 0] = (loop.starts[:, None] + np.outer(loop.periods, [0, 1]))[
            loop.periods > 0
        ]
        bounds = outer.clip(-_FAR, _FAR)
        holding = {
            "type": "ineq",
            "fun": lambda x: -loop.rows(x[None])[0] - 1e-7,
            "jac": lambda x: -np.nan_to_num(loop.rows.jacobians(x[None])[0]),
        }

        def farthest(start: Array, direction: Array) -> Array:
            return scipy.optimize.minimize(
                lambda x: (-direction @ x, -direction), start.clip(*bounds.T), jac=True,
                method="SLSQP", bounds=bounds, constraints=holding, options={"ftol": 1e-9},
            ).x  # fmt: skip

        middle, scale = rests.middles(system)[loop.states], rests.scales(system)[loop.states]
        steps = (
            self._random.uniform(-1, 1, (_GUESSES, size)) * np.logspace(-1, 2, _GUESSES)[:, None]
        )
        points = np.array([farthest(x, np.zeros(size)) for x in middle + scale * steps])
        axes = np.vstack([np.eye(size), -np.eye(size)])
        points = np.vstack([points, [farthest(x, axis) for x in points for axis in axes]])
        points = points[(loop.rows(points) <= 1e-4).all(axis=1)]
        if not len(points):
            raise InputError("no state was found in it that keeps the limits and constraints.")
        found = np.column_stack([points.min(axis=0), points.max(axis=0)])
        found = np.where(np.abs(found) > _FAR / 10, [-np.inf, np.inf], found)
        spare = _SPARE * np.nan_to_num(np.ptp(found, axis=1), posinf=1.0) + 1e-6
        found = (found + np.outer(spare, [-1, 1])).clip(outer[:, :1], outer[:, 1:])
        return points, np.where(loop.periods[:, None] > 0, outer, found)

    def _look_for_escape(self, points: Array, failed: bool = False) -> None:
        """Run some states with everything uncertain held at a corner. Refuse if one gets out.

        To stay outside the set counts only if they have `failed`, as it may be a safe stop.
        """
        loop, system, size = self._loop, self._system, self._size
        starts = points[self._holds(points) & (np.abs(points) < _FAR / 10).all(axis=1)]
        starts = starts.repeat(_PLOTS, axis=0)
        if not len(starts):
            return
        pushes = np.outer(system.disturbance[loop.states], [-1, 1])
        ranges = np.vstack([pushes, system.prior, loop.ranges])
        ranges[size + len(system.prior) + system.sizes[0] :][: system.sizes[1]] = 0.0  # no rounding
        corners = np.where(self._random.random((len(starts), len(ranges))) < 0.5, *ranges.T)
        names = [f"the limits of {system.state_names[i]}" for i in loop.states] + loop.names
        states, away = starts, np.ones(len(starts), bool)
        for step in range(1, MOST_STEPS + 1):
            states = loop.wrap(
                loop.step(np.hstack([states, corners[:, size:]])) + corners[:, :size]
            )
            rows, (low, high) = loop.rows(states), loop.limits.T
            broken = np.hstack([~((low <= states) & (states <= high)), rows[:, loop.own :] > 0])
            if broken.any():
                k, row = np.argwhere(broken)[0]
                raise self._escapes(starts[k], f"can break {names[row]} after {step} step(s)")
            away &= (rows > 0).any(axis=1)
        if failed and away.any():
            raise self._escapes(
                starts[away.argmax()], f"can stay outside it for {MOST_STEPS} steps"
            )

    def _shown(self, state: Array) -> str:
        names = (self._system.state_names[i] for i in self._loop.states)
        return ", ".join(
            f"{name} = {x + 0.0:.5g}" for name, x in zip(names, state.round(9), strict=True)
        )

    def _escapes(self, state: Array, how: str) -> InputError:
        return InputError(
            f"a state escapes. From {self._shown(state)}, which is in the set, the backup {how}. "
            "Change the set or the backup."
        )

    def _undecided(self, points: Array) -> InputError:
        self._look_for_escape(points, failed=True)
        return InputError(
            f"it is too close to decide. No escape was found, but near {self._shown(points[0])}, "
            f"the bounds that cover {causes(self._system)} do not show a safe return within "
            f"{MOST_STEPS} steps. Choose a set that is clear of the constraints, and whose edge "
            "the backup draws inwards."
        )

    def _too_large(self, boxes: Array, done: float, limit: float) -> InputError:
        points = self._middles(boxes)[:, : self._size]
        self._look_for_escape(points[:: len(points) // _PLOTS + 1])
        return InputError(
            f"it is too large to decide. No escape was found, and {limit:g} s of work verified "
            f"{done:.1%} of the box around it. Choose a set that is farther from the constraints, "
            "or raise max_seconds in grid=shieldgym.Grid(max_seconds=...)."
        )
