"""The points of the hull that plans check, and their depths in obstacles, as CasADi functions."""

import functools
import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.constraint import Constraint
from shieldgym.models.franka import dynamics, self_contact
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.robust.functions import Shared, shared
from shieldgym.models.robust.problem import depth_in_ball
from shieldgym.models.symbolic.smooth import Smooth

# Plans check these points along the hull's chain, where k is its point k.
COARSE = np.array([0, 0.5, 1, 2, 3, 3.5, 4, 5, 6])
# A board is thin, so the points that keep clear of boxes are closer together.
FINE = np.array([0, 0.5, 1, 2, 2.5, 3, 3.25, 3.5, 3.75, 4, 4.5, 5, 5.5, 6])


def _place(state: Any, link: int, point: Any, first_joint: int = 0) -> Any:
    """Express a link's point in the frame that carries `first_joint`: by default, the world's."""
    for j in range(link, first_joint - 1, -1):
        turned = dynamics.to_parent(j, ca.cos(state[j]), ca.sin(state[j]), point)
        point = [a + b for a, b in zip(turned, dynamics.ORIGINS[j], strict=True)]
    return ca.vertcat(*point)


@functools.cache
def flange() -> Smooth:
    return Smooth(lambda x: _place(x, JOINTS - 1, (0, 0, dynamics.FLANGE)), (2 * JOINTS,), "flange")


@functools.cache
def coarse(first_joint: int = 0) -> Smooth:
    """Place the stations as `_place` does. Those before `first_joint` mean nothing."""
    return Smooth(lambda x: _along_hull(x, COARSE, first_joint), (2 * JOINTS,), "hull")


@functools.cache
def fine() -> Smooth:
    """List them twice, so that one `Shifted` can hold them to both corners of a box."""
    return Smooth(lambda x: 2 * _along_hull(x, FINE), (2 * JOINTS,), "fine hull")


def _along_hull(state: Any, stations: Array, first_joint: int = 0) -> list[Any]:
    chain = [
        _place(state, *one, first_joint)
        for one in zip(dynamics.HULL_LINKS, dynamics.HULL_POINTS, strict=True)
    ]
    ends = [(chain[math.floor(k)], chain[math.ceil(k)], k % 1) for k in stations.tolist()]
    return [(1 - share) * a + share * b for a, b, share in ends]


def piece_lengths(stations: Array) -> Array:
    places = np.array(_along_hull(np.zeros(JOINTS), stations)).reshape(-1, 3)
    return np.linalg.norm(np.diff(places, axis=0), axis=1)


def from_pieces(pieces: Array) -> Array:
    """Give each station the greater figure of the pieces on its two sides."""
    return np.maximum(np.r_[pieces[0], pieces], np.r_[pieces, pieces[-1]])


@functools.cache
def ball_depths() -> Shared:
    """Return how deep each station is in a ball of no size at the origin."""

    def depths(places: Any) -> Any:
        return depth_in_ball(ca.reshape(places, 3, -1), [0.0, 0.0, 0.0], 0.0)

    return shared(depths, (coarse().outputs,), "depths")


@functools.cache
def box_depths() -> Shared:
    """Return minus each fine station's distance from a box, given its offsets from the corners."""

    def depths(offsets: Any) -> Any:
        from_low, from_high = ca.horzsplit_n(ca.reshape(offsets, 3, -1), 2)
        return depth_in_ball(ca.fmax(ca.fmax(-from_low, from_high), 0), [0.0, 0.0, 0.0], 0.0)

    return shared(depths, (fine().outputs,), "box depths")


@functools.cache
def beyond_cube() -> Shared:
    return shared(lambda offset: [-offset, offset], (3,), "box")


def clear_of(
    name: str, blocks: tuple[int, ...], stations: Smooth, radii: Array, diagonals: Array
) -> Constraint:
    """Keep the pieces that can reach some of the arm's own blocks out of them."""

    def depths(places: Any, block: int) -> Any:
        first = int(np.searchsorted(COARSE, self_contact.FIRST_CAPSULES[block]))
        reach = np.hypot(self_contact.RADII[block] + radii, diagonals / 2)[first:]
        points = ca.reshape(places, 3, -1)[:, first:]
        low, high = ca.DM(self_contact.LOWS[block]), ca.DM(self_contact.HIGHS[block])
        offsets = ca.fmax(ca.fmax(low - points, points - high), 0)
        return depth_in_ball(offsets, [0.0, 0.0, 0.0], from_pieces(reach))

    return Constraint(name, lambda p: [depths(p, k) for k in blocks], concave=True, of=stations)
