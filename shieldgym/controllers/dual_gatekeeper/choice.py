"""Which informative candidate to commit, if any: by the paper's score, or by its price."""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.controllers.dual_gatekeeper import records
from shieldgym.controllers.dual_gatekeeper.backup import arrival, cost_to_goal, hover_cost
from shieldgym.controllers.dual_gatekeeper.forecast import Forecast, least_error
from shieldgym.controllers.dual_gatekeeper.informative import plan_informative, widths_after
from shieldgym.controllers.dual_gatekeeper.records import Candidate, Commit
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim
from shieldgym.controllers.tube_mpc.tracker import Plan

_NARROWER = 0.9  # a model error must fall to this share of another to be worth a forecast
_DOUBT = 0.02  # two forecasts differ by about this share through the local solver alone
_DELAYS, _SHORTEST_DELAY = (0.85, 0.6), 8  # as shares of what the budget allows, and in steps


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
            candidate, plan, gain = self._try(steps, 0)
            if plan is not None:
                candidate.score = math.exp(-discount * candidate.duration) * gain
            if plan is not None and candidate.verdict != records.OVER_BUDGET:
                candidate.verdict = records.OUTSCORED if gain > 0 else records.NO_GAIN
                self._choices += [Choice(candidate, plan, steps)] if gain > 0 else []
        return self._best()

    def by_cost(self) -> Choice | None:
        """Choose the candidate whose saving most exceeds its extra cost.

        Pairs grow longer only while that pays: a later commit can still try what lies further on.
        """
        if not self._horizons or not self._most:
            return None
        if least_error(self._flight) >= _NARROWER * self._passive_error(self._stride):
            return None  # the backup will teach all that matters
        for steps in self._horizons:
            if not self._price(steps, 0):
                break
        for delay in self._delays():
            self._price(2 * self._stride, delay)
        return self._best()

    def _delays(self) -> list[int]:
        """Return by how many steps a detour may hold the mission up, within the budget."""
        allowed = self._commit.budget_left / hover_cost(self._flight)
        allowed = min(allowed, self._stride / _DELAYS[0])
        delays = dict.fromkeys(round(share * allowed) for share in _DELAYS)
        shortest = max(_SHORTEST_DELAY, 2 * self._stride - self._remaining)
        return [delay for delay in delays if delay >= shortest]

    def _price(self, steps: int, delay: int) -> bool:
        """Try one candidate, and say whether it pays and is the best so far."""
        if len(self._commit.candidates) == self._most:
            return False
        candidate, plan, _ = self._try(steps, delay)
        if plan is None or candidate.extra_cost is None or candidate.verdict == records.OVER_BUDGET:
            return False
        errors = np.array(Forecast(self._flight).fly(plan, steps).errors)
        if errors[-1] > _NARROWER * self._passive_error(steps):
            candidate.verdict, candidate.saving = records.NO_GAIN, 0.0
            return False

        # Once it has taught nearly all that it will, the agent replans.
        steps = int(np.argmax(_NARROWER * errors <= errors[-1])) + 1
        if self._passive_cost is None:
            self._passive_cost = min(Forecast(self._flight).finish(), self._commit.backup_cost)
        cost = Forecast(self._flight).fly(plan, steps).finish()
        cost = min(cost, self._commit.backup_cost + candidate.extra_cost)
        candidate.score = self._passive_cost - cost
        candidate.saving = candidate.score + candidate.extra_cost
        if candidate.score <= _DOUBT * self._passive_cost:
            candidate.verdict = records.NOT_WORTH_IT
            return False
        candidate.verdict = records.OUTSCORED
        self._choices.append(Choice(candidate, plan, steps, float(errors[steps - 1])))
        return all(candidate.score >= (one.candidate.score or 0) for one in self._choices)

    def _passive_error(self, steps: int) -> float:
        return Forecast(self._flight).fly(self._backup, min(steps, self._remaining)).errors[-1]

    def _try(self, steps: int, delay: int) -> tuple[Candidate, Plan | None, float]:
        """Record one candidate. If it is safe, also return its plan and its gain in width."""
        flight, commit, period = self._flight, self._commit, self._flight.problem.period
        candidate = Candidate(steps * period, records.NO_SOLUTION, delay=delay * period)
        commit.candidates.append(candidate)
        plan = plan_informative(flight, self._aim, self._backup, steps, delay)
        if plan is None:
            return candidate, None, 0.0
        candidate.path = flight.positions(plan.nodes[0], plan.accelerations[:steps])
        if plan.failure:
            candidate.verdict = f"unsafe: {plan.failure}"
            return candidate, None, 0.0
        candidate.extra_cost = cost_to_goal(flight, plan) - commit.backup_cost
        if not commit.spent + commit.backup_cost + candidate.extra_cost <= commit.budget:
            candidate.verdict = records.OVER_BUDGET
        candidate.predicted_widths, gain = widths_after(flight, plan, steps)
        return candidate, plan, gain

    def _best(self) -> Choice | None:
        best = max(self._choices, key=lambda one: one.candidate.score or 0, default=None)
        if best is not None:
            best.candidate.verdict = records.CHOSEN
        return best
