"""What both baseline filters do around their optimisation, for a batch of systems."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_number
from shieldgym.models.actions import admitted
from shieldgym.models.estimator import Estimator
from shieldgym.models.problem import Problem
from shieldgym.shields.filters.model import FilterModel
from shieldgym.shields.protocol import StatePart
from shieldgym.shields.unproven import UnprovenShield


class Filter(UnprovenShield):
    """Solves a program over the problem's `FilterModel` at each step.

    Attributes:
        bounds: The parameters' bounds that it allows for, shape (num_envs, p, 2).
    """

    name: ClassVar[str]

    def __init__(
        self, problem: Problem, estimator: Estimator | None, effort: float, margin: float
    ) -> None:
        super().__init__(problem, self.name)
        model_class = problem.require(problem.parts.filter_model, self.name)
        if check_number("effort", effort, low=0, strict=True) > 1:
            raise InputError(f"effort is a share of the inputs, at most 1, not {effort}.")
        self.model: FilterModel = model_class(problem, float(effort))
        self.margin = check_number("margin", margin, low=0)
        prior = np.tile(problem.parameter_prior, (problem.num_envs, 1, 1))
        self.bounds = prior if estimator is None else estimator.bounds

    @abstractmethod
    def _filter(self, states: Array, contexts: Array, proposals: Array) -> tuple[Array, Array]:
        """Return the actions to run, and which are the fallback. Note each `reason` too."""

    def decide(self, measurements: Array, actions: Array) -> None:
        proposals = admitted(actions)
        self._check_turn(measurements)
        chosen, fell_back = self._filter(*self.model.read(measurements, self.bounds), proposals)
        if not np.isfinite(chosen).all():
            raise InputError(
                f"{self.name} has no action to fall back on: a measurement or the model gives NaN."
            )
        actions[:], self.status["fell_back"] = chosen.astype(np.float32), fell_back
        self._record(proposals, actions)

    def state_parts(self) -> dict[str, StatePart]:
        return {"fell_back": StatePart(self.status["fell_back"], 0, 1)}
