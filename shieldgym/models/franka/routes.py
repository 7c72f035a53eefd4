"""Searching for a way from a posture to the goal, by Kuffner and LaValle's RRT-Connect.

One tree grows from the start, and the other from postures that put the flange at the goal. The
search draws from a generator of its own with a fixed seed, so a layout always gets the same ways.
"""

import math
from collections.abc import Iterator

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.franka import dynamics, self_contact, sweeps
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import describe_postures, joint_motion

WEIGHTS = np.array([1.0, 1.2, 1.0, 1.0, 0.35, 0.45, 0.3])
"""How much a radian of each joint counts in a way's length."""
LOWEST, HIGHEST = dynamics.LOWEST + 0.08, self_contact.HIGHEST - 0.08
POINTS = 40

_GAP, _STRIDE, _SAMPLES, _SHORTCUTS = 0.005, 0.5, 4000, 120
_SEEDS, _ARRIVALS, _NEWTON_STEPS = 48, 8, 20
_SCATTER = np.array([0.6, 0.6, 0.5, 0.6, 0.8, 0.7, 0.0])  # the last joint does not move the hull


def find_ways(start: Array, goal: Array, goal_size: float, obstacles: Array) -> Iterator[Array]:
    """Yield clear ways of `POINTS` evenly spaced postures, until a search fails."""
    generator, probe = np.random.default_rng(0), np.zeros(1, sweeps.PROBE)
    there = describe_postures(start[None], obstacles[None])
    room = min(there.clearances[0], 0.5 * there.own_clearances[0])
    gap = min(_GAP, room - 2 * sweeps.LEAST_STRIDE)  # a start that is too near must still leave
    while len(arrivals := _arrivals(start, goal, goal_size, obstacles, generator)):
        ends = np.vstack([start, arrivals])
        nodes = np.zeros((2, len(ends) + 2 * _SAMPLES, JOINTS))
        nodes[0, 0], nodes[1, : len(arrivals)] = start, arrivals
        parents, sizes = np.full(nodes.shape[:2], -1), np.array([1, len(arrivals)])
        mixes = generator.uniform(size=(_SAMPLES, 1))
        samples = start + mixes * (generator.choice(arrivals, _SAMPLES) - start)
        samples = _scattered(samples, generator)
        if not _connect(samples, obstacles, gap, probe, nodes, parents, sizes):
            return
        out, back = (_branch(nodes[k], parents[k], sizes[k] - 1) for k in range(2))
        way = np.array([*out[::-1], *back[1:]])
        yield _shortened(way, obstacles, gap, probe, generator)


def lengths_along(way: Array) -> Array:
    return np.r_[0.0, np.linalg.norm(WEIGHTS * np.diff(way, axis=0), axis=1).cumsum()]


def at_lengths(way: Array, lengths: Array) -> Array:
    """Return the postures that lie so far along a way."""
    along = lengths_along(way)
    return np.column_stack([np.interp(lengths, along, angles) for angles in way.T])


def _scattered(postures: Array, generator: np.random.Generator) -> Array:
    return (postures + _SCATTER * generator.normal(size=postures.shape)).clip(LOWEST, HIGHEST)


def _arrivals(
    start: Array, goal: Array, goal_size: float, obstacles: Array, generator: np.random.Generator
) -> Array:
    """Return clear postures at the goal, the nearest to the start first. There may be none."""
    everywhere = np.repeat(obstacles[None], _SEEDS, axis=0)
    for _ in range(5):
        postures = _scattered(np.tile(start, (_SEEDS, 1)), generator)
        for _ in range(_NEWTON_STEPS):
            there = describe_postures(postures, everywhere)
            pushes = 4.0 * (0.05 - there.clearances[:, None]).clip(0, 0.05) * there.away
            wanted = 0.6 * (goal - there.flanges) - np.matvec(there.jacobians, 3.0 * pushes)
            steps = 3.0 * pushes + joint_motion(there.jacobians, wanted)
            postures = (postures + steps.clip(-0.4, 0.4)).clip(LOWEST, HIGHEST)
        there = describe_postures(postures, everywhere)
        room = np.minimum(there.clearances, 0.5 * there.own_clearances)
        inside = np.abs(there.flanges - goal).max(axis=1) < 0.5 * goal_size
        if len(found := postures[inside & (room > _GAP + 2 * sweeps.LEAST_STRIDE)]):
            break
    return found[np.argsort(np.linalg.norm(WEIGHTS * (found - start), axis=1))[:_ARRIVALS]]


def _branch(nodes: Array, parents: Array, tip: int) -> list[Array]:
    branch = []
    while tip >= 0:
        branch.append(nodes[tip])
        tip = parents[tip]
    return branch


def _shortened(
    way: Array, obstacles: Array, gap: float, probe: Array, generator: np.random.Generator
) -> Array:
    way = at_lengths(way, np.linspace(0, lengths_along(way)[-1], POINTS))
    pairs = np.sort(generator.integers(POINTS, size=(_SHORTCUTS, 2)))
    _cut_corners(way, pairs, obstacles, gap, probe)
    return at_lengths(way, np.linspace(0, lengths_along(way)[-1], POINTS))


@kernel
def _cut_corners(way: Array, pairs: Array, obstacles: Array, gap: float, probe: Array) -> None:
    """Make the way straight between each pair of its points, where that is clear."""
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        if b > a + 1 and sweeps.clear_share(way[a], way[b], obstacles, gap, probe[0]) == 1.0:
            for k in range(a + 1, b):
                _blend(way[a], way[b], (k - a) / (b - a), way[k])


@kernel
def _connect(
    samples: Array,
    obstacles: Array,
    gap: float,
    probe: Array,
    nodes: Array,
    parents: Array,
    sizes: Array,
) -> bool:
    """Grow the two trees in turn. Say whether they met, which they do at their last nodes."""
    for n in range(len(samples)):
        one, other = n % 2, 1 - n % 2
        if _grow(samples[n], _STRIDE, obstacles, gap, probe, nodes, parents, sizes, one) > 0.0:
            tip = nodes[one, sizes[one] - 1]
            if _grow(tip, math.inf, obstacles, gap, probe, nodes, parents, sizes, other) == 1.0:
                return True
    return False


@routine
def _grow(
    target: Array,
    stride: float,
    obstacles: Array,
    gap: float,
    probe: Array,
    nodes: Array,
    parents: Array,
    sizes: Array,
    tree: int,
) -> float:
    """Go from a tree's nearest node towards a target. Return the share of the stride made."""
    least, nearest = math.inf, 0
    for k in range(sizes[tree]):
        square = 0.0
        for j in range(JOINTS):
            square += (WEIGHTS[j] * (nodes[tree, k, j] - target[j])) ** 2
        if square < least:
            least, nearest = square, k
    old, new = nodes[tree, nearest], nodes[tree, sizes[tree]]
    _blend(old, target, min(stride / math.sqrt(least), 1.0), new)
    share = sweeps.clear_share(old, new, obstacles, gap, probe[0])
    if share < 1.0:
        share *= 0.7  # a node right at a surface could not be left again
        _blend(old, new, share, new)
    if share > 0.0:
        parents[tree, sizes[tree]] = nearest
        sizes[tree] += 1
    return share


@helper
def _blend(a: Array, b: Array, share: float, out: Array) -> None:
    for j in range(JOINTS):
        out[j] = a[j] + share * (b[j] - a[j])
