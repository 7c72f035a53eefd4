"""The inner ADMM of the original NRTO, equations 7a to 7c, over any solver of its two blocks.

The gains and the inputs agree on each cone's size through p̃ = p. The dual update uses the new
iterates, where the paper prints the old.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.splitting import (
    RELAXATION,
    Iterate,
    Scaled,
    Splitting,
    length,
    rebalanced,
)
from shieldgym.controllers.nrto.subproblem import Cones

_REBALANCE_EVERY = 5


class Blocks(ABC):
    """Solvers of 7a and 7b for one subproblem. `accuracy` is the error that the caller can bear."""

    @abstractmethod
    def gains(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        """Minimise ½‖K‖² + ½ρ‖p̃ − target‖² within the cones, and return K and p̃."""

    @abstractmethod
    def inputs(self, target: Array, rho: float, accuracy: float) -> tuple[Array, Array]:
        """Minimise the inputs' cost + ½ρ‖p − target‖² within the constraints; return u and p."""


class Consensus(Splitting):
    """A row holds the size of one cone."""

    first_rho, iteration_limit = 40.0, 2000

    @abstractmethod
    def blocks(self, data: Scaled) -> Blocks: ...

    def cold_point(self, cones: Cones) -> Array:
        return np.linalg.norm(cones.operator.offsets, axis=1, keepdims=True)

    def iterate(self, data: Scaled, start: Iterate) -> Iterate:
        blocks, sizes, price, rho = (
            self.blocks(data),
            start.point[:, 0],
            start.dual[:, 0],
            start.rho,
        )
        accuracy, converged = 1e-3, False
        for iteration in range(1, self.max_iterations + 1):
            gains, needed = blocks.gains(sizes - price / rho, rho, accuracy)
            old, blend = sizes, RELAXATION * needed + (1 - RELAXATION) * sizes
            change, sizes = blocks.inputs(blend + price / rho, rho, accuracy)
            price = price + rho * (blend - sizes)

            gap, moved = length(needed - sizes), length(sizes - old)
            size = length(data.base + change, gains)
            weight = max(size, length(price)) / (size + 1e-2) ** 2
            primal, dual = gap * weight, rho * moved / (size + 1e-2)
            converged = all(one < self.tolerance for one in (primal, dual, accuracy * weight))
            if converged or not math.isfinite(primal + dual):
                break
            accuracy = min(accuracy, max(0.02 * max(gap, moved), 1e-12))
            if iteration % _REBALANCE_EVERY == 0:
                rho = rebalanced(rho, primal, dual)
        return Iterate(sizes[:, None], price[:, None], rho, change, gains, converged, iteration)
