"""The cones' vectors y_j = Â_j k + b̂_j as operators on the gains, without ever forming Â_j.

Gains have shape (T, nu, nx), in units where their cost is ½‖K‖². Every solver needs one linear
system, (I + Σ w_j Â_jᵀ Â_j) K = C, and each kind of ellipsoid has a fast way to solve it. The code
runs on any array namespace `xp`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.backend import Backend


class Factor(NamedTuple):
    """H = I + Σ w_j Â_jᵀ Â_j, ready to use.

    Attributes:
        solve: Returns H⁻¹C.
        gram: Given a vector v_j for each cone, returns the matrix of v_iᵀ Â_i H⁻¹ Â_jᵀ v_j.
    """

    solve: Callable[[Any], Any]
    gram: Callable[[Any], Any]


class Operator:
    """y_j = Lᵀ (K_kᵀ b_jk)_k + offset_j.

    Args:
        slopes: b, shape (m, T, nu).
        offsets: b̂, shape (m, nz).
        spread: L without its last step, which no gain sees. Subclasses give its shape.
    """

    def __init__(self, slopes: Any, offsets: Any, spread: Any, xp: Any = np) -> None:
        self.slopes, self.offsets, self.spread, self.xp = slopes, offsets, spread, xp
        self.count, steps, inputs = slopes.shape
        self.gain_shape = (steps, inputs, spread.shape[1])
        self._by_step = xp.ascontiguousarray(xp.swapaxes(slopes, 0, 1))

    def on(self, backend: Backend, scales: Array) -> "Operator":
        """Return a copy on a device, with each cone multiplied by its scale."""
        parts = self.slopes * scales[:, None, None], self.offsets * scales[:, None], self.spread
        return type(self)(*map(backend.upload, parts), backend.xp)  # type: ignore[call-arg]

    def apply(self, gains: Any) -> Any:
        """Return each Â_j k, shape (m, nz)."""
        return self._to_cones(self._by_step @ gains)

    def adjoint(self, vectors: Any) -> Any:
        """Return Σ Â_jᵀ v_j."""
        return self._swap(self._by_step) @ self._to_steps(vectors)

    def _swap(self, array: Any) -> Any:
        return self.xp.swapaxes(array, -1, -2)

    factor: Callable[[Any], Factor]
    _to_cones: Callable[[Any], Any]  # Lᵀ, from shape (T, m, nx) to (m, nz)
    _to_steps: Callable[[Any], Any]  # L, the other way


class StepwiseOperator(Operator):
    """For an ellipsoid that couples no two steps. `spread` is the diagonal of L, shape (T, nx).

    The system splits by step into K_k + G_k K_k diag(spread²) = C_k, with G_k = Σ w_j b_jk b_jkᵀ,
    which the eigenvectors of each small G_k solve exactly.
    """

    def _to_cones(self, stacked: Any) -> Any:
        steps, _, states = self.gain_shape
        vectors = self.xp.zeros((self.count, steps + 1, states))
        vectors[:, :steps, :] = self.xp.swapaxes(stacked, 0, 1) * self.spread
        return vectors.reshape(self.count, -1)

    def _to_steps(self, vectors: Any) -> Any:
        stacked = vectors.reshape(self.count, -1, self.gain_shape[2])[:, :-1, :]
        return self.xp.swapaxes(stacked * self.spread, 0, 1)

    def factor(self, weights: Any) -> Factor:
        xp = self.xp
        values, bases = xp.linalg.eigh((self._swap(self._by_step) * weights) @ self._by_step)
        shrink = 1.0 / (1.0 + xp.maximum(values, 0.0)[:, :, None] * self.spread[:, None, :] ** 2)

        def gram(vectors: Any) -> Any:
            left = xp.swapaxes(self._by_step @ bases, 0, 1)[:, :, :, None]
            rows = left * xp.swapaxes(self._to_steps(vectors), 0, 1)[:, :, None, :]
            rows = (rows * xp.sqrt(shrink)).reshape(self.count, -1)
            return rows @ rows.T

        return Factor(lambda right: bases @ (shrink * (self._swap(bases) @ right)), gram)


class CoupledOperator(Operator):
    """For any other ellipsoid. `spread` has shape (T, nx, nz).

    With a thin Γ the cones' part of the system has rank m × nz, and Woodbury's identity solves it
    in that size. When that is no smaller, the system is solved as it stands.
    """

    def _to_cones(self, stacked: Any) -> Any:
        flat = self.xp.swapaxes(stacked, 0, 1).reshape(self.count, -1)
        return flat @ self.spread.reshape(flat.shape[1], -1)

    def _to_steps(self, vectors: Any) -> Any:
        return vectors @ self._swap(self.spread)

    def factor(self, weights: Any) -> Factor:
        steps, inputs, states = self.gain_shape
        low_rank = self.count * self.spread.shape[2] < steps * inputs * states
        return self._by_cones(weights) if low_rank else self._by_gains(weights)

    def _by_cones(self, weights: Any) -> Factor:
        xp, count, (steps, _, width) = self.xp, self.count, self.spread.shape
        overlaps = (self._by_step @ self._swap(self._by_step)).reshape(steps, -1)
        shapes = (self._swap(self.spread) @ self.spread).reshape(steps, -1)
        product = (overlaps.T @ shapes).reshape(count, count, width, width)
        product = xp.swapaxes(product, 1, 2).reshape(count * width, -1)  # Â Âᵀ
        roots = (xp.sqrt(weights)[:, None] * xp.ones(width)).reshape(-1)
        inverse = xp.linalg.inv(xp.eye(count * width) + roots[:, None] * product * roots)

        def solve(right: Any) -> Any:
            vectors = roots * (inverse @ (roots * self.apply(right).reshape(-1)))
            return right - self.adjoint(vectors.reshape(count, width))

        def gram(vectors: Any) -> Any:
            scaled = vectors / xp.sqrt(weights)[:, None]
            within = (xp.eye(count * width) - inverse).reshape(count, width, count, width)
            return xp.sum(xp.sum(within * scaled, axis=3) * scaled[:, :, None], axis=1)

        return Factor(solve, gram)

    def _by_gains(self, weights: Any) -> Factor:
        xp, (steps, inputs, states) = self.xp, self.gain_shape
        slopes, spread = (
            self.slopes.reshape(self.count, -1),
            self.spread.reshape(steps * states, -1),
        )
        left = ((slopes.T * weights) @ slopes).reshape(steps, inputs, 1, steps, inputs, 1)
        system = left * (spread @ spread.T).reshape(steps, 1, states, steps, 1, states)
        size = steps * inputs * states
        inverse = xp.linalg.inv(xp.eye(size) + system.reshape(size, size))

        def gram(vectors: Any) -> Any:
            pushes = xp.swapaxes(self._to_steps(vectors), 0, 1)[:, :, None, :]
            rows = (self.slopes[:, :, :, None] * pushes).reshape(self.count, size)
            return rows @ inverse @ rows.T

        return Factor(lambda right: (inverse @ right.reshape(-1)).reshape(self.gain_shape), gram)
