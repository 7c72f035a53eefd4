"""The reference trajectory: a cubic uniform B-spline in time."""

import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.grid_routes import along, arc_lengths
from shieldgym.jit import helper, kernel

INTERVAL = 0.4
"""Seconds between knots."""

_ACCELERATION = 1.0  # at the two ends, in m/s²
_STILL = 0.2  # below this horizontal speed, in m/s, the reference has no heading of its own


class Reference:
    """Flies along a polyline from rest to rest, and stays at its end.

    With `diagonal` it faces 45° off its way, so that two of the commands share the speed.

    Attributes:
        points: The control points. From knot k to the next, the curve depends on k to k + 3.
        passing_times: About when it passes each corner.
    """

    def __init__(self, corners: Array, speed: float, diagonal: bool = False) -> None:
        self._diagonal = diagonal
        lengths = arc_lengths(corners)
        top = max(min(speed, math.sqrt(_ACCELERATION * lengths[-1])), 1e-9)
        ramp, cruise = top / _ACCELERATION, lengths[-1] / top
        times = INTERVAL * np.arange(-2, math.ceil((cruise + ramp) / INTERVAL) + 3)
        # The speed is a trapezium, which is a sum of four ramps.
        ramps = (times[:, None] - [0.0, ramp, cruise, cruise + ramp]).clip(0) ** 2
        distances = ramps @ [1, -1, -1, 1] * _ACCELERATION / 2
        self.points = along(corners, distances)
        self.passing_times = np.interp(lengths, distances, times + INTERVAL)

    def sample(self, time: float, period: float, yaw: float, out: Array) -> None:
        """Fill each row of `out`, a period apart, with the position, yaw, velocity and yaw rate.

        The yaw follows the curve, as near to `yaw` as can be. The velocity is in its frame.
        """
        _sample(self.points, time, period, yaw, self._diagonal, out)


def run_up(speed: float) -> tuple[float, float]:
    """Return the distance and the time in which a reference gets from rest to `speed`."""
    return speed**2 / (2 * _ACCELERATION), speed / _ACCELERATION + INTERVAL


@helper
def basis(s: float) -> tuple[float, float, float, float]:
    """Return the weights of four control points, at the share s of their interval."""
    r = 1.0 - s
    return r**3 / 6, (3 * s**3 - 6 * s**2 + 4) / 6, (3 * r**3 - 6 * r**2 + 4) / 6, s**3 / 6


@kernel
def _sample(
    points: Array, time: float, period: float, yaw: float, diagonal: bool, out: Array
) -> None:
    offset, cycle = (math.pi / 4, math.pi / 2) if diagonal else (0.0, math.tau)
    for k in range(len(out)):
        place = min((time + k * period) / INTERVAL, len(points) - 3.0)
        first = min(int(place), len(points) - 4)
        s, row = place - first, out[k]
        weights = basis(s)
        slopes = (-((1 - s) ** 2) / 2, (1.5 * s - 2) * s, (1 - s) * (0.5 + 1.5 * s), s * s / 2)
        for axis in range(3):
            row[axis] = row[4 + axis] = 0.0
            for j in range(4):
                row[axis] += weights[j] * points[first + j, axis]
                row[4 + axis] += slopes[j] * points[first + j, axis] / INTERVAL
        x, y = row[4], row[5]
        if math.hypot(x, y) > _STILL:
            yaw += (math.atan2(y, x) + offset - yaw + cycle / 2) % cycle - cycle / 2
        row[3], row[7] = yaw, 0.0
        row[4] = math.cos(yaw) * x + math.sin(yaw) * y
        row[5] = math.cos(yaw) * y - math.sin(yaw) * x
        if k > 0:
            out[k - 1, 7] = min(max((yaw - out[k - 1, 3]) / period, -1.0), 1.0)
