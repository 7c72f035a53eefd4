"""What the collecting robot has sensed: the ground that it has covered, and obstacles on it.

The field has `CELLS` × `CELLS` cells, each of `SPLIT` × `SPLIT` patches. A patch is seen once all
of it has been within one footprint of the sensor, or lies in a detected obstacle. A cell is seen
once all its patches are. `c` is a record of a `CollectorProblem`'s constants.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.numerics import geometry, plane

CELLS, SPLIT, BLOCKS = 40, 4, 10
MAX_OBSTACLES = 32
SEEN = 2 ** (SPLIT * SPLIT) - 1
PATCHES = (CELLS * SPLIT) ** 2
GROUND_MAP = record(
    cells=(np.uint16, (CELLS, CELLS)),  # by x and y. Bit SPLIT × i + j is the patch (i, j)
    blocks=(np.int32, (BLOCKS, BLOCKS)),  # the number of seen patches in each
    obstacle_count=np.int64,
    obstacles=(geometry.OBSTACLE, MAX_OBSTACLES),  # tall boxes, in the order of their detection
)


@helper
def cell_size(c: Record) -> float:
    return 2.0 * c.half_width / CELLS


@helper
def cell_span(c: Record, low: float, high: float) -> tuple[int, int]:
    """Return the range of the cells that meet an interval of either axis."""
    scale = 1.0 / cell_size(c)
    first = min(max((low + c.half_width) * scale, 0.0), CELLS)
    return int(first), int(min(max((high + c.half_width) * scale + 1.0, 0.0), CELLS))


@helper
def patch_centre(c: Record, i: Any, j: Any, bit: Any) -> Any:
    size = cell_size(c)
    x, y = i + (bit // SPLIT + 0.5) / SPLIT, j + (bit % SPLIT + 0.5) / SPLIT
    return x * size - c.half_width + 1j * (y * size - c.half_width)


@routine
def mark_seen(c: Record, ground_map: Record, centre: complex, half: complex, radius: float) -> int:
    """Mark the patches within a rectangle that is grown by `radius`. Return how many are new."""
    edge, gained = 0.5 * cell_size(c) / SPLIT, 0
    left, right = cell_span(c, centre.real - half.real - radius, centre.real + half.real + radius)
    low, high = cell_span(c, centre.imag - half.imag - radius, centre.imag + half.imag + radius)
    for i in range(left, right):
        for j in range(low, high):
            old, new, count = np.int64(ground_map.cells[i, j]), 0, 0
            if old == SEEN:
                continue
            for bit in range(SPLIT * SPLIT):
                offset = patch_centre(c, i, j, bit) - centre
                x = max(abs(offset.real) + edge - half.real, 0.0)
                y = max(abs(offset.imag) + edge - half.imag, 0.0)
                if x * x + y * y <= radius * radius and not old >> bit & 1:
                    new, count = new | 1 << bit, count + 1
            ground_map.cells[i, j] = old | new
            ground_map.blocks[i * BLOCKS // CELLS, j * BLOCKS // CELLS] += count
            gained += count
    return gained


@routine
def nearest_surface(c: Record, obstacles: Array, point: complex) -> tuple[float, complex]:
    """Return the distance to the fence or the nearest obstacle, and the direction away from it."""
    outwards = _main_axis(point)
    nearest, away = c.fence - plane.dot(point, outwards), -outwards
    for k in range(len(obstacles)):
        distance = geometry.obstacle_distance(obstacles[k], (point.real, point.imag, 0.0))
        if distance < nearest:
            normal = geometry.obstacle_normal(obstacles[k], (point.real, point.imag, 0.0))
            nearest, away = distance, complex(normal[0], normal[1])
    return nearest, away


@routine
def free_run(
    c: Record,
    ground_map: Record,
    eye: complex,
    start: complex,
    heading: complex,
    length: float,
    radius: float,
) -> tuple[float, complex]:
    """Slide a disc along a unit `heading`, for as long as it is known to touch nothing.

    Args:
        eye: A measured position, whose footprint counts as seen.

    Returns:
        How far it gets, up to `length`, and negative if it cannot even start. With that, a shift
        of the whole path that would clear what stopped it.
    """
    run, shift, end = length, 0.0j, start + length * heading
    limit = c.fence - radius
    for outwards in (1.0 + 0.0j, -1.0 + 0.0j, 1.0j, -1.0j):
        first, last = plane.dot(start, outwards), plane.dot(end, outwards)
        if not (first <= limit and last <= limit):
            reached = (limit - first) / plane.dot(heading, outwards) if first <= limit else -1.0
            run, shift = min(run, reached), shift - (max(first, last) - limit) * outwards
    for k in range(ground_map.obstacle_count):
        box = ground_map.obstacles[k]
        half = plane.load(box.half_size) + complex(radius, radius)
        offset = start - plane.load(box.center)
        reached, face = _entry(offset, heading, half)
        if reached < 0.0 and _clears_corner(offset, length * heading, box, radius):
            continue
        if reached < run:
            nearest = plane.dot(offset, face) + length * min(plane.dot(heading, face), 0.0)
            run, shift = reached, (abs(plane.dot(half, face)) - nearest) * face
    if run >= 0.0 and not c.known_clear:
        reached = _seen_run(c, ground_map, eye, start, heading, run, radius)
        if reached < run:
            run, shift = reached, (reached - length) * heading
    return run, shift


@helper
def _main_axis(a: complex) -> complex:
    if abs(a.real) >= abs(a.imag):
        return complex(math.copysign(1.0, a.real), 0.0)
    return complex(0.0, math.copysign(1.0, a.imag))


@helper
def _entry(start: complex, heading: complex, half: complex) -> tuple[float, complex]:
    """Return where a ray enters a rectangle about the origin, or -1 within it, and by what face."""
    deep_x, deep_y = half.real - abs(start.real), half.imag - abs(start.imag)
    side, top = _main_axis(complex(start.real, 0.0)), complex(0.0, math.copysign(1.0, start.imag))
    if deep_x > 0.0 and deep_y > 0.0:
        return -1.0, side if deep_x < deep_y else top
    in_x, out_x = _slab(start.real, heading.real, half.real)
    in_y, out_y = _slab(start.imag, heading.imag, half.imag)
    enters, leaves = max(in_x, in_y), min(out_x, out_y)
    return enters if enters <= leaves and leaves > 0.0 else math.inf, side if in_x > in_y else top


@helper
def _clears_corner(start: complex, chord: complex, box: Record, radius: float) -> bool:
    """Say if a chord stays `radius` beyond the line that touches a box nearest to its start.

    A robot can stop this near a corner before it detects it, and must be able to leave.
    """
    x = math.copysign(max(abs(start.real) - box.half_size[0], 0.0), start.real)
    y = math.copysign(max(abs(start.imag) - box.half_size[1], 0.0), start.imag)
    gap = complex(x, y)
    return plane.norm(gap) + min(plane.dot(chord, plane.unit(gap)), 0.0) >= radius > 0.0


@helper
def _slab(start: float, rate: float, half: float) -> tuple[float, float]:
    if rate == 0.0:
        return (-math.inf, math.inf) if abs(start) < half else (math.inf, -math.inf)
    a, b = (-half - start) / rate, (half - start) / rate
    return min(a, b), max(a, b)


@helper
def _seen_run(
    c: Record,
    ground_map: Record,
    eye: complex,
    start: complex,
    heading: complex,
    length: float,
    radius: float,
) -> float:
    """Cross the footprint exactly, then go by pieces whose bounding boxes meet only seen cells."""
    offset, room, run = start - eye, c.sight - radius, -1.0
    if plane.norm(offset) <= room:
        ahead = plane.dot(offset, heading)
        run = math.sqrt(max(ahead**2 + room**2 - plane.dot(offset, offset), 0.0)) - ahead
    while run < length:
        begin = max(run, 0.0)
        finish = min(begin + 0.5 * cell_size(c), length)
        a, b = start + begin * heading, start + finish * heading
        left, right = cell_span(c, min(a.real, b.real) - radius, max(a.real, b.real) + radius)
        low, high = cell_span(c, min(a.imag, b.imag) - radius, max(a.imag, b.imag) + radius)
        for i in range(left, right):
            for j in range(low, high):
                if ground_map.cells[i, j] != SEEN:
                    return run
        run = finish
    return length
