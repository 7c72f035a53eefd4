"""What range sensors add to the graph: where the ground is steep, before the robot gets there."""

import numpy as np
from scipy.spatial import KDTree

from shieldgym.arrays import Array
from shieldgym.models.terrain.problem import STEEP, TerrainProblem, ray_directions

_DEPTH = np.array([0.0, 1.0])  # steep ground is taken to go on behind a hit: in cells
_EASING = 0.5  # and to ease off before it at this share of the fastest rate that L_f allows
_SLOWING = 4.0  # a cell takes longer by this times the square of its expected drift
_SHADOW = 6.0  # a cell that no ray has crossed may be steep too, within this many cells of a hit
_SUSPICION = 12.0  # beside the hit, such a cell weighs this much more


class Sight:
    """Keeps the cells that rays have crossed, and each cell's distance from where one has hit."""

    def __init__(self, problem: TerrainProblem, centres: Array, width: float) -> None:
        self._problem, self._centres, self._width = problem, centres, width
        self._scans: list[tuple[Array, Array]] = []
        self._distances = np.full(centres.shape[:2], np.inf)
        self._crossed = np.zeros(centres.shape[:2], bool)

    def add(self, position: Array, ranges: Array) -> None:
        """Note one reading of the sensors."""
        self._scans.append((position.copy(), ranges.copy()))

    def steep(self) -> Array:
        """Mark the cells in which steep ground has been seen."""
        self._update()
        return self._distances < 0.6 * self._width

    def factors(self) -> Array:
        """Guess how many times as dear each cell is as open ground, from the nearest hit."""
        self._update()
        problem, distances = self._problem, self._distances.clip(max=4 * self._problem.half_width)
        drifts = STEEP - _EASING * distances * problem.drift_lipschitz / problem.input_limit
        shadows = (1 - distances / (_SHADOW * self._width)).clip(0) * ~self._crossed
        return 1 + _SLOWING * drifts.clip(0) ** 2 + _SUSPICION * shadows

    def _update(self) -> None:
        if not self._scans:
            return
        problem, width = self._problem, self._width
        positions, ranges = map(np.array, zip(*self._scans, strict=True))
        self._scans.clear()
        rays = ray_directions(ranges.shape[1])
        ends = positions[:, None] + ranges[..., None] * rays
        # A ray also ends at the map's edge, and a robot on steep ground sees nothing.
        inside = np.abs(ends).max(axis=2) < problem.half_width - problem.wobble
        hit = inside & (ranges > 0) & (ranges < problem.sensor_range * (1 - 1e-6))
        hits = ends[hit] + width * _DEPTH[:, None, None] * rays[hit.nonzero()[1]]
        tree = KDTree(hits.reshape(-1, 2))
        found = tree.query(self._centres, distance_upper_bound=_SHADOW * width)[0]
        self._distances = np.minimum(self._distances, found)

        lengths = np.minimum(ranges, np.arange(0, ranges.max() + width, width)[:, None, None])
        points = positions[:, None] + lengths[..., None] * rays
        cells = np.rint((points - self._centres[0, 0]) / width).clip(0, problem.cells - 1)
        self._crossed[tuple(cells.reshape(-1, 2).astype(int).T)] = True
