"""The price of cost in the constrained baselines, which follows the episodes' costs."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shieldgym.learners.rl.steps import Step
from shieldgym.learners.rl.tuning import Tuning

_DELAY, _SMOOTHING, _GREATEST = 10, 0.95, 100.0


class Multiplier(ABC):
    """Is updated after each `rollout` decisions, by the mean cost of the episodes that ended."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning, self.value = tuning, 0.0
        self._steps, self._costs = 0, list[float]()

    def count(self, step: Step) -> None:
        self._steps += len(step.costs)
        self._costs += [episode.cost or 0.0 for episode in step.episodes]
        if self._steps >= self._tuning.rollout * self._tuning.action_repeat and self._costs:
            self.update(float(np.mean(self._costs)))
            self._steps, self._costs = 0, []

    @abstractmethod
    def update(self, cost: float) -> None: ...

    def state(self) -> dict[str, Any]:
        return {"multiplier": self.value}

    def restore(self, state: dict[str, Any]) -> None:
        self.value = state["multiplier"]


class DualAscent(Multiplier):
    """Moves by the excess cost, clipped to ±1 so that a first episode's hundreds do not set it."""

    def update(self, cost: float) -> None:
        excess = min(max(cost - self._tuning.cost_limit, -1.0), 1.0)
        self.value = max(0.0, self.value + self._tuning.multiplier_rate * excess)


class PIDControl(Multiplier):
    """Stooke, Achiam and Abbeel, "Responsive Safety in Reinforcement Learning by PID Lagrangian
    Methods", Algorithm 2.

    As in their experiments, the proportional and the derivative terms are smoothed, and the
    derivative compares with the cost of ten updates before. Unlike there, the excess cost counts
    up to the limit's own size, or 1 if that is more. The hundreds of the first episodes would
    otherwise wind the integral up so far that the policy never moves again.
    """

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        self._integral, self._excess, self._smoothed = 0.0, 0.0, [0.0]

    def update(self, cost: float) -> None:
        tuning, limit = self._tuning, self._tuning.cost_limit
        cost = min(cost, limit + max(limit, 1.0))
        excess = cost - limit
        self._integral = min(max(0.0, self._integral + tuning.integral_gain * excess), _GREATEST)
        self._excess += (1 - _SMOOTHING) * (excess - self._excess)
        smoothed = self._smoothed[-1] + (1 - _SMOOTHING) * (cost - self._smoothed[-1])
        rise = max(0.0, smoothed - self._smoothed[0])
        self._smoothed = [*self._smoothed, smoothed][-_DELAY:]
        terms = tuning.proportional_gain * self._excess + tuning.derivative_gain * rise
        self.value = min(max(0.0, self._integral + terms), _GREATEST)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "pid": (self._integral, self._excess, self._smoothed)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._integral, self._excess, self._smoothed = state["pid"]
