"""Affine identification from a robot's own moves, with bounds on its errors.

It is Algorithm 2 of Zhang, Puthumanaillam, Vora and Ornik: a linear regression of the velocity on
the position and the input. docs/terrain-bounds.md derives the bounds, which the paper leaves open.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array
from shieldgym.models.terrain.affine import GAIN, SLOPE, VELOCITY, AffineModel
from shieldgym.models.terrain.problem import ROUNDING, TerrainProblem

_REWEIGHTINGS = 10  # they lead from least squares to the least worst case, which is half as large
_CONDITION = 1e-3  # floors on the weights, which keep the normal equations solvable


class AffineFit(NamedTuple):
    """`falsified` says that no field within the stated bounds makes these moves.

    The model's errors are then widened until the moves fit, and are no longer a guarantee.
    """

    model: AffineModel
    falsified: bool


def fit_affine(
    problem: TerrainProblem, moves: Array, earlier: AffineModel | None = None, index: int = 0
) -> AffineFit:
    """Fit a model about the mean place and the mean input of some steps.

    Args:
        problem: What is known.
        moves: For each step, the measured positions before and after it, and the input u that ran.
            Shape (steps, 3, 2). Each must keep `problem.wobble` inside the map.
        earlier: A model of the same ground at another place, whose bounds also limit this one's.
        index: Which environment's start pad limits them too.
    """
    before, after, inputs = np.moveaxis(check_array("moves", moves, (None, 3, 2)), 1, 0)
    if not len(inputs):
        raise InputError("There are no moves to fit a model to.")
    shares = np.arange(problem.substeps)[:, None, None] / problem.substeps
    chords = before + shares * (after - before)
    point, mean_input = chords.mean(axis=(0, 1)), inputs.mean(axis=0)
    regressors = np.column_stack(
        [np.ones(len(inputs)), chords.mean(axis=0) - point, inputs - mean_input]
    )
    distances = np.linalg.norm(chords - point, axis=2) + problem.wobble
    allowances = (
        problem.velocity_error
        + problem.drift_lipschitz * problem.wobble
        + problem.jacobian_lipschitz * np.mean(distances**2, axis=0) / 2
        + problem.gain_lipschitz * np.linalg.norm(inputs, axis=1) * distances.mean(axis=0)
    )
    low, high = _prior(problem, point, earlier, index)
    falsified = bool((low > high).any())
    if falsified:
        low, high = _prior(problem, point, None, index)
    velocities = (after - before) / problem.period
    rows = [_fit_axis(regressors, velocities[:, i], allowances, low[i], high[i]) for i in range(2)]
    coefficients, errors, fits = map(np.array, zip(*rows, strict=True))
    return AffineFit(
        AffineModel(point, mean_input, coefficients, errors), falsified or not fits.all()
    )


def _prior(
    problem: TerrainProblem, point: Array, earlier: AffineModel | None, index: int
) -> tuple[Array, Array]:
    """Bound the coefficients at a point, shape (2, 5), without the new moves."""
    layout = problem.layouts[index]
    everywhere, pad = (
        one.reshape(2, 3, 2)[:, 1:] for one in (problem.parameter_prior, layout["pad"])
    )
    growth = problem.gain_lipschitz * np.linalg.norm(point - layout["start"])
    low, high = np.outer([-1, 1], np.full(10, problem.drift_lipschitz)).reshape(2, 2, 5)
    low[:, GAIN] = np.maximum(everywhere[..., 0], pad[..., 0] - growth)
    high[:, GAIN] = np.minimum(everywhere[..., 1], pad[..., 1] + growth)
    if earlier is not None:
        radii, distance = earlier.errors.copy(), np.linalg.norm(point - earlier.point)
        radii[:, SLOPE] += problem.jacobian_lipschitz * distance
        radii[:, GAIN] += problem.gain_lipschitz * distance
        low = np.maximum(low, earlier.coefficients - radii)
        high = np.minimum(high, earlier.coefficients + radii)
    low[:, VELOCITY], high[:, VELOCITY] = -problem.top_speed, problem.top_speed
    return low - ROUNDING, high + ROUNDING


def _fit_axis(
    regressors: Array, velocities: Array, allowances: Array, low: Array, high: Array
) -> tuple[Array, Array, bool]:
    """Return one row's coefficients and errors, and whether the data keep to their allowances.

    The prior of all five coefficients joins the data, so that any moves give a finite bound. Any
    linear estimator W then errs by at most |W| radii + |W design − I| |coefficients|.
    """
    design = np.vstack([regressors, np.eye(5)])
    values, radii = np.append(velocities, (low + high) / 2), np.append(allowances, (high - low) / 2)
    sizes, scales = np.maximum(-low, high), np.maximum(radii, _CONDITION * allowances.max())

    def regress(weights: Array) -> tuple[Array, Array]:
        """Return W and its errors, given a row of weights for each coefficient."""
        normal = design.T * weights[:, None] @ design
        estimator = weights * (np.linalg.solve(normal, np.eye(5)[..., None])[..., 0] @ design.T)
        bias = np.abs(estimator @ design - np.eye(5)) @ sizes
        return estimator, np.abs(estimator) @ radii + bias + ROUNDING

    # Worst cases do not average out, so all the moves together weigh as much as one measurement.
    counts = np.append(np.full(len(velocities), len(velocities)), np.ones(5))
    estimator, plain_errors = regress(np.tile(1 / (counts * scales**2), (5, 1)))
    plain = estimator @ values
    allowed = np.abs(np.eye(len(values)) - design @ estimator) @ radii + ROUNDING
    excess = np.max(np.abs(values - design @ plain) / allowed)
    for _ in range(_REWEIGHTINGS):
        estimator, errors = regress((np.abs(estimator) + _CONDITION**2) / scales)
    least = np.max([estimator @ values - errors, plain - plain_errors, low], axis=0)
    most = np.min([estimator @ values + errors, plain + plain_errors, high], axis=0)
    if excess > 1.0 or (least > most).any():
        return plain, max(excess, 1.0) * plain_errors, False
    return (least + most) / 2, (most - least) / 2, True
