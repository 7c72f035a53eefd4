"""The distance to the nearest trunk seen so far, on a horizontal grid that is updated in place."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from shieldgym.arrays import Array
from shieldgym.controllers.grid_routes import GridRoutes
from shieldgym.jit import helper, kernel
from shieldgym.models.forest.plane import crosses
from shieldgym.models.forest.problem import ForestProblem

REACH = 2.0
"""Greater distances are stored as this, so a new trunk changes only the cells around it."""

_FINEST, _MOST_CELLS, _MOST_ROUTE_CELLS = 0.1, 4_000_000, 400_000
_SHORTCUT_ROOM = 0.3  # a straight shortcut keeps this much more than the clearance, in metres


class DistanceMap:
    """Ground that has not been seen counts as free.

    Attributes:
        trees: The x, y and radius of each trunk seen.
        values: The signed distance at the point (i, j) × `spacing`.
    """

    def __init__(self, problem: ForestProblem) -> None:
        self._sides = np.array(problem.room[:2])
        self._same_tree = 4 * problem.position_noise + 1e-4
        self.spacing = max(_FINEST, math.sqrt(self._sides.prod() / _MOST_CELLS))
        self.values = np.full(np.ceil(self._sides / self.spacing).astype(int) + 1, REACH, "f4")
        self.trees = np.zeros((0, 3))

    def add(self, trees: Array) -> None:
        """Enter those of the sensed trunks that are new."""
        if len(trees) and len(self.trees):
            trees = trees[cdist(trees, self.trees).min(axis=1) > self._same_tree]
        if len(trees):
            _enter(self.values, self.spacing, trees)
            self.trees = np.vstack([self.trees, trees])

    def is_walled(self, corners: Array, clearance: float) -> bool:
        """Say whether a polyline runs between two trunks that leave no room for `clearance`."""
        return _is_walled(self.trees, corners, 2 * clearance)

    def route(self, start: Array, end: Array, clearance: float) -> Array | None:
        """Return the corners in x and y of a short way that keeps `clearance`, if there is one."""
        # A shortest way stays near what is known, so only that window needs a grid.
        trees, ends = self.trees, np.array([start[:2], end[:2]])
        known = np.vstack([ends, trees[:, :2] - trees[:, 2:], trees[:, :2] + trees[:, 2:]])
        low = ((known.min(axis=0) - REACH) / self.spacing).clip(0).astype(int)
        high = ((known.max(axis=0) + REACH) / self.spacing).astype(int) + 1
        values = self.values[low[0] : high[0], low[1] : high[1]]
        stride = max(
            math.ceil(math.sqrt(values.size / _MOST_ROUTE_CELLS)), round(0.2 / self.spacing)
        )
        values = values[::stride, ::stride]
        points = self.spacing * (low + stride * np.indices(values.shape).reshape(2, -1).T)
        inside = np.minimum(points, self._sides - points).min(axis=1).reshape(values.shape)
        routes = GridRoutes(points, np.minimum(values, inside) - clearance, end[:2])
        if routes.cut_off(start[:2]):
            return None
        cells = routes.route(start[:2])
        kept = np.ones(len(cells), bool)
        _cut_corners(self.values, self.spacing, cells, clearance + _SHORTCUT_ROOM, kept)
        return cells[kept]


@helper
def distance(values: Array, spacing: float, x: float, y: float) -> tuple[float, float, float]:
    """Interpolate the map. Return the distance, and its slopes along x and y."""
    i = min(max(int(x / spacing), 0), values.shape[0] - 2)
    j = min(max(int(y / spacing), 0), values.shape[1] - 2)
    s, t = x / spacing - i, y / spacing - j
    corner = np.float64(values[i, j])
    ahead, aside = values[i + 1, j] - corner, values[i, j + 1] - corner
    twist = values[i + 1, j + 1] - corner - ahead - aside
    value = corner + s * ahead + t * aside + s * t * twist
    return value, (ahead + t * twist) / spacing, (aside + s * twist) / spacing


@kernel
def _enter(values: Array, spacing: float, trees: Array) -> None:
    for k in range(len(trees)):
        x, y, radius = trees[k, 0] / spacing, trees[k, 1] / spacing, trees[k, 2]
        cells = (radius + REACH) / spacing
        for i in range(max(int(x - cells), 0), min(int(x + cells) + 1, values.shape[0])):
            for j in range(max(int(y - cells), 0), min(int(y + cells) + 1, values.shape[1])):
                values[i, j] = min(values[i, j], spacing * math.hypot(i - x, j - y) - radius)


@kernel
def _is_walled(trees: Array, corners: Array, width: float) -> bool:
    for i in range(len(trees)):
        for j in range(i):
            one, other = (trees[i, 0], trees[i, 1]), (trees[j, 0], trees[j, 1])
            reach = trees[i, 2] + trees[j, 2] + width
            if (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 < reach**2:
                for k in range(1, len(corners)):
                    tail, head = corners[k - 1], corners[k]
                    if crosses(one, other, (tail[0], tail[1]), (head[0], head[1])):
                        return True
    return False


@kernel
def _cut_corners(
    values: Array, spacing: float, cells: Array, clearance: float, kept: Array
) -> None:
    """Unmark the cells of a route that a straight line from the last kept one can skip."""
    last = 0
    for k in range(1, len(cells) - 1):
        x, y = cells[k + 1, 0] - cells[last, 0], cells[k + 1, 1] - cells[last, 1]
        samples, least = int(math.hypot(x, y) / spacing) + 1, math.inf
        for j in range(samples + 1):
            place = cells[last, 0] + x * j / samples, cells[last, 1] + y * j / samples
            least = min(least, distance(values, spacing, place[0], place[1])[0])
        kept[k] = least < clearance
        last = k if kept[k] else last
