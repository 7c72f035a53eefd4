"""Worst cases of an affine disturbance-feedback policy on the nonlinear, imperfectly known system.

Four things move the measured state off its plan: the ellipsoid, the model's error and the sensor
noise, all three of which the gains feed back; and the linearisation error, which they do not. The
first three are tabulated for every step from which the future is unknown. The last is bounded step
by step, from interval bounds on the curvature. docs/nrto.md has the argument.
"""

import math

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.errors import InputError
from shieldgym.jit import kernel
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem

MAX_BYTES = 2**31
_TERM = record(row=np.int64, a=np.int64, b=np.int64, weight=float)
_BOX_TRIES, _BOX_ROOM = 6, 2.0


class Certificate:
    """Bounds every constraint under one policy, before it starts and while it runs.

    Args:
        steering: How far beyond its own tube each state and input may be moved, with the curvature
            bounds still valid.

    Attributes:
        initial: Each constraint's worst case from the start. Infinite if no bound was found.
        unexplained: What an estimated ζ_k may hold that is not the disturbance, shape (T + 1, nx).
    """

    def __init__(self, linear: Linearisation, gains: Array, steering: Array | float = 0.0) -> None:
        self.linear, self.gains = linear, gains
        problem = linear.problem
        check_memory(problem)
        self._jacobians = np.concatenate([linear.a, linear.b], axis=2)
        self._transitions = _transitions(linear.a)

        radii = np.sqrt(np.diagonal(linear.shapes(gains), axis1=1, axis2=2).clip(0))
        self.initial = np.full(len(linear.values), np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            for _ in range(_BOX_TRIES):
                self._tabulate(_BOX_ROOM * (radii + _blur(linear, radii)) + steering)
                _, worst, reached = self._evaluate(0, 0, np.zeros(radii.shape[1]), 1.0)
                radii = np.maximum(radii, reached)
                if (radii <= self._box).all():
                    self.initial = np.where(np.isnan(worst), np.inf, worst)
                    break
                if not np.isfinite(radii).all():
                    break

    def worst(self, step: int, offset: Array, budget: float) -> float:
        """Return the worst case of all constraints to come, or infinity where there is no bound.

        Args:
            offset: The measured state and the input of this step, less the plan's. Later inputs
                are the policy's.
            budget: The share of τ that later disturbances may still use.
        """
        return self.worst_rows(step, offset, budget)[0]

    def worst_rows(self, step: int, offset: Array, budget: float) -> tuple[float, Array]:
        """Return `worst`, and that of each constraint. They are bounds only if it is finite."""
        if self.linear.problem.step_factors is None:
            raise InputError(
                "A running policy can be certified only if its ellipsoid does not couple steps."
            )
        return self._evaluate(step, step + 1, offset, budget)[:2]

    def reach(self, step: int, offset: Array, budget: float) -> Array:
        """Bound each step's distance from the plan, entry by entry. See `worst`."""
        return self._evaluate(step, step + 1, offset, budget)[2]

    def _evaluate(
        self, step: int, unknown: int, offset: Array, budget: float
    ) -> tuple[float, Array, Array]:
        linear = self.linear
        work, worst = np.zeros((3, *linear.points.shape)), np.empty(len(linear.values))
        greatest = _bound(
            step,
            linear.problem.state_rows if unknown > step else 0,
            offset,
            math.sqrt(budget),
            self._tables[unknown],
            self._jacobians,
            self._transitions,
            self._curvature,
            self._blur,
            self._box,
            linear.values,
            linear.gradients,
            linear.problem.stages,
            self._bends,
            work,
            worst,
        )
        return greatest, worst, work[2]

    def _tabulate(self, box: Array) -> None:
        linear, problem = self.linear, self.linear.problem
        self._box, self._blur = box, _blur(linear, box)
        nx, noise = problem.states, problem.state_noise
        terms = problem.dynamics.curvature_terms
        weights = problem.dynamics.curvature(linear.points[:-1], box[:-1])
        rows, a, b = terms.T
        self._curvature = _terms(rows, a, b, weights)
        self._bends = _constraint_curvature(linear, box)

        # An estimate of ζ holds the model's error, and the last noise as f has carried it on.
        # That noise is linear in the tables; its remainder is counted here.
        padded = np.append(noise, np.zeros(problem.inputs))
        crossed = weights * (padded[a] * box[:-1, b] + box[:-1, a] * padded[b])
        errors = np.zeros((len(box), nx))
        errors[1:] = problem.model_error + crossed @ np.eye(nx)[rows]
        self.unexplained = errors + noise
        self.unexplained[1:] += np.abs(linear.a) @ noise
        self._tables = _tables(linear, self.gains, errors)


def check_memory(problem: RobustProblem) -> None:
    steps, nx = problem.horizon + 1, problem.states
    size = 16 * steps * (steps * (nx * nx + nx + problem.inputs) + len(problem.stages))
    if size > MAX_BYTES:
        raise InputError(
            f"NRTO-LE would need {size / 2**30:.1f} GiB for this problem; the limit is "
            f"{MAX_BYTES / 2**30:g}. Shorten the horizon."
        )


def _blur(linear: Linearisation, box: Array) -> Array:
    """Bound the sensor noise, and the rounding of actions to float32 and of the kernel's sums."""
    problem = linear.problem
    bounds = np.nan_to_num(np.abs(problem.input_bounds), posinf=0.0)
    sizes = np.vstack([bounds, (np.abs(linear.points) + box)[:, problem.states :]]).max(axis=0)
    return np.concatenate([problem.state_noise, 2.0**-23 * sizes]) + 1e-12


def _transitions(a: Array) -> Array:
    """Return |∂x_k/∂x_i| without feedback, indexed by k, i, the column and the row."""
    table = np.zeros((len(a) + 1, len(a) + 1, *a.shape[1:]))
    table[np.diag_indices(len(table))] = np.eye(a.shape[1])
    for k in range(len(a)):
        table[k + 1, : k + 1] = table[k, : k + 1] @ a[k].T
    return np.abs(table)


def _terms(rows: Array, a: Array, b: Array, weights: Array) -> Array:
    terms = np.zeros(weights.shape, _TERM)
    terms["row"], terms["a"], terms["b"], terms["weight"] = rows, a, b, weights
    return terms


def _constraint_curvature(linear: Linearisation, box: Array) -> Array:
    parts = [np.zeros(0, _TERM)]
    for smooth, steps, rows, columns, curved in linear.problem.blocks:
        if curved is not None and len(curved.curvature_terms):
            entry, a, b = curved.curvature_terms.T
            weights = curved.curvature(linear.points[steps, columns], box[steps, columns])
            row = rows.start + smooth.outputs * np.arange(len(steps))[:, None] + entry
            parts.append(_terms(row, columns.start + a, columns.start + b, weights).ravel())
    return np.concatenate(parts, dtype=_TERM)


def _tables(linear: Linearisation, gains: Array, errors: Array) -> Array:
    """Tabulate what ζ_s and later can add, from the ellipsoid and from the errors.

    The shape is (T + 2 values of s, rows, 2). The rows are each step's states and inputs, and then
    the constraints.
    """
    problem, (steps, width) = linear.problem, linear.points.shape
    nx, noise, own = problem.states, problem.state_noise, problem.step_factors
    tables = np.zeros((steps + 1, steps * width + len(linear.values), 2))
    effects = np.zeros((steps, width, nx))  # of each ζ_i on this step's state and input
    identity, has_errors = np.eye(width), noise.any() or errors.any()
    for k in range(steps):
        past, here = effects[: k + 1], np.flatnonzero(problem.stages == k)  # no later ζ has any
        past[k, :nx] = identity[:nx, :nx]
        past[:, nx:] = 0.0
        past[k, nx:] = gains[k] if k < len(gains) else 0.0
        rows = np.concatenate([k * width + np.arange(width), steps * width + here])
        outputs = np.concatenate([identity, linear.gradients[here]])

        if own is None:
            flat = (outputs @ effects).swapaxes(0, 1).reshape(len(rows), -1)
            tables[:, rows, 0] = np.linalg.norm(problem.uncertainty.to_ball(flat), axis=1)
        else:
            reach = (past @ own[: k + 1]).mT @ outputs.T
            squares = np.einsum("ijk,ijk->ik", reach, reach)
            tables[: k + 1, rows, 0] = np.sqrt(_from_each_on(squares))
        if has_errors:
            seen = outputs @ past
            carried = seen[1:] @ linear.a[:k]  # a step's noise enters the next estimate, negated
            boxes = np.matvec(np.abs(seen), errors[: k + 1])
            boxes[:-1] += np.abs(seen[:-1] - carried) @ noise
            boxes[-1] += np.abs(seen[-1]) @ noise
            boxes = _from_each_on(boxes)
            boxes[1:] += np.abs(carried) @ noise
            tables[: k + 1, rows, 1] = boxes
        if k < len(gains):
            past[:, :nx] = linear.a[k] @ past[:, :nx] + linear.b[k] @ past[:, nx:]
    return tables


def _from_each_on(parts: Array) -> Array:
    return parts[::-1].cumsum(axis=0)[::-1]


@kernel
def _bound(
    step: int,
    first_open: int,
    offset: Array,
    share: float,
    table: Array,
    jacobians: Array,
    transitions: Array,
    curvature: Array,
    blur: Array,
    box: Array,
    values: Array,
    gradients: Array,
    stages: Array,
    bends: Array,
    work: Array,
    worst: Array,
) -> float:
    """Fill in `worst` for the constraints from `step` on, and return the greatest.

    At `step` itself, the rows before `first_open` are on a state that can no longer be changed.
    """
    means, drifts, radii = work[0], work[1], work[2]
    (steps, width), nx = means.shape, jacobians.shape[1]
    for j in range(width):
        means[step, j] = offset[j]

    valid = True
    for k in range(step, steps):
        for j in range(width):
            row = k * width + j
            spread = share * table[row, 0] + table[row, 1]
            radii[k, j] = abs(means[k, j]) + spread + drifts[k, j] + blur[j]
            valid &= radii[k, j] <= box[k, j]
        if k == steps - 1:
            break
        errors, radius = drifts[0], radii[k]  # the first row's drift is 0, so it can be lent
        for term in curvature[k]:
            errors[term.row] += term.weight * radius[term.a] * radius[term.b]
        for i in range(nx):
            error, errors[i] = errors[i], 0.0
            for j in range(width):
                means[k + 1, i] += jacobians[k, i, j] * means[k, j]
                error += abs(jacobians[k, i, j]) * blur[j] if j >= nx else 0.0
            for later in range(k + 1, steps):
                for j in range(nx):
                    drifts[later, j] += transitions[later, k + 1, i, j] * error

    for row in range(len(values)):
        k, total = stages[row], -math.inf
        if k > step or (k == step and row >= first_open):
            total = (
                values[row] + share * table[steps * width + row, 0] + table[steps * width + row, 1]
            )
            for j in range(width):
                slope = gradients[row, j]
                total += slope * means[k, j] + abs(slope) * (drifts[k, j] + blur[j])
        worst[row] = total
    for term in bends:
        k = stages[term.row]
        if k >= step:
            worst[term.row] += term.weight * radii[k, term.a] * radii[k, term.b]

    greatest = -math.inf
    for row in range(len(worst)):
        valid &= not math.isnan(worst[row])
        greatest = max(greatest, worst[row])
    return greatest if valid else math.inf
