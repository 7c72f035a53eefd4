"""Agents that plan an episode once, and then apply u = ū + K d."""

import warnings
from typing import Any, ClassVar

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.nrto.outer import CONVERGED
from shieldgym.controllers.nrto.planner import Planner
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.errors import UncertifiedWarning
from shieldgym.models.problem import Problem


class _PlanFollower(Agent):
    """Estimates each disturbance from two measured states. It warns if its plan has failed.

    Args:
        solver: With `device` and `jobs`, how the episodes of a batch are planned together. See
            `nrto.solve_many`.
    """

    method: ClassVar[str]
    problem: Any

    def __init__(
        self,
        problem: Problem,
        solver: str | None = None,
        device: str = "cpu",
        jobs: int | None = None,
    ) -> None:
        super().__init__(problem)
        self.planner = Planner(problem, self.method, solver, device, jobs=jobs)
        planning = self.planner.planning
        tracker = problem.parts.plan_tracker
        self._tracker = None if tracker is None else problem.require(tracker, "NRTO")(planning)
        self._states = planning.start.copy()
        self._actions = np.zeros((problem.num_envs, problem.action_size))

    def act(self, observations: Array, starts: Array) -> Array:
        planning, states = self.planner.planning, self._read(observations, "state")
        self._check_goal(observations, self.problem.goal)
        steps = np.rint(self._read(observations, "time")[:, 0] / self.problem.period).astype(int)
        offsets = states - planning.start
        if self._tracker is not None:
            for i, policy in self._policies(steps == 0, steps).items():
                self._tracker.start(i, states[i], policy.opening(offsets[i]))
            return self._tracker.actions(states, steps)

        ran = self._actions if self.shield is None else self.shield.status["action"]
        pushes = planning.residuals(self._states, ran, states)
        pushes[steps == 0] = offsets[steps == 0]
        inputs = np.tile(planning.rest_input, (len(states), 1))
        for i, policy in self._policies(steps < planning.horizon, steps).items():
            inputs[i] = policy.inputs[steps[i]] + policy.gains[steps[i]] @ pushes[i]
        self._states, self._actions = states.copy(), planning.actions_for(inputs)
        return self._actions

    def _policies(self, wanted: Array, steps: Array) -> dict[int, AffinePolicy]:
        indices = np.flatnonzero(wanted).tolist()
        policies = {i: x.policy for i, x in zip(indices, self.planner.plans(indices), strict=True)}
        for i, policy in policies.items():
            if steps[i] == 0 and policy.status != CONVERGED:
                message = f"Running a plan that failed: {policy}"
                warnings.warn(message, UncertifiedWarning, stacklevel=1)
        return policies


class NRTOAgent(_PlanFollower):
    """Robust on the linearised model only, so the real system can break its constraints."""

    method = "nrto"


class NRTOLEAgent(_PlanFollower):
    """Robust on the nonlinear model, with its stated error and the sensors' noise."""

    method = "nrto-le"


class NominalAgent(_PlanFollower):
    """Plans as if there were no disturbance, and has no gains."""

    method = "nominal"
