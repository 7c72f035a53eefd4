"""Shortest routes to the goal on a grid, which keep a local optimiser out of dead ends."""

import itertools

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from shieldgym.jit import Array
from shieldgym.models.geometry import clearances

_CELLS, _FINEST = 20_000, 0.1
_COMFORT = 0.5  # a route is dearer where it passes nearer than this to a surface, in metres
_TIGHT_PRICE = 3.0
_RAY_SAMPLES = 32
_NEIGHBOURS = [step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]


class Guide:
    """Routes from anywhere in one room to one goal, for a robot of the given radius."""

    def __init__(self, room: Array, obstacles: Array, goal: Array, radius: float) -> None:
        inner = np.maximum(room - 2 * radius, 0.0)
        spacing = _FINEST
        while np.prod(np.ceil(inner / spacing).clip(1)) > _CELLS:
            spacing *= 1.05
        shape = np.ceil(inner / spacing).clip(1).astype(int)
        self._points = 0.5 * (room - inner) + (
            np.indices(shape.tolist()).reshape(3, -1).T + 0.5
        ) * (inner / shape)
        self._goal, self._obstacles = goal.copy(), obstacles.copy()
        self._room, self._radius = room, radius
        gaps = clearances(room, obstacles, self._points) - radius
        graph = _graph(self._points, gaps, shape)
        last = np.where(gaps > 0, np.linalg.norm(self._points - goal, axis=1), np.inf).argmin()
        costs, self._following = dijkstra(graph, False, last, return_predecessors=True)
        self._connected = np.flatnonzero(np.isfinite(costs))

    def ahead(self, position: Array, distances: Array) -> Array:
        """Return the points at these distances along the route from `position`.

        They stop where the route goes out of sight: a point beyond would pull into the obstacle.
        """
        offsets = self._points[self._connected] - position
        cell = self._connected[np.einsum("ij,ij->i", offsets, offsets).argmin()]
        route = [position]
        while (cell := self._following[cell]) >= 0:
            route.append(self._points[cell])
        corners = np.array([*route, self._goal])
        lengths = np.cumulative_sum(
            np.linalg.norm(np.diff(corners, axis=0), axis=1), include_initial=True
        )
        points = np.column_stack([np.interp(distances, lengths, axis) for axis in corners.T])
        rays = position + np.linspace(0, 1, _RAY_SAMPLES)[:, None, None] * (points - position)
        gaps = clearances(self._room, self._obstacles, rays.reshape(-1, 3))
        hidden = np.flatnonzero(gaps.reshape(_RAY_SAMPLES, -1).min(axis=0) < 0.5 * self._radius)
        if len(hidden):
            points[hidden[0] :] = points[hidden[0]]
        return points


def _graph(points: Array, gaps: Array, shape: Array) -> csr_array:
    """Join each free cell to its free neighbours."""
    cells = np.arange(len(points)).reshape(shape)
    padded = np.pad(np.where(gaps.reshape(shape) > 0, cells, -1), 1, constant_values=-1)
    price = 1.0 + _TIGHT_PRICE * (1.0 - gaps / _COMFORT).clip(0) ** 2
    sources, targets, weights = [], [], []
    for step in _NEIGHBOURS:
        window = tuple(slice(1 + d, 1 + d + n) for d, n in zip(step, shape, strict=True))
        beside = padded[window].ravel()
        here = np.flatnonzero((beside >= 0) & (gaps > 0))
        there = beside[here]
        length = np.linalg.norm(points[there[:1]] - points[here[:1]])
        sources.append(here)
        targets.append(there)
        weights.append(0.5 * length * (price[here] + price[there]))
    edges = np.concatenate(sources), np.concatenate(targets)
    return csr_array((np.concatenate(weights), edges), shape=(len(points),) * 2)
