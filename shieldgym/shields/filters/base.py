"""What both filters do around their optimisation, for a batch of systems."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import numpy.typing as npt

from shieldgym import registry
from shieldgym.arrays import Array, record
from shieldgym.errors import InputError, check_number
from shieldgym.models.actions import admitted
from shieldgym.models.problem import Problem, check_in_step
from shieldgym.shields.filters.model import FilterModel


class Filter(ABC):
    """Call `reset` at the start of an episode, and `decide` before and `observe` after each step.

    Attributes:
        status: A record for each environment. Its `certified` is never true.
        certifies: Tells a picture of the environment not to expect a certificate.
    """

    name: ClassVar[str]
    certifies = False

    def __init__(self, problem: Problem, effort: float, margin: float) -> None:
        model_class = registry.load_for_problem(registry.FILTER_MODELS, problem, self.name)
        if check_number("effort", effort, low=0, strict=True) > 1:
            raise InputError(f"effort is a share of the inputs, at most 1, not {effort}.")
        self.model: FilterModel = model_class(problem, float(effort))
        self.margin = check_number("margin", margin, low=0)
        fields = record(
            intervened=bool,
            certified=bool,
            fell_back=bool,
            deviation=float,
            tick=np.int64,
            action=(float, problem.action_size),
        )
        self.status = np.zeros(problem.num_envs, fields)

    @abstractmethod
    def _filter(self, states: Array, contexts: Array, proposals: Array) -> tuple[Array, Array]:
        """Return the actions to run, and which of them come from the fallback."""

    def reset(self, measurements: Array, ids: Array) -> None:
        self.status[ids] = 0
        self.status["tick"][ids] = measurements["tick"][ids]

    def decide(self, measurements: Array, bounds: Array, actions: Array) -> None:
        """Replace the proposed `actions`, given the parameters' bounds, shape (num_envs, p, 2)."""
        proposals, status = admitted(actions), self.status
        check_in_step(self.name, status, measurements, "tick")
        chosen, fell_back = self._filter(*self.model.read(measurements, bounds), proposals)
        if not np.isfinite(chosen).all():
            raise InputError(
                f"{self.name} has no action to fall back on: a measurement or the model gives NaN."
            )
        status["action"] = actions[:] = chosen.astype(np.float32)
        change = actions - proposals
        status["deviation"] = deviation = np.sqrt(np.vecdot(change, change))
        status["intervened"], status["fell_back"] = deviation > 0, fell_back
        status["tick"] += 1

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:  # noqa: B027
        """Agents that plan call this on any shield. A filter judges the proposed action alone."""

    def observe(self, measurements: Array) -> None:
        """Refuse an outcome that is not that of the last decision."""
        check_in_step(self.name, self.status, measurements, "tick", "action")
