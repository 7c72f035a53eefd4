"""What the barrier filter and the predictive filter need to know about a system."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.shields.reasons import kinds_of

HEADROOM = 1.25
"""The effects of uncertainty are worked out to first order, and multiplied by this."""
SIDES = 8
"""Of the polygon that stands for round inputs after the first step of a plan."""


class FilterModel(ABC):
    """Built from an `effort` and a `Problem`, which names it in `parts`.

    Methods work on CasADi symbols: a state x, an action a, and a context p that holds whatever
    else is known at this step, such as parameter bounds and obstacles.

    Attributes:
        effort: The share of the inputs that a filter may count on. The rest is left for feedback.
        sizes: The lengths of x, a and p.
        limits: The least and greatest value of each state, shape (states, 2). They may be infinite.
        noise: The most that a measured state differs from the true one.
        scale: A typical size of each state, which tolerances are relative to.
        loop: How an error in the state changes in a step, under the feedback `gain`.
        unstable: Whether an error grows exponentially without that feedback.
        kinked: Whether the dynamics or the constraints may have a kink or a jump.
        rests: Whether `backup` has a safe rest to go to. If not, it is no fallback.
        choices: The only actions that may run, one to a row, or None if any may.
        round_inputs: Whether the plant cuts a two-dimensional action to length 1.
        horizon: Enough steps to come to rest from any state that is worth allowing.
        rate: The barrier's default gain, in 1/s.
        barriers: A user's further functions of x, which `constraints` ends with.
        limit_names: The constraint that each state's `limits` stand for, by its name in
            `problem.constraint_names`. A name that is not there, or is left out, is never given
            as the reason for an intervention.
        clearance_names: The same for each of `clearances`.
    """

    sizes: tuple[int, int, int]
    limits: Array
    noise: Array
    scale: Array
    loop: Array
    unstable = kinked = round_inputs = False
    rests = True
    choices: Array | None = None
    horizon: int
    rate: float
    barriers: Sequence[Callable[[Any], Any]] = ()
    limit_names: Sequence[str] = ()
    clearance_names: Sequence[str] = ()

    def __init__(self, problem: Any, effort: float) -> None:
        self.problem, self.effort, self.period = problem, effort, problem.period

    @abstractmethod
    def read(self, measurements: Array, bounds: Array) -> tuple[Array, Array]:
        """Return each environment's x and p, given the bounds of its parameters."""

    @abstractmethod
    def step(self, x: Any, a: Any, p: Any) -> Any:
        """Return the next state, with the parameters at the centre of their bounds."""

    @abstractmethod
    def derivative(self, value: Any, x: Any, a: Any, p: Any) -> Any:
        """Return how fast an expression in x changes while the action is held."""

    @abstractmethod
    def push(self, x: Any, a: Any, p: Any) -> Any:
        """Bound how fast disturbances and unknown parameters move each state off the model."""

    @abstractmethod
    def clearances(self, x: Any, p: Any) -> Any:
        """Return the constraints beside `limits`, each of which must stay at least 0."""

    @abstractmethod
    def orders(self, p: Any) -> list[tuple[int, Any]]:
        """Give each of `constraints` its relative degree, and the deceleration to count on."""

    @abstractmethod
    def backup(self, x: Any, p: Any) -> Any:
        """Return an action that brings the system to rest."""

    @abstractmethod
    def gain(self, p: Any) -> Any:
        """Return the matrix from an error in the state to the action that corrects it."""

    def check_plans(self) -> None:  # noqa: B027
        """Refuse a problem for which mpsc has no plans that end at rest."""

    def offset(self, x: Any, origin: Any) -> Any:
        """Return x − origin, the short way round for states that wrap."""
        return x - origin

    def sag(self, x: Any, p: Any) -> Any:
        """Return how far each of `clearances` can dip between two steps."""
        return ca.SX.zeros(self.clearances(x, p).shape)

    @property
    def inscribed(self) -> float:
        """The share of the inputs that a plan has in every direction."""
        return float(np.cos(np.pi / SIDES)) if self.round_inputs else 1.0

    def symbols(self) -> tuple[Any, ...]:
        return tuple(ca.SX.sym(name, size) for name, size in zip("xap", self.sizes, strict=True))

    def constraints(self, x: Any, p: Any) -> Any:
        """Stack the finite lower limits, the upper ones, the clearances and the barriers."""
        low, high = self.limits.T
        return ca.vertcat(
            *(x[i] - low[i] for i in np.flatnonzero(np.isfinite(low))),
            *(high[i] - x[i] for i in np.flatnonzero(np.isfinite(high))),
            self.clearances(x, p),
            *(barrier(x) for barrier in self.barriers),
        )

    def kinds(self) -> tuple[Array, Array]:
        """Return `limit_names` and `clearance_names` as indices, with −1 for any that has none."""
        x, _, p = self.symbols()
        limits, others = np.full(self.sizes[0], -1), np.full(self.clearances(x, p).numel(), -1)
        for kinds, names in ((limits, self.limit_names), (others, self.clearance_names)):
            kinds[: len(names)] = kinds_of(self.problem, names)
        return limits, others

    def saturated(self, a: Any, limit: float = 1.0) -> Any:
        """Return what the plant makes of an action, if its inputs reached only to `limit`."""
        if self.round_inputs:
            return a * limit / ca.sqrt(ca.fmax(ca.sumsqr(a), limit**2))
        return ca.fmin(ca.fmax(a, -limit), limit)

    def input_rows(self, vertex: Any, sides: int = 16) -> Any:
        """Return rows R such that the plant does not cut an action in [−1, 1] with |R a| ≤ 1.

        For round inputs they make a polygon inside the disc, with a corner towards `vertex`.
        """
        if not self.round_inputs:
            return ca.SX(0, self.sizes[1])
        angles = ca.atan2(vertex[1], vertex[0]) + ca.DM(np.arange(1, sides, 2) * np.pi / sides)
        return ca.horzcat(ca.cos(angles), ca.sin(angles)) / np.cos(np.pi / sides)
