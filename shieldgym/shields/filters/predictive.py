"""A predictive safety filter.

After Wabersich and Zeilinger, "A predictive safety filter for learning-based control of
constrained nonlinear dynamical systems". `horizon.py` states the program that it solves.
"""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import check_integer
from shieldgym.models.estimator import Estimator
from shieldgym.models.problem import Problem
from shieldgym.shields.filters.base import Filter
from shieldgym.shields.filters.calls import Call
from shieldgym.shields.filters.horizon import Horizon

MAX_HORIZON = 100


class ShootingFilter(Filter):
    """Runs the first action of a plan that ends at rest, or else follows the last such plan.

    Attributes:
        plans: For each environment and step, the action and then the state that it starts from.
        planned: Whether that is a solution. Until there is one, the fallback is the backup.
    """

    name = "PredictiveFilter"

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None,
        horizon: int | None,
        iterations: int,
        effort: float,
        margin: float,
    ) -> None:
        super().__init__(problem, estimator, effort, margin)
        self.model.check_plans()
        steps = self.model.horizon if horizon is None else horizon
        self.horizon = check_integer("horizon", steps, low=2, high=MAX_HORIZON)
        self.iterations = check_integer("iterations", iterations, low=1)
        program, count = Horizon(self.model, self.horizon, self.margin), problem.num_envs
        self._attempt = Call(program.attempt().map(count))
        self._improve, self._back_up = Call(program.improve()), Call(program.back_up())
        self._track = Call(program.track())
        self.plans = np.zeros((count, self.horizon, sum(self.model.sizes[:2])))
        self.planned = np.zeros(count, bool)
        self._shifted = np.minimum(np.arange(self.horizon) + 1, self.horizon - 1)

    def reset(self, measurements: Array, ids: Array) -> None:
        super().reset(measurements, ids)
        self.planned[ids] = False

    def _filter(self, states: Array, contexts: Array, proposals: Array) -> tuple[Array, Array]:
        # Where the backup can follow the proposal, that plan is optimal and nothing is solved.
        for array, values in zip(self._attempt.inputs, (states, contexts, proposals), strict=True):
            array[:] = values
        self._attempt.run()
        plans, feasible = self._attempt.outputs
        plans = plans.reshape(self.plans.shape)
        actions, failed = proposals.copy(), np.zeros(len(states), bool)
        reasons = self.status["reason"]
        reasons[:] = 0
        for i in np.flatnonzero(feasible == 0).tolist():
            actions[i], plans[i], failed[i] = self._solve(i, states[i], contexts[i], proposals[i])
            reasons[i] = 0 if failed[i] else 1 + self._improve.outputs[-1].item()
        self.plans[:] = plans
        self.planned |= ~failed
        return actions, failed

    def _solve(
        self, index: int, state: Array, context: Array, proposal: Array
    ) -> tuple[Array, Array, bool]:
        """Return the action, its plan, and whether they are the fallback."""
        (x, p, wanted, _), (action, plan, *_) = self._improve.inputs, self._improve.outputs
        x[:], p[:], wanted[:] = state, context, proposal
        last = self.plans[index, self._shifted]
        if self.planned[index] and self._converges(last):
            return action, plan, False
        self._back_up.inputs[0][:], self._back_up.inputs[1][:] = state, context
        self._back_up.run()
        if self._converges(backup := self._back_up.outputs[0]):
            return action, plan, False
        plan = last if self.planned[index] else backup
        for array, values in zip(self._track.inputs, (state, context, plan[0]), strict=True):
            array[:] = values
        self._track.run()
        return self._track.outputs[0], plan, True

    def _converges(self, guess: Array) -> bool:
        """Improve a guess until it meets the nonlinear constraints, or give up."""
        _, plan, feasible, solved, _ = self._improve.outputs
        for _ in range(self.iterations):
            self._improve.inputs[3][:] = guess
            self._improve.run()
            if feasible.item() or not solved.item():
                break
            guess = plan
        return bool(feasible.item())
