"""Turning drafts into a plan that is complete, and saying whether it can be driven."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.collection import profile, starts
from shieldgym.controllers.collection.curves import NOWHERE, Draft, arc_lengths, drivable
from shieldgym.controllers.collection.dash import planned_force
from shieldgym.controllers.collection.routes import Router
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.collector.problem import CARRIED, DELIVERED

_TOO_FAST = 0.04  # the share of its speed by which the robot may join a path above the envelope
_VIEWS = np.outer([0.1, 0.5, 0.9], 1j ** np.arange(0, 4, 0.5)).ravel()  # about a patch, in reaches


class Leg(NamedTuple):
    """A draft with the `profile.SAMPLE` records by which it is driven."""

    draft: Draft
    samples: Array

    @property
    def time(self) -> float:
        return float(self.samples["time"].sum())


class Builder:
    """Builds plans from one situation, without any optimisation."""

    def __init__(self, now: Situation) -> None:
        self.now, self.router = now, Router(now)

    def completed(self, search: list[Draft]) -> list[Leg]:
        """Add a leg for any ground that a search misses, and the legs that deliver everything."""
        search = [*search, *self._mopping(search)] if search else []
        drafts = [*search, *self.fetching(search)]
        plan = [self.driven(one, first=k == 0) for k, one in enumerate(drafts)]
        if search and self.now.expects:
            for k, caps in enumerate(self._search_speeds(search)):
                wary = self.driven(search[k], k == 0, caps)
                plan[k] = wary if k or self._joinable(wary) else plan[k]
        return plan

    def fetching(self, before: list[Draft]) -> list[Draft]:
        """Return the legs that deliver what is known after others, except what is walled in."""
        start = self.after(before)[-1]
        ways = [self.router.route(start.position, start.places[k]) for k in start.waiting]
        objects = start.waiting[[way is not None for way in ways]]
        legs, position, mass = [], start.position, start.mass
        for stop in start.best_order(objects).stops:
            route = self.router.route(position, starts.place(start, stop))
            if route is not None:
                legs.append(Draft(drivable(route), stop, mass))
                position, mass = route[-1], starts.mass_after(start, mass, stop)
        return legs

    def halt(self) -> Draft:
        now = self.now
        way = now.velocity * abs(now.velocity) * now.mass / (2 * planned_force(now.problem))
        return Draft(drivable(now.position + np.array([0, way])), NOWHERE, now.mass)

    def after(self, drafts: list[Draft]) -> list[Situation]:
        """Return the situation now, and as it would be after each leg if nothing were found."""
        situations = [self.now]
        for leg in drafts:
            states, mass = (
                situations[-1].states.copy(),
                starts.mass_after(self.now, leg.mass, leg.stop),
            )
            if leg.stop == DEPOT:
                states[states == CARRIED] = DELIVERED
            elif leg.stop != NOWHERE:
                states[leg.stop] = CARRIED
            situations.append(
                replace(self.now, position=leg.points[-1], velocity=0j, mass=mass, states=states)
            )
        return situations

    def driven(self, draft: Draft, first: bool, caps: Array | float = math.inf) -> Leg:
        acceleration, braking = self.now.pace(draft)
        caps = np.minimum(caps, self.now.safe_speeds(draft.points, draft.mass))
        speed = abs(self.now.velocity) * first
        return Leg(draft, profile.drive(draft.points, acceleration, speed, caps, braking))

    def usable(self, plan: list[Leg]) -> bool:
        """Say if a plan is clear of obstacles, and can be joined at its first speed."""
        clear = (math.isfinite(leg.time) and self.router.is_clear(leg.draft.points) for leg in plan)
        return all(clear) and self._joinable(plan[0])

    def _joinable(self, leg: Leg) -> bool:
        first, second = leg.samples[:2]
        veer = abs(np.angle((second["point"] - first["point"]) * self.now.velocity.conjugate()))
        excess = first["speed"] * max(
            1 - math.sqrt(first["envelope"]) / max(first["speed"], 1e-9), veer / 3
        )
        return excess <= _TOO_FAST * first["speed"] or first["speed"] <= self.now.problem.rest_speed

    def _search_speeds(self, search: list[Draft]) -> list[Array]:
        """Return for each leg the speeds beyond which overshooting costs more than haste saves."""
        now, counts = self.now, [len(leg.points) for leg in search]
        points = np.concatenate([leg.points for leg in search])
        chords = now.ground.first_chords(points, now.problem.sight).clip(max=len(points) - 1)
        seen = np.bincount(chords, minlength=len(points)).cumsum() / max(len(chords), 1)
        accelerations = np.repeat([now.pace(leg)[0] for leg in search], counts)
        arcs, window = arc_lengths(points), now.problem.sensing_radius
        speeds = profile.search_speeds(arcs, seen ** len(now.hidden), accelerations, window)
        # It eases down to them from its present speed.
        easing = abs(now.velocity) ** 2 - 2 * profile.SEARCH_BRAKING * accelerations[0] * arcs
        speeds = np.maximum(speeds, np.sqrt(easing.clip(now.problem.rest_speed**2)))
        return np.split(speeds, np.cumsum(counts)[:-1])

    def _mopping(self, search: list[Draft]) -> list[Draft]:
        """Go from each missed patch to the nearest, and view it from where the most can be seen."""
        reach = self.now.ground.reach
        seen = np.concatenate([np.append(one.points[::3], one.points[-1]) for one in search])
        missed, line = self.now.ground.missed(seen, reach), [seen[-1]]
        while len(missed):
            patch = missed[np.abs(missed - line[-1]).argmin()]
            views = patch + reach * _VIEWS
            views = views[self.router.gaps(views) > self.now.room]
            gains = (np.abs(missed - views[:, None]) < reach).sum(axis=1)
            for view in views[np.lexsort((np.abs(views - line[-1]), -gains))]:
                if (route := self.router.route(line[-1], view)) is not None:
                    line += list(route[1:])
                    missed = missed[np.abs(missed - view) > reach]
                    break
            else:  # it is walled in
                missed = missed[np.abs(missed - patch) > 0.2 * reach]
        mass = self.after(search)[-1].mass
        return [Draft(drivable(np.array(line)), NOWHERE, mass, True)] if len(line) > 1 else []
