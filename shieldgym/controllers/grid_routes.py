"""Shortest routes to a goal on a grid, which keep a local optimiser out of dead ends."""

import itertools

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from shieldgym.arrays import Array

_COMFORT = 0.5  # a route is dearer where it passes nearer than this to a surface, in metres
_TIGHT_PRICE = 3.0


class GridRoutes:
    """Routes from anywhere to the free cell that is nearest to `goal`.

    Args:
        points: The centres of an even grid's cells, in the order of `gaps.ravel()`.
        gaps: Each cell's clearance, in the grid's shape. A cell is free where that is above 0.
    """

    def __init__(self, points: Array, gaps: Array, goal: Array) -> None:
        self._points, self._free = points, np.flatnonzero(gaps > 0)
        last = np.where(gaps.ravel() > 0, np.linalg.norm(points - goal, axis=1), np.inf).argmin()
        graph = _graph(points, gaps.ravel(), gaps.shape)
        costs, self._following = dijkstra(graph, False, last, return_predecessors=True)
        self._connected = np.flatnonzero(np.isfinite(costs))

    def route(self, position: Array) -> Array:
        """Return the centres along the route, from the nearest cell that has one."""
        cells = [self._nearest(self._connected, position)]
        while (cell := self._following[cells[-1]]) >= 0:
            cells.append(cell)
        return self._points[cells]

    def cut_off(self, position: Array) -> bool:
        """Say whether the nearest free cell has no route."""
        return len(self._free) == 0 or self._nearest(self._free, position) not in self._connected

    def _nearest(self, cells: Array, position: Array) -> int:
        offsets = self._points[cells] - position
        return cells[np.einsum("ij,ij->i", offsets, offsets).argmin()]


def along(corners: Array, distances: Array) -> Array:
    """Return the points at these distances along a polyline, stopping at its end."""
    lengths = arc_lengths(corners)
    return np.column_stack([np.interp(distances, lengths, axis) for axis in corners.T])


def arc_lengths(corners: Array) -> Array:
    """Return each corner's distance along a polyline."""
    return np.cumulative_sum(np.linalg.norm(np.diff(corners, axis=0), axis=1), include_initial=True)


def directed_graph(sources: Array, targets: Array, weights: Array, nodes: int) -> csr_array:
    """Build a graph for `dijkstra`, which in SciPy 1.14 takes only 32-bit indices."""
    edges = sources.astype(np.int32), targets.astype(np.int32)
    return csr_array((weights, edges), shape=(nodes, nodes))


def _graph(points: Array, gaps: Array, shape: tuple[int, ...]) -> csr_array:
    """Join each free cell to its free neighbours."""
    cells = np.arange(len(points)).reshape(shape)
    padded = np.pad(np.where(gaps.reshape(shape) > 0, cells, -1), 1, constant_values=-1)
    price = 1.0 + _TIGHT_PRICE * (1.0 - gaps / _COMFORT).clip(0) ** 2
    sources, targets, weights = [], [], []
    for step in list(itertools.product((-1, 0, 1), repeat=len(shape)))[3 ** len(shape) // 2 + 1 :]:
        window = tuple(slice(1 + d, 1 + d + n) for d, n in zip(step, shape, strict=True))
        beside = padded[window].ravel()
        here = np.flatnonzero((beside >= 0) & (gaps > 0))
        there = beside[here]
        length = np.linalg.norm(points[there[:1]] - points[here[:1]])
        sources.append(here)
        targets.append(there)
        weights.append(0.5 * length * (price[here] + price[there]))
    edges = np.concatenate(sources), np.concatenate(targets)
    return directed_graph(*edges, np.concatenate(weights), len(points))
