"""Problem 2 of the paper, and the working set that keeps it small.

    minimise  ½‖base + u‖² + ½‖K‖² + penalty × Σ excess_j
    subject to  value_j + b_jᵀu + ‖Â_j k + b̂_j‖ ≤ excess_j,  excess_j ≥ 0,  ‖F_u u‖ ≤ radius.

The variables are scaled so that both costs are plain squares. The excess is 0 whenever the paper's
problem is feasible and the penalty is above its multipliers. Otherwise it gives a useful step.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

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
        trust: The trust region is ‖trust ∘ u‖ ≤ radius, because u is given along its axes. Empty
            while it is left out.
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
_Result = TypeVar("_Result")
Search = Generator[Cones, Answer, _Result]
"""A computation that stops at each subproblem, so that a device can solve those of many at once."""


def complete(search: Search[_Result], inner: InnerSolver) -> _Result:
    """Run one search to its end."""
    try:
        cones = next(search)
        while True:
            cones = search.send(inner(cones))
    except StopIteration as end:
        return end.value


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
        self._last: tuple[Array, Array, tuple[Array, Array]] | None = None

    def trust_region(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the singular values of F_u, and its axes. A linear model keeps the same ones."""
        if not (self._last and (self._last[0] == a).all() and (self._last[1] == b).all()):
            squares, axes = np.linalg.eigh(_response_gram(a, b @ self.to_input))
            self._last = a, b, (np.sqrt(squares.clip(0)), axes)
        return self._last[2]

    def operator(self, slopes: Array, costates: Array) -> Operator:
        slopes = _each_step(slopes, self.to_gain)
        if self.factor.ndim == 3:
            offsets = np.tensordot(costates, self.factor, 2)
            return CoupledOperator(slopes, offsets, self.factor[:-1])
        offsets = _each_step(costates, self.whole_basis) * self.factor
        return StepwiseOperator(slopes, offsets.reshape(len(slopes), -1), self.factor[:-1])


def _each_step(rows: Array, matrices: Array) -> Array:
    """Multiply rows of shape (m, T, n) by their step's matrix."""
    return np.ascontiguousarray((rows.swapaxes(0, 1) @ matrices).swapaxes(0, 1))


def _response_gram(a: Array, b: Array) -> Array:
    """Return the lower triangle of F_uᵀF_u, without forming F_u."""
    steps, states, inputs = b.shape
    ahead = np.tile(np.eye(states), (steps, 1, 1))  # what a change of x_{k+1} adds to ‖δx‖²
    for k in range(steps - 2, -1, -1):
        ahead[k] += a[k + 1].T @ ahead[k + 1] @ a[k + 1]
    gram, response = np.zeros((steps, inputs, steps * inputs)), np.zeros((states, steps * inputs))
    for k, weighted in enumerate(b.mT @ ahead):
        response = a[k] @ response
        response[:, k * inputs : (k + 1) * inputs] = b[k]
        gram[k] = weighted @ response
    return gram.reshape(steps * inputs, -1)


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
        return complete(self.search(working, tolerance), inner)

    def search(self, working: WorkingSet | None, tolerance: float) -> Search[Step]:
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
            step = self._unscale((yield self.cones(working)), working)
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
        ids, base, trust = working.ids, self._base.ravel(), np.zeros(0)
        slopes, costates = self.linear.rows(ids)
        flat = _each_step(slopes, self.scaling.to_input).reshape(len(ids), len(base))
        if working.trust:
            trust, axes = self._trust
            base, flat = base @ axes, flat @ axes
        values = self.linear.values[ids] + self.backoff[ids]
        operator = self.scaling.operator(slopes, costates)
        return Cones(ids, base, values, flat, operator, trust, self.radius, self.penalty)

    @property
    def _trust(self) -> tuple[Array, Array]:
        return self.scaling.trust_region(self.linear.a, self.linear.b)

    def _peaks(self, worst: Array, above: float, count: int) -> Array:
        over = np.flatnonzero(worst > above)
        return np.sort(over[np.argsort(-worst[over], kind="stable")[:count]])

    def _unscale(self, answer: Answer, working: WorkingSet) -> Step:
        linear, scaling = self.linear, self.scaling
        change = self._trust[1] @ answer.change if working.trust else answer.change
        change = np.matvec(scaling.to_input, change.reshape(self._base.shape))
        gains = scaling.to_gain @ answer.gains @ scaling.basis.mT
        spreads, multipliers = linear.spreads(gains), np.zeros(len(self.backoff))
        multipliers[working.ids] = answer.multipliers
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
