"""Robust trajectory optimisation: Problem 1 of Wang, Abdul and Theodorou, "cuNRTO".

minimise  Σ (ū_k − u_ref)ᵀ R_u (ū_k − u_ref) + ‖R_K K_k‖²
subject to  x₀ = start + ζ₀,  x_{k+1} = f(x_k, u_k) + ζ_{k+1},  u_k = ū_k + K_k ζ_k,
            and every constraint, for every ζ in the ellipsoid.
"""

import copy
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_bound, check_integer
from shieldgym.models.constraint import Constraint
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.robust.functions import Composed, composed, shared
from shieldgym.models.symbolic.concavity import check_concave, judge_promise
from shieldgym.models.symbolic.smooth import ConcaveOf, Smooth, evaluate

MAX_SIZE = 8192
"""The most stacked states, (T + 1) nx; inputs, T nu; and, if steps are coupled, gains, T nu nx."""
MAX_CONSTRAINTS = 100_000


def depth_in_ball(points: Any, centre: list[float], radius: Array | float) -> Any:
    """Bound from above, smoothly, how far each column of `points` is inside a ball."""
    # The constant keeps the gradient finite at the centre, and is paid for in the radius.
    return radius + 1e-6 - ca.sqrt(ca.sum1((points - ca.DM(centre)) ** 2).T + 1e-12)


def box_constraint(
    name: str, low: Array, high: Array, steps: list[int] | None = None
) -> Constraint:
    """Keep a state within bounds, wherever the upper one is finite."""
    bounded = np.flatnonzero(np.isfinite(high)).tolist()
    return Constraint(
        name, lambda x: ca.vertcat(low[bounded] - x[bounded], x[bounded] - high[bounded]), steps
    )


class Block(NamedTuple):
    """A constraint at all its steps. Its rows run over the steps, and in each, over its entries."""

    smooth: Smooth
    steps: Array
    rows: slice
    columns: slice  # its argument, within a state followed by an input
    curved: Smooth | ConcaveOf | None  # what bounds it above its tangent, if it can lie there


