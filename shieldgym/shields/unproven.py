"""The bookkeeping of a shield that certifies nothing."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.problem import Problem, check_in_step
from shieldgym.shields.protocol import Shield, status_dtype


class UnprovenShield(Shield):
    """Keeps the `status`. A subclass's `decide` calls `_check_turn` first, and `_record` last.

    Args:
        problem: What is known about the system.
        who: What errors call the shield.
    """

    has_reasons = True

    def __init__(self, problem: Problem, who: str) -> None:
        dtype = status_dtype(problem.action_size, reason=np.int64)
        self.status, self._who = np.zeros(problem.num_envs, dtype), who

    def reset(self, measurements: Array, ids: Array) -> None:
        self.status[ids] = 0
        self.status["tick"][ids] = measurements["tick"][ids]

    def observe(self, measurements: Array) -> None:
        """Refuse an outcome that is not that of the last decision."""
        check_in_step(self._who, self.status, measurements, "tick", "action")

    def _check_turn(self, measurements: Array) -> None:
        check_in_step(self._who, self.status, measurements, "tick")

    def _record(self, proposals: Array, actions: Array) -> None:
        status, change = self.status, actions - proposals
        status["deviation"] = deviation = np.sqrt(np.vecdot(change, change))
        status["action"], status["intervened"] = actions, deviation > 0
        status["tick"] += 1
