"""Turning ways into smooth motions that keep some room, by damped Gauss-Newton steps on a spline.

A motion starts at rest, and may end at any speed inside the goal. Its cost is the integral of the
squared acceleration and speed, plus the square of whatever it lacks in room.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, kernel
from shieldgym.models.franka import dynamics, geometry, routes, self_contact
from shieldgym.models.franka.dynamics import CAPSULES, JOINTS
from shieldgym.models.franka.problem import describe_postures

SAMPLES = 61
_CONTROLS, _ITERATIONS = 12, 40
_SPEED_WEIGHT, _ROOM_WEIGHT = 100.0, 1e5


class Motion(NamedTuple):
    """Postures at `SAMPLES` evenly spaced times, and what they cost."""

    postures: Array
    cost: float


def find_motions(
    start: Array, goal: Array, goal_size: float, obstacles: Array, room: float, count: int
) -> list[Motion]:
    """Return up to `count` motions, the cheapest first. There is none if no way is found.

    Args:
        room: How many metres they should keep from every surface.
    """
    ways = itertools.islice(routes.find_ways(start, goal, goal_size, obstacles), count)
    motions = [_smoothed(way, goal, 0.7 * goal_size, obstacles, room) for way in ways]
    return sorted(motions, key=lambda motion: motion.cost)


@functools.cache
def _spline() -> tuple[Array, Array]:
    """Return what each control point adds to each sample, and the matrix of their smooth cost."""
    knots = np.pad(np.linspace(0, 1, _CONTROLS), 3, "edge")
    # The first two control points stay at the start, which makes it a start from rest.
    spline, times = BSpline(knots, np.eye(_CONTROLS + 2)[:, 2:], 3), np.linspace(0, 1, SAMPLES)
    speeds, accelerations = spline(times, 1), spline(times, 2)
    effort = (accelerations.T @ accelerations + _SPEED_WEIGHT * speeds.T @ speeds) / SAMPLES
    return spline(times), np.kron(effort, np.diag(routes.WEIGHTS**2))


def _smoothed(way: Array, goal: Array, reach: float, obstacles: Array, room: float) -> Motion:
    (basis, effort), start, poses = _spline(), way[0], np.zeros(1, dynamics.POSE)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(SAMPLES, -1)
    first = describe_postures(start[None], obstacles[None]).clearances[0]
    rooms = np.minimum(room, first + np.linspace(0, 0.3, SAMPLES))  # a start may have less

    def judge(controls: Array) -> tuple[float, Array, Array]:
        """Return the cost, and halves of its gradient and of its Gauss-Newton matrix."""
        postures = start + basis @ controls.reshape(-1, JOINTS)
        sums, scratch = np.zeros((SAMPLES, JOINTS + 1, JOINTS + 1)), np.zeros(JOINTS + 1)
        _add_shortfalls(postures, goal, reach, obstacles, rooms, poses, scratch, sums)
        sums *= _ROOM_WEIGHT
        blocks = pairs.T @ sums[:, :JOINTS, :JOINTS].reshape(SAMPLES, -1)
        blocks = blocks.reshape(_CONTROLS, _CONTROLS, JOINTS, JOINTS).swapaxes(1, 2)
        return (
            controls @ effort @ controls + sums[:, JOINTS, JOINTS].sum(),
            effort @ controls - (basis.T @ sums[:, JOINTS, :JOINTS]).ravel(),
            effort + blocks.reshape(effort.shape),
        )

    times = np.linspace(0, 1, SAMPLES)
    targets = routes.at_lengths(way, routes.lengths_along(way)[-1] * times**2 * (2 - times))
    controls = np.linalg.lstsq(basis, targets - start)[0].ravel()
    (cost, slope, matrix), damping = judge(controls), 100.0
    for _ in range(_ITERATIONS):
        trial = controls - np.linalg.solve(matrix + damping * np.eye(len(matrix)), slope)
        if (judged := judge(trial))[0] >= cost:
            damping *= 5.0
            continue
        settled = judged[0] > 0.998 * cost and damping < 10.0
        controls, (cost, slope, matrix), damping = trial, judged, damping / 3.0
        if settled:
            break
    return Motion(start + basis @ controls.reshape(-1, JOINTS), cost)


@kernel
def _add_shortfalls(
    postures: Array,
    goal: Array,
    reach: float,
    obstacles: Array,
    rooms: Array,
    poses: Array,
    slope: Array,
    sums: Array,
) -> None:
    """Add vvᵀ to a posture's `sums` for each gap that is short, where v = (gradient, shortfall)."""
    pose = poses[0]
    for i in range(len(postures)):
        dynamics.place(postures[i], pose)
        for n in range(len(obstacles)):
            for k in range(CAPSULES):
                gap = geometry.nearest_obstacle(pose, k, obstacles[n : n + 1], rooms[i])[0]
                if gap < rooms[i]:
                    geometry.gap_gradient(pose, k, obstacles, n, slope)
                    _add(slope, rooms[i] - gap, sums[i])
        _add(slope, rooms[i] - self_contact.room_gradient(pose, obstacles[:0], slope), sums[i])
        for j in range(JOINTS):
            below, above = routes.LOWEST[j] - postures[i, j], postures[i, j] - routes.HIGHEST[j]
            for other in range(JOINTS):
                slope[other] = math.copysign(1.0, below - above) * (other == j)
            _add(slope, max(below, above), sums[i])
    _add_goal(pose, goal, reach, slope, sums[-1])


@helper
def _add_goal(pose: Record, goal: Array, reach: float, slope: Array, sums: Array) -> None:
    """Only the last posture must be at the goal, so that counts for several."""
    flange = pose.flange[0], pose.flange[1], pose.flange[2]
    for axis in range(3):
        offset = goal[axis] - flange[axis]
        for j in range(JOINTS):
            slope[j] = math.copysign(5.0, offset) * dynamics.point_rate(pose, j, flange)[axis]
        _add(slope, 5.0 * (abs(offset) - reach), sums)


@helper
def _add(slope: Array, shortfall: float, sums: Array) -> None:
    if shortfall > 0.0:
        slope[JOINTS] = shortfall
        for a in range(JOINTS + 1):
            for b in range(JOINTS + 1):
                sums[a, b] += slope[a] * slope[b]
