"""NRTO-DR: the original inner ADMM, with its blocks solved by Douglas-Rachford. Section III.

The matrix of equation 12a is quasi-definite and has no Cholesky factor, so this uses its Schur
complement, which is the gain system of `operators`. The cost is strictly convex, so the proximal
weight R_χ can be 0. Block 7b is split in the same way, which keeps it on the device too.
"""

from typing import Any

import numpy as np

from shieldgym.controllers.nrto.consensus import Blocks, Consensus
from shieldgym.controllers.nrto.splitting import RELAXATION, Scaled

_MAX_ITERATIONS, _CHECK_EVERY = 100, 5


class DouglasRachford(Consensus):
    def blocks(self, data: Scaled) -> Blocks:
        return _SplitBlocks(data)


class _SplitBlocks(Blocks):
    """Each block keeps its point s̃ between calls, and uses R_s = ρ."""

    def __init__(self, data: Scaled) -> None:
        self._data, xp, count = data, data.xp, data.operator.count
        self._vector = data.operator.offsets
        self._height = xp.sqrt(xp.sum(self._vector * self._vector, axis=1))
        self._row, self._ball = xp.zeros(count), xp.zeros(data.trust.shape[0])
        self._uncapped = data.backend.upload(np.full(count, np.inf))
        self._rho = 0.0

    def gains(self, target: Any, rho: float, accuracy: float) -> tuple[Any, Any]:
        data, operator = self._prepare(rho), self._data.operator
        for iteration in range(1, _MAX_ITERATIONS + 1):
            gains = self._gain_system.solve(rho * operator.adjoint(self._vector - operator.offsets))
            height, vector = 0.5 * (target + self._height), operator.apply(gains) + operator.offsets
            inside = data.backend.project(
                2 * height - self._height, 2 * vector - self._vector, self._uncapped
            )
            moves = inside[0] - height, inside[1] - vector
            self._height = self._height + RELAXATION * moves[0]
            self._vector = self._vector + RELAXATION * moves[1]
            if iteration % _CHECK_EVERY == 0 and data.read(moves)[0] < accuracy:
                break
        # The true lengths go back, so that an unfinished solve cannot pass for a feasible one.
        return gains, data.xp.maximum(height, data.xp.sqrt(data.xp.sum(vector * vector, axis=1)))

    def inputs(self, target: Any, rho: float, accuracy: float) -> tuple[Any, Any]:
        data, xp = self._prepare(rho), self._data.xp
        for iteration in range(1, _MAX_ITERATIONS + 1):
            pull = 0.5 * (self._row - data.values - target) @ data.slopes + self._ball @ data.trust
            change = self._input_system @ (rho * pull - data.base)
            used, ball = data.values + data.slopes @ change, data.trust @ change
            row = 0.5 * (used + target + self._row)  # value + bᵀu + p
            reflected = 2 * row - self._row
            allowed = reflected - xp.minimum(xp.maximum(reflected, 0.0), data.penalties / rho)
            moves = allowed - row, data.into_ball(2 * ball - self._ball) - ball
            self._row, self._ball = (
                self._row + RELAXATION * moves[0],
                self._ball + RELAXATION * moves[1],
            )
            if iteration % _CHECK_EVERY == 0 and data.read(moves)[0] < accuracy:
                break
        return change, allowed - used

    def _prepare(self, rho: float) -> Scaled:
        data = self._data
        if rho != self._rho:
            self._gain_system = data.operator.factor(rho * data.xp.ones(data.operator.count))
            self._input_system, self._rho = data.input_system(0.5 * rho, rho), rho
        return data
