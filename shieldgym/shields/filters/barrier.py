"""A high-order control barrier filter with input limits.

After Xiao and Belta, "Control Barrier Functions for Systems with High Relative Degree". For a
constraint h ≥ 0 of relative degree r, with ψ₀ = h and ψᵢ = dψᵢ₋₁/dt + κᵢ(ψᵢ₋₁),

    minimise ‖a − proposal‖²   subject to   ψᵣ(x, a) ≥ allowance(x)   and the input limits.

Each κ is `rate` × ψ, except that at degree 2 the first is a braking curve: see `_approach`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_number
from shieldgym.models.estimator import Estimator
from shieldgym.models.margins import worst_kind
from shieldgym.models.problem import Problem
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.shields.filters.base import Filter
from shieldgym.shields.filters.calls import Call, dense_function, nearest_point
from shieldgym.shields.filters.model import HEADROOM, FilterModel

_TOLERANCE = 1e-5
_SOFT = 1e4  # the weight of a fallback's worst shortfall, against its distance from the proposal
_FAR = 1e6  # beyond any squared distance between two actions
_LINEARISATIONS = 4  # of conditions that are not affine in the action


class BarrierFilter(Filter):
    """Runs the program's solution, or the backup if it has none.

    Among choices, and where there is no backup, the fallback breaks the conditions least.

    Attributes:
        conditions: A CasADi function from (x, p, proposal) to each ψᵣ, its slope in the action,
            and its allowance.
    """

    name = "ControlBarrier"

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None,
        rate: float | None,
        effort: float,
        margin: float,
        barriers: Sequence[Callable[[Any], Any]],
    ) -> None:
        super().__init__(problem, estimator, effort, margin)
        model = self.model
        self.rate = model.rate if rate is None else check_number("rate", rate, low=0, strict=True)
        if self.rate * model.period > 1:
            raise InputError(
                f"rate must be at most {1 / model.period:g}, once a step, or the barrier is "
                f"overshot between two steps. It is {rate}."
            )
        if not isinstance(barriers, list | tuple):
            raise InputError(
                f"barriers must be a list of functions of the state, not {barriers!r}."
            )
        model.barriers = [Smooth(one, model.sizes[:1], "A barrier").function for one in barriers]
        self.conditions = _conditions(model, self.rate, self.margin)
        program = _program if model.choices is None else _choice
        self._batch = Call(program(model, self.conditions).map(problem.num_envs))

    def _filter(self, states: Array, contexts: Array, proposals: Array) -> tuple[Array, Array]:
        for array, values in zip(self._batch.inputs, (states, contexts, proposals), strict=True):
            array[:] = values
        self._batch.run()
        actions, failed, kinds = self._batch.outputs
        self.status["reason"] = 1 + kinds[:, 0]
        return actions, failed[:, 0]


def _approach(h: Any, rate: float, braking: Any) -> Any:
    """Return the speed at which h may fall: rate × h near 0, and √(2 × braking × h) far away.

    Following this curve never takes a deceleration above `braking`.
    """
    return 2 * rate * h / (1 + ca.sqrt(1 + 2 * rate**2 * ca.fabs(h) / braking))


def _conditions(model: FilterModel, rate: float, margin: float) -> Any:
    x, a, p = model.symbols()
    rows, sag, push = model.constraints(x, p), model.sag(x, p), model.push(x, a, p)
    sag = ca.vertcat(ca.SX(int(np.isfinite(model.limits).sum()), 1), sag, ca.SX(rows.shape[0], 1))
    values, allowances = [], []
    for k, (degree, braking) in enumerate(model.orders(p)):
        psi, allowance = rows[k] - margin, sag[k]
        for order in range(degree):
            allowance = rate * allowance + ca.fabs(ca.jacobian(psi, x)) @ push
            curved = degree == 2 and order == 0
            psi = model.derivative(psi, x, a, p) + (
                _approach(psi, rate, braking) if curved else rate * psi
            )
        values.append(psi)
        allowances.append(allowance + ca.fabs(ca.jacobian(psi, x)) @ model.noise)
    value = ca.vertcat(*values)
    # Taken at one fixed action, the allowance leaves the program the same for every proposal.
    allowance = ca.substitute(HEADROOM * ca.vertcat(*allowances), a, ca.SX.zeros(a.shape))
    return dense_function("conditions", [x, p, a], [value, ca.jacobian(value, a), allowance])


def _culprit(model: FilterModel, shortfalls: Any) -> Any:
    """Name the condition that an action is farthest from meeting, in the order of `constraints`."""
    (limits, others), (low, high) = model.kinds(), np.isfinite(model.limits).T
    return worst_kind(shortfalls, [*limits[low], *limits[high], *others])


def _program(model: FilterModel, conditions: Any) -> Any:
    """Return a function of (x, p, proposal).

    It gives the action, whether that is the fallback, and the constraint that the proposal fails.
    """
    (x, a, p), guess = model.symbols(), model.symbols()[1]
    value, slope, allowance = conditions(x, p, guess)
    size, polygon = ca.sqrt(ca.sum2(slope**2)) + 1e-9, model.input_rows(a)
    sides = np.ones(polygon.size1())
    least = ca.vertcat((allowance - value + slope @ guess) / size, -sides)
    most = np.append(np.full(value.numel(), np.inf), sides)
    # A constraint that no action can break or mend would only upset the solver's scaling.
    reach = 2.0 * a.numel()
    outputs = [ca.vertcat(slope / size, polygon), ca.fmin(ca.fmax(least, -reach), reach)]
    outputs += [ca.sum1(least), _culprit(model, (allowance - value) / size)]
    linearise = dense_function("linearise", [x, p, a, guess], outputs)
    ends = dense_function("ends", [x, p, a], [model.saturated(a), model.backup(x, p)])

    inputs = [ca.MX.sym(name, one.numel()) for name, one in zip("xpa", (x, p, a), strict=True)]
    wanted, backup = ends(*inputs)
    action, culprits = wanted, []
    for _ in range(_LINEARISATIONS if ca.depends_on(slope, guess) else 1):
        rows, least, total, culprit = linearise(*inputs, model.saturated(action))
        culprits.append(culprit)
        action = nearest_point(np.ones(a.numel()), wanted, rows, (-1, 1), (least, most))
    if not model.rests:
        backup = model.saturated(_least_short(wanted, rows, least))
    if model.kinked:  # the last tangent may not hold where the action ended up
        rows, least, total, _ = linearise(*inputs, action)
    excess = ca.vertcat(least - rows @ action, rows @ action - most, ca.fabs(action) - 1)
    solved = ca.logic_and(ca.mmin(excess <= _TOLERANCE), ca.fabs(total) < np.inf)
    action = ca.if_else(ca.norm_inf(action - wanted) <= 1e-9, inputs[2], model.saturated(action))
    results = [ca.if_else(solved, action, backup), 1 - solved, culprits[0]]
    return ca.Function("filter", inputs, results)


def _least_short(wanted: Any, rows: Any, least: Any) -> Any:
    """Return the action that falls least short of `least`, with a slack that all rows share."""
    count = wanted.numel()
    lengths = ca.sqrt(ca.sum2(rows**2))  # 1, or 0 where the action has no effect
    bounds = np.append(np.ones(count), np.inf)
    return nearest_point(
        np.append(np.ones(count), _SOFT),
        ca.vertcat(wanted, 0),
        ca.horzcat(rows, ca.MX.ones(least.shape)),
        (-bounds, bounds),
        (lengths * least, np.inf),
    )[:count]


def _choice(model: FilterModel, conditions: Any) -> Any:
    """Return what `_program` does, by trying each of the model's choices."""
    x, a, p = model.symbols()

    def shortfalls(action: Any) -> Any:
        value, slope, allowance = conditions(x, p, action)
        return (allowance - value) / (ca.sqrt(ca.sum2(slope**2)) + 1e-3)

    best, least = a, np.inf
    for choice in map(ca.DM, np.asarray(model.choices)):
        short = shortfalls(choice)
        short = ca.mmax(ca.if_else(short < _FAR, short, _FAR))
        cost = ca.if_else(short <= _TOLERANCE, ca.sumsqr(choice - a), _FAR + short)
        best, least = ca.if_else(cost < least, choice, best), ca.fmin(cost, least)
    return dense_function(
        "filter", [x, p, a], [best, least >= _FAR, _culprit(model, shortfalls(a))]
    )
