"""Signed distances from a point to convex obstacles and to the walls of a room.

Distances are exact, negative inside, and change no faster than the point moves.
"""

import math

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.numerics.vec3 import (
    Vec3,
    add,
    largest_axis,
    load,
    norm,
    scale,
    store,
    subtract,
)

SPHERE, CYLINDER, BOX = 0, 1, 2
OBSTACLE = record(center=(float, 3), half_size=(float, 3), kind=np.int64)
WALL_NAMES = ("rear wall", "front wall", "right wall", "left wall", "floor", "ceiling")
"""The walls at x = 0, x = length, y = 0, y = width, z = 0 and z = height."""


@helper
def obstacle_distance(obstacle: Record, point: Vec3) -> float:
    x, y, z = subtract(point, load(obstacle.center))
    half = load(obstacle.half_size)
    if obstacle.kind == SPHERE:
        return norm((x, y, z)) - half[0]
    if obstacle.kind == CYLINDER:
        a = math.sqrt(x * x + y * y) - half[0]
        b = -math.inf
    else:
        a, b = abs(x) - half[0], abs(y) - half[1]
    c = abs(z) - half[2]
    return norm((max(a, 0.0), max(b, 0.0), max(c, 0.0))) + min(max(a, b, c), 0.0)


@helper
def obstacle_normal(obstacle: Record, point: Vec3) -> Vec3:
    """Return the unit direction in which the distance grows fastest."""
    x, y, z = subtract(point, load(obstacle.center))
    half = load(obstacle.half_size)
    if obstacle.kind == SPHERE:
        return _unit((x, y, z))
    up = math.copysign(1.0, z)
    if obstacle.kind == CYLINDER:
        out = _unit((x, y, 0.0))
        a, _, c = _outward(math.sqrt(x * x + y * y) - half[0], -math.inf, abs(z) - half[2])
        return a * out[0], a * out[1], c * up
    a, b, c = _outward(abs(x) - half[0], abs(y) - half[1], abs(z) - half[2])
    return math.copysign(a, x), math.copysign(b, y), c * up


@helper
def _outward(a: float, b: float, c: float) -> Vec3:
    """Return the normal of a box, from how far the point lies beyond each pair of faces."""
    most = max(a, b, c)
    if most > 0.0:
        return _unit((max(a, 0.0), max(b, 0.0), max(c, 0.0)))
    return largest_axis((1.0 if a == most else 0.0, 1.0 if b == most else 0.0, 0.5))


@helper
def _unit(a: Vec3) -> Vec3:
    length = norm(a)
    return scale(1.0 / length, a) if length > 0.0 else (1.0, 0.0, 0.0)


@helper
def wall_distance(room: Vec3, point: Vec3) -> float:
    x, y, z = point
    return min(x, room[0] - x, y, room[1] - y, z, room[2] - z)


@helper
def clearance(room: Vec3, obstacles: Array, point: Vec3) -> float:
    """Return the distance to the nearest wall or obstacle."""
    return min(wall_distance(room, point), obstacle_clearance(obstacles, point))


@routine
def obstacle_clearance(obstacles: Array, point: Vec3) -> float:
    nearest = math.inf
    for k in range(len(obstacles)):
        nearest = min(nearest, obstacle_distance(obstacles[k], point))
    return nearest


@routine
def surely_touches(obstacles: Array, point: Vec3, error: float, radius: float) -> bool:
    """Say if a sphere meets one obstacle wherever it is within `error` of a point, on each axis."""
    for k in range(len(obstacles)):
        x, y, z = subtract(point, load(obstacles[k].center))
        away = math.copysign(error, x), math.copysign(error, y), math.copysign(error, z)
        if obstacle_distance(obstacles[k], add(point, away)) < radius:
            return True
    return False


@routine
def nearest_surface(room: Vec3, obstacles: Array, point: Vec3) -> tuple[float, Vec3]:
    """Return the distance to the nearest wall or obstacle, and the direction away from it."""
    nearest, index = wall_distance(room, point), -1
    for k in range(len(obstacles)):
        distance = obstacle_distance(obstacles[k], point)
        if distance < nearest:
            nearest, index = distance, k
    if index >= 0:
        return nearest, obstacle_normal(obstacles[index], point)
    x, y, z = point
    return nearest, largest_axis(
        (
            _inward(x, room[0], nearest),
            _inward(y, room[1], nearest),
            _inward(z, room[2], nearest),
        )
    )


@helper
def _inward(coordinate: float, length: float, nearest: float) -> float:
    if coordinate == nearest:
        return 1.0
    return -1.0 if length - coordinate == nearest else 0.0


@kernel
def _fill_obstacles(obstacles: Array, points: Array, distances: Array, normals: Array) -> None:
    for i in range(len(points)):
        for k in range(len(obstacles)):
            distances[i, k] = obstacle_distance(obstacles[k], load(points[i]))
            store(normals[i, k], obstacle_normal(obstacles[k], load(points[i])))


def surfaces(room: npt.ArrayLike, obstacles: Array, points: npt.ArrayLike) -> tuple[Array, Array]:
    """Measure n points against the 6 walls, in the order of `WALL_NAMES`, and then k obstacles.

    Returns:
        Signed distances, shape (n, 6 + k), and unit normals that point away, shape (n, 6 + k, 3).
    """
    points = np.array(points, float, order="C", ndmin=2)
    distances = np.empty((len(points), len(obstacles)))
    normals = np.empty((*distances.shape, 3))
    _fill_obstacles(obstacles, points, distances, normals)
    to_walls = np.stack([points, np.asarray(room) - points], axis=2).reshape(-1, 6)
    from_walls = np.broadcast_to(np.kron(np.eye(3), [[1.0], [-1.0]]), (len(points), 6, 3))
    return np.hstack([to_walls, distances]), np.hstack([from_walls, normals])


@kernel
def _fill_clearances(room: Array, obstacles: Array, points: Array, out: Array) -> None:
    for i in range(len(points)):
        out[i] = clearance(load(room), obstacles, load(points[i]))


def clearances(room: npt.ArrayLike, obstacles: Array, points: Array) -> Array:
    """Return the distance from each of n points to its nearest wall or obstacle."""
    out = np.empty(len(points))
    _fill_clearances(np.array(room, float), obstacles, np.ascontiguousarray(points, float), out)
    return out
