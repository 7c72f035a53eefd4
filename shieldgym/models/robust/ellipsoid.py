"""The set of disturbances over a whole trajectory: {Γz : zᵀSz ≤ τ}."""

import numpy as np
import numpy.typing as npt
import scipy.linalg

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_integer, check_number
from shieldgym.files import PathLike, read_arrays, write_arrays

FORMAT_VERSION = 1
_KIND = "an ellipsoid"


class Ellipsoid:
    """Equation 3 of Wang, Abdul and Theodorou, for ζ = (start offset, d₀, ..., d_{T−1}).

    Args:
        gamma: Γ, of shape ((T + 1) nx, nz). None is the identity.
        s: S, positive definite, of shape (nz, nz). With Γ the identity it may also be given as
            the blocks of its diagonal, shape (T + 1, nx, nx).
        tau: τ, above 0.
    """

    def __init__(self, gamma: npt.ArrayLike | None, s: npt.ArrayLike, tau: float) -> None:
        self.tau = check_number("tau", tau, low=0, strict=True)
        self.s = check_array("S", s, (None, None), (None, None, None))
        if self.s.shape[-1] != self.s.shape[-2] or not self.s.size:
            raise InputError(f"S must be square, not of shape {self.s.shape}.")
        if np.abs(self.s - self.s.mT).max() > 1e-9 * np.abs(self.s).max():
            raise InputError("S must be symmetric and positive definite, and is not symmetric.")
        try:
            root = np.linalg.cholesky(self.s)
        except np.linalg.LinAlgError as error:
            least = np.linalg.eigvalsh(self.s).min()
            raise InputError(
                f"S must be positive definite, and has the eigenvalue {least:.3g}."
            ) from error
        self.gamma = None
        self._factor = np.sqrt(self.tau) * np.linalg.inv(root).mT
        if gamma is not None:
            if self.s.ndim == 3:
                raise InputError("S can be given as blocks only when gamma is None.")
            self.gamma = check_array("gamma", gamma, (None, len(self.s)))
            self._factor = self.gamma @ self._factor

    @classmethod
    def of_scales(cls, scales: npt.ArrayLike, horizon: int, tau: float) -> "Ellipsoid":
        """Return {Σ_k ‖ζ_k / scales‖² ≤ τ}, with the same scale for a state at every step."""
        scales = check_array("scales", scales, (None,))
        if not (scales > 0).all():
            raise InputError(f"Every scale must be above 0, not {scales.tolist()}.")
        steps = check_integer("horizon", horizon, low=1) + 1
        return cls(None, np.tile(np.diag(scales**-2.0), (steps, 1, 1)), tau)

    @property
    def size(self) -> int:
        """The length of ζ."""
        return int(np.prod(self._factor.shape[:-1]))

    @property
    def factor(self) -> Array:
        """The dense L for which the set is {Lw : ‖w‖ ≤ 1}."""
        return scipy.linalg.block_diag(*self._factor) if self._factor.ndim == 3 else self._factor

    def save(self, path: PathLike) -> None:
        """Write plain arrays, which open without pickle."""
        arrays = {"s": self.s} if self.gamma is None else {"s": self.s, "gamma": self.gamma}
        write_arrays(path, _KIND, FORMAT_VERSION, {"tau": self.tau}, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Ellipsoid":
        with read_arrays(path, _KIND, FORMAT_VERSION) as (header, arrays):
            return cls(arrays.get("gamma"), arrays["s"], header["tau"])

    def blocks(self, states: int) -> Array | None:
        """If the set couples no two steps, return a factor for each, with orthogonal columns."""
        steps = self.size // states
        if self._factor.ndim == 3 and self._factor.shape[1] == states:
            shapes = self._factor @ self._factor.mT
        else:
            rows = self.factor.reshape(steps, states, -1)
            if rows.any(axis=1).sum(axis=0).max() > 1:
                return None
            shapes = rows @ rows.mT
        variances, directions = np.linalg.eigh(shapes)
        return directions * np.sqrt(variances.clip(0))[:, None, :]

    def from_ball(self, points: Array) -> Array:
        """Map points of the unit ball, shape (count, nz), into the set."""
        if self._factor.ndim == 2:
            return points @ self._factor.T
        stacked = points.reshape(len(points), len(self._factor), -1)
        return np.matvec(self._factor, stacked).reshape(len(points), -1)

    def to_ball(self, directions: Array) -> Array:
        """Return Lᵀv for each row v. Its length is the most that vᵀζ reaches in the set."""
        if self._factor.ndim == 2:
            return directions @ self._factor
        stacked = directions.reshape(len(directions), len(self._factor), -1)
        return np.vecmat(stacked, self._factor).reshape(len(directions), -1)

    def sample(self, generator: np.random.Generator, count: int, edge: bool = False) -> Array:
        """Draw z uniformly from the inside, or from the boundary, and return each ζ."""
        width = self.size if self.gamma is None else len(self.s)
        points = generator.normal(size=(count, width))
        radii = 1.0 if edge else generator.random((count, 1)) ** (1 / width)
        return self.from_ball(radii * points / np.linalg.norm(points, axis=1, keepdims=True))
