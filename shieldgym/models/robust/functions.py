"""The functions of robust problems, with derivatives built once for all problems that share one.

The problems of a batch mostly repeat the same dynamics, limits and kinematics. Building a Jacobian,
a bound on curvature or a proof of concavity costs as much as several subproblems.
"""

import functools
import weakref
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.symbolic.smooth import Smooth

_KEPT = 256  # functions, beyond those that a problem still holds


class Shared(Smooth):
    """The one `Smooth` of a process for one expression. Get it from `shared`.

    Attributes:
        proved_concave: Whether a proof of that has been found. It holds everywhere.
    """

    def __init__(self, function: Any, sizes: tuple[int, ...], name: str, text: str = "") -> None:
        super().__init__(lambda *parts: function(ca.vertcat(*parts)), sizes, name)
        self._text, self.proved_concave = text, False

    @property
    def shape(self) -> "Shared":
        """The function that keeps `proved_concave` for this one."""
        return self

    def jacobians(self, points: Array) -> Array:
        if (fixed := self._fixed_jacobian) is None:
            return super().jacobians(points)
        return fixed.repeat(len(points), axis=0)

    @functools.cached_property
    def _fixed_jacobian(self) -> Array | None:
        if not self._jacobian(self.function.sx_in(0)).is_constant():
            return None
        return super().jacobians(np.zeros((1, sum(self.sizes))))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process then builds the derivatives once too."""
        return _restored, (self._text or self.function.serialize(), self.sizes, self.name)


class Shifted(Shared):
    """template(x − origin) + offset, such as the depth into a ball whose place and size vary.

    It takes its derivatives from the template, and is concave if that is. So it costs nothing to
    make.
    """

    def __init__(self, template: Shared, origin: Array, offset: Array, name: str) -> None:
        self._template, self._origin, self._offset = template, np.array(origin), np.array(offset)
        self.name, self.sizes, self.outputs = name, template.sizes, template.outputs
        self._maps = {}

    def __call__(self, points: Array) -> Array:
        return self._template(points - self._origin) + self._offset

    def jacobians(self, points: Array) -> Array:
        return self._template.jacobians(points - self._origin)

    @property
    def shape(self) -> Shared:
        return self._template

    @functools.cached_property
    def function(self) -> Any:
        point = ca.SX.sym("point", sum(self.sizes))
        value = self._template.function(point - self._origin) + self._offset
        return ca.Function("f", [point], [value])

    def __reduce__(self) -> tuple[Any, ...]:
        return Shifted, (self._template, self._origin, self._offset, self.name)


class Composed(Smooth):
    """outer(inner(x)) by the chain rule. It is made one expression only to bound its curvature."""

    def __init__(self, outer: Shared, inner: Shared, name: str) -> None:
        self.outer, self.inner = outer, inner
        self.name, self.sizes, self.outputs = name, inner.sizes, outer.outputs
        self._maps = {}

    def __call__(self, points: Array) -> Array:
        return self.outer(self.inner(points))

    def jacobians(self, points: Array) -> Array:
        return self.chained(points, self.inner(points), self.inner.jacobians(points))

    def chained(self, points: Array, values: Array, slopes: Array) -> Array:
        """Return the Jacobians, given the values and the Jacobians of `inner` at the points."""
        with np.errstate(invalid="ignore"):
            product = self.outer.jacobians(values) @ slopes
        # The whole expression drops an entry of `inner` that is not read, and so its NaN too.
        return product if np.isfinite(product).all() else super().jacobians(points)

    @functools.cached_property
    def function(self) -> Any:
        point = ca.SX.sym("point", *self.sizes)
        return ca.Function("f", [point], [self.outer.function(self.inner.function(point))])

    def __reduce__(self) -> tuple[Any, ...]:
        return composed, (self.outer, self.inner, self.name)


def shared(function: Any, sizes: tuple[int, ...], name: str) -> Shared:
    """Trace a function, or take a `Smooth`, and return the one that all equal functions get."""
    if not isinstance(function, Smooth):
        return _share(Smooth(function, sizes, name))
    if function.sizes != sizes:
        raise InputError(f"{name} takes vectors of lengths {function.sizes}, not {sizes}.")
    if isinstance(function, Shared):
        return function
    if function not in _given:
        _given[function] = _share(function)
    return _given[function]


_given: "weakref.WeakKeyDictionary[Smooth, Shared]" = weakref.WeakKeyDictionary()


def _share(smooth: Smooth) -> Shared:
    """The text of a plain expression holds all of it, with the exact bits of each constant."""
    function = smooth.function
    if function.find_functions():  # such as a callback, which may differ under the same text
        return Shared(function, smooth.sizes, smooth.name)
    return _restored(function.serialize(), smooth.sizes, smooth.name)


@functools.lru_cache(_KEPT)
def _restored(text: str, sizes: tuple[int, ...], name: str) -> Shared:
    return Shared(ca.Function.deserialize(text), sizes, name, text)


@functools.lru_cache(_KEPT)
def composed(outer: Shared, inner: Shared, name: str) -> Composed:
    return Composed(outer, inner, name)
