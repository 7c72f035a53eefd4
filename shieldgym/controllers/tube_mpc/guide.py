"""The route that the tube planners follow through a room."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.grid_routes import GridRoutes, along
from shieldgym.models.numerics.geometry import clearances

_CELLS, _FINEST = 20_000, 0.1
_RAY_SAMPLES = 32


class Guide:
    """Routes from anywhere in one room to one goal, for a robot of the given radius."""

    def __init__(self, room: Array, obstacles: Array, goal: Array, radius: float) -> None:
        inner = np.maximum(room - 2 * radius, 0.0)
        spacing = _FINEST
        while np.prod(np.ceil(inner / spacing).clip(1)) > _CELLS:
            spacing *= 1.05
        shape = np.ceil(inner / spacing).clip(1).astype(int)
        points = 0.5 * (room - inner) + (np.indices(shape.tolist()).reshape(3, -1).T + 0.5) * (
            inner / shape
        )
        self._goal, self._obstacles = goal.copy(), obstacles.copy()
        self._room, self._radius = room, radius
        gaps = clearances(room, obstacles, points) - radius
        self._routes = GridRoutes(points, gaps.reshape(shape), goal)

    def ahead(self, position: Array, distances: Array) -> Array:
        """Return the points at these distances along the route from `position`.

        They stop where the route goes out of sight: a point beyond would pull into the obstacle.
        """
        points = along(
            np.vstack([position, self._routes.route(position)[1:], self._goal]), distances
        )
        rays = position + np.linspace(0, 1, _RAY_SAMPLES)[:, None, None] * (points - position)
        gaps = clearances(self._room, self._obstacles, rays.reshape(-1, 3))
        hidden = np.flatnonzero(gaps.reshape(_RAY_SAMPLES, -1).min(axis=0) < 0.5 * self._radius)
        if len(hidden):
            points[hidden[0] :] = points[hidden[0]]
        return points
