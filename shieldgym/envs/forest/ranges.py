"""Range sensors: level beams all round the vehicle, each as wide as it is."""

import math

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.envs.forest.layout import trunk_distance
from shieldgym.jit import kernel, routine
from shieldgym.models.forest import problem as forest


def beam_directions(count: int) -> Array:
    """Return the cosines and the sines of the beams' angles, anticlockwise from straight ahead."""
    angles = np.linspace(0.0, math.tau, count, endpoint=False)
    return np.array([np.cos(angles), np.sin(angles)])


@routine
def read_ranges(c: Record, beams: Array, trees: Array, measurement: Record, out: Array) -> None:
    """Write how far ahead the vehicle's rim would be, along each beam, when it first touches.

    A thin ray would pass between the trunks of a row, and show a way where there is none.
    """
    x, y, radius = measurement.position[0], measurement.position[1], c.robot_radius
    facing = forest.heading(forest.body_axes(measurement.attitude)[0])
    for k in range(len(out)):
        along = forest.turn((beams[0, k], beams[1, k], 0.0), facing, 1.0)
        out[k] = c.sensing_radius
        for axis, place in enumerate((x, y)):
            if along[axis] != 0.0:
                free = (c.room[axis] - place if along[axis] > 0.0 else place) - radius
                out[k] = min(out[k], radius + max(free, 0.0) / abs(along[axis]))
    for j in range(len(trees)):
        if trunk_distance(trees[j], x, y) >= c.sensing_radius:
            continue
        ahead, aside, _ = forest.turn((trees[j, 0] - x, trees[j, 1] - y, 0.0), facing, -1.0)
        outside = ahead * ahead + aside * aside - (trees[j, 2] + radius) ** 2
        for k in range(len(out)):
            nearest = ahead * beams[0, k] + aside * beams[1, k]
            if nearest > 0.0 and nearest * nearest > outside:
                free = nearest - math.sqrt(nearest * nearest - outside)
                out[k] = min(out[k], radius + max(free, 0.0))


@kernel
def read_one(
    settings: Array, beams: Array, trees: Array, measurements: Array, index: int, out: Array
) -> None:
    read_ranges(settings[0], beams, trees[index], measurements[index], out)
