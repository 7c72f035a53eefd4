"""A maze of ridges, as the control heights of a spline.

Crests run along the lines of an uneven grid, which cut the map into valleys. Gaps are opened in
them until exactly one way leads from each valley to every other, so the rest are dead ends.
"""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.terrain import spline
from shieldgym.envs.terrain.scenario import TerrainScenario

_UNEVENNESS = 0.35  # how far a valley's floor may be from the mean width, as a share of it
_PHASES = 8


class Ridges:
    """Ridges of height 1, whose cross-section is one period of a cosine."""

    def __init__(self, scenario: TerrainScenario) -> None:
        self._count, self._width = scenario.ridges, scenario.ridge_width
        self._half = scenario.half_width
        self._places = spline.control_places(scenario.knots, self._half)

    def draw(self, generator: np.random.Generator) -> Array:
        along_x, along_y = (self._bands(self._crests(generator)) for _ in range(2))
        raised = _maze(self._count + 1, generator)
        return np.einsum("ib,jb->ij", np.einsum("ia,ab->ib", along_x, raised), along_y)

    def slope_bounds(self) -> Array:
        """Return `spline.slope_bounds` of a flank, a tip and a corner, wherever the knots fall."""
        spacing, bounds = self._places[1] - self._places[0], []
        for shift in spacing * np.arange(_PHASES) / _PHASES:
            bands = self._bands(np.array([shift]))
            corner = bands @ np.array([[0, 1, 0], [1, 1, 0], [0, 0, 0]]) @ bands.T
            bounds.append(spline.slope_bounds(corner, self._half))
        return np.max(bounds, axis=0)

    def _crests(self, generator: np.random.Generator) -> Array:
        floors = generator.uniform(1 - _UNEVENNESS, 1 + _UNEVENNESS, self._count + 1)
        floors *= (2 * self._half - self._count * self._width) / floors.sum()
        return np.cumsum(floors[:-1] + self._width) - self._width / 2 - self._half

    def _bands(self, crests: Array) -> Array:
        """Share each control place among the valleys and the crests, which alternate on an axis."""
        offsets = (self._places[:, None] - crests) / self._width
        bands = np.zeros((len(offsets), 2 * len(crests) + 1))
        bands[:, 1::2] = np.cos(np.pi * offsets.clip(-0.5, 0.5)) ** 2
        bands[np.arange(len(bands)), 2 * crests.searchsorted(self._places)] = 1 - bands.sum(axis=1)
        return bands


def _maze(valleys: int, generator: np.random.Generator) -> Array:
    """Return 1 where two bands cross on a ridge, and else 0. It is Kruskal's spanning tree."""
    size = 2 * valleys - 1
    raised = np.ones((size, size))
    raised[::2, ::2] = 0.0
    groups = np.arange(valleys**2).reshape(valleys, valleys)
    for wall in generator.permutation(np.arange(1, size**2, 2)).tolist():
        i, j = divmod(wall, size)
        first, second = groups[i // 2, j // 2], groups[(i + 1) // 2, (j + 1) // 2]
        if first != second:
            groups[groups == second], raised[i, j] = first, 0.0
    return raised
