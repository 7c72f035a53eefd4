"""The base of a user's own filter."""

from abc import ABC, abstractmethod
from typing import Any

import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.models.problem import Problem

__all__ = ["SafetyFilter"]


class SafetyFilter(ABC):
    """Write `filter`, and give the class wherever a shield is asked for.

    Nothing checks that a filter keeps the constraints, so it is always labelled as having no
    proof. The keywords of a subclass's `__init__` are its options.

    Attributes:
        problem: What is known of the environment. It is set before `__init__` runs.
        intervened_for: Optionally, the constraint for which `filter` has just changed an action:
            one of `problem.constraint_names`, its index or None, or one of those for each row. It
            is read after each call, and counts only for the rows that were changed.
    """

    problem: Problem
    intervened_for: Any = None

    def __init__(self, problem: Problem | None = None) -> None:
        if problem is not None:
            self.problem = problem

    @abstractmethod
    def filter(self, observations: Any, actions: Array) -> npt.ArrayLike:
        """Return the actions to run in place of the proposed ones.

        Args:
            observations: The latest observations, with a row for each environment.
            actions: The proposals, with a row for each, in the environment's own units and within
                its limits. Both arguments are copies, and a single environment is a batch of one.
        """

    def reset(self, ids: Array) -> None:  # noqa: B027
        """Forget the episodes of the rows `ids`, in which new ones begin."""
