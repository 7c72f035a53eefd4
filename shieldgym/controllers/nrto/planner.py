"""Plans for an environment's episodes, kept so that a layout is solved once in a process."""

import functools
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.outer import CONVERGED
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.solver import inner_solver, solve
from shieldgym.errors import InputError, check_number
from shieldgym.models.problem import Problem
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.planning import planning_for
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.shields.robust_policy.certificate import Certificate

CACHED_PLANS = 512
_GUESSES = 3


@dataclass(eq=False)
class Plan:
    """A `shields.robust_policy.shield.RobustPlan`."""

    policy: AffinePolicy
    problem: RobustProblem
    steering: Array

    @functools.cached_property
    def certificate(self) -> Certificate:
        linear = Linearisation(self.problem, self.policy.inputs)
        return Certificate(linear, self.policy.gains, self.steering)

    @property
    def failure(self) -> str:
        policy = self.policy
        if policy.robust:
            return ""
        return (
            f"NRTO-LE ended as {policy.status}, with a margin of {policy.margins.min():.3g} at "
            f"{policy.worst_constraint} on the {policy.holds_on} model"
        )

    def opening(self, offset: Array) -> Array:
        return self.policy.opening(offset)


_plans: OrderedDict[tuple[Any, ...], Plan] = OrderedDict()


class Planner:
    """Solves episodes by one method. All planners share one cache.

    Args:
        room_to_steer: Plan this many metres further inside every constraint on position.

    Attributes:
        solves: How many episodes this planner did not find in the cache.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        solver: str | None = None,
        device: str = "cpu",
        room_to_steer: float = 0.0,
    ) -> None:
        self.planning, self.solves = planning_for(problem), 0
        inner_solver(solver, device)
        self._method, self._solver, self._device = method, solver, device
        self._room = check_number("room_to_steer", room_to_steer, low=0)
        self._room += self.planning.tracking_room if method == "nrto-le" else 0.0
        if self._room >= self.planning.goal_size:
            raise InputError(
                f"Plans would keep {self._room:g} m inside a goal whose goal_size is "
                f"{self.planning.goal_size:g} m. Enlarge goal_size, or lower room_to_steer."
            )

    def plan(self, index: int) -> Plan:
        """Return the plan for one environment's current episode. It may have failed."""
        key = (*self.planning.key(index), self._method, self._solver, self._device, self._room)
        plan = _plans[key] = _plans.pop(key) if key in _plans else self._solve(index)
        while len(_plans) > CACHED_PLANS:
            _plans.popitem(last=False)
        return plan

    def _solve(self, index: int) -> Plan:
        self.solves += 1
        course = self.planning
        problem, policies = course.robust_problem(index, self._room), []
        for guess in course.guesses(problem, index)[:_GUESSES]:
            options: dict[str, Any] = {"solver": self._solver, "device": self._device}
            policies.append(
                solve(problem, self._method, guess=guess, steering=course.steering, **options)
            )
            if policies[-1].status == CONVERGED:
                break
        best = max(policies, key=lambda one: (one.status == CONVERGED, one.margins.min()))
        return Plan(best, course.robust_problem(index) if self._room else problem, course.steering)