class RobustProblem:
    """One instance. Weights are a number, a matrix, or a matrix for each step.

    Args:
        dynamics: f(x, u), as a `casadi.Function` or a Python function of CasADi symbols.
        start: The known part of x₀.
        horizon: T, the number of inputs.
        uncertainty: The set of ζ, of length (T + 1) nx.
        input_bounds: The least and the greatest input, which also set nu. They may be infinite.
        state_constraints: On x₀ to x_T.
        input_constraints: Any more on u₀ to u_{T−1}.
        input_weight: R_u, positive definite.
        gain_weight: R_K, invertible.
        input_reference: u_ref, such as the thrust that hovers.
        model_error: How far each state of the real system may end from f, beyond ζ, in one step.
        state_noise: How far each measured state may be from the truth.
    Only NRTO-LE allows for the last two.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any] | Smooth,
        start: npt.ArrayLike,
        horizon: int,
        uncertainty: Ellipsoid,
        input_bounds: tuple[npt.ArrayLike, npt.ArrayLike],
        state_constraints: Sequence[Constraint] = (),
        input_constraints: Sequence[Constraint] = (),
        *,
        input_weight: npt.ArrayLike = 1.0,
        gain_weight: npt.ArrayLike = 0.1,
        input_reference: npt.ArrayLike = 0.0,
        model_error: npt.ArrayLike = 0.0,
        state_noise: npt.ArrayLike = 0.0,
    ) -> None:
        self.start = check_array("start", start, (None,))
        self.horizon = horizon = check_integer("horizon", horizon, low=1)
        self.input_bounds = _checked_bounds(input_bounds)
        self.states, self.inputs = nx, nu = len(self.start), self.input_bounds.shape[1]
        _check_size("stacked states, (horizon + 1) × states", (horizon + 1) * nx)
        _check_size("stacked inputs, horizon × inputs", horizon * nu)
        self.dynamics = shared(dynamics, (nx, nu), "dynamics")
        if self.dynamics.outputs != nx:
            raise InputError(
                f"dynamics returns {self.dynamics.outputs} states, and start has {nx}."
            )

        if not isinstance(uncertainty, Ellipsoid) or uncertainty.size != (horizon + 1) * nx:
            raise InputError(
                f"uncertainty must be an Ellipsoid of length (horizon + 1) × states = "
                f"{(horizon + 1) * nx}, not {getattr(uncertainty, 'size', uncertainty)!r}."
            )
        self.uncertainty, self.step_factors = uncertainty, uncertainty.blocks(nx)
        if self.step_factors is None:
            _check_size("gains, for an ellipsoid that couples steps", horizon * nu * nx)

        self.input_weight = _weight("input_weight", input_weight, horizon, nu)
        self.gain_weight = _weight("gain_weight", gain_weight, horizon, nu)
        symmetric = np.allclose(self.input_weight, self.input_weight.mT)
        if not (symmetric and np.linalg.eigvalsh(self.input_weight).min() > 0):
            raise InputError("input_weight must be symmetric and positive definite.")
        if (np.linalg.matrix_rank(self.gain_weight) < nu).any():
            raise InputError("gain_weight must be invertible.")
        self.input_reference = check_array(
            "input_reference", input_reference, (), (nu,)
        ) + np.zeros(nu)
        self.model_error = check_bound("model_error", model_error, nx)
        self.state_noise = check_bound("state_noise", state_noise, nx)

        self.blocks: list[Block] = []
        self.stages = np.zeros(0, np.int64)
        self._trusted: list[tuple[Smooth, Smooth | None, slice, Array]] = []
        for constraint in state_constraints:
            self._add(constraint, slice(0, nx), horizon + 1)
        self.state_rows = len(self.stages)
        for constraint in (*self._bound_constraints(), *input_constraints):
            self._add(constraint, slice(nx, nx + nu), horizon)
        if not self.blocks:
            raise InputError("There is no constraint, and so nothing to be robust to.")

    def without_uncertainty(self) -> "RobustProblem":
        certain = copy.copy(self)
        certain.step_factors = np.zeros((self.horizon + 1, self.states, self.states))
        return certain

    def describe(self, row: int) -> str:
        """Name one scalar constraint."""
        block = next(block for block in self.blocks if row < block.rows.stop)
        entry = (row - block.rows.start) % block.smooth.outputs
        index = f"[{entry}]" if block.smooth.outputs > 1 else ""
        return f"{block.smooth.name}{index} at step {self.stages[row]}"

    def cost(self, inputs: Array, gains: Array) -> float:
        effort = inputs - self.input_reference
        return float(
            np.vdot(effort, np.matvec(self.input_weight, effort))
            + ((self.gain_weight @ gains) ** 2).sum()
        )

    def rollout(self, inputs: Array) -> Array:
        """Return x₀ to x_T without any disturbance."""
        function = _rollout(self.dynamics, self.horizon)
        states = evaluate(function, (self.horizon, self.states), self.start, inputs)
        return np.vstack([self.start, states])

    def points(self, states: Array, inputs: Array) -> Array:
        """Put each step's state and input side by side. The last step's input is 0."""
        points = np.zeros((*states.shape[:-1], self.states + self.inputs))
        points[..., : self.states], points[..., :-1, self.states :] = states, inputs
        return points

    def values(self, states: Array, inputs: Array) -> Array:
        """Return every scalar constraint along a trajectory, or along each of a batch."""
        return self.evaluate(self.points(states, inputs))

    def evaluate(self, points: Array, gradients: Array | None = None) -> Array:
        """Like `values`, from `points`. For one trajectory, it can also fill in the `gradients`."""
        values = np.empty((*points.shape[:-2], len(self.stages)))
        for inner, blocks in self._by_argument:
            columns, chain = blocks[0].columns, None
            arguments = points[..., blocks[0].steps, columns]
            arguments = given = arguments.reshape(-1, arguments.shape[-1])
            if inner is not None:
                chain = None if gradients is None else inner.jacobians(given)
                arguments = inner(given)
            for smooth, _, rows, _, _ in blocks:
                outer = smooth.outer if isinstance(smooth, Composed) else smooth
                values[..., rows] = outer(arguments).reshape(*points.shape[:-2], -1)
                if gradients is not None:
                    slopes = (
                        smooth.chained(given, arguments, chain)
                        if isinstance(smooth, Composed) and chain is not None
                        else smooth.jacobians(given)
                    )
                    gradients[rows, columns] = slopes.reshape(-1, slopes.shape[2])
        return values

    def keeps(self, step: int, state: Array) -> bool:
        """Say whether a state meets every constraint on the state at that step."""
        function, applies = self._on_states
        return bool((evaluate(function, applies.shape[1:], state)[applies[step]] <= 0).all())

    def check_promises(self, states: Array, inputs: Array) -> None:
        """Look around a trajectory for a counter-example to each unproved `concave=True`."""
        for outer, inner, columns, box in self._trusted:
            points = self.points(states, inputs)[:, columns]
            check_concave(outer, box, points if inner is None else inner(points))

    def least_violating_first(self, guesses: Sequence[Array]) -> list[Array]:
        if not len(guesses):
            return []
        values = self.values(np.array([self.rollout(u) for u in guesses]), np.array(guesses))
        return [guesses[k] for k in np.argsort(values.clip(0).sum(axis=1), kind="stable")]

    def simulate(self, inputs: Array, gains: Array, disturbances: Array) -> tuple[Array, Array]:
        """Run a policy on the nonlinear model for each row ζ. Inputs are not clipped."""
        pushes = disturbances.reshape(len(disturbances), self.horizon + 1, self.states)
        applied = inputs + np.matvec(gains, pushes[:, :-1])
        states = pushes.copy()
        states[:, 0] += self.start
        for k in range(self.horizon):
            states[:, k + 1] += self.dynamics(np.hstack([states[:, k], applied[:, k]]))
        return states, applied

    @functools.cached_property
    def _by_argument(self) -> list[tuple[Smooth | None, list[Block]]]:
        """Group the blocks that take the same `of` at the same steps, to evaluate that once."""
        groups: dict[tuple[Any, ...], list[Block]] = {}
        for block in self.blocks:
            inner = block.smooth.inner if isinstance(block.smooth, Composed) else None
            groups.setdefault((inner, block.columns.start, block.steps.tobytes()), []).append(block)
        return [(key[0], blocks) for key, blocks in groups.items()]

    @functools.cached_property
    def _on_states(self) -> tuple[Any, Array]:
        """Return all the constraints on a state as one function, and where each entry applies."""
        state, blocks = ca.MX.sym("x", self.states), [x for x in self.blocks if not x.columns.start]
        values = ca.vertcat(*(block.smooth.function(state) for block in blocks))
        steps = [block.steps for block in blocks for _ in range(block.smooth.outputs)]
        applies = np.zeros((self.horizon + 1, len(steps)), bool)
        for entry, where in enumerate(steps):
            applies[where, entry] = True
        return ca.Function("on_states", [state], [values]), applies

    def _bound_constraints(self) -> Iterable[Constraint]:
        for j, (low, high) in enumerate(self.input_bounds.T.tolist()):
            if np.isfinite(low):
                yield _bound("lower", j, low, self.inputs)
            if np.isfinite(high):
                yield _bound("upper", j, high, self.inputs)

    def _add(self, constraint: Constraint, columns: slice, count: int) -> None:
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"Give each constraint as Constraint(name, function), not {constraint!r}."
            )
        smooth, curved = self._compose(constraint, columns)
        what = f"Each step of {constraint.name}"
        steps = np.arange(count)
        if (given := constraint.steps) is not None:
            steps = np.unique(
                [check_integer(what, k, low=-count, high=count - 1) % count for k in given]
            )
        if not len(steps) * smooth.outputs:
            raise InputError(f"{constraint.name} has no entries, or no steps.")
        first = len(self.stages)
        self.stages = np.concatenate([self.stages, steps.repeat(smooth.outputs)])
        if len(self.stages) > MAX_CONSTRAINTS:
            raise InputError(f"There are more than the limit of {MAX_CONSTRAINTS:,} constraints.")
        rows = slice(first, len(self.stages))
        self.blocks.append(Block(smooth, steps, rows, columns, curved))

    def _compose(
        self, constraint: Constraint, columns: slice
    ) -> tuple[Smooth, Smooth | ConcaveOf | None]:
        """Return a constraint as one function, and the part whose curvature must be bounded."""
        start = np.append(self.start, self.input_reference.clip(*self.input_bounds))[columns]
        size, inner = len(start), None
        if constraint.of is None:
            outer = shared(constraint.function, (size,), constraint.name)
        else:
            inner = shared(constraint.of, (size,), f"{constraint.name}'s `of`")
            outer = shared(constraint.function, (inner.outputs,), constraint.name)
        whole = outer if inner is None else composed(outer, inner, constraint.name)
        if not constraint.concave:
            return whole, whole
        start = start if inner is None else inner(start[None])[0]
        box = np.tile([-np.inf, np.inf], (len(start), 1))
        if columns.start and inner is None:
            box = self.input_bounds.T
        verdict = "proved" if outer.shape.proved_concave else judge_promise(outer, box, start)
        outer.shape.proved_concave = verdict == "proved"
        if verdict == "idle":
            return whole, whole
        if verdict == "trusted":
            self._trusted.append((outer, inner, columns, box))
        return whole, None if inner is None else ConcaveOf(outer, inner)


@functools.lru_cache(16)
def _rollout(dynamics: Smooth, horizon: int) -> Any:
    state, control = (ca.MX.sym("point", size) for size in dynamics.sizes)
    following = dynamics.function(ca.vertcat(state, control))
    return ca.Function("step", [state, control], [following]).mapaccum(horizon)


@functools.lru_cache(256)
def _bound(side: str, index: int, limit: float, size: int) -> Constraint:
    name, sign = f"{side} bound of input {index}", 1.0 if side == "upper" else -1.0
    return Constraint(name, shared(lambda u: sign * (u[index] - limit), (size,), name))


def _check_size(what: str, size: int) -> None:
    if size > MAX_SIZE:
        raise InputError(
            f"There are {size:,} {what}; the limit is {MAX_SIZE:,}. Shorten the horizon."
        )


def _checked_bounds(bounds: Any) -> Array:
    try:
        array = np.array(bounds, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or len(array) != 2 or not array.size or not (array[0] < array[1]).all():
        raise InputError(
            f"input_bounds must be two vectors of one length, with lower < upper, not {bounds!r}."
        )
    return array


def _weight(name: str, value: npt.ArrayLike, horizon: int, size: int) -> Array:
    array = check_array(name, value, (), (size, size), (horizon, size, size))
    return (array * np.eye(size) if array.ndim == 0 else array) + np.zeros((horizon, size, size))
