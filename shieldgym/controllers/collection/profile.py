"""The embedded problem: the quickest way to drive a given path to rest, and its exact gradient.

With x the squared speed, s the arc length and κ the curvature, the paper's dynamics (7) say

    (½ dx/ds)² + (κx)² ≤ (force / mass)².

One pass forwards and one backwards solve this chord by chord, and the lesser speed is the optimum.
A path is an array of `SAMPLE` records, and how it may be driven is a `DRIVE` record.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.numerics import plane

SEARCH_BRAKING = 1 / (2 + 2 * math.sqrt(2))
"""Theorem 2: the share of the force with which a search that expects a find brakes to its end."""

SAMPLE = record(
    point=complex,
    mark=float,  # how far along its leg it is, in regular chords. Only the optimiser sets it
    cap=float,  # the largest squared speed that is allowed here
    length=float,  # of the chord to the next point, as are the next three
    bend=float,  # the squared curvature
    time=float,
    weight=float,  # of that time in the cost
    curvature=float,
    ahead=float,  # the squared speed that can be reached from the start,
    envelope=float,  # the one from which the rest can be driven,
    speed=float,  # and the root of the lesser
    searching=bool,  # the envelope is Theorem 2's here
    pull=complex,  # the cost's derivative by the point; below, by the length and by the bend
    length_pull=float,
    bend_pull=float,
)
DRIVE = record(acceleration=float, start_speed=float, end_braking=float)


def drive(
    points: Array,
    acceleration: float,
    start_speed: float = 0.0,
    caps: Array | float = math.inf,
    end_braking: float = math.inf,
) -> Array:
    """Return the samples of a path of complex points, with their speeds and times.

    Args:
        caps: The largest speed at each point.
        end_braking: A limit on the deceleration towards the end, as a share of `acceleration`.
    """
    samples = np.zeros(len(points), SAMPLE)
    samples["point"], samples["cap"] = points, np.square(caps)
    _solve(
        pack(DRIVE, acceleration=acceleration, start_speed=start_speed, end_braking=end_braking),
        samples,
    )
    return samples


def search_speeds(arcs: Array, ended: Array, acceleration: Array | float, window: float) -> Array:
    """Return Theorem 2's singular arc, for any chance `ended` that a search is over by each arc.

    With that chance P and its density p, a metre costs (1 − P)/v to drive and p (1 + √2) v/a to
    come back from. The sum is least at v² = a (1 − P) / ((1 + √2) p).

    Args:
        window: The length over which the density is averaged.
    """
    low, high = ((arcs + side * window / 2).clip(0, arcs[-1]) for side in (-1, 1))
    density = (np.interp(high, arcs, ended) - np.interp(low, arcs, ended)) / (high - low + 1e-12)
    return np.sqrt(2 * SEARCH_BRAKING * acceleration * (1 - ended + 1e-9) / (density + 1e-12))


@kernel
def _solve(settings: Array, samples: Array) -> None:
    solve_speeds(settings[0], samples)


@routine
def solve_speeds(how: Record, path: Array) -> None:
    last = len(path) - 1
    for i in range(last):
        path[i].length = plane.norm(path[i + 1].point - path[i].point) + 1e-12
    path[0].curvature = path[last].curvature = 0.0
    for i in range(1, last):
        turn, spread = _turn(path, i)
        path[i].curvature = turn.imag / spread
    path[0].ahead = how.start_speed**2
    for i in range(last):
        here = path[i]
        here.bend = 0.5 * (here.curvature**2 + path[i + 1].curvature ** 2)
        path[i + 1].ahead = min(_reach(how, here, here.ahead)[0], path[i + 1].cap)
    path[last].envelope = path[last].speed = path[last].time = left = 0.0
    for i in range(last - 1, -1, -1):
        here = path[i]
        left += here.length
        free = min(_reach(how, here, path[i + 1].envelope)[0], here.cap)
        gentle = 2.0 * how.end_braking * how.acceleration * left
        here.envelope, here.searching = min(free, gentle), gentle < free
        here.speed = math.sqrt(min(here.ahead, here.envelope)) if i else how.start_speed
        here.time = 2.0 * here.length / (here.speed + path[i + 1].speed)


@routine
def pull_back(how: Record, path: Array, start_pull: float) -> None:
    """Add to each `pull` the gradient of Σ weight × time + start_pull × the first envelope."""
    last = len(path) - 1
    carried, gentle = start_pull, 0.0
    for i in range(last):  # the backward pass, in reverse
        here = path[i]
        if i and here.envelope < here.ahead:
            carried += _speed_pull(path, i)
        if here.searching:
            gentle += 2.0 * how.end_braking * how.acceleration * carried
        if here.searching or here.envelope == here.cap:
            carried = 0.0
        here.length_pull, here.bend_pull = gentle + here.weight * here.time / here.length, 0.0
        carried = _pull_reach(how, here, path[i + 1].envelope, carried)
    carried = 0.0
    for i in range(last - 1, 0, -1):  # and the forward pass
        if not path[i].envelope < path[i].ahead:
            carried += _speed_pull(path, i)
        if path[i].ahead == path[i].cap:
            carried = 0.0
        carried = _pull_reach(how, path[i - 1], path[i - 1].ahead, carried)

    for i in range(1, last):
        before, here = path[i - 1], path[i]
        spread = _turn(path, i)[1]
        by_cross = (before.bend_pull + here.bend_pull) * here.curvature / spread
        by_spread = -by_cross * here.curvature
        span = 0.25 * (before.length + here.length)
        before.length_pull += by_spread * (span * here.length + 0.25 * spread / span)
        here.length_pull += by_spread * (span * before.length + 0.25 * spread / span)
        by_turn = complex(by_spread * span, by_cross)
        inward = (path[i + 1].point - here.point) * by_turn.conjugate()
        outward = (here.point - before.point) * by_turn
        before.pull -= inward
        here.pull += inward - outward
        path[i + 1].pull += outward
    for i in range(last):
        along = (path[i + 1].point - path[i].point) * (path[i].length_pull / path[i].length)
        path[i].pull -= along
        path[i + 1].pull += along


@helper
def _turn(path: Array, i: int) -> tuple[complex, float]:
    """Return the two chords' dot + i × cross, and the divisor that makes a curvature of the cross.

    The curvature is 2 tan(angle / 2) over the mean length, so that turning back needs a stop.
    """
    before, here = path[i - 1], path[i]
    turn = (here.point - before.point).conjugate() * (path[i + 1].point - here.point)
    return turn, 0.25 * (before.length + here.length) * (before.length * here.length + turn.real)


@helper
def _reach(how: Record, chord: Record, start: float) -> tuple[float, bool]:
    """Return the largest squared speed at a chord's other end, and if the bend alone sets it."""
    limit, bend, length = how.acceleration, chord.bend, chord.length
    if bend * start**2 >= limit**2:
        return limit / math.sqrt(bend), True
    scale = 1.0 + 4.0 * length**2 * bend
    return (start + 2.0 * length * math.sqrt(limit**2 * scale - bend * start**2)) / scale, False


@helper
def _pull_reach(how: Record, chord: Record, start: float, pull: float) -> float:
    """Pass a derivative by `_reach` on to the chord, and return the one by `start`."""
    end, turning = _reach(how, chord, start)
    if turning:
        chord.bend_pull -= 0.5 * pull * end / chord.bend
        return 0.0
    length = chord.length
    share = pull / (end - start + 4.0 * length**2 * chord.bend * end)
    chord.bend_pull -= 2.0 * share * (length * end) ** 2
    chord.length_pull += 4.0 * share * length * (how.acceleration**2 - chord.bend * end**2)
    return share * (end - start)


@helper
def _speed_pull(path: Array, i: int) -> float:
    """Return the derivative of the weighted times by the squared speed at a point."""
    before, here = path[i - 1], path[i]
    slope = (
        before.weight * before.time**2 / before.length + here.weight * here.time**2 / here.length
    )
    return -0.25 * slope / here.speed
