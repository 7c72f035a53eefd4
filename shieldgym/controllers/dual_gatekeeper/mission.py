"""One episode of the dual gatekeeper: its accounts, and when it next plans."""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.dual_gatekeeper.costs import hover_cost, step_costs
from shieldgym.controllers.dual_gatekeeper.records import Commit
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.tracker import Plan


class Mission(Flight):
    """A flight with its accounts.

    Attributes:
        enough: The `model_error` at which the commit ends early.
        planned_for: The `model_error` when the backup was last planned all the way.
        explored_at: The `model_error` when it last chose to explore.
        next_search: The first step at which a commit may score pairs by width again.
        next_refresh: The step of the next refresh, and `interval`, the wait before it.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.commits: list[Commit] = []
        self.budget = self.planned_for = self.explored_at = self.next_refresh = math.inf
        self.enough, self.next_search, self.interval = 0.0, 0, 0
        self._spent, self._costs, self._adopted_at = 0.0, np.zeros(0), 0

    @property
    def widths(self) -> Array:
        return np.ptp(self.estimator.bounds[0], axis=1)

    @property
    def spent(self) -> float:
        """The nominal cost of every step so far."""
        flown = self.steps - self._adopted_at
        hovering = max(flown - len(self._costs), 0) * hover_cost(self)
        return self._spent + float(self._costs[:flown].sum()) + hovering

    def adopt(self, plan: Plan) -> None:
        self._spent, self._costs, self._adopted_at = self.spent, step_costs(self, plan), self.steps
        self.tracker.adopt(plan)

    def learn(self, state: Array, action: Array) -> None:
        super().learn(state, action)
        self.commits[-1].realised_widths = self.widths
