"""Which informative candidate to commit, if any: by the paper's score, or by its price."""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.controllers.dual_gatekeeper import records
from shieldgym.controllers.dual_gatekeeper.costs import arrival, cost_to_goal
from shieldgym.controllers.dual_gatekeeper.forecast import NARROWER, Forecast, least_error
from shieldgym.controllers.dual_gatekeeper.informative import (
    dash_steps,
    plan_dash,
    plan_pair,
    then_to_goal,
    widths_after,
)
from shieldgym.controllers.dual_gatekeeper.records import Candidate, Commit
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim
from shieldgym.controllers.tube_mpc.tracker import Plan

_DOUBT = 0.02  # two forecasts differ by about this share through the local solver alone


class Choice(NamedTuple):
    """A plan to commit, for `steps` or until the model error is down to `enough`."""

    candidate: Candidate
    plan: Plan
    steps: int
    enough: float = 0.0


class Search:
    """The candidates of one commit, which are added to its record.

    Args:
        stride: T_c, in steps.
        most: The most candidates to try.
    """

    def __init__(
        self, flight: Flight, commit: Commit, backup: Plan, aim: Aim, stride: int, most: int
    ) -> None:
        self._flight, self._commit, self._backup, self._aim = flight, commit, backup, aim
        self._stride, self._most = stride, most
        self._remaining = arrival(flight, backup) or 0
        self._horizons = range(stride, self._remaining + 1, stride)
        self._choices: list[Choice] = []
        self._passive_cost: float | None = None

    def by_width(self, discount: float) -> Choice | None:
        """Choose by equations 32 to 37."""
        for steps in self._horizons[: self._most]:
            plan = plan_pair(self._flight, self._aim, self._backup, steps)
            candidate, gain = self._record(plan, steps)
            if plan is None or plan.failure:
                continue
            candidate.score = math.exp(-discount * candidate.duration) * gain
            if self._affordable(candidate, plan):
                candidate.verdict = records.OUTSCORED if gain > 0 else records.NO_GAIN
                self._choices += [Choice(candidate, plan, steps)] if gain > 0 else []
        return self._best()

    def by_cost(self) -> Choice | None:
        """Choose the candidate whose saving most exceeds its extra cost.

        Pairs grow longer only while that pays: a later commit can still try what lies further on.
        """
        if not self._horizons or not self._most:
            return None
        flight = self._flight
        if least_error(flight) >= NARROWER * self._passive_error(self._stride):
            return None  # the backup will teach all that matters
        steps = dash_steps(flight)
        self._price(plan_dash(flight, self._backup.nodes[0], steps), steps, dash=True)
        for steps in self._horizons[: self._most - 1]:
            if not self._price(plan_pair(flight, self._aim, self._backup, steps), steps):
                break
        return self._best()

    def _price(self, plan: Plan | None, steps: int, dash: bool = False) -> bool:
        """Weigh one candidate, and say whether it pays and is the best so far."""
        flight, backup_cost = self._flight, self._commit.backup_cost
        candidate, _ = self._record(plan, steps, dash)
        if plan is None or plan.failure:
            return False
        errors = np.array(Forecast(flight).fly(plan, steps).errors)
        teaches = errors[-1] <= NARROWER * self._passive_error(steps)
        plan = (then_to_goal(flight, plan, steps) if teaches else None) if dash else plan
        if plan is None or math.isinf(cost_to_goal(flight, plan)):
            candidate.verdict = records.NO_SOLUTION if teaches else records.NO_GAIN
            candidate.predicted_widths = None
            return False
        affordable = self._affordable(candidate, plan)
        candidate.score = backup_cost - cost_to_goal(flight, plan)  # while no saving is known
        if not teaches:
            candidate.verdict, candidate.saving = records.NO_GAIN, 0.0
        if not (teaches and affordable):
            return False

        # Once it has taught nearly all that it will, the agent replans.
        steps = int(np.argmax(NARROWER * errors <= errors[-1])) + 1
        if self._passive_cost is None:
            self._passive_cost = min(Forecast(flight).finish(), backup_cost)
        cost = min(Forecast(flight).fly(plan, steps).finish(), cost_to_goal(flight, plan))
        candidate.score = self._passive_cost - cost
        candidate.saving = candidate.score + (candidate.extra_cost or 0.0)
        if candidate.score <= _DOUBT * self._passive_cost:
            candidate.verdict = records.NOT_WORTH_IT
            return False
        candidate.verdict = records.OUTSCORED
        self._choices.append(Choice(candidate, plan, steps, float(errors[steps - 1])))
        return all(candidate.score >= (one.candidate.score or 0) for one in self._choices)

    def _passive_error(self, steps: int) -> float:
        return Forecast(self._flight).fly(self._backup, min(steps, self._remaining)).errors[-1]

    def _record(self, plan: Plan | None, steps: int, dash: bool = False) -> tuple[Candidate, float]:
        """Add a candidate to the commit. Also return its gain in width, which is 0 if unsafe."""
        flight, gain = self._flight, 0.0
        candidate = Candidate(steps * flight.problem.period, records.NO_SOLUTION, dash=dash)
        self._commit.candidates.append(candidate)
        if plan is not None:
            candidate.path = flight.positions(plan.nodes[0], plan.accelerations[:steps])
            if plan.failure:
                candidate.verdict = f"unsafe: {plan.failure}"
            else:
                candidate.predicted_widths, gain = widths_after(flight, plan, steps)
        return candidate, gain

    def _affordable(self, candidate: Candidate, plan: Plan) -> bool:
        """Check equation 35, on a certified plan all the way to the goal."""
        commit = self._commit
        candidate.extra_cost = cost_to_goal(self._flight, plan) - commit.backup_cost
        within = commit.spent + commit.backup_cost + candidate.extra_cost <= commit.budget
        candidate.verdict = candidate.verdict if within else records.OVER_BUDGET
        return within

    def _best(self) -> Choice | None:
        best = max(self._choices, key=lambda one: one.candidate.score or 0, default=None)
        if best is not None:
            best.candidate.verdict = records.CHOSEN
        return best
