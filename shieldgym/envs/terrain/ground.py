"""The true ground of each environment: its heights, its grip, and the field that they make."""

import math
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.terrain import spline
from shieldgym.envs.terrain.height_map import read_height_map
from shieldgym.envs.terrain.ridges import Ridges
from shieldgym.envs.terrain.scenario import TerrainScenario
from shieldgym.jit import helper, kernel

GRIP, GRIP_RANGE, VEER_RANGE = 0.9, 0.1, 0.08
"""g = [[grip, −veer], [veer, grip]], where each of the two is a plane wave about its mean."""

_WAVES, _WAVENUMBERS = 4, (0.7, 1.2)  # in units of L_df / L_f
_HILLS = 0.2  # among ridges, the waves' greatest share of the slope before the ground is scaled
_PAPER_GAIN = 0.02
_PAPER_CONSTANTS = (5.0, 0.112, 0.025, 0.0201)  # bounds on |fᵢ|, L_f, L_df and L_g

SURFACE = record(paper=bool, half_width=float, slip=float, waves=(float, (2, 3)))
Field: TypeAlias = tuple[float, float, float, float, float, float, float]
"""The `models.terrain.problem.PARAMETERS` at a place, and then its height."""


class Ground:
    """Off the map, the ground is that of the nearest place on it.

    Attributes:
        surfaces: One `SURFACE` record for each environment.
        controls: Their splines' control heights, shape (num_envs, knots + 3, knots + 3).
        constants: Bounds on |fᵢ|, and L_f, L_df and L_g, that hold in every episode.
        prior: Bounds on the parameters that hold everywhere, shape (6, 2).
        drawn: Whether each episode has new heights.
    """

    def __init__(self, scenario: TerrainScenario, num_envs: int) -> None:
        self._scenario = scenario
        half, paper = scenario.half_width, scenario.field == "paper"
        self._places = spline.control_places(scenario.knots, half)
        self.surfaces = np.array([(paper, half, scenario.slip, 0.0)] * num_envs, SURFACE)
        self.controls = np.zeros((num_envs, scenario.knots + 3, scenario.knots + 3))
        self.constants = np.array(
            [
                scenario.drift_limit,
                scenario.drift_lipschitz,
                scenario.jacobian_lipschitz,
                scenario.gain_lipschitz,
            ]
        )
        self.drawn = not paper and scenario.height_map is None
        mean, direct, across = GRIP, GRIP_RANGE, VEER_RANGE
        if paper:
            self.controls[:] = _paper_heights(self._places) / scenario.slip
            self.constants = np.maximum(self.constants, _PAPER_CONSTANTS)
            mean, direct, across = 1.0, _PAPER_GAIN * half, _PAPER_GAIN * half
        elif scenario.height_map is not None:
            heights = scenario.height_scale * read_height_map(scenario.height_map)
            smoothing = scenario.smoothing * scenario.knots / (2 * half)
            self.controls[:] = spline.fit(heights - heights.mean(), scenario.knots, smoothing)
            finer = spline.halved(spline.halved(self.controls[0]))
            needed = scenario.slip * spline.slope_bounds(finer, half)
            self.constants[:3] = np.maximum(self.constants[:3], needed)
        self._ridges = Ridges(scenario) if scenario.ridges else None
        if self._ridges:
            needed = self._ridges.slope_bounds()
            self._ridge_height = (1 - _HILLS) / needed[0]  # for a slope of 1, with the hills
            needed *= scenario.drift_limit / needed[0]
            self.constants[1:3] = np.maximum(self.constants[1:3], needed[1:])
        drift = self.constants[0]
        radii = np.outer([drift, direct, across, drift, across, direct], [-1.0, 1.0])
        self.prior = np.array([0.0, mean, 0.0, 0.0, 0.0, mean])[:, None] + radii

    def draw(self, index: int, generator: np.random.Generator) -> None:
        """Draw one environment's grip and, unless they are given, its heights."""
        wavenumber = self.constants[3] / math.hypot(GRIP_RANGE, VEER_RANGE)
        headings, phases = generator.uniform(0, 2 * math.pi, (2, 2))
        waves = self.surfaces["waves"][index].T
        waves[:] = wavenumber * np.cos(headings), wavenumber * np.sin(headings), phases
        if self.drawn:
            self.controls[index] = self._hills(generator)

    def at(self, index: int, points: npt.ArrayLike) -> tuple[Array, Array]:
        """Return [f g], shape (..., 2, 3), and the heights, at points of shape (..., 2)."""
        places = np.array(points, float, order="C")
        out = np.empty((*places.shape[:-1], 7))
        ids = np.full(places.size // 2, index)
        sample(self.surfaces, self.controls, ids, places.reshape(-1, 2), out.reshape(-1, 7))
        return out[..., :6].reshape(*places.shape[:-1], 2, 3), out[..., 6]

    def effort(self, index: int, points: npt.ArrayLike) -> Array:
        """Return the share of the input limit that holding still takes. Above 1, nothing holds."""
        field, _ = self.at(index, points)
        (f, a, b), (h, c, d) = np.moveaxis(field, (-2, -1), (0, 1))
        larger = np.maximum(np.abs(d * f - b * h), np.abs(a * h - c * f))
        return larger / (np.abs(a * d - b * c) * self._scenario.input_limit)

    def _hills(self, generator: np.random.Generator) -> Array:
        """Add up plane waves and any ridges, and scale them to meet the tightest constant."""
        limits = self.constants[:3]
        if not limits.all():
            return np.zeros(self.controls.shape[1:])
        sizes = generator.uniform(*_WAVENUMBERS, _WAVES) * limits[2] / limits[1]
        headings, phases = generator.uniform(0, 2 * math.pi, (2, _WAVES))
        along_x = np.exp(1j * (np.outer(self._places, sizes * np.cos(headings)) + phases))
        along_y = np.exp(1j * np.outer(self._places, sizes * np.sin(headings)))
        heights = np.einsum("iw,jw->ij", along_x, along_y).real
        if self._ridges:
            ridges = self._ridge_height * self._ridges.draw(generator)
            heights = ridges + heights * _HILLS / sizes.sum()
        reached = self._scenario.slip * spline.slope_bounds(heights, self._scenario.half_width)
        return heights * (limits / reached).min()


def grid_points(lines: Array) -> Array:
    """Return the crossings of a square grid, indexed by [x, y], with shape (n, n, 2)."""
    return np.stack(np.meshgrid(lines, lines, indexing="ij"), axis=-1)


def _paper_heights(places: Array) -> Array:
    """The paper's drift has curl, so no ground makes it. This one's slope is each wave's share."""
    x, y = np.meshgrid(places, places, indexing="ij")
    return 4.5 * (x + y) - np.cos(0.1 * x - 0.2 * y) + 0.2 * np.cos(0.3 * x - 0.1 * y)


@helper
def field_at(surface: Record, controls: Array, x: float, y: float) -> Field:
    half = surface.half_width
    x, y = min(max(x, -half), half), min(max(y, -half), half)
    height, slope_x, slope_y = spline.height_and_slope(controls, half, x, y)
    if surface.paper:
        drift_x = -0.5 * math.sin(0.1 * x - 0.2 * y) - 4.5
        drift_y = -0.2 * math.sin(0.3 * x - 0.1 * y) - 4.5
        a, b = _PAPER_GAIN * x, _PAPER_GAIN * y
        return drift_x, 1.0 + a, b, drift_y, -a, 1.0 - b, height
    waves = surface.waves
    grip = GRIP + GRIP_RANGE * math.sin(waves[0, 0] * x + waves[0, 1] * y + waves[0, 2])
    veer = VEER_RANGE * math.sin(waves[1, 0] * x + waves[1, 1] * y + waves[1, 2])
    return -surface.slip * slope_x, grip, -veer, -surface.slip * slope_y, veer, grip, height


@kernel
def sample(surfaces: Array, controls: Array, ids: Array, points: Array, out: Array) -> None:
    """Write the `Field` of environment ids[k] at points[k] into out[k]."""
    for k, i in enumerate(ids):
        for j, value in enumerate(field_at(surfaces[i], controls[i], points[k, 0], points[k, 1])):
            out[k, j] = value
