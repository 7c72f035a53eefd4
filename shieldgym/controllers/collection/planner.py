"""Making a plan: several starts, the best of them optimised, and each checked before it is used.

Every plan sees all the ground that is not barren, fetches every waiting object and ends at the
depot. It keeps clear of the detected obstacles, and can always stop on ground that is seen.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from shieldgym.controllers.collection import starts
from shieldgym.controllers.collection.curves import Draft, drivable
from shieldgym.controllers.collection.lagrangian import Lagrangian
from shieldgym.controllers.collection.outlook import Outlook
from shieldgym.controllers.collection.plans import Builder, Leg
from shieldgym.controllers.collection.situation import Situation

_MISSED = 2.0  # ground that a trial misses counts as this many times slower to search
_TIE_BREAK = 0.1  # the weight of the expected time beside the worst
_TAIL = 0.01  # and that of the whole search's time beside either


class Stage(NamedTuple):
    """One run of Algorithm 1: its first μ, its rounds, and the evaluations in each."""

    penalty: float
    rounds: int
    evaluations: int


class Effort(NamedTuple):
    """Every start gets the `trial`, and the best few go through the `stages` in turn."""

    trial: Stage
    finalists: int
    stages: tuple[Stage, ...]


FIRST_PLAN = Effort(Stage(4, 2, 40), 3, (Stage(4, 5, 80), Stage(16, 5, 80), Stage(64, 4, 80)))
REPLAN = Effort(Stage(24, 1, 20), 2, (Stage(24, 4, 30), Stage(96, 3, 20)))
BRIEF = Effort(Stage(24, 1, 8), 1, (Stage(48, 3, 20), Stage(192, 2, 15)))
_FETCH = Stage(12, 6, 30)


class Planner:
    """Plans from one situation."""

    def __init__(self, now: Situation) -> None:
        self._now, self._builder = now, Builder(now)

    def search(
        self, candidates: Iterable[list[Draft]], kept: list[Draft], effort: Effort
    ) -> list[Leg]:
        """Return the best plan that begins with one of several searches.

        If none can be joined at the present speed, it halts and plans from there. If the optimiser
        fails from rest, the first candidate is driven as it is.

        Args:
            kept: The rest of the present plan, whose search is weighed against the results.
        """
        now, builder = self._now, self._builder
        first, *others = candidates
        searches = [[self._detoured(leg) for leg in legs] for legs in (first, *others)]
        if not builder.router.is_clear(drivable(first[0].points)):
            searches.append([self._detoured(first[0], other_side=True), *searches[0][1:]])
        finalists = searches
        if len(searches) > effort.finalists:
            trials = sorted(
                (self._solved(legs, effort.trial) for legs in searches), key=self._promise
            )
            finalists = [_search_of(trial.traced()) for trial in trials[: effort.finalists]]
        plans = [plan for legs in finalists for plan in self._refined(legs, effort.stages)]
        kept = kept[: _search_length(kept)]
        plans += [builder.completed(kept)] if self._is_clear(kept) else []
        if usable := [plan for plan in plans if builder.usable(plan)]:
            return min(usable, key=self._cost)
        if now.moving:
            halt, stopped = self._halted()
            again = [starts.resumed(stopped._now, first), *starts.afresh(stopped._now)]
            return [halt, *stopped.search(again, [], effort)]
        plain = [leg._replace(points=drivable(leg.points)) for leg in searches[0]]
        return builder.completed(plain if self._is_clear(plain) else [builder.halt()])

    def fetch(self, kept: list[Draft]) -> list[Leg]:
        """Return the best plan once the search is over, which may be the `kept` legs."""
        new, old = self._fetched(), [self._builder.driven(x, k == 0) for k, x in enumerate(kept)]
        return min(new, old, key=self._cost) if old and self._builder.usable(old) else new

    def smoothed(self, drafts: list[Draft]) -> list[Leg]:
        """Optimise legs between fixed stops, and keep the better version of each."""
        trial, builder, legs = Lagrangian(self._now, drafts, _FETCH.penalty), self._builder, []
        trial.solve(_FETCH.rounds, _FETCH.evaluations)
        for k, versions in enumerate(zip(drafts, trial.traced(), strict=True)):
            pair = [builder.driven(one, first=k == 0) for one in versions]
            legs.append(min(pair, key=lambda leg: leg.time if builder.usable([leg]) else math.inf))
        return legs

    def _fetched(self) -> list[Leg]:
        now, builder = self._now, self._builder
        drafts = builder.fetching([])
        if drafts and now.moving:
            line = starts.launched(now, drafts[0].points[[0, -1]])
            drafts[0] = drafts[0]._replace(points=drivable(builder.router.detoured(line)))
        plan = self.smoothed(drafts) if drafts else []
        if not now.moving:
            return plan
        halt, stopped = self._halted()
        if plan and builder.usable(plan):
            halting = [halt, *stopped._builder.completed([])]
            if self._cost(plan) <= self._cost(halting):
                return plan
        return [halt, *stopped._fetched()]

    def _solved(self, search: list[Draft], stage: Stage) -> Lagrangian:
        trial = Lagrangian(self._now, [*search, *self._builder.fetching(search)], stage.penalty)
        trial.solve(stage.rounds, stage.evaluations)
        return trial

    def _refined(self, search: list[Draft], stages: Iterable[Stage]) -> Iterator[list[Leg]]:
        """Yield a plan for each stage. What one misses is added to the next one's last curve.

        So the likely part of a search need not bend for slivers that its unlikely end can see.
        """
        for stage in stages:
            search = _search_of(self._solved(search, stage).traced())
            if not self._is_clear(search):
                search = [self._detoured(leg) for leg in search]
                continue
            yield (plan := self._builder.completed(search))
            ends = _search_of([leg.draft for leg in plan])[len(search) - 1 :]
            search[-1] = search[-1]._replace(points=np.concatenate([one.points for one in ends]))

    def _halted(self) -> tuple[Leg, "Planner"]:
        halt = self._builder.halt()
        return self._builder.driven(halt, first=True), Planner(self._builder.after([halt])[-1])

    def _detoured(self, leg: Draft, other_side: bool = False) -> Draft:
        return leg._replace(points=self._builder.router.detoured(leg.points, other_side))

    def _is_clear(self, legs: list[Draft]) -> bool:
        return bool(legs) and all(self._builder.router.is_clear(leg.points) for leg in legs)

    @functools.cached_property
    def _outlook(self) -> Outlook:
        return Outlook(self._now)

    def _cost(self, plan: list[Leg]) -> float:
        search = plan[: _search_length([leg.draft for leg in plan])]
        if not search:
            return sum(leg.time for leg in plan)
        during = self._builder.after([leg.draft for leg in search[:-1]])
        samples = [leg.samples for leg in search]
        expected = self._outlook.expected_time(samples, during)
        tail = _TAIL * sum(leg.time for leg in search)
        if self._now.expects:
            return expected + tail
        return self._outlook.worst_time(samples, during) + _TIE_BREAK * expected + tail

    def _promise(self, trial: Lagrangian) -> float:
        """Estimate the cost that a trial would have once it met its constraints."""
        parts = np.split(trial.samples, trial.curves.ends[:-1] + 1)
        plan = [Leg(*pair) for pair in zip(trial.curves.drafts, parts, strict=True)]
        search, ground = [leg for leg in plan if leg.draft.searching], self._now.ground
        points = np.concatenate([leg.samples["point"] for leg in search])
        missed = len(ground.missed(points, self._now.problem.sight)) / max(ground.unseen.sum(), 1)
        cost = self._cost(plan) + _MISSED * missed * sum(leg.time for leg in search)
        return cost if math.isfinite(cost) else math.inf


def _search_length(legs: list[Draft]) -> int:
    """Count the legs up to the end of the search, which may begin with a halt."""
    return max((k + 1 for k, leg in enumerate(legs) if leg.searching), default=0)


def _search_of(legs: list[Draft]) -> list[Draft]:
    return [leg for leg in legs if leg.searching]
