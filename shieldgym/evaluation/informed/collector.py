"""The privileged collector, which knows every object and obstacle and so need not search.

It drives the event-driven planner's curves, in the order that is quickest round the obstacles. Its
shield knows only what has been sensed, so it keeps to speeds from which it can stop on seen ground.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection import starts
from shieldgym.controllers.collection.agents import EventDrivenMission
from shieldgym.controllers.collection.curves import Draft, arc_lengths, drivable
from shieldgym.controllers.collection.dash import planned_force
from shieldgym.controllers.collection.mission import Collector, Mission
from shieldgym.controllers.collection.planner import Planner
from shieldgym.controllers.collection.plans import Builder, Leg
from shieldgym.controllers.collection.routes import Router
from shieldgym.controllers.collection.situation import Situation
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.models.collection_order import DEPOT, order_from
from shieldgym.models.collector.problem import WAITING
from shieldgym.models.numerics import plane

_FEW = 4  # with more objects, the order goes by the routes' lengths and not by optimised curves
_SHORT = 0.85  # the share of `reach` by which it stops short


class Informed(InformedAgent):
    """Fetches the objects by the quickest tour that it finds, and never searches."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._collector = _Knowing(self.plant)

    def act(self, observations: Array, starts: Array) -> Array:
        return self._collector.act(observations, starts)


class _Knowing(Collector):
    """Sees every situation as if each object and obstacle had been detected."""

    def __init__(self, plant: Any) -> None:
        super().__init__(plant.problem)
        self._plant = plant

    def situations(self, observations: Array) -> list[Situation]:
        return [self._told(now, k) for k, now in enumerate(super().situations(observations))]

    def _told(self, now: Situation, index: int) -> Situation:
        (places, obstacles), ground_map = self._plant.true_layout(index), now.ground_map.copy()
        ground_map["obstacles"][0, : len(obstacles)] = obstacles
        ground_map["obstacle_count"] = len(obstacles)
        states = np.maximum(now.states, WAITING)
        return replace(now, places=places, states=states, ground_map=ground_map)

    def _begin(self, now: Situation) -> Mission:
        return _Tour(now, _tour(now))


class _Tour(EventDrivenMission):
    """Plans once. If it is pushed off its path, it replans as the event-driven agents do."""

    def _next_leg(self, now: Situation, legs: list[Leg]) -> None:
        """Ground that has been seen since the plan was made may allow more speed."""
        retimed = [Builder(now).driven(leg.draft, first=True) for leg in legs[:1]]
        super()._next_leg(now, [*retimed, *legs[1:]])


def _tour(now: Situation) -> list[Leg]:
    if abs(now.position) > now.problem.reach or now.moving:  # it takes over in mid-episode
        return Planner(now).fetch([])
    stops = _order(now)
    legs, position, mass = [], now.position, now.mass
    for stop, end in zip(stops, _stopping_points(now, stops), strict=True):
        legs.append(_quickest(replace(now, position=position, mass=mass), end, stop))
        position, mass = end, starts.mass_after(now, mass, stop)
    return legs


def _order(now: Situation) -> list[int]:
    """Order the objects that are not walled in. A leg's time grows as the root of the mass."""
    router, force = Router(now), planned_force(now.problem)
    objects = now.waiting[[router.route(0j, now.places[k]) is not None for k in now.waiting]]
    if not len(objects):
        return []
    ends, empty = np.append(now.places[objects], 0j), now.mass / force
    spans = np.zeros((len(ends),) * 2)
    for i, j in itertools.combinations(range(len(ends)), 2):
        if len(objects) <= _FEW:
            span = _quickest(replace(now, position=ends[j]), ends[i], DEPOT).time / math.sqrt(empty)
        else:
            span = 2 * math.sqrt(arc_lengths(_route(router, ends[j], ends[i]))[-1])
        spans[i, j] = spans[j, i] = span
    first, loads = math.sqrt(empty) * spans[-1], now.problem.masses[objects] / force
    stops = order_from(first, ends[:-1], loads, empty, empty, spans=spans).stops
    stops = stops[stops[0] == DEPOT :]
    return [DEPOT if k == DEPOT else int(objects[k]) for k in stops]


def _stopping_points(now: Situation, stops: list[int]) -> list[complex]:
    """Stop within reach of each place, on the side from which the robot comes and leaves."""
    problem, router = now.problem, Router(now)
    places = [now.position, *(starts.place(now, stop) for stop in stops)]
    points = []
    for k, place in enumerate(places[1:], start=1):
        ways = [_route(router, place, other)[1] - place for other in places[k - 1 : k + 2 : 2]]
        spare = min(problem.reach, router.gaps(np.array([place]))[0] - now.room)
        short = max(_SHORT * spare - 4 * problem.position_noise, 0.0)
        points.append(place + short * plane.unit(sum(map(plane.unit, ways))))
    return points


def _quickest(now: Situation, end: complex, stop: int) -> Leg:
    """Optimise the shortest route, from rest."""
    draft = Draft(drivable(_route(Router(now), now.position, end)), stop, now.mass)
    return Planner(replace(now, velocity=0j)).smoothed([draft])[0]


def _route(router: Router, start: complex, end: complex) -> Array:
    """Return a route between two places that each have a way to the depot."""
    route = router.route(start, end)
    return np.array([start, end]) if route is None else route
