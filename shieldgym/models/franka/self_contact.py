"""How far the arm is from touching itself. docs/franka.md lists the pairs that can.

The outer capsules must keep clear of three *blocks*, each a box with a radius around it: the
plinth, the column that stands on it, and the upper arm's capsule. The hand's and the forearm's
capsules always overlap, so those two links are kept apart by a limit on the sixth joint.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.franka import boxes, dynamics, geometry, kinds
from shieldgym.models.franka.dynamics import CAPSULE_LINKS, CAPSULES, HULL_RADII, JOINTS
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

WRIST, WRIST_LIMIT = 5, 3.34  # the hand meets the forearm at 3.346 rad
HIGHEST = np.where(np.arange(JOINTS) == WRIST, WRIST_LIMIT, dynamics.HIGHEST)
"""The greatest angles that are allowed."""

PLINTH, COLUMN, UPPER_ARM = range(3)
UPPER_LINK = 2  # the upper arm's box is in this link's frame, and the others are in the world's
LOWS = ((-0.155, -0.09, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, -0.316))
HIGHS = ((0.075, 0.09, 0.06), (0.0, 0.0, 0.283), (0.0, 0.0, -0.08))
RADII = (0.0, 0.066, HULL_RADII[0])
FIRST_CAPSULES = (2, 2, 4)  # earlier ones cannot reach the block, or are its neighbours
_BOTH_MOVE = 0.5


@helper
def clearance(pose: Record, obstacles: Array) -> float:
    """Return the least gap from the hull to the table, an obstacle or the arm itself."""
    return _nearest(pose, geometry.clearance(pose, obstacles), 1.0)[0]


@helper
def own_clearance(pose: Record) -> float:
    return _nearest(pose, math.inf, 1.0)[0]


@helper
def room(pose: Record, obstacles: Array) -> float:
    """Return how far all points of the hull can move, each its own way, and touch nothing.

    That is the clearance, except that a gap between two moving parts counts half.
    """
    return room_and_kind(pose, obstacles)[0]


@helper
def room_and_kind(pose: Record, obstacles: Array) -> tuple[float, int]:
    """Return the room, and the kind of constraint that leaves no more."""
    outside, _, obstacle = geometry.nearest_pair(pose, obstacles)
    least, block, _, _ = _nearest(pose, outside, _BOTH_MOVE)
    if block >= 0:
        return least, kinds.SELF_CONTACT
    return least, kinds.TABLE if obstacle == geometry.TABLE else kinds.OBSTACLE


@routine
def room_gradient(pose: Record, obstacles: Array, out: Array) -> float:
    """Return the room, and write its derivative in each joint."""
    outside = geometry.clearance_gradient(pose, obstacles, out)
    least, block, k, share = _nearest(pose, outside, _BOTH_MOVE)
    if block < 0:
        return least
    point = boxes.between(vec3.load(pose.points[k]), vec3.load(pose.points[k + 1]), share)
    away = _offset(block, _placed(pose, block, point))
    moves = block == UPPER_ARM
    away = vec3.scale((_BOTH_MOVE if moves else 1.0) / max(vec3.norm(away), 1e-12), away)
    for j in range(JOINTS):
        parts_them = j <= CAPSULE_LINKS[k] and not (moves and j <= UPPER_LINK)
        rate = _turned(pose, block, dynamics.point_rate(pose, j, point))
        out[j] = vec3.dot(away, rate) if parts_them else 0.0
    return least


@routine
def _nearest(pose: Record, least: float, weight: float) -> tuple[float, int, int, float]:
    """Look for a gap below `least`, with those to the upper arm multiplied by `weight`.

    Return the least, its block or -1, its capsule, and the share of the way along that.
    """
    found = (least, -1, 0, 0.0)
    for block in range(len(RADII)):
        factor, low, high = weight if block == UPPER_ARM else 1.0, LOWS[block], HIGHS[block]
        end = _placed(pose, block, vec3.load(pose.points[FIRST_CAPSULES[block]]))
        for k in range(FIRST_CAPSULES[block], CAPSULES):
            start, end = end, _placed(pose, block, vec3.load(pose.points[k + 1]))
            radii = RADII[block] + HULL_RADII[k]
            if (
                factor * (math.sqrt(boxes.square_at_least(low, high, start, end)) - radii)
                < found[0]
            ):
                share = boxes.nearest_share(low, high, start, end)
                gap = factor * (vec3.norm(_offset(block, boxes.between(start, end, share))) - radii)
                if gap < found[0]:
                    found = (gap, block, k, share)
    return found


@helper
def _offset(block: int, point: Vec3) -> Vec3:
    return boxes.offset(LOWS[block], HIGHS[block], point)


@helper
def _placed(pose: Record, block: int, point: Vec3) -> Vec3:
    """Express a point of the world in a block's frame."""
    if block != UPPER_ARM:
        return point
    return _turned(pose, block, vec3.subtract(point, vec3.load(pose.origins[UPPER_LINK])))


@helper
def _turned(pose: Record, block: int, vector: Vec3) -> Vec3:
    """Do so for a direction. The upper arm is round, so any axis across it serves as x."""
    if block != UPPER_ARM:
        return vector
    x, z = vec3.load(pose.axes[UPPER_LINK - 1]), vec3.load(pose.axes[UPPER_LINK])
    return vec3.dot(x, vector), vec3.dot(vec3.cross(z, x), vector), vec3.dot(z, vector)
