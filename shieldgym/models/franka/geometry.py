"""Exact distances from an arm's capsules to the table at z = 0, and to balls and boxes.

A ball is a row (x, y, z, radius). Where there are boxes, every row has three more entries for the
half-widths along the axes. A box has no radius, and a ball has no half-widths.
"""

import math

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.franka import boxes
from shieldgym.models.franka.dynamics import CAPSULE_LINKS, CAPSULES, HULL_RADII, JOINTS, point_rate
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

TABLE = -1
RADIUS, HALVES, BOX_ROW = 3, 4, 7  # where those are in a row, and the length of a row with both


@helper
def is_box(obstacle: Array) -> bool:
    return len(obstacle) > HALVES and obstacle[HALVES] > 0.0


@helper
def corners(box: Array) -> tuple[Vec3, Vec3]:
    centre, halves = vec3.load(box), (box[HALVES], box[HALVES + 1], box[HALVES + 2])
    return vec3.subtract(centre, halves), vec3.add(centre, halves)


@routine
def nearest_pair(pose: Record, obstacles: Array) -> tuple[float, int, int]:
    """Return the least clearance, its capsule, and its obstacle or `TABLE`."""
    least, capsule, obstacle = math.inf, 0, TABLE
    # The hand is mostly nearest, and knowing that spares most of the work on boxes.
    from_the_hand = obstacles.shape[1] > HALVES
    for count in range(CAPSULES):
        k = CAPSULES - 1 - count if from_the_hand else count
        if _height(pose, k) < least:
            least, capsule, obstacle = _height(pose, k), k, TABLE
        gap, n = nearest_obstacle(pose, k, obstacles, least)
        if n != TABLE:
            least, capsule, obstacle = gap, k, n
    return least, capsule, obstacle


@helper
def nearest_obstacle(pose: Record, k: int, obstacles: Array, least: float) -> tuple[float, int]:
    """Return capsule k's least gap and its obstacle, or `least` and `TABLE` if none is less."""
    start, end, found = vec3.load(pose.points[k]), vec3.load(pose.points[k + 1]), TABLE
    middle, span = boxes.between(start, end, 0.5), vec3.scale(0.5, vec3.subtract(end, start))
    for n in range(len(obstacles)):
        one = obstacles[n]
        if is_box(one):
            # The box around the capsule's axis is mostly too far already.
            x = abs(one[0] - middle[0]) - one[HALVES] - abs(span[0])
            if x > max(least + HULL_RADII[k], 0.0):
                continue
            y = abs(one[1] - middle[1]) - one[HALVES + 1] - abs(span[1])
            z = abs(one[2] - middle[2]) - one[HALVES + 2] - abs(span[2])
            square = max(x, 0.0) ** 2 + max(y, 0.0) ** 2 + max(z, 0.0) ** 2
            if square > max(least + HULL_RADII[k], 0.0) ** 2:
                continue
            low, high = corners(one)
            gap = boxes.approach(low, high, start, end)[0] - HULL_RADII[k]
        else:
            centre = vec3.load(one)
            apart = vec3.norm(vec3.subtract(_nearest_point(start, end, centre), centre))
            gap = apart - one[RADIUS] - HULL_RADII[k]
        if gap < least:
            least, found = gap, n
    return least, found


@helper
def clearance(pose: Record, obstacles: Array) -> float:
    return nearest_pair(pose, obstacles)[0]


@routine
def clearances(pose: Record, obstacles: Array) -> tuple[float, float]:
    """Return the clearance from the obstacles, and that from the table."""
    least = height = math.inf
    for k in range(CAPSULES - 1, -1, -1):
        least = nearest_obstacle(pose, k, obstacles, least)[0]
        height = min(height, _height(pose, k))
    return least, height


@routine
def nearest_surface(pose: Record, k: int, obstacles: Array) -> tuple[float, Vec3, Vec3]:
    """Return capsule k's clearance, and what `facing` gives for the surface that sets it."""
    gap, n = nearest_obstacle(pose, k, obstacles, _height(pose, k))
    point, away = facing(pose, k, obstacles, n)
    return gap, point, away


@routine
def facing(pose: Record, k: int, obstacles: Array, n: int) -> tuple[Vec3, Vec3]:
    """Return the point of capsule k's axis that is nearest to obstacle n, and the unit way off."""
    start, end = vec3.load(pose.points[k]), vec3.load(pose.points[k + 1])
    if n == TABLE:
        return start if start[2] < end[2] else end, (0.0, 0.0, 1.0)
    if is_box(obstacles[n]):
        low, high = corners(obstacles[n])
        _, point, away = boxes.approach(low, high, start, end)
    else:
        point = _nearest_point(start, end, vec3.load(obstacles[n]))
        away = vec3.subtract(point, vec3.load(obstacles[n]))
    return point, vec3.scale(1.0 / max(vec3.norm(away), 1e-12), away)


@routine
def clearance_gradient(pose: Record, obstacles: Array, out: Array) -> float:
    """Return the clearance, and write its derivative in each joint."""
    gap, k, n = nearest_pair(pose, obstacles)
    gap_gradient(pose, k, obstacles, n, out)
    return gap


@helper
def gap_gradient(pose: Record, k: int, obstacles: Array, n: int, out: Array) -> None:
    """Write the derivative of one pair's gap. It is rough once a capsule's axis is inside a box."""
    point, away = facing(pose, k, obstacles, n)
    for j in range(JOINTS):
        out[j] = vec3.dot(away, point_rate(pose, j, point)) if j <= CAPSULE_LINKS[k] else 0.0


@helper
def overlaps(obstacle: Array, centre: Vec3, radius: float) -> bool:
    """Say whether a ball meets an obstacle."""
    if is_box(obstacle):
        low, high = corners(obstacle)
        return vec3.norm(boxes.offset(low, high, centre)) < radius
    return vec3.norm(vec3.subtract(centre, vec3.load(obstacle))) < radius + obstacle[RADIUS]


@helper
def _height(pose: Record, k: int) -> float:
    return min(pose.points[k, 2], pose.points[k + 1, 2]) - HULL_RADII[k]


@helper
def _nearest_point(start: Vec3, end: Vec3, to: Vec3) -> Vec3:
    axis = vec3.subtract(end, start)
    share = vec3.dot(vec3.subtract(to, start), axis) / vec3.dot(axis, axis)
    return vec3.add_scaled(start, min(max(share, 0.0), 1.0), axis)
