"""Heights as a uniform bicubic B-spline over a square, whose derivatives have exact bounds.

A spline with K intervals a side has (K + 3)² control heights. On each patch, a derivative is a
weighted mean of the matching differences of those, so it lies between the least and the greatest.
"""

import math
from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from shieldgym.arrays import Array
from shieldgym.jit import helper

Weights: TypeAlias = tuple[float, float, float, float]


def control_places(knots: int, half_width: float) -> Array:
    """Return where the control heights stand, along either axis."""
    return (np.arange(knots + 3) - 1) * (2 * half_width / knots) - half_width


def fit(heights: Array, knots: int, smoothing: float) -> Array:
    """Return the control heights that fit a table which spans the square.

    A penalty on third differences scales a wave of k radians an interval by about
    1 / (1 + (k × smoothing)⁶), and leaves a quadratic as it is.
    """
    penalty = smoothing**3 * np.diff(np.eye(knots + 3), 3, axis=0)
    for _ in range(2):
        count = len(heights)
        places = np.linspace(0, knots, max(count, 4 * knots))
        if len(places) > count:  # too few rows to fix every control height
            given = np.linspace(0, knots, count)
            heights = make_interp_spline(given, heights, min(3, count - 1))(places)
        basis = BSpline.design_matrix(places, np.arange(-3.0, knots + 4), 3).toarray()
        system = np.vstack([basis, penalty * math.sqrt(len(places) / knots)])
        heights = (np.linalg.pinv(system)[:, : len(places)] @ heights).T
    return heights


def halved(controls: Array) -> Array:
    """Return the same spline on intervals half as long, where `slope_bounds` is tighter."""
    for _ in range(2):
        finer = np.empty((2 * len(controls) - 3, controls.shape[1]))
        finer[::2] = (controls[1:] + controls[:-1]) / 2
        finer[1::2] = (controls[2:] + 6 * controls[1:-1] + controls[:-2]) / 8
        controls = finer.T
    return controls


def slope_bounds(controls: Array, half_width: float) -> Array:
    """Bound |∂ᵢh|, the Lipschitz constant of ∂ᵢh, and that of ∇∂ᵢh, over both axes i."""
    knots = len(controls) - 3
    spacing = 2 * half_width / knots

    def largest(along_x: int, along_y: int) -> Array:
        sizes = np.abs(np.diff(np.diff(controls, along_x, axis=0), along_y, axis=1))
        while len(sizes) > knots:
            sizes = np.maximum(sizes[1:], sizes[:-1])
        while sizes.shape[1] > knots:
            sizes = np.maximum(sizes[:, 1:], sizes[:, :-1])
        return sizes / spacing ** (along_x + along_y)

    first, second, third = (
        np.array([largest(order - k, k) for k in range(order + 1)]) for order in (1, 2, 3)
    )
    # A symmetric matrix's norm is at most the largest eigenvalue of bounds on its entries' sizes.
    a, b, c = third[:2], third[1:3], third[2:]
    norms = (a + c) / 2 + np.hypot((a - c) / 2, b)
    return np.array([first.max(), np.hypot(second[:2], second[1:]).max(), norms.max()])


class SlopeGrid:
    """Gives ∂h/∂x and ∂h/∂y at the centres of a square grid's cells, indexed by [x, y]."""

    def __init__(self, knots: int, half_width: float, cells: int) -> None:
        places = (np.arange(cells) + 0.5) * knots / cells
        self._values = BSpline.design_matrix(places, np.arange(-3.0, knots + 4), 3)
        rates = BSpline.design_matrix(places, np.arange(-2.0, knots + 3), 2)
        self._rates = rates * (knots / (2 * half_width))

    def __call__(self, controls: Array) -> tuple[Array, Array]:
        return (
            self._rates @ np.diff(self._values @ controls.T, axis=1).T,
            self._values @ (self._rates @ np.diff(controls, axis=1).T).T,
        )


@helper
def height_and_slope(
    controls: Array, half_width: float, x: float, y: float
) -> tuple[float, float, float]:
    """Return h, ∂h/∂x and ∂h/∂y at a place on the map."""
    knots = len(controls) - 3
    spacing = 2.0 * half_width / knots
    i, values_x, rates_x = _basis((x + half_width) / spacing, knots)
    j, values_y, rates_y = _basis((y + half_width) / spacing, knots)
    height = slope_x = slope_y = 0.0
    for a in range(4):
        value = rate = 0.0
        for b in range(4):
            value += values_y[b] * controls[i + a, j + b]
            rate += rates_y[b] * controls[i + a, j + b]
        height += values_x[a] * value
        slope_x += rates_x[a] * value
        slope_y += values_x[a] * rate
    return height, slope_x / spacing, slope_y / spacing


@helper
def _basis(place: float, knots: int) -> tuple[int, Weights, Weights]:
    """Return the first of the four control heights that count, their weights, and those's rates."""
    first = min(math.floor(place), knots - 1) if place > 0.0 else 0
    t = place - first
    s = 1.0 - t
    values = (
        s**3 / 6.0,
        2.0 / 3.0 - t * t + t**3 / 2.0,
        2.0 / 3.0 - s * s + s**3 / 2.0,
        t**3 / 6.0,
    )
    return first, values, (-s * s / 2.0, t * (1.5 * t - 2.0), s * (2.0 - 1.5 * s), t * t / 2.0)
