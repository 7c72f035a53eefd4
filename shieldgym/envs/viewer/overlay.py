"""The tube, the path, the interventions and the violations, as shapes in the MuJoCo scene."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeAlias

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs import drawing
from shieldgym.envs.drawing import Moment
from shieldgym.envs.viewer.rendering import Colour, Mark, Volume
from shieldgym.models.outline import Outline

Locate: TypeAlias = Callable[[Array], Array]

# As shares of the distance from the camera, so that marks keep their size in the picture.
_DOT, _CROSS, _DETAIL, _THINNEST = 0.008, 0.01, 0.008, 0.017
_NEARER = 0.3
_MOST_LINES, _MOST_MARKS, _MOST_SECTIONS = 1000, 300, 40


def eye(camera: mujoco.MjvCamera) -> Array:
    """Return where a camera is."""
    azimuth, elevation = np.radians([camera.azimuth, camera.elevation])
    level = np.cos(elevation)
    forward = np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
    return camera.lookat - camera.distance * forward


def trail_marks(trail: Array, locate: Locate, camera: mujoco.MjvCamera) -> Iterator[Mark]:
    """A line along the path, a dot where the shield intervened, and a cross at a violation."""
    points, origin = locate(trail["qpos"].astype(float)), eye(camera)
    travelled = _travelled(points)
    corners = np.append(_apart(travelled, _DETAIL * camera.distance, _MOST_LINES), -1)
    yield from _lines(points[corners], drawing.PATH, 2.0)

    def places(event: str, size: float) -> Array:
        steps = np.flatnonzero(trail[event])
        return points[steps[_apart(travelled[steps], 2.5 * size * camera.distance, _MOST_MARKS)]]

    for point in places("intervened", _DOT):
        yield Mark(point, point, _DOT * float(np.linalg.norm(point - origin)), drawing.INTERVENTION)
    # A violation lies inside an obstacle, so its cross goes nearer, on the same line of sight.
    for point in origin + _NEARER * (places("violated", _CROSS) - origin):
        right = np.cross(point - origin, [0.0, 1e-9, 1.0])
        up, size = np.cross(right, point - origin), _CROSS * np.linalg.norm(point - origin)
        right, up = (size * axis / np.linalg.norm(axis) for axis in (right, up))
        for arm in (up + right, up - right):
            yield Mark(point - arm, point + arm, 3.0, drawing.VIOLATION, line=True)


def ray_marks(rays: Array) -> Iterator[Mark]:
    """A thin line along each ray of a range sensor."""
    return (Mark(start, end, 1.0, drawing.RAY, line=True) for start, end in rays)


def tube_shapes(
    moment: Moment, data: mujoco.MjData, locate: Locate, camera: mujoco.MjvCamera
) -> tuple[list[Mark], Volume | None]:
    """Return the tube's centre line, and the space that the robot's body may sweep along it."""
    if moment.outline is None:
        return [], None
    bounded = np.isfinite(np.column_stack(moment.outline)).all(axis=1)
    positions, radii = (part[bounded] for part in moment.outline)
    if not len(radii):
        return [], None
    colour = drawing.INTERVENTION if moment.trail["intervened"][-1] else drawing.TUBE
    colour = colour if moment.certified else drawing.WITHDRAWN
    centres = locate(positions)
    kept = _apart(_travelled(positions), _DETAIL * camera.distance, _MOST_SECTIONS)
    kept = np.union1d(kept, len(radii) - 1)
    tube = Outline(positions[kept], np.maximum.reduceat(radii, kept))
    thinnest = _THINNEST * camera.distance
    swept = [
        part._replace(size=max(part.size, thinnest))
        for part in _swept(tube, centres[kept], data, colour)
    ]
    return list(_lines(centres, colour, 2.5)), Volume(swept, colour)


def _swept(tube: Outline, centres: Array, data: mujoco.MjData, colour: Colour) -> Iterator[Mark]:
    """Grow the `robot_*` geoms, which are a ball or a chain of capsules, by the tube's radii."""
    model = data.model
    hull = [k for k in range(model.ngeom) if model.geom(k).name.startswith("robot_")]
    sizes = model.geom_size[hull]
    if len(hull) == 1:
        yield Mark(centres[0], centres[0], sizes[0, 0] + tube.radii[0], colour)
        for (start, end), radii in zip(pairwise(centres), pairwise(tube.radii), strict=True):
            yield Mark(start, end, sizes[0, 0] + max(radii), colour)
        return
    posed = mujoco.MjData(model)
    for position, radius in zip(*tube, strict=True):
        posed.qpos[: len(position)] = position
        mujoco.mj_kinematics(model, posed)
        halves = posed.geom_xmat[hull, 2::3] * sizes[:, 1:2]
        for middle, half, size in zip(posed.geom_xpos[hull], halves, sizes[:, 0], strict=True):
            yield Mark(middle - half, middle + half, size + radius, colour)


def _travelled(points: Array) -> Array:
    return np.append(0.0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())


def _apart(travelled: Array, spacing: float, most: int) -> Array:
    """Pick the first of the points in each stretch of a path."""
    stretches = np.unique(travelled // spacing, return_index=True)[1]
    return stretches[:: len(stretches) // most + 1]


def _lines(points: Array, colour: Colour, width: float) -> Iterator[Mark]:
    return (Mark(start, end, width, colour, line=True) for start, end in pairwise(points))
