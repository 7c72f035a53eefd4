"""Set-membership identification of any `System`, and a watch for data that refute it.

Interval arithmetic encloses f(x, u, θ̂, d) over the sensor's noise and the signals' ranges. Let r be
the distance of the next reading from the middle of that enclosure. By the mean value theorem in θ,

    |r − J (θ − θ̂)| ≤ half the enclosure + disturbance + gust + noise + (spread of ∂f/∂θ) |θ − θ̂|,

with ∂f/∂θ enclosed over the present set too, and J its middle. That is a strip. If f is linear in
θ, the last term comes from the noise and the signals alone. Where f may jump as θ changes there is
no strip, and the reading need only lie in the enclosure of f over the whole set.
"""

import functools
import math
from typing import Any

import casadi as ca
import numpy as np
import scipy.optimize

from shieldgym.arrays import Array, record
from shieldgym.jit import Direct, helper, kernel
from shieldgym.models.problem import out_of_step
from shieldgym.models.symbolic.intervals import IntervalFunction, execute, slope_function

_ROUNDING = 1e-12  # relative to the states
_SPARE_FACES = 16  # the newest that hold no bound now, and may again
_WORTHWHILE = 0.01  # a strip is kept if it cuts this share of the set's extent off one of its ends
_SLICES, _CURVED = 16, 4.0  # see `_curved`
_SPENT, _TICK = -2, -1  # the columns of an environment's memory that follow its last state


