"""The two heuristics of the paper's section 5. Like the paper's, they ignore obstacles."""

import math
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection import profile
from shieldgym.controllers.collection.curves import arc_lengths
from shieldgym.controllers.collection.dash import dash, dash_action, planned_force
from shieldgym.controllers.collection.follower import Follower
from shieldgym.controllers.collection.mission import Collector, Mission
from shieldgym.controllers.collection.outlook import Outlook
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.collector.problem import CollectorProblem

_OVERLAP = 0.02  # of two turns' footprints, as a share, for the gaps between samples
_REJOINED = 0.05  # how near the spot where it left the spiral it takes it up again, in metres


def spiral(problem: CollectorProblem) -> Array:
    """Return the widest Archimedean spiral from the depot whose footprints cover the field."""
    pitch = 2 * (1 - _OVERLAP) * max(problem.sight, 0.1 * problem.sensing_radius)
    turns = (math.sqrt(2) * problem.half_width + pitch / 2) / pitch
    along = np.linspace(0, turns, int(400 * turns) + 50)
    return pitch * along * np.exp(2j * np.pi * along)


class _Spiralling(Mission):
    """Follows the spiral while it has no stop to make."""

    def __init__(self, problem: CollectorProblem, eager: bool) -> None:
        self._problem, self._eager = problem, eager
        self._spiral = spiral(problem)
        self._samples = profile.drive(self._spiral, planned_force(problem) / problem.robot_mass)
        self._follower = Follower(problem, self._samples)
        self._states = np.zeros(len(problem.masses), int)
        self._stops: list[complex] = []
        self._away = False

    def action(self, now: Situation) -> complex:
        if (now.states != self._states).any():
            self._states, self._stops = now.states, self._choose_stops(now)
        if not self._stops and self._follower.left == 0:  # only if it was pushed off the spiral
            self._follower.cursor, self._away = 0, True
        spot = self._spiral[self._follower.cursor]
        self._away = bool(self._stops) or (self._away and abs(spot - now.position) > _REJOINED)
        if self._away:
            target = self._stops[0] if self._stops else spot
            return dash_action(self._problem, target - now.position, now.velocity, now.mass)
        load = now.mass / self._problem.robot_mass
        return self._follower.action(now.position, now.velocity, now.mass, load)

    def ahead(self, now: Situation) -> Array:
        rest = self._spiral[self._follower.cursor : None if len(now.hidden) else 0]
        return np.array([now.position, *self._stops, *rest])

    def _choose_stops(self, now: Situation) -> list[complex]:
        if not len(now.hidden):
            stops = now.best_order(now.waiting).stops
            return [
                0j if k == DEPOT else now.places[k]
                for k in stops[not now.laden and stops[0] == DEPOT :]
            ]
        if not self._eager:
            return []
        if len(now.waiting):
            return [now.places[k] for k in now.best_order(now.waiting).stops if k != DEPOT]
        return [0j] if now.laden and self._worth_unloading(now) else []

    def _worth_unloading(self, now: Situation) -> bool:
        """Compare the expected final times with and without a visit to the depot."""
        problem, rest = self._problem, self._spiral[self._follower.cursor :]
        if arc_lengths(rest)[-1] < problem.sensing_radius:
            return False
        force, outlook = planned_force(problem), Outlook(now)
        times = []
        for start, mass in ((now.position, now.mass), (0j, problem.robot_mass)):
            detour = dash(start - now.position, 0j, force / now.mass)[0]
            detour += dash(rest[0] - start, 0j, force / mass)[0]
            samples = profile.drive(rest, force / mass)
            times.append(detour + outlook.expected_time([samples], [replace(now, mass=mass)]))
        return times[1] < times[0]


class ExploreFirst(Collector):
    """Drives the spiral until it has found everything, and then fetches in the best order."""

    def _begin(self, now: Situation) -> Mission:
        return _Spiralling(self.problem, eager=False)


class CollectFirst(Collector):
    """Leaves the spiral for each object that it finds, and returns to where it left.

    In between it unloads at the depot, if it expects that to save time.
    """

    def _begin(self, now: Situation) -> Mission:
        return _Spiralling(self.problem, eager=True)
