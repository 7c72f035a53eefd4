"""A start that owes nothing to the last plan: a tour of places from which to see what is unseen.

Each wall that is detected bends the old route further and leaves scraps of ground behind, and a
local optimiser cannot put those into another order.
"""

import functools
import itertools
import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection.routes import Router
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collector.seen_ground import CELLS
from shieldgym.models.numerics import plane

_MOST_VIEWS = 40
_TURN = 1.0  # what a right angle costs, in sensing radii of the way
_WHOLE_TOUR = 0.03  # the least weight of a part of the way, however unlikely it is to be driven


def among_walls(now: Situation) -> bool:
    """Say if a detected obstacle is longer than the sensor reaches."""
    return bool((2 * now.obstacles["half_size"][:, :2] > now.problem.sensing_radius).any())


def tour(now: Situation) -> Array | None:
    """Return a route from the robot that sees most of the unseen ground, if there is one."""
    router = Router(now)
    views, shares = _views(now, router)
    places, shares = np.append(now.position, views), np.append(0.0, shares)
    lengths, route = router.network(places)
    order = np.flatnonzero(np.isfinite(lengths[0]))
    if len(order) < 2:
        return None

    def costs(orders: Array) -> Array:
        """Weigh each leg, with the turn before it, by the chance that the search goes on."""
        headings = np.exp(1j * np.angle(np.diff(places[orders])))
        before = np.roll(headings, 1, axis=1)
        before[:, 0] = plane.unit(now.velocity) if now.moving else headings[:, 0]
        turns = _TURN * now.problem.sensing_radius * (1 - plane.dot(before, headings))
        over = shares[orders[:, :-1]].cumsum(axis=1) ** len(now.hidden) * now.expects
        ways = lengths[orders[:, :-1], orders[:, 1:]] + turns
        return (ways * (1 + _WHOLE_TOUR - over)).sum(axis=1)

    for k in range(1, len(order)):  # begin by always going to the nearest
        nearest = k + lengths[order[k - 1], order[k:]].argmin()
        order[[k, nearest]] = order[[nearest, k]]
    while best := costs(trials := order[_moves(len(order))]).argmin():
        order = trials[best]
    legs = (route(i, j)[1:] for i, j in itertools.pairwise(map(int, order)))
    return np.concatenate([places[:1], *legs])


def _views(now: Situation, router: Router) -> tuple[Array, Array]:
    """Choose in turn the place that sees the most. Return them, with the share that each adds."""
    targets = now.ground.targets[now.ground.targets["share"] > 0]
    line = now.problem.half_width * np.linspace(-1, 1, CELLS // 2)
    grid = (line[:, None] + 1j * line).ravel()
    grid = grid[router.gaps(grid) > math.sqrt(2) * now.room]
    offsets = grid[:, None] - targets["centre"]
    sees = (plane.dot(offsets, offsets) < now.problem.sight**2) * targets["share"]
    chosen: list[int] = []
    shares, left = [], np.ones(len(targets))
    while len(chosen) < _MOST_VIEWS and (gains := sees @ left).any():
        chosen.append(int(gains.argmax()))
        shares.append(gains.max())
        left[sees[chosen[-1]] > 0] = 0.0
    return grid[chosen], np.array(shares)


@functools.cache
def _moves(count: int) -> Array:
    """Return an order as it is, and with each part after its start reversed or rotated."""
    moves = [same := list(range(count))]
    for low, high in itertools.combinations(range(1, count + 1), 2):
        part = same[low:high]
        for other in (part[::-1], part[1:] + part[:1], part[-1:] + part[:-1]):
            moves += [same[:low] + other + same[high:]] * (other != part)
    return np.array(moves)
