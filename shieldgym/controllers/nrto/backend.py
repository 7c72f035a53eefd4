"""Where the first-order solvers keep their arrays, and the projection that they spend time in."""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import check_choice
from shieldgym.jit import kernel

DEVICES = ("cpu", "cuda")


class Backend:
    """The CPU. A device overrides `xp` and these methods, and the solvers use nothing else.

    Attributes:
        xp: The array namespace.
    """

    xp: Any = np

    def upload(self, array: Array) -> Any:
        return array

    def download(self, array: Any) -> Array:
        """Copy to the host. This is the only way that a solver may read a value."""
        return np.asarray(array)

    def project(self, heights: Any, vectors: Any, caps: Any) -> tuple[Any, Any]:
        """Move each (t, y) towards the cone ‖y‖ ≤ t, and return the new heights and vectors.

        With an infinite cap this is the projection, equation 34. In general it is the proximal
        step of cap × max(0, ‖y‖ − t), which lets an infeasible subproblem have a solution:
        t rises by the lift, and ‖y‖ falls by as much, though not below 0.
        """
        new_heights, new_vectors = np.empty_like(heights), np.empty_like(vectors)
        _project(heights, vectors, caps, new_heights, new_vectors)
        return new_heights, new_vectors


@kernel
def _project(
    heights: Array, vectors: Array, caps: Array, new_heights: Array, new_vectors: Array
) -> None:
    for j in range(len(heights)):
        squares = 0.0
        for i in range(vectors.shape[1]):
            squares += vectors[j, i] * vectors[j, i]
        length = math.sqrt(squares)
        lift = min(max(0.5 * (length - heights[j]), -heights[j], 0.0), caps[j])
        shrink = 1.0 - lift / length if lift < length else 0.0
        new_heights[j] = heights[j] + lift
        for i in range(vectors.shape[1]):
            new_vectors[j, i] = shrink * vectors[j, i]


def backend_for(device: str) -> Backend:
    check_choice("device", device, DEVICES)
    if device == "cpu":
        return Backend()
    from shieldgym.controllers.nrto.cuda import CudaBackend

    return CudaBackend()
