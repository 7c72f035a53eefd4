"""Exact distances between a segment and a box that lies along the axes, from `low` to `high`."""

import math

from shieldgym.jit import helper, routine
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

_UNITS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_TOUCHING = 1e-9  # nearer than this, rounding may have put a point on the wrong side of a face


@helper
def offset(low: Vec3, high: Vec3, point: Vec3) -> Vec3:
    """Return a point less the nearest one of the box."""
    return (
        point[0] - min(max(point[0], low[0]), high[0]),
        point[1] - min(max(point[1], low[1]), high[1]),
        point[2] - min(max(point[2], low[2]), high[2]),
    )


@helper
def between(start: Vec3, end: Vec3, share: float) -> Vec3:
    return vec3.add_scaled(start, share, vec3.subtract(end, start))


@helper
def square_at_least(low: Vec3, high: Vec3, start: Vec3, end: Vec3) -> float:
    """Return the squared distance from the box to the one around the segment."""
    x = max(min(start[0], end[0]) - high[0], low[0] - max(start[0], end[0]), 0.0)
    y = max(min(start[1], end[1]) - high[1], low[1] - max(start[1], end[1]), 0.0)
    z = max(min(start[2], end[2]) - high[2], low[2] - max(start[2], end[2]), 0.0)
    return x * x + y * y + z * z


@routine
def nearest_share(low: Vec3, high: Vec3, start: Vec3, end: Vec3) -> float:
    """Find the point of the segment that is nearest to the box.

    The squared distance's slope along the segment never falls, and is linear between the places
    where the segment crosses the planes of the box's faces. So those places bracket its zero.
    """
    along = vec3.subtract(end, start)
    before, falling = 0.0, vec3.dot(along, offset(low, high, start))
    after, rising = 1.0, vec3.dot(along, offset(low, high, end))
    if falling >= 0.0 or rising <= 0.0:
        return before if falling >= 0.0 else after
    for axis in range(3):
        for face in (low[axis], high[axis]):
            share = (face - start[axis]) / along[axis] if along[axis] else 0.0
            if before < share < after:
                slope = vec3.dot(along, offset(low, high, between(start, end, share)))
                if slope < 0.0:
                    before, falling = share, slope
                else:
                    after, rising = share, slope
    return before + (after - before) * falling / (falling - rising)


@helper
def approach(low: Vec3, high: Vec3, start: Vec3, end: Vec3) -> tuple[float, Vec3, Vec3]:
    """Return the distance, the segment's nearest point, and a vector that points away there.

    A segment that meets the box is at minus the length of the shortest shift that frees it.
    """
    point = between(start, end, nearest_share(low, high, start, end))
    away = offset(low, high, point)
    distance = vec3.norm(away)
    if distance < _TOUCHING:
        distance, away = _way_out(low, high, start, end)
    return distance, point, away


@routine
def _way_out(low: Vec3, high: Vec3, start: Vec3, end: Vec3) -> tuple[float, Vec3]:
    """That shift is along an axis, or else at right angles to both an axis and the segment."""
    along, halves = vec3.subtract(end, start), vec3.scale(0.5, vec3.subtract(high, low))
    apart = vec3.subtract(between(start, end, 0.5), vec3.add(low, halves))
    best, away = -math.inf, _UNITS[2]
    for k in range(6):
        normal = _UNITS[k] if k < 3 else vec3.cross(_UNITS[k - 3], along)
        length, side = vec3.norm(normal), vec3.dot(normal, apart)
        width = vec3.dot(halves, (abs(normal[0]), abs(normal[1]), abs(normal[2])))
        gap = abs(side) - width - 0.5 * abs(vec3.dot(normal, along))
        if length > _TOUCHING and gap > best * length:
            best, away = gap / length, vec3.scale(math.copysign(1.0, side), normal)
    return best, away
