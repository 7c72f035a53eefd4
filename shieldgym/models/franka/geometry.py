"""Exact distances from an arm's capsules to the table at z = 0, and to balls (x, y, z, radius)."""

import math

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.franka.dynamics import CAPSULE_LINKS, CAPSULES, HULL_RADII, JOINTS, point_rate
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

TABLE = -1


@routine
def nearest_pair(pose: Record, obstacles: Array) -> tuple[float, int, int]:
    """Return the least clearance, its capsule, and its obstacle or `TABLE`."""
    least, capsule, obstacle = math.inf, 0, TABLE
    for k in range(CAPSULES):
        gap = min(pose.points[k, 2], pose.points[k + 1, 2]) - HULL_RADII[k]
        if gap < least:
            least, capsule, obstacle = gap, k, TABLE
        for n in range(len(obstacles)):
            centre = vec3.load(obstacles[n])
            apart = vec3.norm(vec3.subtract(_nearest_point(pose, k, centre), centre))
            gap = apart - obstacles[n, 3] - HULL_RADII[k]
            if gap < least:
                least, capsule, obstacle = gap, k, n
    return least, capsule, obstacle


@helper
def clearance(pose: Record, obstacles: Array) -> float:
    return nearest_pair(pose, obstacles)[0]


@routine
def clearance_gradient(pose: Record, obstacles: Array, out: Array) -> float:
    """Return the clearance, and write its derivative in each joint."""
    gap, k, n = nearest_pair(pose, obstacles)
    point = vec3.load(pose.points[k if pose.points[k, 2] < pose.points[k + 1, 2] else k + 1])
    away = (0.0, 0.0, 1.0)
    if n != TABLE:
        point = _nearest_point(pose, k, vec3.load(obstacles[n]))
        away = vec3.subtract(point, vec3.load(obstacles[n]))
        away = vec3.scale(1.0 / max(vec3.norm(away), 1e-12), away)
    for j in range(JOINTS):
        out[j] = vec3.dot(away, point_rate(pose, j, point)) if j <= CAPSULE_LINKS[k] else 0.0
    return gap


@helper
def _nearest_point(pose: Record, capsule: int, to: Vec3) -> Vec3:
    start = vec3.load(pose.points[capsule])
    axis = vec3.subtract(vec3.load(pose.points[capsule + 1]), start)
    share = vec3.dot(vec3.subtract(to, start), axis) / vec3.dot(axis, axis)
    return vec3.add_scaled(start, min(max(share, 0.0), 1.0), axis)
