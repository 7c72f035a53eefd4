"""What the splitting solvers share: equilibrated data on a device, a penalty, and warm starts."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.backend import Backend
from shieldgym.controllers.nrto.subproblem import Cones

RELAXATION = 1.6
_RHO_LIMITS, _IMBALANCE = (1e-3, 1e6), 3.0


class Scaled:
    """`Cones` on a device, with each cone's slope and the trust region scaled to length 1."""

    def __init__(self, cones: Cones, backend: Backend) -> None:
        self.backend, self.xp, upload = backend, backend.xp, backend.upload
        lengths = np.linalg.norm(cones.slopes, axis=1)
        self.scales = scales = 1.0 / np.maximum(lengths, 1e-3 * lengths.max(initial=1e-3))
        self.operator = cones.operator.on(backend, scales)
        self.base, self.values = upload(cones.base), upload(cones.values * scales)
        self.slopes = upload(cones.slopes * scales[:, None])
        self.penalties, self.lengths = upload(cones.penalty / scales), upload(1.0 / scales)
        size = float(np.linalg.norm(cones.trust)) or 1.0
        self.trust, self.radius = upload(cones.trust / size), cones.radius / size

    def input_system(self, weight: float, trust_weight: float) -> Any:
        """Return the inverse of I + weight BᵀB + trust_weight FᵀF."""
        system = weight * (self.slopes.T @ self.slopes) + trust_weight * (self.trust.T @ self.trust)
        return self.xp.linalg.inv(self.xp.eye(self.base.shape[0]) + system)

    def into_ball(self, vector: Any) -> Any:
        return vector * (self.radius / self.xp.maximum(self.xp.sqrt(vector @ vector), self.radius))

    def read(self, *groups: tuple[Any, ...]) -> list[float]:
        """Return the length of each group of arrays, taken together, in one transfer."""
        squares = [sum(self.xp.sum(part * part) for part in group) for group in groups]
        return np.sqrt(self.backend.download(self.xp.stack(squares))).tolist()


def rebalanced(rho: float, primal: float, dual: float) -> float:
    """Move the penalty towards equal relative residuals, once they are well apart."""
    ratio = float(np.clip(np.sqrt(primal / max(dual, 1e-300)), 0.1, 10.0))
    return rho if 1 / _IMBALANCE < ratio < _IMBALANCE else float(np.clip(rho * ratio, *_RHO_LIMITS))


class Memory:
    """Values of the last solve, each row of which follows its cone into the next."""

    def __init__(self) -> None:
        self._ids = np.zeros(0, np.int64)
        self._rows: dict[str, Array] = {}

    def keep(self, ids: Array, **rows: Array) -> None:
        self._ids, self._rows = ids, rows

    def recall(self, name: str, ids: Array, default: Array) -> Array:
        rows, old = default.copy(), self._rows.get(name)
        if old is not None and old.shape[1:] == rows.shape[1:]:
            _, here, there = np.intersect1d(ids, self._ids, return_indices=True)
            rows[here] = old[there]
        return rows
