"""The dynamics ẋ = f(x) + g(x) u about one place and one input, with bounds on each coefficient."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array

VELOCITY, SLOPE, GAIN = 0, slice(1, 3), slice(3, 5)
"""The columns that hold f + g u₀, the Jacobian of f, and g, each at x₀."""


class AffineModel(NamedTuple):
    """ẋ ≈ coefficients @ (1, x − x₀, u − u₀).

    Attributes:
        point: x₀.
        input: u₀.
        coefficients: Shape (2, 5).
        errors: How far each of them may be from the truth.
    """

    point: Array
    input: Array
    coefficients: Array
    errors: Array

    def holding_inputs(self, places: Array) -> Array:
        """Return the input with which the model stands still, at places of shape (..., 2)."""
        terms = self.coefficients
        velocities = terms[:, VELOCITY] + (places - self.point) @ terms[:, SLOPE].T
        return self.input - velocities @ np.linalg.pinv(terms[:, GAIN]).T
