"""The predictive filter's program, as CasADi functions.

    minimise ‖a₀ − proposal‖² over a₀ … a_{N−1}, subject to x_{k+1} = f(x_k, a_k),
    constraints(x_k) ≥ tightening_k, |a_k| ≤ limit_k, and x_N = x_{N−1}.

So the terminal set is that of the safe steady states. The tightening is the spread that feedback
would leave of noise, disturbances and unknown parameters, to first order. The limits leave room
for that feedback. Both grow stricter along the plan, so that its rest is feasible a step later.

A *plan* has a column for each step, with the action above the state that it starts from.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.models.margins import worst_kind
from shieldgym.shields.filters.calls import OPTIONS, dense_function, solve_nearest
from shieldgym.shields.filters.model import HEADROOM, SIDES, FilterModel

_PROXIMAL = 1e-5  # the weight that keeps later actions near the guess
_SAME_ACTION = 1e-3  # above what that weight moves the first action by
_SLACK = 1e-3  # of a state's scale: what the linearised program leaves for its own error
_CREEP = 0.02  # of a state's scale, each second: what still counts as rest
_BLAMED = 0.05  # the least share of the first action's change for which a constraint is named


class _Path(NamedTuple):
    """A rollout, with each action's limit and how far each later state may be off."""

    states: list[Any]
    actions: list[Any]
    limits: list[Any]
    radii: list[Any]

    def plan(self) -> Any:
        return ca.vertcat(ca.horzcat(*self.actions), ca.horzcat(*self.states[:-1]))


