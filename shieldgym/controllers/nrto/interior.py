"""The default inner solver: a primal-dual interior-point method that knows the structure.

Each cone's Newton term is a multiple of Â_jᵀÂ_j plus a matrix of rank one. The first part is the
gain system that `operators` solves in small blocks, and Woodbury's identity takes in the second.
What is left is a dense system in the inputs and excesses alone. It needs about 15 iterations where
a splitting method needs hundreds.
"""

import numpy as np
from scipy.linalg import lapack

from shieldgym.arrays import Array
from shieldgym.controllers.nrto import jordan
from shieldgym.controllers.nrto.subproblem import Answer, Cones

_MAX_ITERATIONS = 60
_TO_BOUNDARY = 0.98


class _Family:
    """Cones of one dimension, with a primal point s and a dual point z in each."""

    def __init__(self, s: Array, z: Array) -> None:
        self.s, self.z, self.eta = s, z, np.empty(len(s))
        self.w, self.lam, self.ds, self.dz, self.target = np.zeros((5, *s.shape))


class InteriorPoint:
    """Mehrotra's method. The excesses give it a strictly feasible start, which it keeps."""

    def __init__(self, tolerance: float = 1e-6) -> None:
        self.tolerance = tolerance

    def __call__(self, cones: Cones) -> Answer:
        state, least = _Iterate(cones), np.inf
        for iteration in range(_MAX_ITERATIONS):
            gap, residual = state.errors()
            if iteration == 0 or max(gap, residual) < least:
                least, multipliers = max(gap, residual), state.main.z[:, 0].copy()
                best = state.change.copy(), state.gains.copy(), multipliers
            # Once the gap is far the smaller, rounding makes further steps worse.
            if least < self.tolerance or gap < 1e-3 * self.tolerance or not state.advance():
                break
        return Answer(*best, least < 100 * self.tolerance, iteration)


