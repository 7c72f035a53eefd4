"""The drag coefficients that a log allows, on the x and y axes of the body or of the world.

On each axis the specific force is f = −drag × regressor + bias + e, where the regressor is the
axis's velocity for the linear law, and that times the speed for the quadratic one.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_choice, check_number, check_numbers
from shieldgym.files import PathLike, read_json, write_atomically

FORMAT_VERSION = 1
_KIND = "a drag set"
_LIMIT = 2**20
LAWS = {"linear": "1/s", "quadratic": "1/m"}
"""Each law, with the unit of its coefficient."""


def regressors(velocity: npt.ArrayLike, law: str) -> Array:
    """Map velocities, shape (n, 3), to what the drag multiplies, shape (n, 2)."""
    check_choice("law", law, LAWS)
    rows = check_array("velocity", velocity, (None, 3))
    return rows[:, :2] * (np.linalg.norm(rows, axis=1, keepdims=True) if law == "quadratic" else 1)


@dataclass(frozen=True, eq=False)
class DragSet:
    """Every (drag, bias) with drag in `prior` for which |e| ≤ bound at all but a few samples.

    Attributes:
        polygons: For each axis, the corners of a convex polygon around that set, anticlockwise.
        frame: The axes' frame, "body" or "world".
        error_bounds: The bound on each axis, in m/s².
        outliers: The share of an axis's samples that may break its bound, by any amount.
    """

    polygons: tuple[Array, ...]
    law: str
    frame: str
    prior: tuple[float, ...]
    error_bounds: tuple[float, ...]
    outliers: float

    @property
    def bounds(self) -> Array:
        """The least and the greatest drag on each axis, shape (2, 2)."""
        return np.array([(one[:, 0].min(), one[:, 0].max()) for one in self.polygons])

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest drag on either axis: one pair of a scenario's `drag_prior`."""
        return float(self.bounds.min()), float(self.bounds.max())

    @property
    def centers(self) -> Array:
        """The (drag, bias) in the middle of each axis's set, shape (2, 2)."""
        return np.array([(one.min(axis=0) + one.max(axis=0)) / 2 for one in self.polygons])

    def force(self, velocity: npt.ArrayLike) -> Array:
        """Predict from the centres: velocities (n, 3) to specific forces (n, 2)."""
        drag, bias = self.centers.T
        return bias - drag * regressors(velocity, self.law)

    def save(self, path: PathLike) -> None:
        """Write JSON."""
        header = {"kind": _KIND, "format_version": FORMAT_VERSION}
        polygons = [one.tolist() for one in self.polygons]
        text = json.dumps({**header, **vars(self), "polygons": polygons}, indent=1)
        write_atomically(Path(path), text + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "DragSet":
        content = read_json(path, FORMAT_VERSION, _LIMIT)
        if content.get("kind") != _KIND:
            raise InputError(f"{path} does not hold {_KIND}.")
        try:
            check_choice("law", content["law"], LAWS)
            check_choice("frame", content["frame"], ("body", "world"))
            x, y = (check_array("A polygon", one, (None, 2)) for one in content["polygons"])
            prior, bounds = (check_numbers(k, content[k], 2) for k in ("prior", "error_bounds"))
            outliers = check_number("outliers", content["outliers"], low=0)
            return cls((x, y), content["law"], content["frame"], prior, bounds, outliers)
        except KeyError as error:
            raise InputError(f"{path} is damaged: it lacks {error}.") from error
        except (TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
