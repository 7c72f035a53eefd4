"""A user's `System`, as the filters see it."""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.intervals import IntervalFunction
from shieldgym.models.system import System, SystemProblem
from shieldgym.shields.filters.model import FilterModel

_HORIZON, _RICCATI_STEPS, _SAMPLES, _HIGHEST_DEGREE = 25, 500, 32, 4
_FLOOR = 1e-5  # of a state's scale: what rounding and the solver's tolerance may cost
_STILL = 1e-6  # of a state's scale: what it may move in a step at rest


class SystemModel(FilterModel):
    """The context is the bounds of the parameters, and then the episode's layout.

    A `System` has steps and no rates, so a derivative is the difference over one step. Signals
    are predicted at their middles. A predicted state is not wrapped, and is read in its window.
    """

    def __init__(self, problem: SystemProblem, effort: float) -> None:
        super().__init__(problem, effort)
        self._system = system = problem.system
        nx, nu, self._unknown = system.sizes
        self.sizes = nx, nu, 2 * self._unknown + system.layout_size
        self.scale = np.nan_to_num(np.ptp(system.limits, axis=1) / 2, posinf=1.0)
        self.limits = _breakable_limits(system)
        self.limit_names = system.state_names
        self.clearance_names = system.row_kinds[np.isfinite(system.limits).sum() :]
        self.noise = system.noise + system.gusts + _FLOOR * self.scale
        self.horizon, self.rate = _HORIZON, 0.25 / self.period
        self.kinked = any(graph.has_kinks(one.function) for one in (system.step, system.rows))
        self.choices = system.choice_actions if len(system.choices) else None

        middles = np.vstack([system.prior, system.signals]).mean(axis=1)
        rest = np.concatenate([system.equilibrium, system.rest_action, middles])[None]
        slopes = np.nan_to_num(system.step.jacobians(rest)[0], posinf=0.0, neginf=0.0)
        a, b, _ = np.hsplit(slopes, [nx, nx + nu])
        weights = system.input_weights * (np.ptp(system.input_limits, axis=1) / 2) ** 2
        self._gain = _regulator(a, b, system.state_weights, weights)
        self.loop = a + b @ self._gain
        self.unstable = bool(np.abs(np.linalg.eigvals(a)).max() > 1.001)
        # The backup comes to rest wherever the free states happen to be.
        self._held = np.setdiff1d(np.arange(nx), system.free).tolist()
        self._resting_gain = _regulator(
            a[np.ix_(self._held, self._held)],
            b[self._held],
            system.state_weights[self._held],
            weights,
        )
        drift = system.windows.shortest(system.step(rest)[0] - system.equilibrium)
        low, high = system.limits[self._held].T
        self._still = bool(
            (np.abs(drift) <= _STILL * self.scale).all()
            and (low <= system.equilibrium[self._held]).all()
            and (system.equilibrium[self._held] <= high).all()
        )
        self.rests = self._still or system.backup is not None

    def check_plans(self) -> None:
        system = self._system
        features = {
            "`exogenous`": len(system.signals),
            "`periodic`": system.windows.periods.any(),
            "`invariant`": system.invariant is not None,
            "kinks": self.kinked,
        }
        if self.choices is not None:
            cause = "it plans continuous inputs, and the System has `choices`"
        elif driven := _driven_from_outside(system):
            cause = f"its plans end at rest, and `exogenous` moves {driven}, which no input reaches"
        elif not self._still and any(features.values()):
            cause = (
                f"with {' and '.join(name for name, used in features.items() if used)} it needs an "
                "`equilibrium` within the limits, at which some input holds the system still, and "
                f"{system.equilibrium.tolist()} is not one"
            )
        else:
            return
        raise InputError(
            f"mpsc cannot filter this System: {cause}. The gatekeeper and cbf take such systems."
        )

    def read(self, measurements: Array, bounds: Array) -> tuple[Array, Array]:
        parts = [bounds.reshape(len(bounds), -1), self.problem.layouts]
        return measurements["state"], np.concatenate(parts, axis=1)

    def step(self, x: Any, a: Any, p: Any) -> Any:
        return self._step(x, a, ca.sum2(self._ranges(p)) / 2)

    def offset(self, x: Any, origin: Any) -> Any:
        return x - origin - self._system.windows.turns(x - origin)

    def derivative(self, value: Any, x: Any, a: Any, p: Any) -> Any:
        return (ca.substitute(value, x, self.step(x, a, p)) - value) / self.period

    def push(self, x: Any, a: Any, p: Any) -> Any:
        """Add up what each unknown does at the worse of its ends. A slope could miss a kink."""
        ranges, centre = self._ranges(p), self.step(x, a, p)
        total = ca.SX(self._system.disturbance)
        for k in range(ranges.size1()):
            low, high = ca.sum2(ranges) / 2, ca.sum2(ranges) / 2
            low[k], high[k] = ranges[k, 0], ranges[k, 1]
            total += ca.fmax(*(ca.fabs(self._step(x, a, end) - centre) for end in (low, high)))
        return total / self.period

    def clearances(self, x: Any, p: Any) -> Any:
        system = self._system
        rows = system.rows.function(ca.vertcat(self._wrapped(x), p[2 * self._unknown :, 0]))
        return -rows[int(np.isfinite(system.limits).sum()) :, 0]

    def constraints(self, x: Any, p: Any) -> Any:
        return super().constraints(self._wrapped(x), p)  # for the sake of a user's barriers

    def orders(self, p: Any) -> list[tuple[int, Any]]:
        """Find the derivative of each constraint on which a held action acts at once.

        Within a step the action reaches nearly every state, so the degree is told by size: it is
        that of the last difference whose response is comparable to the largest.
        """
        (x, a, _), system = self.symbols(), self._system
        state, slopes = x, []
        for _ in range(_HIGHEST_DEGREE + 1):
            slopes.append(ca.jacobian(self.constraints(state, p), a))
            state = self.step(state, a, p)
        measure, generator = ca.Function("slopes", [x, a, p], slopes), np.random.default_rng(0)
        centre = system.equilibrium.clip(*(system.limits + np.outer(self.scale, [0.5, -0.5])).T)
        samples = [
            measure(
                centre + self.scale * generator.uniform(-0.5, 0.5, len(self.scale)),
                system.rest_action,
                np.append(system.prior, generator.uniform(-1, 1, system.layout_size)),
            )
            for _ in range(_SAMPLES)
        ]
        responses = np.nan_to_num([[slope.full() for slope in one] for one in samples])
        differences = [np.diff(responses, k, axis=1)[:, 0] for k in range(1, _HIGHEST_DEGREE + 1)]
        spare = (1 - np.abs(system.rest_action)).clip(0.05)
        return [
            (
                int(np.flatnonzero(sizes >= sizes.max() / 2)[-1]) + 1,
                self.effort * sizes[1] / self.period**2 or math.inf,
            )
            for sizes in np.median(np.abs(differences) @ spare, axis=1).T
        ]

    def backup(self, x: Any, p: Any) -> Any:
        system = self._system
        if system.backup is not None:
            return self.saturated(system.to_action(system.backup.function(self._wrapped(x))))
        error = self.offset(x, system.equilibrium)[self._held, 0]
        return self.saturated(system.rest_action + ca.DM(self._resting_gain) @ error)

    def gain(self, p: Any) -> Any:
        return ca.DM(self._gain)

    def _ranges(self, p: Any) -> Any:
        """Return the least and the greatest of each parameter and then each signal, in rows."""
        return ca.vertcat(ca.reshape(p[: 2 * self._unknown, 0], 2, -1).T, self._system.signals)

    def _wrapped(self, x: Any) -> Any:
        windows = self._system.windows
        return x - windows.turns(x - windows.starts - windows.periods / 2)

    def _step(self, x: Any, a: Any, unknown: Any) -> Any:
        inside = self._wrapped(x)
        return self._system.step.function(ca.vertcat(inside, a, unknown)) + (x - inside)


