"""A convex set of two parameters, kept exactly by its vertices in a record of fixed size.

A parameter that is known has an interval of zero width; the polygon is then a segment or a point.
"""

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine

MAX_VERTICES = 16
POLYGON = record(count=np.int64, bounds=(float, (2, 2)), vertices=(float, (MAX_VERTICES, 2)))


def box_polygons(bounds: Array, count: int) -> Array:
    """Return `count` copies of the box with the given (2, 2) lower and upper bounds."""
    (x0, x1), (y0, y1) = bounds
    corners = list(dict.fromkeys([(x0, y0), (x1, y0), (x1, y1), (x0, y1)]))
    polygons = np.zeros(count, POLYGON)
    polygons["count"] = len(corners)
    polygons["bounds"] = bounds
    polygons["vertices"][:, : len(corners)] = corners
    return polygons


@helper
def cut_strip(polygon: Record, a: float, b: float, c: float, slack: float, scratch: Array) -> bool:
    """Keep the points with |a x + b y + c| ≤ slack. Return False if there are none."""
    low, high = polygon.bounds[:, 0], polygon.bounds[:, 1]
    middle = 0.5 * (a * (low[0] + high[0]) + b * (low[1] + high[1])) + c
    reach = 0.5 * (abs(a) * (high[0] - low[0]) + abs(b) * (high[1] - low[1]))
    if middle + reach > slack and not cut(polygon, a, b, c - slack, scratch):
        return False
    return not (reach - middle > slack and not cut(polygon, -a, -b, -c - slack, scratch))


@routine
def cut(polygon: Record, a: float, b: float, c: float, scratch: Array) -> bool:
    """Keep the points with a x + b y + c ≤ 0. Return False, and change nothing, if there are none.

    A cut that would need more than `MAX_VERTICES` vertices is skipped, so the result always lies
    within the old polygon and contains the exact intersection. Such a cut trims a single corner;
    any deeper one fits. `scratch` needs shape (2 × MAX_VERTICES, 2).
    """
    vertices, count = polygon.vertices, polygon.count
    outside = 0
    for k in range(count):
        outside += a * vertices[k, 0] + b * vertices[k, 1] + c > 0.0
    if outside == 0 or outside == count:
        return outside == 0

    kept = 0
    for k in range(count):
        x0, y0 = vertices[k, 0], vertices[k, 1]
        here = a * x0 + b * y0 + c
        if not here > 0.0:
            scratch[kept, 0], scratch[kept, 1] = x0, y0
            kept += 1
        if count == 2 and k == 1:
            break  # a segment has one edge, not two
        following = (k + 1) % count
        x1, y1 = vertices[following, 0], vertices[following, 1]
        there = a * x1 + b * y1 + c
        if (here > 0.0) != (there > 0.0):
            fraction = here / (here - there)
            scratch[kept, 0] = _between(x0, x1, fraction)
            scratch[kept, 1] = _between(y0, y1, fraction)
            kept += 1
    if kept <= MAX_VERTICES:
        _replace(polygon, scratch, kept)
    return True


@helper
def _between(start: float, end: float, fraction: float) -> float:
    """Interpolate without letting rounding step past either end."""
    return min(max(start + fraction * (end - start), min(start, end)), max(start, end))


@helper
def _replace(polygon: Record, vertices: Array, count: int) -> None:
    polygon.count = count
    for axis in range(2):
        low = high = vertices[0, axis]
        for k in range(count):
            polygon.vertices[k, axis] = vertices[k, axis]
            low, high = min(low, vertices[k, axis]), max(high, vertices[k, axis])
        polygon.bounds[axis, 0], polygon.bounds[axis, 1] = low, high