class _Iterate:
    def __init__(self, cones: Cones) -> None:
        self.cones, operator = cones, cones.operator
        self.change, self.gains = np.zeros(len(cones.base)), np.zeros(operator.gain_shape)
        count, lengths = len(cones.values), np.linalg.norm(operator.offsets, axis=1)
        # Start each cone about one typical step inside, with its dual on the central path.
        room = np.linalg.norm(cones.slopes, axis=1) + lengths + 1e-3
        excess = np.maximum(cones.values + lengths + room, room)
        centre = 0.1 * cones.penalty * float(np.median(excess))
        self.main = _centred(np.column_stack([excess - cones.values, operator.offsets]), centre)
        self.excess = _Family(excess[:, None], np.full((count, 1), cones.penalty))
        self.families = [self.main, self.excess]
        self.trust = None
        if len(cones.trust):
            self.trust = _centred(cones.radius * np.eye(1, 1 + len(cones.trust)), centre)
            self.trust_gram = cones.trust.T @ cones.trust
            self.families.append(self.trust)
        self.degree = 2 * count + (self.trust is not None)

    def errors(self) -> tuple[float, float]:
        """Return the relative duality gap and the relative dual residual."""
        self.gap = sum(np.vdot(one.s, one.z) for one in self.families)
        inputs, excess, gains = self._stationarity([one.z for one in self.families])
        inputs_now, multipliers = self.cones.base + self.change, self.main.z[:, 0]
        cost = 0.5 * (inputs_now @ inputs_now + np.vdot(self.gains, self.gains))
        scale = 1e-3 + cost + self.cones.penalty * self.excess.s.sum()
        squared_residual = inputs @ inputs + np.vdot(gains, gains)
        unpaid = np.abs(excess).max() / (self.cones.penalty + multipliers.max())
        return float(self.gap / scale), float(max(np.sqrt(squared_residual / scale), unpaid))

    def advance(self) -> bool:
        """Take one predictor-corrector step. Return False if rounding has made that impossible."""
        for one in self.families:
            jordan.find_scaling(one.s, one.z, one.w, one.eta, one.lam)
            np.negative(one.z, out=one.target)
        if not self._factor():
            return False
        self._direction()
        centre = (1.0 - min(1.0, self._reach())) ** 3 * self.gap / self.degree
        for one in self.families:
            jordan.correct(one.w, one.eta, one.lam, one.z, one.ds, one.dz, centre, one.target)
        change, gains = self._direction()
        if not np.isfinite(change.sum() + self.main.dz.sum()):
            return False
        step = min(1.0, _TO_BOUNDARY * self._reach())
        self.change += step * change
        self.gains += step * gains
        for one in self.families:
            one.s += step * one.ds
            one.z += step * one.dz
        return True

    def _stationarity(self, duals: list[Array]) -> tuple[Array, Array, Array]:
        """Return minus the Lagrangian's gradient in the inputs, the excesses and the gains."""
        cones, multipliers = self.cones, duals[0][:, 0]
        inputs = -(cones.base + self.change) - multipliers @ cones.slopes
        if self.trust is not None:
            inputs += duals[2][0, 1:] @ cones.trust
        gains = cones.operator.adjoint(duals[0][:, 1:]) - self.gains
        return inputs, multipliers + duals[1][:, 0] - cones.penalty, gains

    def _factor(self) -> bool:
        cones, main = self.cones, self.main
        if not all(1e-50 < one.eta.min() <= one.eta.max() < 1e50 for one in self.families):
            return False
        weights, heads = main.eta**-2.0, main.w[:, 0]
        self.gain_system = cones.operator.factor(weights)
        self.coupling, failed = lapack.dpotrf(
            self.gain_system.gram(main.w[:, 1:]) + np.diag(0.5 / weights)
        )
        # With the gains eliminated, this is the curvature in each cone's height.
        curvature = heads[:, None] * lapack.dpotrs(self.coupling, np.diag(heads))[0]
        curvature -= np.diag(weights)
        size, bent = len(self.change), curvature @ cones.slopes
        system = np.empty((size + len(heads),) * 2, order="F")
        system[:size, :size] = cones.slopes.T @ bent + np.eye(size)
        system[:size, size:] = -bent.T
        system[size:, size:] = curvature + np.diag(self.excess.eta**-2.0)
        if self.trust is not None:
            pull = self.trust.w[0, 1:] @ cones.trust
            system[:size, :size] += (self.trust_gram + np.outer(2 * pull, pull)) / self.trust.eta**2
        self.system, also_failed = lapack.dpotrf(system, overwrite_a=True)
        return not (failed or also_failed)

    def _direction(self) -> tuple[Array, Array]:
        """Solve the Newton system for each family's `target`, and fill in its ds and dz."""
        cones, main, operator = self.cones, self.main, self.cones.operator
        heads, tails, size = main.w[:, 0], main.w[:, 1:], len(self.change)
        inputs, excess, gains = self._stationarity([one.z + one.target for one in self.families])
        seen = np.vecdot(tails, operator.apply(self.gain_system.solve(gains)))
        pull = heads * lapack.dpotrs(self.coupling, seen)[0]
        solution = lapack.dpotrs(
            self.system, np.append(inputs - pull @ cones.slopes, excess + pull)
        )[0]
        change, self.excess.ds[:, 0] = solution[:size], solution[size:]
        main.ds[:, 0] = solution[size:] - cones.slopes @ change
        along = lapack.dpotrs(self.coupling, heads * main.ds[:, 0] - seen)[0]
        gains = self.gain_system.solve(gains + operator.adjoint(along[:, None] * tails))
        main.ds[:, 1:] = operator.apply(gains)
        if self.trust is not None:
            self.trust.ds[0, 1:] = cones.trust @ change
            self.trust.ds[0, 0] = 0.0
        for one in self.families:
            jordan.dual_change(one.w, one.eta, one.target, one.ds, one.dz)
        return change, gains

    def _reach(self) -> float:
        pairs = [pair for one in self.families for pair in ((one.s, one.ds), (one.z, one.dz))]
        return min(jordan.longest_step(*pair) for pair in pairs)


def _centred(s: Array, centre: float) -> _Family:
    z = -s * (centre / (s[:, 0] ** 2 - (s[:, 1:] ** 2).sum(axis=1)))[:, None]
    z[:, 0] *= -1.0
    return _Family(np.ascontiguousarray(s), np.ascontiguousarray(z))
