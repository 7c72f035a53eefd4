"""The default inner solver: a primal-dual interior-point method that knows the structure.

Each cone's Newton term is a multiple of Â_jᵀÂ_j plus a matrix of rank one. The first part is the
gain system that `operators` solves in small blocks, and Woodbury's identity takes in the second.
The cones see the inputs along at most one direction each, so what is left is a dense system with
two unknowns for each cone. It needs about 10 iterations where a splitting method needs hundreds.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from shieldgym.arrays import Array
from shieldgym.controllers.nrto import jordan
from shieldgym.controllers.nrto.subproblem import Answer, Cones

_MAX_ITERATIONS = 60
_TO_BOUNDARY = 0.98


class _Point:
    """A point of all the cones as one vector, with a view of each kind."""

    def __init__(self, count: int, width: int, ball: int) -> None:
        self.all = np.zeros(count * (width + 1) + ball)
        self.cones = self.all[: count * width].reshape(count, width)
        self.excess = self.all[count * width : count * (width + 1)]
        self.ball = self.all[count * (width + 1) :]  # the trust region, if there is one


class InteriorPoint:
    """Mehrotra's method. The excesses give it a strictly feasible start, which it keeps."""

    def __init__(self, tolerance: float = 1e-6) -> None:
        self.tolerance = tolerance

    def __call__(self, cones: Cones) -> Answer:
        state, least = _Iterate(cones), np.inf
        for iteration in range(_MAX_ITERATIONS):
            gap, residual = state.errors()
            if iteration == 0 or max(gap, residual) < least:
                least, multipliers = max(gap, residual), state.z.cones[:, 0].copy()
                best = state.change.copy(), state.gains.copy(), multipliers
            # Once the gap is far the smaller, rounding makes further steps worse.
            if least < self.tolerance or gap < 1e-3 * self.tolerance or not state.advance():
                break
        return Answer(*best, least < 100 * self.tolerance, iteration)


