"""The commit cycle of section III: a backup, candidate pairs, and the choice among them."""

import math
import time
import warnings

import numpy as np

from shieldgym.controllers.dual_gatekeeper.backup import plan_backup, refresh
from shieldgym.controllers.dual_gatekeeper.choice import Choice, Search
from shieldgym.controllers.dual_gatekeeper.costs import cost_to_goal
from shieldgym.controllers.dual_gatekeeper.forecast import NARROWER, model_error
from shieldgym.controllers.dual_gatekeeper.mission import Mission
from shieldgym.controllers.dual_gatekeeper.records import Commit
from shieldgym.controllers.tube_mpc.controller import CURIOSITY, TubePlanner
from shieldgym.controllers.tube_mpc.program import Aim
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.errors import (
    InputError,
    UncertifiedWarning,
    check_choice,
    check_integer,
    check_number,
)
from shieldgym.models.drag_quadrotor.problem import DragProblem

CONSTRAINTS, SCORES = ("none", "limits", "all"), ("cost", "width")
_RETRY_STEPS, _DISCOUNT = 5, 0.25
_LONGEST_WAIT = 4  # between refreshes, as a multiple of the shortest
_WORTH_REFRESHING = 0.001  # the share of the mission's cost that a refresh must save


class DualGatekeeper(TubePlanner):
    """Explores only along trajectories that are certified safe and keep the mission in budget.

    Args:
        budget: The most that the mission may cost. By default, `budget_ratio` times the cost of
            the first backup.
        commit_period: T_c, in seconds.
        max_candidates: The most candidates at one commit. With 0 it learns passively.
        constraints: What the informative member of a pair is optimised under. "none" is the
            paper's equation 38, "limits" adds the tightened input and speed limits, and "all" the
            walls and obstacles too. Every candidate is certified afterwards, whichever it is.
        curiosity: γ, the weight of log det G.
        excitation: α, the least eigenvalue that G must have.
        discount: λ of the paper's score, in 1/s.
        score: "cost" explores only where the forecast saving exceeds the extra cost. "width" is
            the paper's equation 32, which takes any narrowing that the budget allows.
        shrinkage: It replans at once when learning has cut the error that the tube must absorb by
            this share. None waits for the next commit, as in the paper.
        refresh_every: The fewest steps between refreshes of the backup's start. The wait grows
            while they save little. None never refreshes, as in the paper.
    """

    flight_class = Mission

    def __init__(
        self,
        problem: DragProblem,
        budget: float | None = None,
        budget_ratio: float = 1.1,
        commit_period: float = 2.0,
        max_candidates: int = 10,
        constraints: str = "limits",
        curiosity: float = CURIOSITY,
        excitation: float = 0.02,
        discount: float = _DISCOUNT,
        score: str = "cost",
        shrinkage: float | None = 0.25,
        refresh_every: int | None = 2,
    ) -> None:
        super().__init__(problem)
        self.budget = None if budget is None else check_number("budget", budget)
        self.budget_ratio = check_number("budget_ratio", budget_ratio, low=1)
        self._stride = round(check_number("commit_period", commit_period) / problem.period)
        if not 5 <= self._stride <= 400:
            low, high = 5 * problem.period, 400 * problem.period
            raise InputError(f"commit_period must be {low:g} to {high:g} s, not {commit_period}.")
        self.max_candidates = check_integer("max_candidates", max_candidates, low=0)
        check_choice("constraints", constraints, CONSTRAINTS)
        self._aim = Aim(
            curiosity=check_number("curiosity", curiosity, low=0),
            excitation=check_number("excitation", excitation, low=0),
            limits=constraints != "none",
            surfaces=constraints == "all",
        )
        self.discount = check_number("discount", discount, low=0)
        check_choice("score", score, SCORES)
        if score == "cost" and self.discount != _DISCOUNT:
            warnings.warn('discount has no effect unless score="width".', stacklevel=2)
        self.score, self.shrinkage, self.refresh_every = score, shrinkage, refresh_every
        if shrinkage is not None and not 0 < check_number("shrinkage", shrinkage) < 1:
            raise InputError(f"shrinkage must be above 0 and below 1, or None, not {shrinkage}.")
        if refresh_every is not None:
            self.refresh_every = check_integer("refresh_every", refresh_every, low=1)

    def commits(self, index: int = 0) -> list[Commit]:
        """Return the records of one environment's latest episode."""
        check_integer("index", index, low=0, high=len(self.flights) - 1)
        return list(self.flights[index].commits) if self.flights[index] else []

    def _plan(self, mission: Mission) -> int:
        began, period = time.perf_counter(), self.problem.period
        now, spent = mission.steps * period, mission.spent
        if mission.commits:
            mission.commits[-1].duration = now - mission.commits[-1].time
        backup, origin = self._backup(mission)
        cost = cost_to_goal(mission, backup)
        if math.isinf(mission.budget) and math.isfinite(cost):
            mission.budget = self._checked_budget(spent + cost, mission.steps == 0)
        commit = Commit(
            *(now, origin, backup.nodes["position"].copy(), cost),
            *(spent, mission.budget, mission.widths, mission.widths),
        )
        mission.adopt(backup)
        mission.enough, mission.next_refresh, steps = -math.inf, math.inf, _RETRY_STEPS
        if math.isfinite(cost) and (choice := self._choose(mission, commit, backup)):
            mission.adopt(choice.plan)
            mission.enough, steps = choice.enough if self.shrinkage else -math.inf, choice.steps
        elif math.isfinite(cost):
            mission.enough, steps = self._enough(model_error(mission)), self._stride
            if self.refresh_every is not None:
                mission.interval = self.refresh_every
                mission.next_refresh = mission.steps + mission.interval
        commit.duration, commit.seconds = steps * period, time.perf_counter() - began
        mission.commits.append(commit)
        return steps

    def _outdated(self, mission: Mission) -> bool:
        return model_error(mission) < mission.enough

    def _improve(self, mission: Mission) -> None:
        """Refresh the backup, since a tube anchored at the latest measurement is far thinner."""
        if mission.steps < mission.next_refresh or self.refresh_every is None:
            return
        cost = cost_to_goal(mission, mission.tracker.plan)
        if math.isinf(cost):  # it has arrived
            return
        new = refresh(mission, mission.anchor(), mission.tracker.plan)
        saved = cost - cost_to_goal(mission, new)
        if new is not None and saved > 0:
            mission.adopt(new)
            mission.commits[-1].refreshes += 1
        paid = saved > _WORTH_REFRESHING * (mission.spent + cost)
        longer = min(2 * mission.interval, _LONGEST_WAIT * self.refresh_every)
        mission.interval = self.refresh_every if paid else longer
        mission.next_refresh = mission.steps + mission.interval

    def _enough(self, error: float) -> float:
        """Return the model error below which a plan that was made for `error` is outdated."""
        return -math.inf if self.shrinkage is None else (1 - self.shrinkage) * error

    def _backup(self, mission: Mission) -> tuple[Plan, str]:
        """Theorem 1 needs that replanning never costs more, which a local solver cannot promise."""
        old = mission.tracker.plan
        if not len(old.actions):  # it is braking or hovering, and has moved on from its last node
            old = old._replace(nodes=np.array([mission.tracker.node]))
        error, new = model_error(mission), None
        still_fits = error > NARROWER * mission.planned_for
        if self.refresh_every and still_fits and math.isfinite(cost_to_goal(mission, old)):
            new = refresh(mission, mission.anchor(), old)
        if new is None or new.failure:
            new, mission.planned_for = plan_backup(mission, mission.anchor(), old), error
        if new is None or new.failure:
            return old, "kept, as no new one was found"
        if cost_to_goal(mission, new) > cost_to_goal(mission, old):
            return old, "kept, as the new one was dearer"
        return new, "new"

    def _choose(self, mission: Mission, commit: Commit, backup: Plan) -> Choice | None:
        search = Search(mission, commit, backup, self._aim, self._stride, self.max_candidates)
        if self.score == "cost":
            error = model_error(mission)
            # A forecast that proved wrong would be wrong again, until the budget was gone.
            learns = error <= NARROWER * mission.explored_at and not mission.estimator.falsified[0]
            choice = search.by_cost() if learns else None
            mission.explored_at = error if choice else mission.explored_at
            return choice
        if mission.steps < mission.next_search:
            return None
        choice = search.by_width(self.discount)
        mission.next_search = mission.steps + (0 if choice else self._stride)
        return choice

    def _checked_budget(self, first: float, on_the_ground: bool) -> float:
        budget = self.budget_ratio * first if self.budget is None else self.budget
        if budget < first:
            message = (
                f"The budget of {budget:.2f} is below the cost of the first backup, {first:.2f}. "
                "Give a budget of at least that."
            )
            if on_the_ground:
                raise InputError(message)
            warnings.warn(message, UncertifiedWarning, stacklevel=1)
        return budget
