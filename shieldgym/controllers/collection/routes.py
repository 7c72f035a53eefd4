"""Ways round the detected obstacles, which keep a local optimiser from straddling one."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from shieldgym.arrays import Array
from shieldgym.controllers.collection.barren import obstacle_gaps
from shieldgym.controllers.collection.curves import arc_lengths, resampled
from shieldgym.controllers.collection.situation import Situation
from shieldgym.jit import kernel
from shieldgym.models.collector.seen_ground import free_run
from shieldgym.models.numerics import plane

_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_BERTH = 0.08  # how much wider than it must a route takes a corner, in metres
_TOLERANCE = 2e-3


class Router:
    """Shortest routes by the corners of the obstacles. Ground that is unseen counts as free."""

    def __init__(self, now: Situation) -> None:
        self._now, self._constants = now, now.constants.copy()
        self._constants["known_clear"] = True
        centres, halves = (now.obstacles[key][:, None, :2] for key in ("center", "half_size"))
        corners = centres + _CORNERS * (halves + now.room + _BERTH)
        points = plane.points(corners).ravel()
        self._corners = points[self.gaps(points) > now.room]

    def gaps(self, points: Array) -> Array:
        """Return how far along x or y each point is from the fence and from every obstacle."""
        fence = self._now.problem.fence - np.abs(plane.pairs(points)).max(axis=1)
        return np.minimum(obstacle_gaps(self._now.obstacles, points), fence)

    def is_clear(self, points: Array) -> bool:
        """Say if close points keep the robot's room, or as much of it as the first one has."""
        gaps = self.gaps(points)
        return bool(gaps.min() >= min(self._now.room, gaps[0]) - _TOLERANCE)

    def route(self, start: complex, end: complex, without: Sequence[complex] = ()) -> Array | None:
        """Return the corners of the shortest route, or None if the obstacles leave none."""
        nodes = np.array([start, end, *(one for one in self._corners if one not in without)])
        lengths = self._straight_lengths(nodes)
        if np.isfinite(lengths[0, 1]):
            return nodes[:2]
        following, route = dijkstra(lengths, False, 1, return_predecessors=True)[1], [0]
        while following[route[-1]] >= 0:
            route.append(following[route[-1]])
        return nodes[route] if len(route) > 1 else None

    def network(self, places: Array) -> tuple[Array, Callable[[int, int], Array]]:
        """Return the length of the route between each two places, and a function that gives it."""
        nodes, ends = np.append(places, self._corners), np.arange(len(places))
        graph = self._straight_lengths(nodes)
        lengths, following = dijkstra(graph, False, ends, return_predecessors=True)

        def route(start: int, end: int) -> Array:
            steps = [start]
            while following[end, steps[-1]] >= 0:
                steps.append(following[end, steps[-1]])
            return nodes[steps]

        return lengths[:, ends], route

    def detoured(self, points: Array, other_side: bool = False) -> Array:
        """Replace each part of a line that comes too near an obstacle by a route.

        Args:
            other_side: Pass the first such obstacle by the longer way.
        """
        room = self._now.room
        close = resampled(points, int(arc_lengths(points)[-1] / min(room, 0.05)) + 1)
        if self.is_clear(close):
            return points
        free = self.gaps(close) > room + _BERTH
        free[[0, -1]] = True
        kept = np.flatnonzero(free)
        parts = np.split(close[kept], np.flatnonzero(np.diff(kept) > 1) + 1)
        line = parts[0]
        for part in parts[1:]:
            # Leaving early and rejoining late makes the bends gentle.
            lead = int(0.6 * self._now.problem.sensing_radius / min(room, 0.05))
            before, after = line[: max(len(line) - lead, 1)], part[min(lead, len(part) - 1) :]
            route = self.route(before[-1], after[0])
            if other_side and route is not None:
                longer, other_side = self.route(before[-1], after[0], list(route)), False
                route = route if longer is None else longer
            if route is not None:
                line = np.concatenate([before, route[1:-1], after])
        return line

    def _straight_lengths(self, nodes: Array) -> Array:
        lengths, rooms = np.empty((len(nodes),) * 2), self.gaps(nodes).clip(max=self._now.room)
        _fill_lengths(self._constants, self._now.ground_map, nodes, rooms - 1e-9, lengths)
        return lengths


@kernel
def _fill_lengths(
    constants: Array, ground_map: Array, nodes: Array, rooms: Array, out: Array
) -> None:
    for i in range(len(nodes)):
        for j in range(i + 1):
            length, heading = plane.norm(nodes[j] - nodes[i]), plane.unit(nodes[j] - nodes[i])
            room = min(rooms[i], rooms[j])
            run = free_run(constants[0], ground_map[0], nodes[i], nodes[i], heading, length, room)[
                0
            ]
            out[i, j] = out[j, i] = length + 1e-6 if run >= length else np.inf
