"""The event-driven agents: they plan at each detection, and in between only follow the plan."""

import math
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection import starts
from shieldgym.controllers.collection.curves import NOWHERE, Draft
from shieldgym.controllers.collection.dash import dash_action
from shieldgym.controllers.collection.follower import Follower
from shieldgym.controllers.collection.mission import Collector, Mission
from shieldgym.controllers.collection.planner import BRIEF, FIRST_PLAN, REPLAN, Planner
from shieldgym.controllers.collection.plans import Leg
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.collector import seen_ground
from shieldgym.models.collector.problem import HIDDEN, WAITING
from shieldgym.models.numerics import plane

_ASTRAY = 0.25  # this far from its path, in metres, it plans anew
_ARRIVED = 0.02
_STALLED = 4.0  # and after this many seconds without progress, or more if it is very heavy
_PATIENCE = 10  # the fewest steps between a plan and a recovery
_FEW = 3  # with more objects hidden, a plan is soon replaced and gets less effort
_KEPT_PLANS = 16
_first_plans: dict[tuple[float, ...], list[Leg]] = {}


def first_plan(now: Situation) -> list[Leg]:
    """Return the plan for a field of which nothing is known. It is made once for each problem."""
    key = (*now.constants.item(), *now.problem.masses.tolist(), now.expects)
    if key not in _first_plans:
        if len(_first_plans) >= _KEPT_PLANS:
            _first_plans.clear()
        ground_map, states = np.zeros(1, seen_ground.GROUND_MAP), np.full_like(now.states, HIDDEN)
        mass = now.problem.robot_mass
        blank = replace(
            now, position=0j, velocity=0j, mass=mass, states=states, ground_map=ground_map
        )
        sweeps = [[Draft(route, NOWHERE, mass, True)] for route in starts.sweeps(now.problem)]
        _first_plans[key] = Planner(blank).search(sweeps, [], FIRST_PLAN)
    return _first_plans[key]


class EventDrivenMission(Mission):
    """Follows a plan leg by leg.

    Attributes:
        legs: What is left of the plan.
        plans: How often it has replanned in this episode.
        recoveries: How many of those followed no detection: it was pushed off its path, stalled
            on it, or came to rest on an object by chance.
    """

    def __init__(self, now: Situation, legs: list[Leg] | None = None) -> None:
        """Begin with `legs` that allow for all that is known now, or else with the first plan."""
        self.plans = self.recoveries = 0
        blank = legs is None
        self._known = (len(now.states), 0) if blank else (len(now.hidden), len(now.obstacles))
        self._adopt(now, first_plan(now) if legs is None else legs)

    def action(self, now: Situation) -> complex:
        while self.legs and self._finished(now):
            self._next_leg(now, self.legs[1:])
        known = len(now.hidden), len(now.obstacles)
        self._age += 1
        if known != self._known:
            self._replan(now, thorough=known[0] != self._known[0])
        elif self._upset(now):
            self.recoveries += 1
            self._replan(now, thorough=True, upset=True)
        self._known = known
        if self.legs and now.can_stop_after(action := self._steer(now)):
            return action
        problem = now.problem
        return plane.limited(-now.velocity * now.mass / (problem.period * problem.force_limit), 1.0)

    def _steer(self, now: Situation) -> complex:
        if self._follower.left < _ARRIVED:
            offset = self.legs[0].draft.points[-1] - now.position
            return dash_action(now.problem, offset, now.velocity, now.mass)
        return self._follower.action(now.position, now.velocity, now.mass)

    def ahead(self, now: Situation) -> Array:
        return np.concatenate([[now.position], *(one.points for one in self._rest())])

    def _finished(self, now: Situation) -> bool:
        leg = self.legs[0].draft
        if leg.stop >= 0:
            return now.states[leg.stop] != WAITING
        if leg.stop == DEPOT and (now.laden or leg.mass > now.mass):
            return not now.laden
        return self._follower.left < _ARRIVED and not now.moving

    def _upset(self, now: Situation) -> bool:
        if self.legs and not math.isclose(now.mass, self.legs[0].draft.mass):
            return True
        if self._age <= _PATIENCE or not self.legs:
            return self._age > _PATIENCE
        longest = max(_STALLED, math.sqrt(now.mass / now.problem.force_limit))
        return self._follower.astray > _ASTRAY or self._follower.waited > longest

    def _rest(self) -> list[Draft]:
        """Return the legs that are left, less the part that has been driven."""
        drafts = [leg.draft for leg in self.legs]
        if drafts:
            drafts[0] = drafts[0]._replace(points=drafts[0].points[self._follower.cursor :])
        return drafts

    def _replan(self, now: Situation, thorough: bool, upset: bool = False) -> None:
        """Unless `thorough`, the news is only an obstacle, and the search keeps its stops."""
        planner, effort = Planner(now), REPLAN if len(now.hidden) <= _FEW else BRIEF
        rest = self._rest()
        search, kept = [one for one in rest if one.searching], [] if upset else rest
        if not now.searching:
            legs = planner.fetch([] if search or thorough else kept)
        elif search and not thorough:
            legs = planner.search(
                [starts.continued(now, search), *starts.afresh(now)], kept, effort
            )
        else:
            route = np.concatenate([[now.position] * 2, *(one.points for one in search)])
            legs = planner.search([*starts.searches(now, route), *starts.afresh(now)], kept, effort)
        self._adopt(now, legs)
        self.plans += 1

    def _adopt(self, now: Situation, legs: list[Leg]) -> None:
        self._age = 0
        self._next_leg(now, legs)

    def _next_leg(self, now: Situation, legs: list[Leg]) -> None:
        self.legs = legs
        if legs:
            self._follower = Follower(now.problem, legs[0].samples)


class WorstCase(Collector):
    """Minimises the time of a plan that finds the last object in the last place that it looks."""

    def _begin(self, now: Situation) -> Mission:
        return EventDrivenMission(now)


class Probabilistic(WorstCase):
    """Minimises the expected time, with the hidden objects uniform over the unseen ground."""

    expects = True
