"""What range sensors add to the graph: where the ground is steep, before the robot gets there."""

import numpy as np
from scipy.spatial import KDTree

from shieldgym.arrays import Array
from shieldgym.models.terrain.problem import STEEP, TerrainProblem, ray_directions

_DEPTH = np.array([0.0, 1.0])  # steep ground is taken to go on behind a hit: in cells
_EASING = 0.5  # and to ease off before it at this share of the fastest rate that L_f allows


class Sight:
    """Keeps each cell's distance from the places where rays have met steep ground."""

    def __init__(self, problem: TerrainProblem, centres: Array, width: float) -> None:
        self._problem, self._centres, self._width = problem, centres, width
        self._scans: list[tuple[Array, Array]] = []
        self._distances = np.full(centres.shape[:2], np.inf)

    def add(self, position: Array, ranges: Array) -> None:
        """Note one reading of the sensors."""
        self._scans.append((position.copy(), ranges.copy()))

    def steep(self) -> Array:
        """Mark the cells in which steep ground has been seen."""
        return self._updated() < 0.6 * self._width

    def drifts(self) -> Array:
        """Guess each cell's drift, as a share of the input limit. Far from any hit it is 0."""
        rate = _EASING * self._problem.drift_lipschitz / self._problem.input_limit
        return (STEEP - rate * self._updated().clip(max=2 * self._problem.half_width)).clip(0)

    def _updated(self) -> Array:
        if self._scans:
            problem = self._problem
            positions, ranges = map(np.array, zip(*self._scans, strict=True))
            self._scans.clear()
            rays = ray_directions(ranges.shape[1])
            ends = positions[:, None] + ranges[..., None] * rays
            # A ray also ends at the map's edge, and a robot on steep ground sees nothing.
            inside = np.abs(ends).max(axis=2) < problem.half_width - problem.wobble
            hit = inside & (ranges > 0) & (ranges < problem.sensor_range * (1 - 1e-6))
            hits = ends[hit] + self._width * _DEPTH[:, None, None] * rays[hit.nonzero()[1]]
            tree = KDTree(hits.reshape(-1, 2))
            found = tree.query(self._centres, distance_upper_bound=4 * self._width)[0]
            self._distances = np.minimum(self._distances, found)
        return self._distances
