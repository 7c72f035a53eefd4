"""Dividing a room into a grid of chambers, with one way through doorways from any to any other."""

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core.stream import uniform
from shieldgym.jit import helper, routine
from shieldgym.models.numerics import vec3

DOORWAY = record(open=bool, place=(float, 2))
"""One for each pair of neighbouring chambers: first those along x, then those along y."""
THICKNESS, JAMB = 0.2, 0.3  # of a partition, and the least from a doorway to a chamber's corner
MAX_CHAMBERS = 48


def counts(chambers: tuple[int, ...]) -> tuple[int, int]:
    """Return how many boxes the partitions take, and how many pairs of chambers are neighbours."""
    columns, rows = chambers
    return columns + rows + columns * rows - 3, 2 * columns * rows - columns - rows


@routine
def draw_maze(rules: Record, owner: Record, doorways: Array, boxes: Array) -> None:
    """Open a uniformly drawn spanning tree of doorways, and fill in the partitions between them."""
    _open_tree(rules.chambers[0], rules.chambers[1], owner, doorways)
    door = box = 0
    for axis in range(2):
        across, along = rules.chambers[axis], rules.chambers[1 - axis]
        side, half = rules.room[1 - axis] / along, 0.5 * rules.doorway_width
        top = rules.room[2] + 0.01 * axis  # level tops would flicker where they cross
        for line in range(1, across):
            place, begin = line * rules.room[axis] / across, 0.0
            for k in range(along):
                doorway = doorways[door]
                middle = k * side + uniform(owner, JAMB + half, side - JAMB - half)
                doorway.place[axis], doorway.place[1 - axis] = place, middle
                if doorway.open:
                    _partition(boxes[box], axis, place, begin, middle - half, top)
                    begin, box = middle + half, box + 1
                door += 1
            _partition(boxes[box], axis, place, begin, rules.room[1 - axis], top)
            box += 1


@helper
def _open_tree(columns: int, rows: int, owner: Record, doorways: Array) -> None:
    """Aldous and Broder's walk: open the doorway through which each chamber is first entered."""
    for k in range(len(doorways)):
        doorways[k].open = False
    column = row = 0
    visited, left = np.int64(1), columns * rows - 1
    while left:
        way = int(uniform(owner, 0.0, 4.0))
        i, j = column + (way == 0) - (way == 1), row + (way == 2) - (way == 3)
        if not (0 <= i < columns and 0 <= j < rows):
            continue
        bit = np.int64(1) << (i * rows + j)
        if not visited & bit:
            along_y = (columns - 1) * rows + min(j, row) * columns + i
            doorways[min(i, column) * rows + j if way < 2 else along_y].open = True
            visited, left = visited | bit, left - 1
        column, row = i, j


@helper
def _partition(box: Record, axis: int, place: float, begin: float, end: float, top: float) -> None:
    vec3.store(box.center, (place, place, 0.5 * top))
    vec3.store(box.half_size, (0.5 * THICKNESS, 0.5 * THICKNESS, 0.5 * top))
    box.center[1 - axis], box.half_size[1 - axis] = 0.5 * (begin + end), 0.5 * (end - begin)
