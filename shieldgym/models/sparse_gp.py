"""Fitted Gaussian processes, which need no torch: one for each axis of a residual.

Kulathunga, Hamed and Klimchik, "Residual dynamics learning for trajectory tracking for multi-rotor
aerial vehicles". The kernel is k(a, b) = amplitude² exp(−½ ‖(a − b) / length_scales‖²).
"""

from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np
import numpy.typing as npt
from scipy.spatial.distance import cdist

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_choice, check_number
from shieldgym.files import PathLike, read_arrays, write_arrays

__all__ = ["ResidualModel"]

FORMAT_VERSION = 1
_KIND = "a residual model"
TARGETS = {"velocity": 2, "force": 1}
"""What a model predicts, and how many inputs each axis then has.

"velocity" is the paper's (achieved − commanded velocity) / period, from the axis's velocity and its
command. "force" is a specific force, from the axis's velocity.
"""


@dataclass(frozen=True, eq=False)
class SparseGP:
    """The posterior of one output: its mean is offset + k(x, points) · weights.

    Attributes:
        points: The inducing points, shape (m, d).
        root: The variance is amplitude² − ‖k(x, points) root‖². Shape (m, m).
        noise: The standard deviation of a measurement about the mean.
    """

    points: Array
    weights: Array
    root: Array
    length_scales: Array
    amplitude: float
    offset: float
    noise: float

    def __post_init__(self) -> None:
        count, size = check_array("points", self.points, (None, None)).shape
        shapes = {"points": (count, size), "weights": (count,), "root": (count, count)}
        for name, shape in {**shapes, "length_scales": (size,)}.items():
            object.__setattr__(self, name, check_array(name, getattr(self, name), shape))
        for name in ("amplitude", "offset", "noise"):
            object.__setattr__(self, name, float(check_array(name, getattr(self, name), ())))
        if not (self.length_scales > 0).all():
            raise InputError(f"length_scales must be above 0, not {self.length_scales.tolist()}.")

    def mean(self, inputs: npt.ArrayLike) -> Array:
        """Return the mean at each row of `inputs`, shape (n, d)."""
        return self.offset + self._covariances(inputs) @ self.weights

    def deviation(self, inputs: npt.ArrayLike) -> Array:
        """Return the standard deviation of the function, without `noise`, at each row."""
        explained = np.sum((self._covariances(inputs) @ self.root) ** 2, axis=1)
        return np.sqrt(np.maximum(self.amplitude**2 - explained, 0.0))

    def casadi_mean(self, inputs: Any) -> Any:
        """Return the mean as a CasADi expression of a column of d inputs."""
        # With the square multiplied out, what depends on the inputs alone leaves the sum.
        scaled, points = inputs / ca.DM(self.length_scales), self.points / self.length_scales
        exponents = ca.DM(points) @ scaled - ca.DM(np.sum(points**2, axis=1) / 2)
        terms = ca.exp(exponents - ca.sumsqr(scaled) / 2)
        return self.offset + ca.dot(ca.DM(self.amplitude**2 * self.weights), terms)

    def _covariances(self, inputs: npt.ArrayLike) -> Array:
        rows = check_array("inputs", inputs, (None, self.points.shape[1]))
        return self.amplitude**2 * correlations(rows, self.points, self.length_scales)


def correlations(first: Array, second: Array, length_scales: Array) -> Array:
    """Return the kernel at unit amplitude, between each row of `first` and each of `second`."""
    return np.exp(-cdist(first / length_scales, second / length_scales, "sqeuclidean") / 2)


@dataclass(frozen=True, eq=False)
class ResidualModel:
    """A residual in m/s², with one process for each of the axes x, y and perhaps z.

    Attributes:
        target: One of `TARGETS`.
        frame: The axes' frame: "world", "heading" (turned by the yaw alone) or "body".
            For "velocity", the heading is the one at the step's end.
        period: For "velocity", the seconds between a command and its achieved velocity.
    """

    axes: tuple[SparseGP, ...]
    target: str
    frame: str
    period: float | None = None

    def __post_init__(self) -> None:
        check_choice("target", self.target, TARGETS)
        check_choice("frame", self.frame, ("world", "heading", "body"))
        if self.target == "velocity":
            check_number("period", self.period, low=0, strict=True)
        sizes = [axis.points.shape[1] for axis in self.axes]
        if set(sizes) != {TARGETS[self.target]}:
            raise InputError(
                f"A {self.target} model needs axes of {TARGETS[self.target]} input(s), not {sizes}."
            )

    def mean(self, inputs: npt.ArrayLike) -> Array:
        """Map inputs of shape (n, axes, d) to residuals of shape (n, axes)."""
        rows = check_array("inputs", inputs, (None, len(self.axes), TARGETS[self.target]))
        return np.column_stack([axis.mean(rows[:, k]) for k, axis in enumerate(self.axes)])

    def casadi_mean(self, inputs: Any) -> Any:
        """Map a CasADi matrix of shape (axes, d) to a column of residuals."""
        return ca.vertcat(*(axis.casadi_mean(inputs[k, :].T) for k, axis in enumerate(self.axes)))

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive, without pickle."""
        header = {**vars(self), "axes": len(self.axes)}
        arrays = {
            f"{name}_{k}": value
            for k, axis in enumerate(self.axes)
            for name, value in vars(axis).items()
        }
        write_arrays(path, _KIND, FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "ResidualModel":
        with read_arrays(path, _KIND, FORMAT_VERSION) as (header, arrays):
            try:
                axes = tuple(
                    SparseGP(*(arrays[f"{one.name}_{k}"] for one in fields(SparseGP)))
                    for k in range(header.pop("axes"))
                )
                return cls(axes, **header)
            except InputError as error:
                raise InputError(f"{path} is damaged: {error}") from error