class SystemEstimator:
    """The parameters of a problem's `system` that fit this episode, for each environment.

    Attributes:
        sets: Records of the `bounds`, each with a spare row so that none is empty.
        bounds: Lower and upper bounds of the parameters, shape (num_envs, p, 2).
        falsified: Whether no parameter fits this episode. The set is then the prior.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: Any) -> None:
        self._system = system = problem.system
        count, (nx, _, unknown) = problem.num_envs, system.sizes
        self.bounds = np.zeros((count, unknown, 2))
        self.sets = np.zeros(count, record(bounds=(float, (unknown + 1, 2))))
        self.falsified, self.contradicted = np.zeros(count, bool), np.zeros(count, bool)
        self._memory, self._strips = np.zeros((count, nx + 2)), np.zeros((count, nx, unknown + 2))
        self._ends, self._waiting = np.zeros((count, 2 * unknown, unknown)), np.zeros(count, int)
        self._polytopes: dict[int, Polytope] = {}
        self._first_ends, self._update = Polytope(system.prior).ends, Direct(_update)
        enclosure = _enclosure(system)
        work = enclosure.work.copy()
        work[sum(system.sizes) + unknown :][: len(system.signals)] = system.signals
        errors = np.array([system.noise, system.disturbance, system.gusts, system.windows.periods])
        self._model = enclosure.program, work, enclosure.outputs, errors, system.rounding
        self._forget(np.arange(count))

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""
        self._memory[ids, :_SPENT] = measurements["state"][ids]
        self._memory[ids, _TICK] = measurements["tick"][ids]
        self.falsified[ids], self._memory[ids, _SPENT] = False, 0.0
        self._forget(ids)

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        waiting = self._update(
            *self._model,
            measurements["state"],
            measurements["action"],
            measurements["step"],
            measurements["tick"],
            self._memory,
            self.bounds,
            self.sets["bounds"],
            self.falsified,
            self.contradicted,
            self._ends,
            self._strips,
            self._waiting,
        )
        if waiting < 0:
            raise out_of_step("SetMembership")
        for i in self._waiting[:waiting].tolist() if waiting else ():
            self._cut(i)

    def _cut(self, i: int) -> None:
        """Do what the kernel leaves: the linear programmes, and the return to the prior."""
        polytope = self._polytopes.setdefault(i, Polytope(self._system.prior))
        strips = self._strips[i][np.isfinite(self._strips[i]).all(axis=1)]
        if self.falsified[i] or not polytope.cut(strips[:, :-2], *strips[:, -2:].T):
            self.falsified[i] = self.contradicted[i] = True
            self._forget(np.array([i]))
        else:
            self.bounds[i] = self.sets["bounds"][i, :-1] = polytope.bounds
            self._ends[i] = polytope.ends

    def _forget(self, ids: Array) -> None:
        if len(prior := self._system.prior):
            self.bounds[ids] = self.sets["bounds"][ids, :-1] = prior
            self._ends[ids] = self._first_ends
            for i in ids:
                self._polytopes.pop(i, None)


def misses(system: Any, before: Array, actions: Array, after: Array, parameters: Array) -> Array:
    """Return what of each step the noise and the signals cannot explain, with given parameters."""

    def corner(side: int) -> Array:
        rest = np.concatenate([parameters, parameters, system.signals[:, max(side, 0)]])
        known = before + side * system.noise, actions + side * system.rounding
        return np.hstack([*known, np.tile(rest, (len(before), 1))])

    reach = _enclosure(system)(corner(-1), corner(1))[:, : system.sizes[0]].clip(-1e100, 1e100)
    distances = np.abs(system.windows.shortest(after - reach.mean(axis=2))) - _halves(reach)
    return (distances - system.noise - _ROUNDING * (1 + np.abs(after))).clip(0)


@functools.lru_cache(maxsize=32)
def _enclosure(system: Any) -> IntervalFunction:
    """From (x, action, θ, θ̂, d), enclose the step with θ̂, the step with θ, and its slopes in θ."""
    step, known, count = system.step.function, sum(system.sizes[:2]), system.sizes[2]
    parts = [ca.SX.sym("part", size) for size in (known, count, count, len(system.signals))]
    point, centre = (ca.vertcat(parts[0], parts[k], parts[3]) for k in (1, 2))
    results = [step(centre), step(point)]
    results += [slope_function(step, range(known, known + count))(point)] if count else []
    inputs, outputs = [ca.vertcat(*parts)], [ca.densify(ca.vertcat(*results))]
    return IntervalFunction(ca.Function("dynamics", inputs, outputs, {"cse": True}))


@kernel
def _update(
    program: Array,
    work: Array,
    outputs: Array,
    errors: Array,
    rounding: Array,
    states: Array,
    actions: Array,
    steps: Array,
    ticks: Array,
    memory: Array,
    bounds: Array,
    sets: Array,
    falsified: Array,
    contradicted: Array,
    ends: Array,
    strips: Array,
    waiting: Array,
) -> int:
    """Return how many environments it lists in `waiting`, or −1 if a measurement is out of turn."""
    for i in range(len(memory)):
        if len(ticks) != len(memory) or ticks[i] != memory[i, _TICK] + 1 or steps[i] == 0:
            return -1
    nx, nu, unknown, listed = errors.shape[1], len(rounding), bounds.shape[1], 0
    for i in range(len(memory)):
        for k in range(nx + nu):
            value = memory[i, k] if k < nx else actions[i, k - nx]
            blur = errors[0, k] if k < nx else rounding[k - nx]
            work[k, 0], work[k, 1] = value - blur, value + blur
        for j in range(unknown):
            low, high, middle = bounds[i, j, 0], bounds[i, j, 1], nx + nu + unknown
            work[nx + nu + j, 0], work[nx + nu + j, 1] = low, high
            work[middle + j, 0] = work[middle + j, 1] = 0.5 * (low + high)
        execute(program, work)
        for k in range(nx):
            miss = _strip(work, outputs, errors, k, states[i, k], bounds[i], strips[i, k])
            memory[i, k] = states[i, k]
            memory[i, _SPENT] += (miss / max(errors[2, k], 1e-100)) ** 2
        memory[i, _TICK] = ticks[i]
        if not falsified[i]:
            cuts = unknown > 1 and _worthwhile(strips[i], bounds[i], ends[i])
            if unknown == 1:
                curved = _curved(work, outputs, errors, bounds[i, 0])
                _narrow(strips[i], bounds[i, 0])
                if curved and bounds[i, 0, 0] < bounds[i, 0, 1]:
                    _slice(program, work, outputs, errors, nx + nu, states[i], bounds[i], strips[i])
                sets[i, 0, 0], sets[i, 0, 1] = bounds[i, 0, 0], bounds[i, 0, 1]
                falsified[i] = bounds[i, 0, 0] > bounds[i, 0, 1]
            falsified[i] |= memory[i, _SPENT] > 1.0
            if cuts or falsified[i]:
                waiting[listed], listed = i, listed + 1
        contradicted[i] = falsified[i]
    return listed


@helper
def _strip(
    work: Array, outputs: Array, errors: Array, k: int, reading: float, bounds: Array, strip: Array
) -> float:
    """Write one state's slopes, value and slack, and return what only a gust could explain.

    An enclosure without bound gives NaN, which proves nothing.
    """
    nx, unknown, gust, period = errors.shape[1], len(bounds), errors[2, k], errors[3, k]
    allowed = errors[0, k] + errors[1, k] + _ROUNDING * (1 + abs(reading))
    distance, slack = _offset(reading, work[outputs[nx + k]], period)
    miss = abs(distance) - slack - allowed
    distance, slack = _offset(reading, work[outputs[k]], period)
    value, slack, extent = distance, slack + allowed, 0.0
    for j in range(unknown):
        slope, half = work[outputs[2 * nx + k * unknown + j]], 0.5 * (bounds[j, 1] - bounds[j, 0])
        strip[j] = 0.5 * (slope[0] + slope[1])
        value += strip[j] * 0.5 * (bounds[j, 0] + bounds[j, 1])
        slack += (0.5 * (slope[1] - slope[0]) + 1e-14 * abs(strip[j])) * half
        slack += 1e-14 * abs(strip[j] * bounds[j, 0])
        extent += abs(strip[j]) * half
    whole_turn = 0.0 < period <= 2 * (slack + gust + extent)  # it may have gone the long way round
    strip[-2], strip[-1] = value, math.nan if whole_turn else slack + gust
    if abs(distance) - slack - extent > miss or math.isnan(miss):
        miss = abs(distance) - slack - extent
    return miss if miss > 0.0 else 0.0


@helper
def _offset(reading: float, ends: Array, period: float) -> tuple[float, float]:
    """Return the shortest way from the middle of a range to a reading, and half its width."""
    distance = reading - 0.5 * (ends[0] + ends[1])
    turns = np.rint(distance / period) if period else 0.0
    return distance - turns * period, 0.5 * (ends[1] - ends[0])


@helper
def _narrow(strips: Array, bounds: Array) -> None:
    """With one parameter, each strip is an interval."""
    for k in range(len(strips)):
        middle, half = strips[k, 1] / strips[k, 0], strips[k, 2] / abs(strips[k, 0])
        if middle - half > bounds[0]:
            bounds[0] = middle - half
        if middle + half < bounds[1]:
            bounds[1] = middle + half


@helper
def _curved(work: Array, outputs: Array, errors: Array, bounds: Array) -> bool:
    """Say whether a lone parameter's range makes a strip so wide that `_SLICES` would tell more."""
    nx, half = errors.shape[1], 0.5 * (bounds[1] - bounds[0])
    for k in range(nx):
        slope, step = work[outputs[2 * nx + k]], work[outputs[k]]
        spread, rest = slope[1] - slope[0], step[1] - step[0] + errors[:3, k].sum() + _ROUNDING
        if spread * half > _CURVED * rest and not _CURVED * spread < abs(slope[0] + slope[1]):
            return True
    return False