class _Iterate:
    """A primal point s and a dual point z, with the inputs and gains that s stands for."""

    def __init__(self, cones: Cones) -> None:
        self.cones, operator = cones, cones.operator
        self.change, self.gains = np.zeros(len(cones.base)), np.zeros(operator.gain_shape)
        (count, width), self.trusts = operator.offsets.shape, len(cones.trust) > 0
        shape = count, 1 + width, self.trusts + len(cones.trust)
        self.s, self.z, self.w, self.lam, self.ds, self.dz, self.aim = (
            _Point(*shape) for _ in range(7)
        )
        self.edges = np.cumsum([0] + [1 + width] * count + [1] * count + [shape[2]] * self.trusts)
        self.eta = np.empty(len(self.edges) - 1)

        # Start each cone about one typical step inside, with its dual on the central path.
        s, z, lengths = self.s, self.z, np.linalg.norm(operator.offsets, axis=1)
        room = np.linalg.norm(cones.slopes, axis=1) + lengths + 1e-3
        s.excess[:], z.excess[:] = np.maximum(cones.values + lengths + room, room), cones.penalty
        centre = 0.1 * cones.penalty * float(np.median(s.excess))
        s.cones[:, 0], s.cones[:, 1:] = s.excess - cones.values, operator.offsets
        z.cones[:] = -s.cones * (centre / (s.cones[:, 0] ** 2 - lengths**2))[:, None]
        z.cones[:, 0] *= -1.0
        s.ball[:1], z.ball[:1] = cones.radius, centre / cones.radius
        if not self.trusts:
            self.shrink, (self.basis, self.rows) = np.ones(1), _span(cones.slopes)

    def errors(self) -> tuple[float, float]:
        """Return the relative duality gap and the relative dual residual."""
        self.gap, penalty = float(self.s.all @ self.z.all), self.cones.penalty
        inputs, excess, gains = self._stationarity(self.z)
        inputs_now = self.cones.base + self.change
        cost = 0.5 * (inputs_now @ inputs_now + np.vdot(self.gains, self.gains))
        scale = 1e-3 + cost + penalty * self.s.excess.sum()
        squared_residual = inputs @ inputs + np.vdot(gains, gains)
        unpaid = np.abs(excess).max() / (penalty + self.z.cones[:, 0].max())
        return float(self.gap / scale), float(max(np.sqrt(squared_residual / scale), unpaid))

    def advance(self) -> bool:
        """Take one predictor-corrector step. Return False if rounding has made that impossible."""
        s, z, ds, dz = self.s.all, self.z.all, self.ds.all, self.dz.all
        scaling = self.edges, self.w.all, self.eta
        jordan.find_scaling(self.edges, s, z, self.w.all, self.eta, self.lam.all)
        if not self._factor():
            return False
        # The predictor aims at z = 0.
        self._direction(-(self.cones.base + self.change), -self.cones.penalty, -self.gains)
        jordan.dual_change(*scaling, -z, ds, dz)
        centre = (1.0 - min(1.0, self._reach())) ** 3 * self.gap / len(self.eta)
        jordan.correct(*scaling, self.lam.all, ds, dz, centre, self.aim.all)
        change, gains = self._direction(*self._stationarity(self.aim))
        jordan.dual_change(*scaling, self.aim.all - z, ds, dz)
        if not math.isfinite(change @ change + dz @ dz):
            return False
        step = min(1.0, _TO_BOUNDARY * self._reach())
        self.change += step * change
        self.gains += step * gains
        blas.daxpy(ds, s, a=step)
        blas.daxpy(dz, z, a=step)
        return True

    def _stationarity(self, dual: _Point) -> tuple[Array, Array, Array]:
        """Return minus the Lagrangian's gradient in the inputs, the excesses and the gains."""
        cones, multipliers = self.cones, dual.cones[:, 0]
        inputs = -(cones.base + self.change) - multipliers @ cones.slopes
        if self.trusts:
            inputs += dual.ball[1:] * cones.trust
        gains = cones.operator.adjoint(dual.cones[:, 1:]) - self.gains
        return inputs, multipliers + dual.excess - cones.penalty, gains

    def _factor(self) -> bool:
        cones, count, heads = self.cones, self.cones.operator.count, self.w.cones[:, 0]
        if not 1e-50 < self.eta.min() <= self.eta.max() < 1e50:
            return False
        weights = self.eta**-2.0
        try:
            self.gain_system = cones.operator.factor(weights[:count])
        except np.linalg.LinAlgError:
            return False
        self.pushes, self.sights = self.gain_system.along(self.w.cones[:, 1:])
        gram = self.sights @ self.pushes.T
        _diagonal(gram)[:] += 0.5 / weights[:count]
        self.coupling, failed = lapack.dpotrf(gram.T, overwrite_a=True)
        # With the gains eliminated, this is the curvature in each cone's height.
        curvature = heads[:, None] * lapack.dpotrs(self.coupling, np.diag(heads))[0]
        _diagonal(curvature)[:] -= weights[:count]

        # The trust region adds a diagonal, which `shrink` scales away, and one more direction.
        if self.trusts:
            self.shrink = 1.0 / np.sqrt(1.0 + weights[-1] * cones.trust**2)
            pull = math.sqrt(2 * weights[-1]) * self.w.ball[1:] * cones.trust
            self.basis, self.rows = _span(np.concatenate([cones.slopes, pull[None]]) * self.shrink)
        slopes, extra = self.rows[:count], self.rows[count:]
        size, bent = slopes.shape[1], curvature @ slopes
        system = np.empty((size + count,) * 2)
        system[:size, :size] = slopes.T @ bent + extra.T @ extra
        system[size:, :size], system[size:, size:] = -bent, curvature
        diagonal = _diagonal(system)
        diagonal[:size] += 1.0
        diagonal[size:] += weights[count : 2 * count]
        self.system, also_failed = lapack.dpotrf(system.T, overwrite_a=True)
        return not (failed or also_failed)

    def _direction(self, inputs: Array, excess: Array | float, gains: Array) -> tuple[Array, Array]:
        """Solve the Newton system for this right-hand side, and fill in ds."""
        cones, ds, heads, size = self.cones, self.ds, self.w.cones[:, 0], self.basis.shape[1]
        entered = self.gain_system.enter(gains)
        seen = self.sights @ entered
        pull = heads * lapack.dpotrs(self.coupling, seen)[0]
        inputs = self.shrink * inputs
        within = inputs @ self.basis
        right = np.concatenate([within - pull @ self.rows[: len(pull)], excess + pull])
        solution = lapack.dpotrs(self.system, right)[0]
        # One subtraction leaves rounding within the span, which the curvature would magnify.
        outside = inputs - self.basis @ within
        change = self.shrink * (outside + self.basis @ (solution[:size] - outside @ self.basis))
        ds.excess[:] = solution[size:]
        ds.cones[:, 0] = heights = solution[size:] - cones.slopes @ change
        along = lapack.dpotrs(self.coupling, heads * heights - seen)[0]
        gains = self.gain_system.leave(entered + along @ self.pushes)
        ds.cones[:, 1:] = cones.operator.apply(gains)
        if self.trusts:
            ds.ball[0], ds.ball[1:] = 0.0, cones.trust * change
        return change, gains

    def _reach(self) -> float:
        return min(
            jordan.longest_step(self.edges, self.s.all, self.ds.all),
            jordan.longest_step(self.edges, self.z.all, self.dz.all),
        )


def _span(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal columns that span some rows, and the rows in that basis."""
    reflectors, scales = lapack.dgeqrf(rows.T)[:2]
    basis = lapack.dorgqr(reflectors[:, : len(scales)], scales)[0]
    return basis, rows @ basis


def _diagonal(matrix: Array) -> Array:
    """Return a view of a contiguous matrix, which can be written to."""
    return matrix.ravel("K")[:: len(matrix) + 1]
