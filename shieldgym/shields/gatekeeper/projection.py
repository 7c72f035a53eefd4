"""The action nearest to a proposal, within [-1, 1] and a few half-spaces."""

import math

from shieldgym.arrays import Array
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible

_SWEEPS = 12


@helper
def distance(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)


@helper
def copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@helper
def add_plane(point: Array, advice: Array, extra: float, plane: Array) -> bool:
    """Write the half-space that begins `extra` beyond point + advice. False if there is no advice.

    A plane is a row of a unit normal n, the least value of n · action, and a multiplier.
    """
    size, length = len(point), 0.0
    for j in range(size):
        length += advice[j] ** 2
    length = math.sqrt(length)
    plane[size], plane[size + 1] = length + extra, 0.0
    for j in range(size):
        plane[j] = advice[j] / length
        plane[size] += plane[j] * point[j]
    return length > 0.0


@routine
def project(proposal: Array, planes: Array, free: Array, out: Array) -> None:
    """Maximise the dual one plane at a time, as in Hildreth's method, with the box kept exactly.

    The result is approximate, and where the planes leave nothing it is a compromise between them.
    Either way the caller must certify it. `free` is scratch for the point before clipping.
    """
    size = len(proposal)
    copy(proposal, free)
    for k in range(len(planes)):
        planes[k, size + 1] = 0.0
    for _ in range(_SWEEPS):
        moved = 0.0
        for k in range(len(planes) - 1, -1, -1):
            plane = planes[k]
            shortfall = plane[size]
            for j in range(size):
                shortfall -= plane[j] * min(max(free[j], -1.0), 1.0)
            response = 0.0
            for j in range(size):
                if abs(free[j]) < 1.0 or free[j] * plane[j] * shortfall < 0.0:
                    response += plane[j] ** 2
            change = max(shortfall / max(response, 0.05), -plane[size + 1])
            plane[size + 1] += change
            for j in range(size):
                free[j] += change * plane[j]
            moved += abs(change) if response > 0.0 else 0.0
        if moved < 1e-3:
            break
    for j in range(size):
        out[j] = admissible(free[j])
