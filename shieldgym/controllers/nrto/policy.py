"""What a solve returns, and its file."""

from dataclasses import dataclass, fields

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import check_array, check_integer
from shieldgym.files import PathLike, read_arrays, write_arrays

FORMAT_VERSION = 1
METHODS = ("nrto", "nrto-le", "nominal")
_KIND = "an NRTO policy"
_ARRAYS = ("inputs", "gains", "states", "margins")


@dataclass(frozen=True, eq=False)
class AffinePolicy:
    """u_k = ū_k + K_k ζ_k, where ζ₀ is the start's offset and ζ_k the last step's disturbance.

    Attributes:
        inputs: ū, shape (T, nu).
        gains: K, shape (T, nu, nx).
        states: The undisturbed trajectory, shape (T + 1, nx).
        margins: How far inside each constraint its worst case stays, on the model that `holds_on`
            names. `problem.describe` names the constraints.
        status: "converged", "infeasible" or "not_converged". The search is local, so "infeasible"
            means that no feasible policy lies near where it ended.
        method: "nrto", "nrto-le" or "nominal".
        worst_constraint: The name of the constraint with the least margin.
        iterations: How many subproblems were solved.
    """

    inputs: Array
    gains: Array
    states: Array
    margins: Array
    status: str
    method: str
    worst_constraint: str
    cost: float
    iterations: int

    @property
    def holds_on(self) -> str:
        """The model on which `margins` and `robust` hold: "linearised" or "nonlinear".

        Only "nrto-le" gives the second, which also allows for the problem's `model_error` and
        `state_noise`. The real system can break a margin that holds on the first.
        """
        return "nonlinear" if self.method == "nrto-le" else "linearised"

    @property
    def robust(self) -> bool:
        """Whether every margin holds, on the model that `holds_on` names and maybe no other."""
        return (
            self.status == "converged"
            and self.method != "nominal"
            and bool(self.margins.min() >= 0)
        )

    def input(self, step: int, disturbance: npt.ArrayLike) -> Array:
        """Return u for a step, given the disturbance that came just before it."""
        step = check_integer("step", step, low=0, high=len(self.inputs) - 1)
        push = check_array("disturbance", disturbance, self.states.shape[1:])
        return self.inputs[step] + self.gains[step] @ push

    def opening(self, offset: Array) -> Array:
        """Return all the inputs, where the start's offset is the only disturbance."""
        return np.vstack([self.input(0, offset), self.inputs[1:]])

    def __repr__(self) -> str:
        only = " only" * (self.robust and self.holds_on == "linearised")
        return (
            f"AffinePolicy({self.method}, {self.status}, cost {self.cost:.4g}, "
            f"{'' if self.robust else 'not '}robust on the {self.holds_on} model{only}, "
            f"where its least margin is {self.margins.min():.3g} at {self.worst_constraint})"
        )

    def save(self, path: PathLike) -> None:
        """Write plain arrays, which open without pickle."""
        header = {one.name: getattr(self, one.name) for one in fields(self)}
        arrays = {name: header.pop(name) for name in _ARRAYS}
        write_arrays(path, _KIND, FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "AffinePolicy":
        with read_arrays(path, _KIND, FORMAT_VERSION) as (header, arrays):
            header |= {name: np.asarray(arrays[name], float) for name in _ARRAYS}
            policy = cls(**header)
            steps, inputs, states = policy.gains.shape
            shapes = policy.inputs.shape, policy.states.shape, policy.margins.ndim
            if shapes != ((steps, inputs), (steps + 1, states), 1):
                raise ValueError("its arrays do not fit each other")
            if not all(np.isfinite(getattr(policy, name)).all() for name in _ARRAYS[:3]):
                raise ValueError("it holds NaN or infinity")
            if policy.method not in METHODS:
                raise ValueError(f"its method is {policy.method!r}, not one of {METHODS}")
            return policy
