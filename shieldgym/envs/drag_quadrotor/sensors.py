"""The parts of the observation that only some scenarios have: ranges, doorways and movers."""

import math

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, kernel
from shieldgym.models.drag_quadrotor.movers import lane_distance, scheduled, scheduled_velocity
from shieldgym.models.numerics.geometry import BOX, SPHERE

SEEN_MOVERS = 3


def sizes(rays: int, doorways: int, movers: int) -> dict[str, int]:
    """Return the length of each part, in the order in which `sense` writes them."""
    seen = min(movers, SEEN_MOVERS)
    parts = {
        "ranges": rays,
        "doorways": 3 * doorways,
        "time": min(movers, 1),
        "mover_offsets": 2 * seen,
        "mover_velocities": 2 * seen,
        "mover_radii": seen,
    }
    return {name: size for name, size in parts.items() if size}


def ray_table(count: int) -> Array:
    """Return the x and y of level rays, anticlockwise from the x axis, and their reciprocals."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    directions = np.array([np.cos(angles), np.sin(angles)])
    directions[np.abs(directions) < 1e-12] = 1e-300  # a ray along a face then gives no NaN
    return np.vstack([directions, 1 / directions])


@kernel
def sense(
    settings: Array,
    ids: Array,
    first: int,
    rays: Array,
    obstacles: Array,
    doorways: Array,
    movers: Array,
    truths: Array,
    measurements: Array,
    observations: Array,
) -> None:
    """Write these parts for the environments `ids`, from column `first` on."""
    c, count = settings[0], rays.shape[1]
    for i in ids:
        position, out = measurements[i].position, observations[i, first:]
        _cast(c, rays, obstacles[i], position[0], position[1], position[2], out)
        for k in range(movers.shape[1]):
            x, y = truths[i, k].path[-1, 0] - position[0], truths[i, k].path[-1, 1] - position[1]
            _hit_disc(c, rays, x, y, movers[i, k].half_size[0], out)
        for k in range(doorways.shape[1]):
            doorway, at = doorways[i, k], count + 3 * k
            out[at] = doorway.open
            for axis in range(2):
                out[at + 1 + axis] = doorway.place[axis] - position[axis] if doorway.open else 0.0
        if movers.shape[1]:
            time, at = measurements[i].step * c.period, count + 3 * doorways.shape[1]
            out[at] = time
            _see_movers(movers[i], position[0], position[1], time, out[at + 1 :])


@helper
def _cast(c: Record, rays: Array, solids: Array, x: float, y: float, z: float, out: Array) -> None:
    for n in range(rays.shape[1]):
        to_end = max(-x * rays[2, n], (c.room[0] - x) * rays[2, n])
        to_side = max(-y * rays[3, n], (c.room[1] - y) * rays[3, n])
        out[n] = max(min(to_end, to_side, c.sensor_range), 0.0)
    for k in range(len(solids)):
        solid = solids[k]
        ahead, aside, above = solid.center[0] - x, solid.center[1] - y, solid.center[2] - z
        half = solid.half_size
        if abs(above) > half[2]:
            continue
        if solid.kind == BOX:
            _hit_rectangle(c, rays, ahead, aside, half[0], half[1], out)
        else:
            radius = math.sqrt(half[0] ** 2 - above**2) if solid.kind == SPHERE else half[0]
            _hit_disc(c, rays, ahead, aside, radius, out)


@helper
def _hit_rectangle(
    c: Record, rays: Array, x: float, y: float, half_x: float, half_y: float, out: Array
) -> None:
    if max(abs(x) - half_x, abs(y) - half_y) >= c.sensor_range:
        return
    for n in range(rays.shape[1]):
        middle_x, spread_x = x * rays[2, n], half_x * abs(rays[2, n])
        middle_y, spread_y = y * rays[3, n], half_y * abs(rays[3, n])
        enters = max(middle_x - spread_x, middle_y - spread_y, 0.0)
        leaves = min(middle_x + spread_x, middle_y + spread_y)
        out[n] = min(out[n], enters) if enters <= leaves else out[n]


@helper
def _hit_disc(c: Record, rays: Array, x: float, y: float, radius: float, out: Array) -> None:
    squared = x * x + y * y
    if squared >= (c.sensor_range + radius) ** 2:
        return
    for n in range(rays.shape[1]):
        along = x * rays[0, n] + y * rays[1, n]
        inside = radius * radius - squared + along * along
        if inside >= 0.0 and (along >= 0.0 or squared <= radius * radius):
            out[n] = min(out[n], max(along - math.sqrt(inside), 0.0))


@helper
def _see_movers(movers: Array, x: float, y: float, time: float, out: Array) -> None:
    """Describe the schedules of the movers whose lanes are nearest, the nearest first."""
    seen, last = min(len(movers), SEEN_MOVERS), (-math.inf, -1)
    for rank in range(seen):
        best = (math.inf, 0)
        for k in range(len(movers)):
            entry = (lane_distance(movers[k], x, y), k)
            best = entry if last < entry < best else best
        mover, last = movers[best[1]], best
        centre, at = scheduled(mover, time), 2 * (seen + rank)
        out[2 * rank], out[2 * rank + 1] = centre[0] - x, centre[1] - y
        out[at], out[at + 1] = scheduled_velocity(mover, time)
        out[4 * seen + rank] = mover.half_size[0]
