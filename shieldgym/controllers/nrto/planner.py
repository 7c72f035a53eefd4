"""Plans for an environment's episodes, kept so that a layout is solved once in a process."""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.backend import backend_for
from shieldgym.controllers.nrto.outer import CONVERGED
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.solver import solve_many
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


_Key = tuple[Any, ...]
_plans: OrderedDict[_Key, Plan] = OrderedDict()


class Planner:
    """Solves episodes by one method. All planners share one cache.

    Args:
        room_to_steer: Plan this many metres further inside every constraint on position.
        solver: With `device` and `jobs`, as for `solve_many`.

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
        jobs: int | None = None,
    ) -> None:
        self.planning, self.solves = planning_for(problem), 0
        backend_for(device, solver, jobs)
        self._method, self._solver, self._device, self._jobs = method, solver, device, jobs
        # Each environment's last plan, which a batch larger than the cache must not lose.
        self._held: dict[int, tuple[_Key, Plan]] = {}
        self._room = check_number("room_to_steer", room_to_steer, low=0)
        self._room += self.planning.tracking_room if method == "nrto-le" else 0.0
        if self._room >= self.planning.goal_size:
            raise InputError(
                f"Plans would keep {self._room:g} m inside a goal whose goal_size is "
                f"{self.planning.goal_size:g} m. Enlarge goal_size, or lower room_to_steer."
            )

    def plan(self, index: int) -> Plan:
        """Return the plan for one environment's current episode. It may have failed."""
        return self.plans([index])[0]

    def plans(self, indices: Sequence[int]) -> list[Plan]:
        """Like `plan` for several environments. The new layouts are solved as one batch."""
        settings = self._method, self._solver, self._device, self._room
        keys = {index: (*self.planning.key(index), *settings) for index in indices}
        found = dict(self._held[index] for index in keys if index in self._held)
        found |= {key: _plans[key] for key in keys.values() if key in _plans}
        if new := {key: index for index, key in keys.items() if key not in found}:
            found |= zip(new, self._solve(list(new.values())), strict=True)
        for index, key in keys.items():
            self._held[index], _plans[key] = (key, found[key]), found[key]
            _plans.move_to_end(key)
        while len(_plans) > CACHED_PLANS:
            _plans.popitem(last=False)
        return [found[keys[index]] for index in indices]

    def _solve(self, indices: list[int]) -> list[Plan]:
        """Solve all from their first guess, then those that failed from their second, and so on."""
        self.solves += len(indices)
        planning = self.planning
        problems = {i: planning.robust_problem(i, self._room) for i in indices}
        guesses = {i: planning.guesses(problems[i], i)[:_GUESSES] for i in indices}
        best: dict[int, AffinePolicy] = {}
        unsolved = indices
        while unsolved:
            policies = solve_many(
                [problems[i] for i in unsolved],
                self._method,
                solver=self._solver,
                device=self._device,
                guesses=[guesses[i].pop(0) for i in unsolved],
                steering=planning.steering,
                jobs=self._jobs,
            )
            for i, policy in zip(unsolved, policies, strict=True):
                best[i] = max(best.get(i, policy), policy, key=_rank)
            unsolved = [i for i in unsolved if best[i].status != CONVERGED and guesses[i]]
        if self._room:
            problems = {i: planning.robust_problem(i) for i in indices}
        return [Plan(best[i], problems[i], planning.steering) for i in indices]


def _rank(policy: AffinePolicy) -> tuple[bool, float]:
    return policy.status == CONVERGED, policy.margins.min()
