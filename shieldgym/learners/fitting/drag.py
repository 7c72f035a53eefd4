"""Set membership with outliers, for the model of `models/drag_quadrotor/drag_set.py`.

Each sample allows a strip in the plane of (drag, bias). The points outside at most q strips do not
form a convex set, so it is enclosed slice by slice. Within a slice of drag, a sample allows one
interval of bias. A bias misses at most q of them if and only if, for some j ≤ q, it is below at
most j lower ends and above at most q − j upper ends.
"""

import math

import numpy as np
import numpy.typing as npt
from scipy.spatial import ConvexHull

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_number, check_numbers
from shieldgym.models.drag_quadrotor.drag_set import DragSet, regressors

MARGIN = 1.25
"""A calibrated bound is this many times the error that a least-squares fit keeps its inliers to."""
_SLICES = 64
_ROUNDING = 1e-9
_LEAST_BOUND = 1e-6


def fit_drag_set(
    velocity: npt.ArrayLike,
    force: npt.ArrayLike,
    *,
    bound: float | None = None,
    outliers: float = 0.01,
    prior: tuple[float, float] = (0.0, 2.0),
    law: str = "linear",
    frame: str = "body",
) -> DragSet:
    """Enclose every (drag, bias) that fits. See `DragSet` for the arguments.

    Args:
        velocity: In `frame`, shape (n, 3).
        force: The specific force on its x and y axes, shape (n, 2).
        bound: None calibrates one for each axis from the samples themselves.
    """
    x = regressors(velocity, law)
    y = check_array("force", force, x.shape)
    low, high = check_numbers("prior", prior, 2)
    if low >= high:
        raise InputError(f"prior must be a lower and a higher drag, not {low:g} and {high:g}.")
    if check_number("outliers", outliers, low=0) >= 0.5:
        raise InputError(f"outliers is a share, and must be below 0.5, not {outliers}.")
    allowed = allowance(outliers, len(x))
    polygons, bounds = [], []
    for k, axis in enumerate("xy"):
        slope, needed = _least_squares(x[:, k], y[:, k], allowed)
        if bound is None:
            bounds.append(max(MARGIN * needed, _LEAST_BOUND))
        else:
            bounds.append(check_number("bound", bound, low=0, strict=True))
        corners = _enclose(x[:, k], y[:, k], bounds[k], allowed, (low, high))
        if not len(corners):
            raise InputError(
                f"On the {axis} axis, no drag from {low:g} to {high:g} keeps all but {allowed} of "
                f"{len(x):,} samples within {bounds[k]:.3g} m/s². Least squares gives a drag of "
                f"{slope:.3g}, within {needed:.3g} m/s². Widen --bound, --outliers or --prior, or "
                "check --frame and --where."
            )
        polygons.append(corners[ConvexHull(corners, qhull_options="QbB").vertices])
    return DragSet(tuple(polygons), law, frame, (low, high), tuple(bounds), float(outliers))


def allowance(outliers: float, count: int) -> int:
    """Return how many of `count` samples may be outliers."""
    return math.floor(outliers * count + _ROUNDING)


def narrowing(found: DragSet, velocity: Array, force: Array, counts: Array) -> Array:
    """Return the drag's bounds after each of the rising `counts` of samples, shape (counts, 2, 2).

    Each allows for all of the log's outliers, since they may all come early.
    """
    x, allowed = regressors(velocity, found.law), allowance(found.outliers, len(force))
    history = np.empty((len(counts), 2, 2))
    for k, bound in enumerate(found.error_bounds):
        span = found.prior
        for row, count in enumerate(counts):
            if count > allowed:
                corners = _enclose(x[:count, k], force[:count, k], bound, allowed, span)
                span = (corners[0, 0], corners[-1, 0]) if len(corners) else span
            history[row, k] = span
    return history


def _least_squares(x: Array, y: Array, allowed: int) -> tuple[float, float]:
    """Fit without the worst samples. Return the drag, and the largest error among the others."""
    design = np.column_stack([-x, np.ones(len(x))])
    # A wild sample would draw the line to itself, and so pass for an inlier. Start without them.
    tame = [np.argsort(np.abs(one - np.median(one)))[: len(x) - allowed] for one in (x, y)]
    inliers = np.intersect1d(tame[0], tame[1])
    for _ in range(4):
        solution = np.linalg.lstsq(design[inliers], y[inliers])[0]
        errors = np.abs(y - design @ solution)
        inliers = np.argsort(errors)[: len(x) - allowed]
    return float(solution[0]), float(errors[inliers[-1]])


def _enclose(x: Array, y: Array, bound: float, allowed: int, span: tuple[float, ...]) -> Array:
    """Return the corners of boxes that cover the set, by rising drag, or none if it is empty."""
    while True:
        edges = np.linspace(span[0], span[1], _SLICES + 1)
        corners = [
            (drag, bias)
            for k in range(_SLICES)
            for bias in _biases(x, y, bound, allowed, edges[k], edges[k + 1])
            for drag in edges[k : k + 2]
        ]
        if not corners:
            return np.empty((0, 2))
        width, span = span[1] - span[0], (corners[0][0], corners[-1][0])
        if not _ROUNDING < span[1] - span[0] < width / 2:  # else finer slices are worth a pass
            return np.array(corners)


def _biases(
    x: Array, y: Array, bound: float, allowed: int, least: float, most: float
) -> tuple[float, ...]:
    """Bound the biases that fit with some drag from `least` to `most`, if there are any."""
    middle = y + x * (least + most) / 2
    reach = np.abs(x) * (most - least) / 2 + bound + _ROUNDING
    lower = -np.sort(np.partition(reach - middle, allowed)[: allowed + 1])
    upper = np.sort(np.partition(reach + middle, allowed)[: allowed + 1])[::-1]
    fits = lower <= upper
    return (lower[fits].min(), upper[fits].max()) if fits.any() else ()
