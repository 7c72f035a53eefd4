"""The cones' vectors y_j = Â_j k + b̂_j as operators on the gains, without ever forming Â_j.

Gains have shape (T, nu, nx), in units where their cost is ½‖K‖². Every solver needs one linear
system, (I + Σ w_j Â_jᵀ Â_j) K = C, and each kind of ellipsoid has a fast way to solve it.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import kernel


class Factor(NamedTuple):
    """H = I + Σ w_j Â_jᵀ Â_j, ready to use, in coordinates of its own choice.

    Attributes:
        enter: With `leave`, H⁻¹C = leave(enter(C)).
        along: Given a vector v_j for each cone, returns two matrices, with a row for each cone.
            The first has enter(Â_jᵀ v_j). The second takes enter(C) to v_jᵀ Â_j H⁻¹ C.
    """

    enter: Callable[[Array], Array]
    leave: Callable[[Array], Array]
    along: Callable[[Array], tuple[Array, Array]]

    def solve(self, right: Array) -> Array:
        return self.leave(self.enter(right))


class Operator(ABC):
    """y_j = Lᵀ (K_kᵀ b_jk)_k + offset_j.

    Args:
        slopes: b, shape (m, T, nu).
        offsets: b̂, shape (m, nz).
        spread: L without its last step, which no gain sees. Subclasses give its shape.
    """

    def __init__(self, slopes: Array, offsets: Array, spread: Array) -> None:
        self.slopes, self.offsets, self.spread = slopes, offsets, spread
        self.count, steps, inputs = slopes.shape
        self.gain_shape = (steps, inputs, spread.shape[1])
        self._by_step = np.ascontiguousarray(slopes.swapaxes(0, 1))

    def scaled(self, scales: Array) -> Self:
        """Return a copy with each cone multiplied by its scale."""
        slopes, offsets = self.slopes * scales[:, None, None], self.offsets * scales[:, None]
        return type(self)(slopes, offsets, self.spread)

    @abstractmethod
    def apply(self, gains: Array) -> Array:
        """Return each Â_j k, shape (m, nz)."""

    @abstractmethod
    def adjoint(self, vectors: Array) -> Array:
        """Return Σ Â_jᵀ v_j."""

    @abstractmethod
    def factor(self, weights: Array) -> Factor: ...


class StepwiseOperator(Operator):
    """For an ellipsoid that couples no two steps. `spread` is the diagonal of L, shape (T, nx).

    The system splits by step into K_k + G_k K_k diag(spread²) = C_k, with G_k = Σ w_j b_jk b_jkᵀ.
    So each column of each K_k has a small system of its own, and the kernels below solve all of
    those side by side, with one column in each vector lane.
    """

    def apply(self, gains: Array) -> Array:
        vectors = np.zeros(self.offsets.shape)
        np.matmul(self._by_step, gains * self._gain_spread, out=self._steps_of(vectors))
        return vectors

    def adjoint(self, vectors: Array) -> Array:
        return (self._by_step.mT @ self._steps_of(vectors)) * self._gain_spread

    def step_grams(self, weights: Array | float) -> Array:
        """Return each G_k."""
        return (self._by_step.mT * weights) @ self._by_step

    def factor(self, weights: Array) -> Factor:
        steps, inputs, states = self.gain_shape
        roots, ones = np.empty((inputs, inputs, steps * states)), np.ones((1, steps * states))
        _factor_columns(self.step_grams(weights), self.spread, roots)

        def forwards(columns: Array, scales: Array) -> Array:
            out = np.empty(columns.shape)
            _forwards(roots, columns, scales, out)
            return out.reshape(len(out), -1)

        def leave(inside: Array) -> Array:
            columns = inside.reshape(inputs, -1).copy()
            _backwards(roots, columns)
            return columns.reshape(inputs, steps, states).swapaxes(0, 1).copy()

        def along(vectors: Array) -> tuple[Array, Array]:
            rows = forwards(self._by_column, np.ascontiguousarray(vectors))
            return rows, rows

        return Factor(
            lambda right: forwards(right.swapaxes(0, 1).copy().reshape(1, inputs, -1), ones)[0],
            leave,
            along,
        )

    @functools.cached_property
    def _gain_spread(self) -> Array:
        return self.spread[:, None].repeat(self.gain_shape[1], axis=1)

    @functools.cached_property
    def _by_column(self) -> Array:
        """The entries of each Â_j that are not 0, shape (m, nu, T nx)."""
        return self.slopes.mT.repeat(self.gain_shape[2], axis=2) * self.spread.ravel()

    def _steps_of(self, vectors: Array) -> Array:
        """Return a view of shape (T, m, nx)."""
        return vectors.reshape(self.count, -1, self.gain_shape[2])[:, :-1].swapaxes(0, 1)


class CoupledOperator(Operator):
    """For any other ellipsoid. `spread` has shape (T, nx, nz).

    With a thin Γ the cones' part of the system has rank m × nz, and Woodbury's identity solves it
    in that size. When that is no smaller, the system is solved as it stands.
    """

    @property
    def low_rank(self) -> bool:
        return self.offsets.size < int(np.prod(self.gain_shape))

    def apply(self, gains: Array) -> Array:
        flat = (self._by_step @ gains).swapaxes(0, 1).reshape(self.count, -1)
        return flat @ self.spread.reshape(flat.shape[1], -1)

    def adjoint(self, vectors: Array) -> Array:
        return self._by_step.mT @ (vectors @ self.spread.mT)

    def gram(self, weights: Array) -> Array:
        """With each Â_j times √w_j, return Â Âᵀ if the rank is low, and otherwise ÂᵀÂ."""
        (steps, inputs, states), (count, width) = self.gain_shape, self.offsets.shape
        slopes = self._by_step * np.sqrt(weights)[:, None]
        if self.low_rank:
            overlaps = (slopes @ slopes.mT).reshape(steps, -1)
            shapes = (self.spread.mT @ self.spread).reshape(steps, -1)
            product = (overlaps.T @ shapes).reshape(count, count, width, width)
            return product.swapaxes(1, 2).reshape(count * width, -1)
        slopes, spread = slopes.swapaxes(0, 1).reshape(count, -1), self.spread.reshape(-1, width)
        left = (slopes.T @ slopes).reshape(steps, inputs, 1, steps, inputs, 1)
        product = left * (spread @ spread.T).reshape(steps, 1, states, steps, 1, states)
        return product.reshape(steps * inputs * states, -1)

    def factor(self, weights: Array) -> Factor:
        gram = self.gram(weights)
        inverse = np.linalg.inv(np.eye(len(gram)) + gram)
        roots = np.sqrt(weights)[:, None]

        def leave(right: Array) -> Array:
            if not self.low_rank:
                return (inverse @ right).reshape(self.gain_shape)
            gains = right.reshape(self.gain_shape)
            vectors = inverse @ (roots * self.apply(gains)).ravel()
            return gains - self.adjoint(roots * vectors.reshape(self.count, -1))

        def along(vectors: Array) -> tuple[Array, Array]:
            rows = self._rows(vectors)
            if not self.low_rank:
                return rows, rows @ inverse
            # v_jᵀ Â_j H⁻¹ is the transpose of Âᵀ (I + Â Âᵀ)⁻¹ v_j, which needs no subtraction.
            blocks = inverse.reshape(*vectors.shape, -1)
            mixed = np.vecmat(vectors / roots, blocks).reshape(-1, *vectors.shape) * roots
            pushes = mixed.reshape(self.count, 1, *vectors.shape) @ self.spread.mT
            return rows, (self._by_step.mT @ pushes).reshape(self.count, -1)

        return Factor(np.ravel, leave, along)

    def _rows(self, vectors: Array) -> Array:
        pushes = (vectors @ self.spread.mT).swapaxes(0, 1)
        return (self.slopes[:, :, :, None] * pushes[:, :, None, :]).reshape(self.count, -1)


@kernel
def _factor_columns(grams: Array, spread: Array, roots: Array) -> None:
    """Write the Cholesky factor of each I + spread² G_k, with reciprocals on its diagonal."""
    size, (steps, states), lanes = len(roots), spread.shape, roots.shape[2]
    for a in range(size):
        for b in range(a + 1):
            for k in range(steps):
                for i in range(states):
                    roots[a, b, k * states + i] = grams[k, a, b] * spread[k, i] * spread[k, i]
            for e in range(b):
                for c in range(lanes):
                    roots[a, b, c] -= roots[a, e, c] * roots[b, e, c]
            if b < a:
                for c in range(lanes):
                    roots[a, b, c] *= roots[b, b, c]
        for c in range(lanes):  # only rounding can bring a pivot below 1
            roots[a, a, c] = 1.0 / math.sqrt(1.0 + abs(roots[a, a, c]))


@kernel
def _forwards(roots: Array, columns: Array, scales: Array, out: Array) -> None:
    """For each j, write the factors' inverses times columns[j] × scales[j]."""
    size, lanes = len(roots), roots.shape[2]
    for j in range(len(out)):
        for a in range(size):
            for c in range(lanes):
                out[j, a, c] = columns[j, a, c] * scales[j, c]
            for b in range(a):
                for c in range(lanes):
                    out[j, a, c] -= roots[a, b, c] * out[j, b, c]
            for c in range(lanes):
                out[j, a, c] *= roots[a, a, c]


@kernel
def _backwards(roots: Array, columns: Array) -> None:
    """Multiply by the inverses of the factors' transposes, in place."""
    size, lanes = len(roots), roots.shape[2]
    for a in range(size - 1, -1, -1):
        for c in range(lanes):
            columns[a, c] *= roots[a, a, c]
        for b in range(a):
            for c in range(lanes):
                columns[b, c] -= roots[a, b, c] * columns[a, c]