@helper
def _slice(
    program: Array,
    work: Array,
    outputs: Array,
    errors: Array,
    place: int,
    state: Array,
    bounds: Array,
    strips: Array,
) -> None:
    """Narrow each slice of a lone parameter's range by strips of its own, and span what is left."""
    first, last, least, most = bounds[0, 0], bounds[0, 1], math.inf, -math.inf
    high = first
    for part in range(1, _SLICES + 1):
        low, high = high, min(last - (last - first) * (1 - part / _SLICES), last)
        bounds[0, 0], bounds[0, 1] = work[place, 0], work[place, 1] = low, high
        work[place + 1, 0] = work[place + 1, 1] = 0.5 * (low + high)
        execute(program, work)
        for k in range(len(state)):
            _strip(work, outputs, errors, k, state[k], bounds, strips[k])
        _narrow(strips, bounds[0])
        if bounds[0, 0] <= bounds[0, 1]:
            least, most = min(least, bounds[0, 0]), max(most, bounds[0, 1])
    bounds[0, 0], bounds[0, 1] = least, most


@helper
def _worthwhile(strips: Array, bounds: Array, ends: Array) -> bool:
    for k in range(len(strips)):
        for end in range(len(ends)):
            value, extent = strips[k, -2], 0.0
            for j in range(len(bounds)):
                value -= strips[k, j] * ends[end, j]
                extent += abs(strips[k, j]) * 0.5 * (bounds[j, 1] - bounds[j, 0])
            if abs(value) - strips[k, -1] > _WORTHWHILE * extent:
                return True
    return False


