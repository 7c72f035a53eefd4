"""A vector function written in CasADi, with its Jacobian and bounds on its curvature."""

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.symbolic.intervals import IntervalFunction, check_smooth
from shieldgym.models.symbolic.remainder import change_function, remainder_function


class Smooth:
    """Evaluates a function of one or more column vectors at many points.

    Derivatives are built when first needed. Share one object among problems to build them once.

    Args:
        function: A `casadi.Function`, or a Python function that works on CasADi symbols.
        sizes: The length of each argument.
        name: What errors call it.
        of: What they call its arguments.
    """

    def __init__(
        self, function: Callable[..., Any], sizes: tuple[int, ...], name: str, of: str = ""
    ) -> None:
        self.name, self.sizes = name, sizes
        point = ca.SX.sym("point", sum(sizes))
        try:
            if isinstance(function, ca.Function):
                expected = tuple(function.numel_in(k) for k in range(function.n_in()))
                if expected != sizes:
                    raise ValueError(f"its arguments have lengths {expected}")
            value = function(*ca.vertsplit(point, np.cumsum([0, *sizes]).tolist()))
            value = ca.vertcat(*value) if isinstance(value, list | tuple) else ca.SX(value)
            self.function = ca.Function("f", [point], [ca.densify(ca.vec(value))])
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{name} must be a CasADi function of {of}vectors of lengths {sizes}, and failed "
                f"on them: {str(error).strip().splitlines()[-1]} It must return its result, read "
                "entries as x[0] without unpacking x, and branch by casadi.if_else."
            ) from error
        self.outputs: int = self.function.numel_out(0)
        self._maps: dict[tuple[str, int], Any] = {}

    def __call__(self, points: Array) -> Array:
        """Return the values, shape (n, outputs), at n rows of concatenated arguments."""
        return self._mapped("function", points, self.outputs)

    def jacobians(self, points: Array) -> Array:
        """Return the Jacobians, shape (n, outputs, inputs)."""
        flat = self._mapped("_jacobian", points, self.outputs * points.shape[1])
        return flat.reshape(len(points), self.outputs, -1)

    @property
    def curvature_terms(self) -> Array:
        """The (output, a, b) with a ≤ b of each second derivative that is not identically 0."""
        return self._hessian[0]

    def curvature(self, centres: Array, radii: Array) -> Array:
        """Return weights h, shape (n, terms), that bound Taylor's remainder within n boxes.

        For a step δ within a box, output i is off its tangent by at most Σ h |δ_a| |δ_b| over its
        `curvature_terms`.
        """
        terms, enclosure = self._hessian
        bounds = np.abs(enclosure(centres - radii, centres + radii)).max(axis=2)
        return bounds * np.where(terms[:, 1] == terms[:, 2], 0.5, 1.0)

    @functools.cached_property
    def remainder(self) -> Any:
        """A looser bound on the remainder that is quick to find, from (centre, radii)."""
        return remainder_function(self.function)

    @functools.cached_property
    def change(self) -> Any:
        """Gives `remainder`, and then a bound on how far each value moves within the box."""
        return change_function(self.function)

    @functools.cached_property
    def _jacobian(self) -> Any:
        point = self.function.sx_in(0)
        jacobian = ca.densify(ca.jacobian(self.function(point), point).T)
        return ca.Function("jacobian", [point], [jacobian], {"cse": True})

    @functools.cached_property
    def _hessian(self) -> tuple[Array, IntervalFunction]:
        check_smooth(self.function, self.name)
        point = self.function.sx_in(0)
        jacobian, terms, entries = ca.jacobian(self.function(point), point), [], []
        second = ca.jacobian(ca.vec(jacobian), point)
        for row, b, entry in zip(*second.sparsity().get_triplet(), second.nonzeros(), strict=True):
            a, output = divmod(row, self.outputs)
            if a <= b and not entry.is_zero():
                terms.append((output, a, b))
                entries.append(entry)
        function = ca.Function("hessian", [point], [ca.vertcat(*entries)], {"cse": True})
        return np.array(terms, np.int64).reshape(-1, 3), IntervalFunction(function)

    def _mapped(self, which: str, points: Array, width: int) -> Array:
        key = which, len(points)
        if key not in self._maps:
            self._maps[key] = getattr(self, which).map(len(points))
        return evaluate(self._maps[key], (len(points), width), points)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("name", "sizes", "function", "outputs")
        return {**{name: getattr(self, name) for name in kept}, "_maps": {}}


class ConcaveOf:
    """Bounds how far outer(inner(x)) can rise above its tangent, where `outer` is concave.

    It lies below the tangent of `outer`, so only the curvature of `inner` counts, weighted by that
    tangent's slope. The two methods are those of `Smooth`.
    """

    def __init__(self, outer: Smooth, inner: Smooth) -> None:
        self._outer, self._inner = outer, inner

    @functools.cached_property
    def curvature_terms(self) -> Array:
        pairs = self._pairs[0]
        outputs = np.arange(self._outer.outputs).repeat(len(pairs))
        return np.column_stack([outputs, np.tile(pairs, (self._outer.outputs, 1))])

    def curvature(self, centres: Array, radii: Array) -> Array:
        (pairs, places), inner = self._pairs, self._inner
        weights = np.zeros((len(centres), inner.outputs, len(pairs)))
        weights[:, inner.curvature_terms[:, 0], places] = inner.curvature(centres, radii)
        slopes = np.abs(self._outer.jacobians(inner(centres)))
        return (slopes @ weights).reshape(len(centres), -1)

    @functools.cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return np.unique(self._inner.curvature_terms[:, 1:], axis=0, return_inverse=True)


def evaluate(function: Any, shape: tuple[int, ...], *arguments: Array) -> Array:
    """Call a dense CasADi function on NumPy's own memory, where its columns are our rows."""
    out, (buffer, run) = np.empty(shape), function.buffer()
    inputs = [np.array(argument, float, order="C").ravel() for argument in arguments]
    for k, argument in enumerate(inputs):
        buffer.set_arg(k, argument.data)
    buffer.set_res(0, out.ravel().data)
    run()
    return out
