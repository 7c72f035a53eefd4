"""Problem 2 of the paper, and the working set that keeps it small.

    minimise  ½‖base + u‖² + ½‖K‖² + penalty × Σ excess_j
    subject to  value_j + b_jᵀu + ‖Â_j k + b̂_j‖ ≤ excess_j,  excess_j ≥ 0,  ‖F_u u‖ ≤ radius.

The variables are scaled so that both costs are plain squares. The excess is 0 whenever the paper's
problem is feasible and the penalty is above its multipliers. Otherwise it gives a useful step.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.operators import CoupledOperator, Operator, StepwiseOperator
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem

_BATCH = 24  # the fewest violated cones to take in at once; it grows with the set


class Cones(NamedTuple):
    """The scaled subproblem on some of its cones: all that an inner solver sees.

    Attributes:
        ids: Which constraints these are, so that warm starts can follow them.
        slopes: b, shape (m, T nu).
        trust: A matrix with ‖trust u‖ = ‖F_u u‖. It has no rows while the trust region is left out.
    """

    ids: Array
    base: Array
    values: Array
    slopes: Array
    operator: Operator
    trust: Array
    radius: float
    penalty: float


class Answer(NamedTuple):
    """An inner solver's scaled inputs and gains, and the multipliers of its cones."""

    change: Array
    gains: Array
    multipliers: Array
    converged: bool
    iterations: int


InnerSolver = Callable[[Cones], Answer]


class Step(NamedTuple):
    """A solution in the problem's own units.

    Attributes:
        spreads: What the disturbance can add to each constraint under these gains.
        worst: Each constraint's worst case, back-off included. At most 0 is satisfied.
        length: ‖F_u δu‖.
        objective: The cost, without the penalty.
    """

    change: Array
    gains: Array
    spreads: Array
    worst: Array
    multipliers: Array
    length: float
    objective: float
    converged: bool
    iterations: int


class Scaling:
    """δu = to_input u, and K_k = to_gain K'_k basisᵀ, where the basis makes each L_k diagonal."""

    def __init__(self, problem: RobustProblem) -> None:
        self.from_input = np.linalg.cholesky(2 * problem.input_weight).mT
        self.to_input = np.linalg.inv(self.from_input)
        self.to_gain = np.linalg.inv(np.sqrt(2) * problem.gain_weight)
        own = problem.step_factors
        if own is None:
            self.factor = problem.uncertainty.factor.reshape(
                problem.horizon + 1, problem.states, -1
            )
            self.basis = np.eye(problem.states)[None]
        else:
            basis, self.factor, _ = np.linalg.svd(own)
            self.basis, self.whole_basis = basis[:-1], basis

    def operator(self, slopes: Array, costates: Array) -> Operator:
        slopes = np.vecmat(slopes, self.to_gain)
        if self.factor.ndim == 3:
            offsets = np.tensordot(costates, self.factor, 2)
            return CoupledOperator(slopes, offsets, self.factor[:-1])
        offsets = np.vecmat(costates, self.whole_basis) * self.factor
        return StepwiseOperator(slopes, offsets.reshape(len(slopes), -1), self.factor[:-1])


@dataclass
class WorkingSet:
    """The cones, and perhaps the trust region, that have mattered lately."""

    ids: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    trust: bool = False


class Subproblem:
    """One linearisation's convex problem.

    Args:
        backoff: Added to each constraint's value.
    """

    def __init__(
        self,
        linear: Linearisation,
        radius: float,
        penalty: float = 1e4,
        backoff: Any = 0.0,
        scaling: Scaling | None = None,
    ) -> None:
        self.linear, self.radius, self.penalty = linear, radius, penalty
        self.problem = problem = linear.problem
        self.backoff = backoff + np.zeros(len(linear.values))
        self.scaling = scaling or Scaling(problem)
        self._base = np.matvec(self.scaling.from_input, linear.inputs - problem.input_reference)

    def solve(
        self, inner: InnerSolver, working: WorkingSet | None, tolerance: float = 1e-6
    ) -> Step:
        """Solve on a working set, which grows until no cone outside it is violated.

        With None, every cone and the trust region are in from the start.
        """
        if working is None:
            working = WorkingSet(np.arange(len(self.backoff)), trust=True)
        elif not len(working.ids):
            still = np.zeros((*self._base.shape, self.problem.states))
            worst = self.linear.values + self.linear.spreads(still) + self.backoff
            working.ids = self._peaks(worst, -np.inf, _BATCH)
        iterations = 0
        while True:
            step = self._unscale(inner(self.cones(working)), working.ids)
            iterations += step.iterations
            outside = step.worst.copy()
            outside[working.ids] = -np.inf
            added = self._peaks(outside, tolerance, max(_BATCH, len(working.ids)))
            escaped = not working.trust and step.length > self.radius
            if not (escaped or len(added)):
                return step._replace(iterations=iterations)
            # A step beyond the trust region says little about which cones will matter.
            working.ids = working.ids if escaped else np.union1d(working.ids, added)
            working.trust |= escaped

    def cones(self, working: WorkingSet) -> Cones:
        ids, size = working.ids, self._base.size
        slopes, costates = self.linear.rows(ids)
        return Cones(
            ids,
            self._base.ravel(),
            self.linear.values[ids] + self.backoff[ids],
            np.vecmat(slopes, self.scaling.to_input).reshape(len(ids), size),
            self.scaling.operator(slopes, costates),
            self._trust if working.trust else np.zeros((0, size)),
            self.radius,
            self.penalty,
        )

    @functools.cached_property
    def _trust(self) -> Array:
        response = self.linear.input_response.reshape(-1, *self._base.shape)
        matrix = (response.swapaxes(0, 1) @ self.scaling.to_input).swapaxes(0, 1)
        return np.asarray(np.linalg.qr(matrix.reshape(len(matrix), -1), mode="r"))

    def _peaks(self, worst: Array, above: float, count: int) -> Array:
        return np.sort([j for j in np.argsort(-worst)[:count] if worst[j] > above]).astype(np.int64)

    def _unscale(self, answer: Answer, ids: Array) -> Step:
        linear, scaling = self.linear, self.scaling
        change = np.matvec(scaling.to_input, answer.change.reshape(self._base.shape))
        gains = scaling.to_gain @ answer.gains @ scaling.basis.mT
        spreads, multipliers = linear.spreads(gains), np.zeros(len(self.backoff))
        multipliers[ids] = answer.multipliers
        return Step(
            change,
            gains,
            spreads,
            linear.predicted(change) + spreads + self.backoff,
            multipliers,
            float(np.linalg.norm(linear.response(change))),
            self.problem.cost(linear.inputs + change, gains),
            answer.converged,
            answer.iterations,
        )