class Horizon:
    """Builds the functions. Each takes the state x and the context p first."""

    def __init__(self, model: FilterModel, steps: int, margin: float) -> None:
        self._model, self._steps, self._margin = model, steps, margin
        self._x, self._a, self._p = x, a, p = model.symbols()
        self._plan = ca.SX.sym("plan", a.numel() + x.numel(), steps)
        self._bounded = np.flatnonzero(np.isfinite(model.limits).any(axis=1)).tolist()
        self._creep = _CREEP * model.period * model.scale
        self._fading = 1 - (1 - model.effort) * (1 - np.exp(-3 * np.arange(steps) / steps))
        powers = np.abs([np.linalg.matrix_power(model.loop, k) for k in range(steps + 1)])
        self._spreads = [ca.sparsify(ca.DM(power)) for power in powers]
        self._noise = np.maximum.accumulate(powers @ model.noise)
        # Where errors grow, the program is well scaled only in changes on top of the feedback.
        self._steering = model.gain(p) if model.unstable else ca.SX(a.numel(), x.numel())

        moved = model.step(x, a, p)
        watched = ca.vertcat(x[self._bounded, 0], model.clearances(x, p))
        slopes = [ca.jacobian(moved, x), ca.jacobian(moved, a)]
        self._step = ca.Function("step", [x, a, p], [moved])
        self._slopes = ca.Function("slopes", [x, a, p], slopes)
        # Within its own step, a push on one state has half its effect on the others.
        within = ca.sparsify(ca.DM(np.where(np.eye(x.numel()), 1.0, powers[1] / 2)))
        self._push = ca.Function("push", [x, a, p], [model.period * within @ model.push(x, a, p)])
        self._watched = ca.Function("rows", [x, p], [watched, ca.jacobian(watched, x)])

    def attempt(self) -> Any:
        """(x, p, proposal) → the plan of the proposal and then the backup, and its feasibility."""
        first = self._model.saturated(self._a)
        path = self._roll(lambda k, x, limit: self._backup(k, x, limit) if k else first)
        outputs = [path.plan(), self._feasible(path)]
        return dense_function("attempt", [self._x, self._p, self._a], outputs)

    def back_up(self) -> Any:
        """(x, p) → the backup's plan."""
        return dense_function("back_up", [self._x, self._p], [self._roll(self._backup).plan()])

    def track(self) -> Any:
        """(x, p, a plan's column) → the action that follows it."""
        column = self._plan[:, 0]
        return dense_function("track", [self._x, self._p, column], [self._follow(column, self._x)])

    def improve(self) -> Any:
        """(x, p, proposal, plan) → one step of sequential quadratic programming from that plan.

        Its results are the action, the new plan, whether that is feasible, whether the
        linearised program was, and the constraint that does most to change the proposal.
        """
        (linearise, kinds), count = self._linearise(), self._a.numel()
        inputs = [ca.MX.sym(f"in{k}", linearise.sparsity_in(k)) for k in range(4)]
        guess, target, rows, low, high, least, most = linearise(*inputs)
        weights = np.where(np.arange(target.numel()) < count, 1.0, _PROXIMAL)
        change, multipliers = solve_nearest(weights, target, rows, (low, high), (least, most))
        values = rows @ change
        solved = ca.mmin(ca.vertcat(least - values, values - most) <= 1e-4)
        culprit = _culprit(kinds, rows[:, :count], multipliers, (target - change)[:count])
        results = [*self._apply()(*inputs[:3], guess, change), solved, culprit]
        return ca.Function("improve", inputs, results)

    def _linearise(self) -> tuple[Any, list[int]]:
        """Follow a plan from x, and state the program in the changes of those actions.

        Also return each row's index in `constraint_names`, or −1 for the inputs and the rest.
        """
        model, p, steps, count = self._model, self._p, self._steps, self._a.numel()
        path = self._roll(lambda k, x, _: self._follow(self._plan[:, k], x))
        states, actions, limits, _ = path
        wanted, units = model.saturated(self._a), ca.vertsplit(ca.SX.eye(count * steps), count)
        effects, rows = [ca.SX(self._x.numel(), count * steps)], []
        (limited, others), kinds = model.kinds(), list[int]()
        for k, (value, slope, low, high) in enumerate(self._bands(path)):
            action, limit = actions[k], limits[k]
            steered = units[k] + self._steering @ effects[-1]
            sides = model.input_rows([1, 0], SIDES) if k else model.input_rows(wanted)
            sides = ca.vertcat(sides, ca.SX.eye(count)) if model.unstable else sides
            rows.append((sides @ steered, -limit - sides @ action, limit - sides @ action))

            a, b = self._slopes(states[k], action, p)
            effects.append(a @ effects[-1] + b @ steered)
            slack = ca.fabs(slope) @ (_SLACK * model.scale) * (k + 1) / steps
            rows.append((slope @ effects[-1], low + slack - value, high - slack - value))
            kinds += [*[-1] * sides.size1(), *limited[self._bounded], *others]
        drift, creep = states[-1] - states[-2], self._creep / 10
        rows.append((effects[-1] - effects[-2], -creep - drift, creep - drift))
        kinds += [-1] * drift.numel()

        flat = ca.vertcat(*actions)
        bounds = np.inf if model.unstable else ca.vec(ca.repmat(ca.horzcat(*limits), count))
        target = ca.vertcat(wanted - actions[0], ca.SX.zeros(count * (steps - 1)))
        matrix, least, most = (ca.vertcat(*part) for part in zip(*rows, strict=True))
        # NaN would pass the solver's comparisons unnoticed, or trip its check of the bounds.
        least = ca.fmin(ca.fmax(least, -1e20), 1e20)
        most = ca.fmax(ca.fmin(most, 1e20), least)
        outputs = [path.plan(), target, matrix, -bounds - flat, bounds - flat]
        inputs = [self._x, p, self._a, self._plan]
        return ca.Function("linearise", inputs, [*outputs, least, most], OPTIONS), kinds

    def _apply(self) -> Any:
        """Change a plan's actions, and hold the true model to the linearised one by feedback."""
        model, p, count = self._model, self._p, self._a.numel()
        change = ca.SX.sym("change", count * self._steps)
        changes, columns = ca.vertsplit(change, count), []
        offset = ca.SX(self._x.numel(), 1)
        x, a, dx, da = *model.symbols()[:2], *model.symbols()[:2]
        tangent = ca.jtimes(self._step(x, a, p), ca.vertcat(x, a), ca.vertcat(dx, da))
        carry = ca.Function("carry", [x, a, p, dx, da], [tangent])
        for k, column in enumerate(ca.horzsplit(self._plan)):
            steered = changes[k] + self._steering @ offset
            columns.append(column + ca.vertcat(steered, offset))
            offset = carry(column[count:], column[:count], p, offset, steered)

        wanted, first = model.saturated(self._a), model.saturated(columns[0][:count])
        same = ca.norm_inf(first - wanted) <= _SAME_ACTION
        path = self._roll(
            lambda k, x, _: self._follow(columns[k], x) if k else ca.if_else(same, wanted, first)
        )
        outputs = [ca.if_else(same, self._a, first), path.plan(), self._feasible(path)]
        return dense_function("apply", [self._x, p, self._a, self._plan, change], outputs)

    def _roll(self, law: Callable[[int, Any, Any], Any]) -> _Path:
        """Run the model under a law from (step, state, limit) to the action."""
        model, p = self._model, self._p
        path, pushes = _Path([self._x], [], [], []), []
        drift = ca.SX(self._x.numel(), 1)
        for k, fading in enumerate(self._fading):
            feedback = ca.mmax(ca.fabs(model.gain(p)) @ drift)
            path.limits.append(fading - ca.fmin(feedback, fading / 2))
            path.actions.append(law(k, path.states[k], path.limits[k]))
            pushes.append(self._push(path.states[k], path.actions[k], p))
            path.states.append(self._step(path.states[k], path.actions[k], p))
            drift = sum(self._spreads[k - i] @ push for i, push in enumerate(pushes))
            # Beyond the first step, the next measurement may err the other way as well.
            path.radii.append(HEADROOM * (drift + (3 if k else 1) * self._noise[k + 1]))
        return path

    def _backup(self, k: int, x: Any, limit: Any) -> Any:
        model = self._model
        return model.saturated(model.backup(x, self._p), limit * model.inscribed)

    def _follow(self, column: Any, x: Any) -> Any:
        count = self._a.numel()
        error = self._model.offset(x, column[count:])
        return self._model.saturated(column[:count] + self._model.gain(self._p) @ error)

    def _bands(self, path: _Path) -> Iterator[tuple[Any, ...]]:
        """Yield each later state's constrained values, their slopes and their tightened bounds."""
        low, high = self._model.limits[self._bounded].T
        for x, radius in zip(path.states[1:], path.radii, strict=True):
            (value, slope), sag = self._watched(x, self._p), self._model.sag(x, self._p)
            room = ca.fabs(slope) @ radius + self._margin
            highest = np.append(high, np.full(sag.numel(), np.inf))
            yield value, slope, ca.vertcat(low, sag) + room, highest - room

    def _feasible(self, path: _Path) -> Any:
        checks = [ca.fabs(path.states[-1] - path.states[-2]) <= self._creep]
        for value, _, low, high in self._bands(path):
            checks += [low <= value, value <= high]
        return ca.mmin(ca.vertcat(*checks))


def _culprit(kinds: list[int], slopes: Any, multipliers: Any, lost: Any) -> Any:
    """Name the constraint that accounts for most of what the first action has `lost`, or −1.

    At the optimum, that is the sum of each row's multiplier times its slope in the action, apart
    from the action's own limits.
    """
    named = sorted(set(kinds) - {-1})
    if not named:
        return ca.MX(-1)
    shares = ca.sparsify(ca.DM(1.0 * np.equal.outer(named, kinds))) @ (
        multipliers * (slopes @ lost)
    )
    excess = ca.SX.sym("excess", len(named))
    worst = dense_function("culprit", [excess], [worst_kind(excess, named)])
    return worst(ca.fabs(shares) - _BLAMED * ca.sumsqr(lost))