def _breakable_limits(system: System) -> Array:
    """Leave out limits that the dynamics keep by a clip. Rest on one would count as unsafe."""
    if not graph.has_kinks(system.dynamics.function):
        return system.limits
    box = np.vstack([system.limits, system.input_limits, system.prior, system.signals])
    reach = IntervalFunction(system.dynamics.function)(box.T[:1], box.T[1:])[0]
    undisturbed = (system.disturbance + system.gusts == 0)[:, None]
    kept = undisturbed & (reach * [-1, 1] <= system.limits * [-1, 1])
    return np.where(kept, [-np.inf, np.inf], system.limits)


def _driven_from_outside(system: System) -> str:
    """Name a state that a signal moves and no input reaches, if there is one."""
    (nx, nu, count), reads = system.sizes, graph.dependencies(system.step.function)
    for _ in range(nx):
        reads = [own.union(*(reads[k] for k in own if k < nx)) for own in reads]
    for name, own in zip(system.state_names, reads, strict=True):
        if own.isdisjoint(range(nx, nx + nu)) and max(own, default=0) >= nx + nu + count:
            return name
    return ""


def _regulator(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """Return LQR's gain over a long horizon, which exists even if a state cannot be steered."""
    cost = np.diag(state_weights)
    for _ in range(_RICCATI_STEPS):
        gain = -np.linalg.solve(np.diag(input_weights) + b.T @ cost @ b, b.T @ cost @ a)
        loop = a + b @ gain
        cost = np.diag(state_weights) + gain.T * input_weights @ gain + loop.T @ cost @ loop
        if cost.max(initial=0) > 1e30:
            break
    return gain
