"""The optimiser's starts: routes for the search, and where in them to fetch and to unload."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection import tours
from shieldgym.controllers.collection.curves import NOWHERE, Draft, arc_lengths, drivable, resampled
from shieldgym.controllers.collection.dash import dash_path, planned_force
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.collector.problem import CollectorProblem

Visits = tuple[tuple[int, int], ...]
"""Stops in order, each with the index of the point of a route at which it is made."""

_STEPS = 4  # points of a route to one sensing radius
_PASSING = 2.2  # how near a route must come to a stop to be worth a start, in sensing radii


def sweeps(problem: CollectorProblem) -> Iterator[Array]:
    """Yield routes over a whole field: rounded square spirals, in and out, and a meander."""
    radius = problem.sensing_radius
    outer = max(problem.half_width - 0.85 * radius, 0.3 * radius)
    for (squareness, overrun), quarter in itertools.product(
        ((2, 2.0), (4, 0.9), (8, 0.3)), (0, 0.5)
    ):
        rim = outer + overrun * radius
        turns = rim / (1.9 * radius) + 0.75
        along = np.linspace(0, turns, int(100 * turns))
        angle = 2 * np.pi * along + quarter * np.pi / 2
        stretch = (np.cos(angle) ** squareness + np.sin(angle) ** squareness) ** (-1 / squareness)
        outwards = (1.9 * radius * along).clip(max=rim) * stretch * np.exp(1j * angle)
        yield outwards
        yield np.append(0, outwards[::-1])
        # The first turn is the slowest, so this one leaves what it would see for the way home.
        homewards = outwards[100::-1].conj() * np.exp(1j * (angle[-1] + angle[100] + 1))
        yield np.concatenate([[0], outwards[100:], homewards])
    for lanes in {math.ceil(outer / radius) + 1, math.ceil(outer / radius / 0.9) + 1}:
        across = 1j * np.linspace(-outer, outer, lanes).repeat(2)
        yield np.append(0, across + outer * np.resize([-1, 1, 1, -1], 2 * lanes))


def searches(now: Situation, route: Array) -> Iterator[list[Draft]]:
    """Yield the legs of several searches that are made of what is left of a route."""
    route = _useful(now, route)
    for visits in dict.fromkeys(_visits(now, route)):
        yield with_stops(now, route, visits)
    backwards, hauls = route[::-1], [k for k in now.best_order(now.waiting).stops if k != DEPOT]
    yield with_stops(now, backwards, ())
    if hauls or now.laden:
        yield with_stops(now, backwards, tuple((0, k) for k in (*hauls, DEPOT)))


def afresh(now: Situation) -> list[list[Draft]]:
    """Among walls, return a search that is not made of the last one. Elsewhere that one serves."""
    route = tours.tour(now) if tours.among_walls(now) else None
    return [] if route is None else [with_stops(now, _useful(now, route), ())]


def with_stops(now: Situation, route: Array, visits: Visits) -> list[Draft]:
    """Cut a route into legs, with a little of it left out on both sides of each stop."""
    legs: list[Draft] = []
    start, mass, begin = now.position, now.mass, 0
    for index, stop in (*visits, (len(route) + 1, NOWHERE)):
        end = route[-1] if stop == NOWHERE else place(now, stop)
        between = route[min(begin + 2, len(route) - 1) : max(index - 2, 0)]
        points = np.array([start, *between, end])
        legs.append(Draft(points if legs else launched(now, points), stop, mass, True))
        start, begin, mass = end, index, mass_after(now, mass, stop)
    return legs


def continued(now: Situation, search: list[Draft]) -> list[Draft]:
    """Keep a search's pick-ups and drop-offs, but neither its other stops nor a useless end."""
    legs, line = [], np.array([now.position])
    for leg in search:
        line = np.append(line, leg.points[1:])
        if leg.stop != NOWHERE:
            legs.append(leg._replace(points=line))
            line = line[-1:]
    if len(line) > 1:
        legs.append(search[-1]._replace(points=_useful(now, line)))
    return legs


def resumed(now: Situation, search: list[Draft]) -> list[Draft]:
    """Begin a search from where the robot has halted, a little way along its first leg."""
    points = drivable(search[0].points)
    along = arc_lengths(points) - abs(now.position - points[0]) - 0.5 * now.problem.sensing_radius
    line = np.array([now.position, *points[:-1][along[:-1] > 0], points[-1]])
    return [search[0]._replace(points=line), *search[1:]]


def launched(now: Situation, points: Array) -> Array:
    """Begin a line along the robot's velocity, unless it already does."""
    if not now.moving:
        return points
    if len(points) == 2:
        limit = planned_force(now.problem) / now.mass
        return now.position + dash_path(points[1] - now.position, now.velocity, 0.99 * limit, 120)
    if abs(np.angle((points[1] - points[0]) / now.velocity)) < 0.5:
        return points
    return np.concatenate([launched(now, points[:2]), points[2:]])


def place(now: Situation, stop: int) -> complex:
    return 0j if stop == DEPOT else now.places[stop]


def mass_after(now: Situation, mass: float, stop: int) -> float:
    if stop == DEPOT:
        return now.problem.robot_mass
    return mass if stop == NOWHERE else mass + now.problem.masses[stop]


def _useful(now: Situation, route: Array) -> Array:
    """Space a route's points evenly, and drop those at its end that would see nothing new."""
    chords = int(_STEPS * arc_lengths(route)[-1] / now.problem.sensing_radius) + 2
    points = resampled(route, chords)
    firsts = now.ground.first_chords(points, now.ground.reach)
    return points[: firsts[firsts < len(points)].max(initial=1) + 2]


def _visits(now: Situation, route: Array) -> Iterator[Visits]:
    """Fetch nothing, one object as the route passes it, all as it passes, or all at once."""
    passes = {int(k): _passes(now, route, now.places[k]) for k in now.waiting}
    nearest = sorted(passes, key=lambda k: abs(now.places[k] - now.position))[:2]
    hauls: list[Visits] = [(), *(((index, k),) for k in nearest for index in passes[k])]
    hauls.append(tuple(sorted((indices[-1], k) for k, indices in passes.items() if indices)))
    hauls.append(tuple((0, k) for k in now.best_order(now.waiting).stops if k != DEPOT))
    by_the_depot = _passes(now, route, 0j)
    for haul in hauls:
        yield haul
        if haul or now.laden:
            last = haul[-1][0] if haul else 0
            for index in (last, *[one for one in by_the_depot if one > last][:1]):
                yield (*haul, (index, DEPOT))


def _passes(now: Situation, route: Array, point: complex) -> list[int]:
    """Return where a route comes nearest to a point, for its two nearest passes."""
    gaps = np.abs(route - point) / now.problem.sensing_radius
    padded = np.pad(gaps, 1, constant_values=np.inf)
    dips = np.flatnonzero((gaps < padded[:-2]) & (gaps <= padded[2:]) & (gaps < _PASSING))
    return sorted(dips[gaps[dips].argsort()[:2]].tolist())
