"""Ground that need not be searched, because it cannot hold an object that the robot could fetch."""

import numpy as np
from scipy import ndimage

from shieldgym.arrays import Array


def obstacle_gaps(obstacles: Array, points: Array) -> Array:
    """Return how far along x or y each complex point is from the nearest obstacle."""
    gaps = np.full(points.shape, np.inf)
    for (x, y, _), (width, depth, _) in zip(
        obstacles["center"], obstacles["half_size"], strict=True
    ):
        gap = np.maximum(np.abs(points.real - x) - width, np.abs(points.imag - y) - depth)
        np.minimum(gaps, gap, out=gaps)
    return gaps


def walled_in(obstacles: Array, room: float, points: Array) -> Array:
    """Say which points have `room`, and no way to the depot that keeps it.

    The sides of the grown obstacles cut the plane into rectangles, each wholly free or blocked.
    """
    centres, halves = obstacles["center"][:, :2], obstacles["half_size"][:, :2] + room
    cuts = [np.unique(one) for one in np.vstack([centres - halves, centres + halves]).T]
    x, y = (np.convolve([one[0] - 1, *one, one[-1] + 1], [0.5, 0.5], "valid") for one in cuts)
    regions = ndimage.label(obstacle_gaps(obstacles, x[:, None] + 1j * y) > room)[0]

    def region(places: Array) -> Array:
        return regions[cuts[0].searchsorted(places.real), cuts[1].searchsorted(places.imag)]

    own = region(points)
    return (own > 0) & (own != region(np.array(0j)))


def barren(obstacles: Array, room: float, margin: float, patches: Array, half: float) -> Array:
    """Say which squares are wholly walled in, or wholly nearer to an obstacle than any object.

    Args:
        room: What the robot keeps from obstacles.
        margin: What objects keep from them.
        patches: The squares' centres.
        half: Half their side.
    """
    if not len(obstacles):
        return np.zeros(patches.shape, bool)
    gaps = obstacle_gaps(obstacles, patches)
    return (gaps + half < margin) | ((gaps - half > room) & walled_in(obstacles, room, patches))
