"""The ground's colours in the scene."""

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.terrain import mjcf
from shieldgym.envs.terrain.ground import Ground, grid_points
from shieldgym.models.terrain.problem import TerrainProblem

_SLIPPERY, _FIRM = np.array([226, 210, 172]), np.array([186, 170, 128])
_STEEP, _CRATER, _GOAL = (196, 112, 78), (66, 58, 58), (90, 190, 115)
_CONTOURS = 14


def paint(model: mujoco.MjModel, problem: TerrainProblem, ground: Ground, index: int) -> None:
    """Show grip in shades of sand and ground that cannot be held in rust, under contour lines."""
    points = pixel_places(model)
    field, heights = ground.at(index, points)
    grip = np.interp(field[..., 0, 1], problem.parameter_prior[1], [0, 1])[..., None]
    colours = _SLIPPERY + grip * (_FIRM - _SLIPPERY)
    colours[ground.effort(index, points) > 1] = _STEEP
    levels = _CONTOURS * (heights - heights.min()) / max(np.ptp(heights), 1.0)
    pixels_to_line = np.abs(levels % 1 - 0.5) / np.hypot(*np.gradient(levels)).clip(1e-9)
    colours *= np.interp(pixels_to_line, [0, 1], [0.78, 1])[..., None]
    colours[mjcf.crater_depths(points, problem.craters[index]) > 0] = _CRATER
    colours[np.abs(points - problem.layouts["goal"][index]).max(axis=2) <= problem.goal_size] = (
        _GOAL
    )
    pixels(model)[:] = colours


def pixels(model: mujoco.MjModel) -> Array:
    """View the ground's texture, indexed by [x, y]."""
    start = model.texture("ground").adr[0]
    rows = model.tex_data[start : start + 3 * mjcf.PIXELS**2].reshape(mjcf.PIXELS, mjcf.PIXELS, 3)
    return rows[::-1].swapaxes(0, 1)


def pixel_places(model: mujoco.MjModel) -> Array:
    """Return where each of `pixels` lies on the map."""
    return grid_points(
        ((2 * np.arange(mjcf.PIXELS) + 1) / mjcf.PIXELS - 1) * model.hfield_size[0, 0]
    )
