"""A user's `System`, as the filters see it."""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.system import SystemProblem
from shieldgym.shields.filters.model import FilterModel

_HORIZON, _RICCATI_STEPS, _SAMPLES, _HIGHEST_DEGREE = 25, 500, 32, 4
_FLOOR = 1e-5  # of a state's scale: what rounding and the solver's tolerance may cost


class SystemModel(FilterModel):
    """The context is the bounds of the parameters, and then the episode's layout.

    A `System` has steps and no rates, so a derivative is the difference over one step.
    """

    def __init__(self, problem: SystemProblem, effort: float) -> None:
        super().__init__(problem, effort)
        self._system = system = problem.system
        nx, nu, self._unknown = system.sizes
        self.sizes = nx, nu, 2 * self._unknown + system.layout_size
        self.scale = np.nan_to_num(np.ptp(system.limits, axis=1) / 2, posinf=1.0)
        self.limits, self.noise = system.limits, system.noise + system.gusts + _FLOOR * self.scale
        self.horizon, self.rate = _HORIZON, 0.25 / self.period

        rest = np.concatenate([system.equilibrium, system.rest_action, system.prior.mean(axis=1)])
        a, b, _ = np.hsplit(system.step.jacobians(rest[None])[0], [nx, nx + nu])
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

    def read(self, measurements: Array, bounds: Array) -> tuple[Array, Array]:
        parts = [bounds.reshape(len(bounds), -1), self.problem.layouts]
        return measurements["state"], np.concatenate(parts, axis=1)

    def step(self, x: Any, a: Any, p: Any) -> Any:
        low, high = self._bounds(p)
        return self._system.step.function(ca.vertcat(x, a, (low + high) / 2))

    def derivative(self, value: Any, x: Any, a: Any, p: Any) -> Any:
        return (ca.substitute(value, x, self.step(x, a, p)) - value) / self.period

    def push(self, x: Any, a: Any, p: Any) -> Any:
        (low, high), theta = self._bounds(p), ca.SX.sym("theta", self._unknown)
        slopes = ca.jacobian(self._system.step.function(ca.vertcat(x, a, theta)), theta)
        parameter_effect = (
            ca.fabs(ca.substitute(slopes, theta, (low + high) / 2)) @ (high - low) / 2
        )
        return (self._system.disturbance + parameter_effect) / self.period

    def clearances(self, x: Any, p: Any) -> Any:
        rows = self._system.rows.function(ca.vertcat(x, p[2 * self._unknown :, 0]))
        return -rows[int(np.isfinite(self.limits).sum()) :, 0]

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
        samples = [
            measure(
                system.equilibrium + self.scale * generator.uniform(-0.5, 0.5, len(self.scale)),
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
            return self.saturated(system.to_action(system.backup.function(x)))
        error = (x - system.equilibrium)[self._held, 0]
        return self.saturated(system.rest_action + ca.DM(self._resting_gain) @ error)

    def gain(self, p: Any) -> Any:
        return ca.DM(self._gain)

    def _bounds(self, p: Any) -> tuple[Any, Any]:
        return p[0 : 2 * self._unknown : 2, 0], p[1 : 2 * self._unknown : 2, 0]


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
