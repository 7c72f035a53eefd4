"""The original NRTO: its inner ADMM with interior-point blocks. Clarabel stands in for MOSEK."""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.consensus import Blocks, Consensus
from shieldgym.controllers.nrto.operators import Operator, StepwiseOperator
from shieldgym.controllers.nrto.splitting import Scaled
from shieldgym.controllers.nrto.subproblem import Answer, Cones

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class _UnsolvedError(Exception):
    """Clarabel stopped without a solution. What it returns then may be anything."""


class Baseline(Consensus):
    def __call__(self, cones: Cones) -> Answer:
        """If a block fails, answer NaN, a step that the outer loop refuses and counts as failed."""
        try:
            return super().__call__(cones)
        except _UnsolvedError:
            shapes = cones.base.shape, cones.operator.gain_shape
            change, gains = (np.full(shape, np.nan) for shape in shapes)
            return Answer(change, gains, np.zeros(len(cones.ids)), False, 0)

    def blocks(self, data: Scaled) -> Blocks:
        return _ConicBlocks(data)


def cone_matrices(operator: Operator) -> list[Any]:
    """Form each Â_j as a sparse matrix, which only a general solver needs."""
    steps, inputs, states = operator.gain_shape
    width = operator.offsets.shape[1]
    if isinstance(operator, StepwiseOperator):
        front = sparse.eye_array(width, steps * states) * operator.spread.ravel()
    else:
        front = sparse.csr_array(operator.spread.reshape(-1, width).T)
    step, row, state = np.indices((steps, inputs, states)).reshape(3, -1)
    places = step * states + state, np.arange(len(step))
    matrices = [front @ sparse.csr_array((slopes[step, row], places)) for slopes in operator.slopes]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


class _ConicBlocks(Blocks):
    def __init__(self, data: Scaled) -> None:
        self._data, operator, count = data, data.operator, data.operator.count
        self._gain_count, size = int(np.prod(operator.gain_shape)), len(data.base)
        pick = sparse.eye_array(count, format="csr")
        rows = [
            row
            for j, matrix in enumerate(cone_matrices(operator))
            for row in ([None, -pick[[j]]], [-matrix, None])
        ]
        self._gains = _Programme(  # equation 31, in (k, p̃)
            sparse.block_array(rows),
            np.column_stack([np.zeros(count), operator.offsets]).ravel(),
            [clarabel.SecondOrderConeT(1 + operator.offsets.shape[1])] * count,
        )
        trust = np.vstack([np.zeros(size), -np.diag(data.trust)])
        self._inputs = _Programme(  # in (u, p, excess)
            sparse.block_array(
                [
                    [sparse.csr_array(data.slopes), pick, -pick],
                    [None, None, -pick],
                    [sparse.csr_array(trust), None, None],
                ]
            ),
            np.concatenate(
                [-data.values, np.zeros(count), [data.radius], np.zeros(len(data.trust))]
            ),
            [clarabel.NonnegativeConeT(2 * count), clarabel.SecondOrderConeT(len(trust))],
        )

    def gains(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        count = self._gain_count
        weights = np.repeat([1.0, rho], [count, len(target)])
        solution = self._gains.solve(weights, np.concatenate([np.zeros(count), -rho * target]))
        return solution[:count].reshape(self._data.operator.gain_shape), solution[count:]

    def inputs(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        data, size = self._data, len(self._data.base)
        weights = np.repeat([1.0, rho, 0.0], [size, len(target), len(target)])
        solution = self._inputs.solve(
            weights, np.concatenate([data.base, -rho * target, data.penalties])
        )
        return solution[:size], solution[size : size + len(target)]


class _Programme:
    """A conic programme with a diagonal cost. It is set up again only when that cost changes."""

    def __init__(self, matrix: Any, bounds: Array, cones: list[Any]) -> None:
        self._constraints = sparse.csc_matrix(matrix), bounds, cones
        self._weights = np.zeros(0)

    def solve(self, weights: Array, linear: Array) -> Array:
        if np.array_equal(weights, self._weights):
            self._solver.update(q=linear)
        else:
            settings = clarabel.DefaultSettings()
            settings.verbose = settings.presolve_enable = False
            cost = sparse.csc_matrix(sparse.diags_array(weights))
            self._solver: Any = clarabel.DefaultSolver(cost, linear, *self._constraints, settings)
            self._weights = weights
        if (solution := self._solver.solve()).status not in _SOLVED:
            raise _UnsolvedError
        return np.array(solution.x)
