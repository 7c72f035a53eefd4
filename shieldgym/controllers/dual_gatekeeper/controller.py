"""The commit cycle of section III: a backup, candidate pairs, and the choice among them."""

import math
import time
import warnings
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.dual_gatekeeper import records
from shieldgym.controllers.dual_gatekeeper.backup import (
    arrival,
    cost_to_goal,
    hover_cost,
    plan_backup,
    step_costs,
)
from shieldgym.controllers.dual_gatekeeper.records import Candidate, Commit
from shieldgym.controllers.tube_mpc.controller import CURIOSITY, TubePlanner
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim, Program, Shape
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.errors import (
    InputError,
    UncertifiedWarning,
    check_choice,
    check_integer,
    check_number,
)
from shieldgym.learners.set_membership.width_prediction import planned_regressors, predicted_widths
from shieldgym.models.drag_quadrotor.problem import DragProblem

CONSTRAINTS = ("none", "limits", "all")
_RETRY_STEPS = 5
# The set D, axes first. Data cut slanting strips, which the axes alone would not notice.
_PLANE = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [2, 1]], float)
_PLANE /= np.linalg.norm(_PLANE, axis=1, keepdims=True)


class _Mission(Flight):
    """A flight with its accounts. `costs` are those of the steps since the last commit."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.commits: list[Commit] = []
        self.budget, self.spent = math.inf, 0.0
        self.costs, self.committed_at = np.zeros(0), 0

    @property
    def widths(self) -> Array:
        return np.ptp(self.estimator.bounds[0], axis=1)

    def learn(self, state: Array, action: Array) -> None:
        super().learn(state, action)
        self.commits[-1].realised_widths = self.widths


class DualGatekeeper(TubePlanner):
    """Explores only along trajectories that are certified safe and keep the mission in budget.

    Args:
        budget: The most that the mission may cost. By default, `budget_ratio` times the cost of
            the first backup.
        commit_period: T_c, in seconds.
        max_candidates: The most pairs at one commit. With 0 it learns passively.
        constraints: What informative candidates are optimised under. "none" is the paper's
            equation 38, "limits" adds the tightened input and speed limits, and "all" the walls
            and obstacles too. Every candidate is certified afterwards, whichever it is.
        curiosity: γ, the weight of log det G.
        excitation: α, the least eigenvalue that G must have.
        discount: λ of the score, in 1/s.
    """

    flight_class = _Mission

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
        discount: float = 0.25,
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
        self._directions = _PLANE if len(problem.unknown) == 2 else np.ones((1, 1))

    def commits(self, index: int = 0) -> list[Commit]:
        """Return the records of one environment's latest episode."""
        check_integer("index", index, low=0, high=len(self.flights) - 1)
        return list(self.flights[index].commits) if self.flights[index] else []

    def _plan(self, mission: _Mission) -> int:
        began, period = time.perf_counter(), self.problem.period
        flown = mission.steps - mission.committed_at
        hovering = max(flown - len(mission.costs), 0) * hover_cost(mission)
        mission.spent += float(mission.costs[:flown].sum()) + hovering
        backup, origin = self._backup(mission)
        cost = cost_to_goal(mission, backup)
        if math.isinf(mission.budget) and math.isfinite(cost):
            mission.budget = self._checked_budget(mission.spent + cost, mission.steps == 0)
        commit = Commit(
            *(mission.steps * period, origin, backup.nodes["position"].copy(), cost),
            *(mission.spent, mission.budget, mission.widths, mission.widths),
        )

        remaining = (arrival(mission, backup) or 0) if math.isfinite(cost) else 0
        plan, steps, best = backup, self._stride if remaining else _RETRY_STEPS, None
        for pair in range(1, min(remaining // self._stride, self.max_candidates) + 1):
            candidate, informative = self._candidate(mission, commit, backup, pair * self._stride)
            commit.candidates.append(candidate)
            if informative and (best is None or (candidate.score or 0) > (best.score or 0)):
                plan, steps, best = informative, pair * self._stride, candidate
        if best is not None:
            best.verdict = records.CHOSEN
        mission.tracker.adopt(plan)
        mission.costs, mission.committed_at = step_costs(mission, plan), mission.steps
        commit.duration, commit.seconds = steps * period, time.perf_counter() - began
        mission.commits.append(commit)
        return steps

    def _backup(self, mission: _Mission) -> tuple[Plan, str]:
        """Theorem 1 needs that replanning never costs more, which a local solver cannot promise."""
        old = mission.tracker.plan
        if not len(old.actions):  # it is braking or hovering, and has moved on from its last node
            old = old._replace(nodes=np.array([mission.tracker.node]))
        new = plan_backup(mission, mission.anchor(), old)
        if new is None or new.failure:
            return old, "kept, as no new one was found"
        if cost_to_goal(mission, new) > cost_to_goal(mission, old):
            return old, "kept, as the new one was dearer"
        return new, "new"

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

    def _candidate(
        self, mission: _Mission, commit: Commit, backup: Plan, steps: int
    ) -> tuple[Candidate, Plan | None]:
        """Return the record of one pair, and its informative plan if that may be committed."""
        aim, duration = self._aim._replace(end=backup.nodes[steps]), steps * self.problem.period
        # Straight flight is a saddle of the cost, so the guess weaves a little.
        weave = 0.3 * np.cos(np.linspace(0, 4 * np.pi, steps))[:, None] * [0.0, 1.0, 0.7]
        guess, rest = backup.accelerations[:steps] + weave, backup.accelerations[steps:]
        program = Program(self._constants, Shape(steps, tuple(self.problem.unknown), rejoins=True))
        plan = mission.optimise(program, backup.nodes[0], aim, guess, rest)
        if plan is None:
            return Candidate(duration, records.NO_SOLUTION), None
        path = mission.positions(backup.nodes[0], plan.accelerations[:steps])
        candidate = Candidate(duration, f"unsafe: {plan.failure}", path)
        if plan.failure:
            return candidate, None

        candidate.extra_cost = cost_to_goal(mission, plan) - commit.backup_cost
        motion = plan.nodes["velocity"][: steps + 1], plan.actions[:steps], mission.steps
        rows = planned_regressors(self.problem, mission.estimator.sets[0], *motion)
        polygon, directions = mission.estimator.sets[0], self._directions
        corners = polygon["vertices"][: polygon["count"], self.problem.unknown]
        widths = np.ptp(corners @ directions.T, axis=0)
        predicted = predicted_widths(rows, 1.0, directions, widths)
        candidate.predicted_widths = predicted[: len(commit.widths)]
        gain = float(np.mean(widths - predicted))
        candidate.score = math.exp(-self.discount * duration) * gain
        if not commit.spent + commit.backup_cost + candidate.extra_cost <= commit.budget:
            candidate.verdict = records.OVER_BUDGET
        else:
            candidate.verdict = records.OUTSCORED if gain > 0 else records.NO_GAIN
        return candidate, plan if candidate.verdict == records.OUTSCORED else None
