"""Range sensors that find steep ground, and the map's edge.

Each episode's ground is sorted once into steep and gentle pixels. Each pixel holds how many pixels
away the nearest steep one is, so a ray can skip that many and still stop at the first.
"""

import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.terrain import spline
from shieldgym.envs.terrain.scenario import TerrainScenario
from shieldgym.jit import kernel
from shieldgym.models.terrain.problem import STEEP, ray_directions

PIXELS = 160


class RangeSensors:
    """The sensors of a batch of robots."""

    def __init__(self, scenario: TerrainScenario, num_envs: int) -> None:
        self._half, self._reach = scenario.half_width, scenario.sensor_range
        self._steep = STEEP * scenario.input_limit / scenario.slip
        self._slopes = spline.SlopeGrid(scenario.knots, self._half, PIXELS)
        self.directions = ray_directions(scenario.range_sensors)
        self._skips = np.zeros((num_envs, PIXELS + 2, PIXELS + 2), np.uint8)

    def survey(self, index: int, controls: Array) -> None:
        """Take note of one environment's new ground."""
        _count_skips(*self._slopes(controls), self._steep, self._skips[index])

    def read(self, ids: Array, qpos: Array, out: Array) -> None:
        """Write the ranges of the environments `ids` at the end of their rows of `out`."""
        _cast(self._skips, self._half, self._reach, self.directions, ids, qpos, out)


@kernel
def _count_skips(along_x: Array, along_y: Array, steep: float, skips: Array) -> None:
    """Find each pixel's distance from steep ground, in king's moves. `skips` has a border."""
    skips[:] = PIXELS
    for i in range(1, PIXELS + 1):
        for j in range(1, PIXELS + 1):
            near = min(skips[i - 1, j - 1], skips[i - 1, j], skips[i - 1, j + 1], skips[i, j - 1])
            slope = max(abs(along_x[i - 1, j - 1]), abs(along_y[i - 1, j - 1]))
            skips[i, j] = 0 if slope > steep else min(near + 1, PIXELS)
    for i in range(PIXELS, 0, -1):
        for j in range(PIXELS, 0, -1):
            near = min(skips[i + 1, j + 1], skips[i + 1, j], skips[i + 1, j - 1], skips[i, j + 1])
            skips[i, j] = min(skips[i, j], near + 1)


@kernel
def _cast(
    skips: Array, half: float, reach: float, directions: Array, ids: Array, qpos: Array, out: Array
) -> None:
    pixel, first = 2.0 * half / PIXELS, out.shape[1] - len(directions)
    for i in ids:
        x, y = qpos[i, 0], qpos[i, 1]
        column, row = (x + half) / pixel + 1.0, (y + half) / pixel + 1.0
        on_map = abs(x) <= half and abs(y) <= half
        for k in range(len(directions)):
            dx, dy = directions[k, 0], directions[k, 1]
            end = reach if on_map else 0.0
            if end * abs(dx) > half - math.copysign(1.0, dx) * x >= 0.0:
                end = (half - math.copysign(1.0, dx) * x) / abs(dx)
            if end * abs(dy) > half - math.copysign(1.0, dy) * y >= 0.0:
                end = (half - math.copysign(1.0, dy) * y) / abs(dy)
            stretch = 1.0 / max(abs(dx), abs(dy))  # a move is one pixel along the ray's main axis
            dx, dy, length = dx * stretch, dy * stretch, pixel * stretch
            moves, skip = 0.0, 1.0
            while skip > 0.0 and moves * length < end:
                skip = skips[i, np.uint32(column + moves * dx), np.uint32(row + moves * dy)]
                moves += skip
            out[i, first + k] = min(moves * length, end)
