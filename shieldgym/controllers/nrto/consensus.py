"""The inner ADMM of the original NRTO, equations 7a to 7c, over any solver of its two blocks.

The gains and the inputs agree on each cone's size through p̃ = p. The dual update uses the new
iterates, where the paper prints the old.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shieldgym.controllers.nrto.backend import Backend
from shieldgym.controllers.nrto.splitting import RELAXATION, Memory, Scaled, rebalanced
from shieldgym.controllers.nrto.subproblem import Answer, Cones

_REBALANCE_EVERY = 5


class Blocks(ABC):
    """Solvers of 7a and 7b for one subproblem. `accuracy` is the error that the caller can bear."""

    @abstractmethod
    def gains(self, target: Any, rho: float, accuracy: float) -> tuple[Any, Any]:
        """Minimise ½‖K‖² + ½ρ‖p̃ − target‖² within the cones, and return K and p̃."""

    @abstractmethod
    def inputs(self, target: Any, rho: float, accuracy: float) -> tuple[Any, Any]:
        """Minimise the inputs' cost + ½ρ‖p − target‖² within the constraints; return u and p."""


class Consensus(ABC):
    def __init__(
        self, tolerance: float = 1e-5, backend: Backend | None = None, max_iterations: int = 2000
    ) -> None:
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.backend, self._memory, self._rho = backend or Backend(), Memory(), 40.0

    @abstractmethod
    def blocks(self, data: Scaled) -> Blocks: ...

    def __call__(self, cones: Cones) -> Answer:
        backend, data, rho = self.backend, Scaled(cones, self.backend), self._rho
        blocks, scales = self.blocks(data), data.scales
        fresh = np.linalg.norm(cones.operator.offsets, axis=1)
        sizes = backend.upload(self._memory.recall("sizes", cones.ids, fresh) * scales)
        price = backend.upload(self._memory.recall("price", cones.ids, 0 * fresh) / scales)

        accuracy, converged = 1e-3, False
        for iteration in range(1, self.max_iterations + 1):
            gains, needed = blocks.gains(sizes - price / rho, rho, accuracy)
            old, blend = sizes, RELAXATION * needed + (1 - RELAXATION) * sizes
            change, sizes = blocks.inputs(blend + price / rho, rho, accuracy)
            price = price + rho * (blend - sizes)

            gap, moved, size, paid = data.read(
                (needed - sizes,), (sizes - old,), (data.base + change, gains), (price,)
            )
            primal, dual = gap * max(size, paid) / (size + 1e-2) ** 2, rho * moved / (size + 1e-2)
            settled = accuracy * max(size, paid) / (size + 1e-2) ** 2
            converged = max(primal, dual, settled) < self.tolerance
            if converged:
                break
            accuracy = min(accuracy, max(0.02 * max(gap, moved), 1e-12))
            if iteration % _REBALANCE_EVERY == 0:
                rho = rebalanced(rho, primal, dual)

        self._rho, multipliers = rho, backend.download(price) * scales
        self._memory.keep(cones.ids, sizes=backend.download(sizes) / scales, price=multipliers)
        solution = backend.download(change), backend.download(gains)
        return Answer(*solution, multipliers, converged, iteration)
