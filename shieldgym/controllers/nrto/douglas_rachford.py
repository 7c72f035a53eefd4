"""NRTO-DR: the original inner ADMM, with its blocks solved by Douglas-Rachford. Section III.

The matrix of equation 12a is quasi-definite and has no Cholesky factor, so this uses its Schur
complement, which is the gain system of `operators`. The cost is strictly convex, so the proximal
weight R_χ can be 0. Block 7b is split in the same way, so that a GPU can run it too.
"""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.consensus import Blocks, Consensus
from shieldgym.controllers.nrto.splitting import RELAXATION, Scaled, length, project

_MAX_ITERATIONS, _CHECK_EVERY = 100, 5


class DouglasRachford(Consensus):
    """`splitting.cu` has the same loops."""

    def blocks(self, data: Scaled) -> Blocks:
        return _SplitBlocks(data)


class _SplitBlocks(Blocks):
    """Each block keeps its point s̃ between calls, and uses R_s = ρ."""

    def __init__(self, data: Scaled) -> None:
        self._data, offsets = data, data.operator.offsets
        self._cones = np.column_stack([np.linalg.norm(offsets, axis=1), offsets])
        self._row, self._ball = np.zeros(len(offsets)), np.zeros(len(data.trust))
        self._uncapped, self._rho = np.full(len(offsets), np.inf), 0.0

    def gains(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        operator, cones = self._prepare(rho).operator, self._cones
        reached = np.empty_like(cones)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            gains = self._gain_system.solve(rho * operator.adjoint(cones[:, 1:] - operator.offsets))
            reached[:, 0] = 0.5 * (target + cones[:, 0])
            reached[:, 1:] = operator.apply(gains) + operator.offsets
            move = project(2 * reached - cones, self._uncapped) - reached
            cones += RELAXATION * move
            if iteration % _CHECK_EVERY == 0 and length(move) < accuracy:
                break
        # The true lengths go back, so that an unfinished solve cannot pass for a feasible one.
        return gains, np.maximum(reached[:, 0], np.linalg.norm(reached[:, 1:], axis=1))

    def inputs(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        data = self._prepare(rho)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            pull = 0.5 * (self._row - data.values - target) @ data.slopes + self._ball * data.trust
            change = self._input_system @ (rho * pull - data.base)
            used, ball = data.values + data.slopes @ change, data.trust * change
            row = 0.5 * (used + target + self._row)  # value + bᵀu + p
            reflected = 2 * row - self._row
            allowed = reflected - np.minimum(np.maximum(reflected, 0.0), data.penalties / rho)
            moves = allowed - row, data.into_ball(2 * ball - self._ball) - ball
            self._row += RELAXATION * moves[0]
            self._ball += RELAXATION * moves[1]
            if iteration % _CHECK_EVERY == 0 and length(*moves) < accuracy:
                break
        return change, allowed - used

    def _prepare(self, rho: float) -> Scaled:
        data = self._data
        if rho != self._rho:
            self._gain_system = data.operator.factor(np.full(data.operator.count, rho))
            self._input_system, self._rho = data.input_system(0.5 * rho, rho), rho
        return data