class Polytope:
    """A box cut by the half-spaces that have moved its bounds. Forgetting others only widens it."""

    def __init__(self, bounds: Array) -> None:
        self.bounds = bounds.copy()
        self._faces = np.zeros((0, len(bounds) + 1))  # a · θ ≤ b
        corners = np.repeat(_middles(bounds)[None], 2 * len(bounds), axis=0)
        corners[np.arange(len(corners)), np.arange(len(corners)) // 2] = bounds.ravel()
        self.ends = corners  # a point of the set at each bound

    def cut(self, slopes: Array, values: Array, slack: Array) -> bool:
        """Keep the θ with |values − slopes θ| ≤ slack. Return False if there is none."""
        new = np.column_stack(
            [np.vstack([slopes, -slopes]), np.append(values + slack, slack - values)]
        )
        centre, half = self.bounds.mean(axis=1), _halves(self.bounds)
        extent = np.abs(new[:, :-1]) @ half
        if (new[:, :-1] @ centre - extent > new[:, -1]).any():
            return False
        depth = (self.ends @ new[:, :-1].T).max(axis=0) - new[:, -1]
        useful = depth > _WORTHWHILE * extent
        return not useful.any() or self._tighten(np.vstack([self._faces, new[useful]]))

    def _tighten(self, faces: Array) -> bool:
        """Solve for each bound within the unit cube, and trust only what the multipliers prove."""
        centre, half = self.bounds.mean(axis=1), _halves(self.bounds)
        rows, limits = faces[:, :-1] * half, faces[:, -1] - faces[:, :-1] @ centre
        lengths = np.abs(rows).sum(axis=1).clip(1e-300)
        rows, limits = rows / lengths[:, None], (limits / lengths).clip(max=2.0)
        proven, active = np.zeros(2 * len(centre)), np.zeros(len(faces), bool)
        for k, cost in enumerate(np.kron(np.eye(len(centre)), [[1.0], [-1.0]])):
            result = scipy.optimize.linprog(cost, rows, limits + 1e-6, bounds=(-1, 1))
            if not result.success:
                return result.status != 2  # infeasible. Any other failure only teaches nothing
            weights = (-result.ineqlin.marginals).clip(0)
            proven[k] = -weights @ limits - np.abs(cost + weights @ rows).sum() - 1e-9
            self.ends[k], active = centre + half * result.x, active | (weights > 0)
        low, high = centre + half * proven[::2], centre - half * proven[1::2]
        rounding = 4 * np.spacing(np.abs(centre) + half)
        self.bounds[:, 0] = np.maximum(self.bounds[:, 0], low - rounding)
        self.bounds[:, 1] = np.minimum(self.bounds[:, 1], high + rounding)
        self._faces = np.vstack([faces[~active][-_SPARE_FACES:], faces[active]])
        return bool((self.bounds[:, 0] <= self.bounds[:, 1]).all())


def _middles(bounds: Array) -> Array:
    return 0.5 * (bounds[..., 0] + bounds[..., 1])


def _halves(bounds: Array) -> Array:
    return 0.5 * (bounds[..., 1] - bounds[..., 0])
