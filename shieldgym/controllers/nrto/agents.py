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
        solver: The inner solver, and `device`, where it runs: see `nrto.solve`.
    """

    method: ClassVar[str]
    problem: Any

    def __init__(self, problem: Problem, solver: str | None = None, device: str = "cpu") -> None:
        super().__init__(problem)
        self.planner = Planner(problem, self.method, solver, device)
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
            for i in np.flatnonzero(steps == 0).tolist():
                self._tracker.start(i, states[i], self._policy(i, 0).opening(offsets[i]))
            return self._tracker.actions(states, steps)

        ran = self._actions if self.shield is None else self.shield.status["action"]
        pushes = planning.residuals(self._states, ran, states)
        pushes[steps == 0] = offsets[steps == 0]
        inputs = np.tile(planning.rest_input, (len(states), 1))
        for i in np.flatnonzero(steps < planning.horizon).tolist():
            policy = self._policy(i, steps[i])
            inputs[i] = policy.inputs[steps[i]] + policy.gains[steps[i]] @ pushes[i]
        self._states, self._actions = states.copy(), planning.actions_for(inputs)
        return self._actions

    def _policy(self, index: int, step: int) -> AffinePolicy:
        policy = self.planner.plan(index).policy
        if step == 0 and policy.status != CONVERGED:
            warnings.warn(f"Running a plan that failed: {policy}", UncertifiedWarning, stacklevel=1)
        return policy


class NRTOAgent(_PlanFollower):
    """Robust on the linearised model only, so the real system can break its constraints."""

    method = "nrto"


class NRTOLEAgent(_PlanFollower):
    """Robust on the nonlinear model, with its stated error and the sensors' noise."""

    method = "nrto-le"


class NominalAgent(_PlanFollower):
    """Plans as if there were no disturbance, and has no gains."""

    method = "nominal"
