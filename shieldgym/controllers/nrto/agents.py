"""Agents that plan an episode once, and then apply u = ū + K d."""

import warnings
from typing import Any, ClassVar

import numpy as np

from shieldgym.controllers.agent import Agent
from shieldgym.controllers.nrto.outer import CONVERGED
from shieldgym.controllers.nrto.planner import Planner
from shieldgym.errors import UncertifiedWarning
from shieldgym.jit import Array
from shieldgym.models.course import CourseProblem


class _PlanFollower(Agent):
    """Estimates each disturbance from two measured states. It warns if its plan has failed.

    Args:
        solver: The inner solver, and `device`, where it runs: see `nrto.solve`.

    Attributes:
        shield: Set by `make_agent`. It tells which action really ran.
    """

    method: ClassVar[str]
    problem: CourseProblem

    def __init__(
        self, problem: CourseProblem, solver: str | None = None, device: str = "cpu"
    ) -> None:
        super().__init__(problem)
        self.planner = Planner(problem, self.method, solver, device)
        self.shield: Any = None
        self._states = problem.start.copy()
        self._actions = np.zeros((problem.num_envs, problem.action_size))

    def act(self, observations: Array, starts: Array) -> Array:
        problem, states = self.problem, self._read(observations, "state")
        self._check_goal(observations, problem.goal)
        steps = np.rint(self._read(observations, "time")[:, 0] / problem.period).astype(int)
        ran = self._actions if self.shield is None else self.shield.status["action"]
        pushes = problem.residuals(self._states, ran, states)
        pushes[steps == 0] = (states - problem.start)[steps == 0]

        inputs = np.tile(problem.vehicle.rest_input, (len(states), 1))
        for i in np.flatnonzero(steps < problem.horizon).tolist():
            policy = self.planner.plan(i).policy
            if steps[i] == 0 and policy.status != CONVERGED:
                warnings.warn(
                    f"Flying a plan that failed: {policy}", UncertifiedWarning, stacklevel=1
                )
            inputs[i] = policy.inputs[steps[i]] + policy.gains[steps[i]] @ pushes[i]
        self._states, self._actions = states.copy(), problem.actions_for(inputs)
        return self._actions


class NRTOAgent(_PlanFollower):
    """Robust on the linearised model."""

    method = "nrto"


class NRTOLEAgent(_PlanFollower):
    """Robust on the real system: it allows for linearisation, the model's error and noise."""

    method = "nrto-le"


class NominalAgent(_PlanFollower):
    """Plans as if there were no disturbance, and has no feedback."""

    method = "nominal"
