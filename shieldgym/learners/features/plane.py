"""Vectors of the plane as complex numbers, so that a product turns them into another frame."""

import numpy as np

from shieldgym.arrays import Array


def unit(points: Array) -> Array:
    """Return each point's direction, which is along x for the origin."""
    lengths = np.abs(points)
    return np.where(lengths > 1e-9, points / lengths.clip(1e-9), 1.0)


def into_square(points: Array) -> Array:
    """Shorten those that leave the square of actions, and keep their directions."""
    return points / np.maximum(np.abs(points.real), np.abs(points.imag)).clip(1.0)


def rays_from(ranges: Array, directions: Array) -> Array:
    """Interpolate evenly spread rays, so that the first points along each row's direction."""
    count = ranges.shape[1]
    whole, share = np.divmod(np.angle(directions)[:, None] * count / (2 * np.pi), 1.0)
    turned = np.take_along_axis(ranges, (whole.astype(int) + np.arange(count + 1)) % count, axis=1)
    return (1 - share) * turned[:, :-1] + share * turned[:, 1:]
