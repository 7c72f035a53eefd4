"""A law that stops a system wherever it is, as a robot with a motor on every joint can."""

import dataclasses
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_bound


@dataclasses.dataclass(frozen=True, eq=False)
class Brake:
    """The backup of a `System` that can rest anywhere. No proof depends on how good it is.

    Attributes:
        rest: The rest that is nearest to a state, such as the same pose with no speed.
        law: The input that draws a state to a rest, from (state, rest, parameters).
        metric: A positive definite P, such that the law shrinks an error's eᵀPe.
        room: With `between`, how far each state must be free to move from a rest. That leaves a
            way to go on from beside an obstacle.
    """

    rest: Callable[[Any], Any]
    law: Callable[[Any, Any, Any], Any]
    metric: Array
    room: Any = 0.0

    def traced(self, sizes: tuple[int, int, int]) -> "Brake":
        """Return a checked copy made of `casadi.Function`s, for so many states, inputs and θ."""
        nx, nu, count = sizes
        state, rest, parameters = ca.SX.sym("x", nx), ca.SX.sym("r", nx), ca.SX.sym("p", count)
        stop = ca.Function("rest", [state], [self.rest(state)])
        law = ca.Function("law", [state, rest, parameters], [self.law(state, rest, parameters)])
        if (stop.size_out(0), law.size_out(0)) != ((nx, 1), (nu, 1)):
            raise InputError(f"A brake's rest must give {nx} states, and its law {nu} inputs.")
        metric = check_array("A brake's metric", self.metric, (nx, nx))
        if not np.linalg.eigvalsh(metric := 0.5 * (metric + metric.T)).min() > 0:
            raise InputError("A brake's metric must be positive definite.")
        return Brake(stop, law, metric, check_bound("A brake's room", self.room, nx))
