"""Range sensors, which reach only what the robot has detected and so show nothing hidden."""

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import kernel, routine
from shieldgym.models.numerics import plane

MAX_RAYS = 64
RAY_SETTINGS = {"rays": np.int64, "sensor_range": float, "inverse_headings": (float, (2, MAX_RAYS))}


def headings(rays: int) -> Array:
    """Return the rays' complex directions, anticlockwise from the x axis."""
    return np.exp(1j * np.linspace(0, 2 * np.pi, rays, endpoint=False))


def ray_settings(rays: int, sensor_range: float) -> dict[str, object]:
    """Return the values of `RAY_SETTINGS`."""
    parts, inverses = plane.pairs(headings(rays)).T, np.zeros((2, MAX_RAYS))
    inverses[:, :rays] = 1 / np.where(parts == 0, 1e-30, parts)
    return {"rays": rays, "sensor_range": sensor_range, "inverse_headings": inverses}


@routine
def cast(c: Record, obstacles: Array, origin: complex, out: Array) -> None:
    """Find how far each ray gets before an obstacle or the fence. From within one that is 0."""
    x, y, by_x, by_y = origin.real, origin.imag, c.inverse_headings[0], c.inverse_headings[1]
    longest = c.sensor_range if max(abs(x), abs(y)) < c.fence else 0.0
    for j in range(c.rays):
        to_side = max((c.fence - x) * by_x[j], (-c.fence - x) * by_x[j])
        to_end = max((c.fence - y) * by_y[j], (-c.fence - y) * by_y[j])
        out[j] = max(min(longest, to_side, to_end), 0.0)
    for k in range(len(obstacles)):
        offset, half = plane.load(obstacles[k].center) - origin, plane.load(obstacles[k].half_size)
        if max(abs(offset.real) - half.real, abs(offset.imag) - half.imag) >= longest:
            continue
        for j in range(c.rays):
            middle_x, span_x = offset.real * by_x[j], half.real * abs(by_x[j])
            middle_y, span_y = offset.imag * by_y[j], half.imag * abs(by_y[j])
            enters = max(middle_x - span_x, middle_y - span_y, 0.0)
            leaves = min(middle_x + span_x, middle_y + span_y)
            out[j] = min(out[j], enters if enters <= leaves else longest)


@kernel
def read(settings: Array, obstacles: Array, origin: complex, out: Array) -> None:
    cast(settings[0], obstacles, origin, out)
