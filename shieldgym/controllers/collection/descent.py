"""BFGS with a weak Wolfe line search, which goes on making progress where a cost has kinks.

The speed profile is a minimum of several branches. SciPy's methods insist on the strong Wolfe
condition, and give up at the first kink.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from shieldgym.arrays import Array

_DECREASE, _FLATTENING, _TRIES = 1e-4, 0.9, 12
_LONGEST_STEP = 1.0


class Descent:
    """Keeps its estimate of the inverse Hessian from one cost to the next, similar one."""

    def __init__(self, size: int) -> None:
        self._inverse = np.eye(size, order="F") * 0.1

    def minimise(
        self, function: Callable[[Array], tuple[float, Array]], point: Array, evaluations: int
    ) -> Array:
        """Return a point that is no worse, after about so many values and gradients."""
        value, gradient = function(point)
        while evaluations > 0:
            direction = blas.dsymv(-1.0, self._inverse, gradient)
            slope = gradient @ direction
            if not slope < -1e-6:
                break
            low, high, found = 0.0, math.inf, None
            length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
            for _ in range(_TRIES):
                trial, evaluations = function(point + length * direction), evaluations - 1
                if trial[0] <= value + _DECREASE * length * slope:
                    low, found = length, trial
                    if trial[1] @ direction >= _FLATTENING * slope:
                        break
                else:
                    high = length
                length = 3.0 * low if high == math.inf else low + 0.35 * (high - low)
            if found is None:
                break
            self._learn(low * direction, found[1] - gradient)
            point, (value, gradient) = point + low * direction, found
        return point

    def _learn(self, step: Array, change: Array) -> None:
        if (curvature := step @ change) > 1e-12:
            image = blas.dsymv(1.0, self._inverse, change)
            other = 0.5 * (1.0 + change @ image / curvature) * step - image
            blas.dsyr2(1.0 / curvature, step, other, a=self._inverse, overwrite_a=True)
