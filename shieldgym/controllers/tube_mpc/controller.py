"""The loop that the tube planners share: sense, learn, plan when it is time, and track."""

import warnings
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim, Program, Shape
from shieldgym.errors import UncertifiedWarning, check_integer, check_number
from shieldgym.models.actions import admitted
from shieldgym.models.drag_quadrotor.problem import DragProblem
from shieldgym.shields.drag_quadrotor import tracking_error

CURIOSITY = 8.0
"""The weight γ of log det G, as in later work by the authors of the dual gatekeeper."""

_NO_CERTIFICATE = (
    "The agent can certify neither a plan nor a stop, and is braking without a guarantee. Start it "
    "slower or further from obstacles, and keep the disturbance within its stated bound."
)
_CONTRADICTED = (
    "The measurements contradict the agent's assumptions, so it flies on without a guarantee. Keep "
    "the drag and the disturbance within their stated bounds, and its actions as it gives them."
)


class TubePlanner(Agent):
    """A plan runs only once the gatekeeper's tube certifies it, up to a hover that can last.

    When a solve fails the last plan goes on. So under the gatekeeper's assumptions it is safe
    without a shield, from any start that it can certify. Elsewhere it brakes, and warns. It also
    warns once measurements contradict those assumptions.

    Attributes:
        flights: What it knows of each environment's episode.
        uncertified_steps: How many actions it has given without a certificate.
    """

    problem: DragProblem
    learns: ClassVar[bool] = True
    flight_class: ClassVar[type[Flight]] = Flight

    def __init__(self, problem: DragProblem) -> None:
        super().__init__(problem)
        self.flights: list[Any] = [None] * problem.num_envs
        self.uncertified_steps = 0
        self._constants = tracking_error.tube_constants(problem)

    def parameter_bounds(self, index: int = 0) -> Array:
        """Return the bounds of the set that it has for one environment, shape (p, 2)."""
        flight = self.flights[index]
        return (flight.estimator.bounds[0] if flight else self.problem.parameter_prior).copy()

    def act(self, observations: Array, starts: Array) -> Array:
        self._check_goal(observations, self.problem.goal)
        states = np.hstack([self._read(observations, name) for name in ("position", "velocity")])
        steps = [None] * len(states)
        if "time" in self.problem.observation_layout:
            times = self._read(observations, "time")[:, 0]
            steps = (times / self.problem.period).round().astype(int).tolist()
        return np.array(list(map(self._fly, range(len(states)), states, starts, steps)))

    @abstractmethod
    def _plan(self, flight: Any) -> int:
        """Give the flight a better plan if there is one. Return the steps until the next."""

    def _outdated(self, flight: Any) -> bool:
        """Say whether to plan before the wait is over."""
        return False

    def _improve(self, flight: Any) -> None:
        """Act on a step at which nothing is planned."""

    def _fly(self, i: int, state: Array, start: bool, step: int | None) -> Array:
        flight = self.flights[i]
        if start or flight is None or flight.episode != self.problem.episode[i]:
            self.flights[i] = None  # until the first plan has been accepted
            flight = self.flight_class(self.problem, i, self._constants, state)
        else:
            ran = flight.action if self.shield is None else self.shield.status["action"][i]
            flight.overridden |= (ran != flight.action).any()
            if self.learns:
                flight.learn(state, ran)
        tracker, refuted = flight.tracker, flight.estimator.falsified[0] and not flight.contradicted
        if not flight.sense(state, step) or refuted:
            flight.contradicted |= refuted or (flight.steps > 0 and not flight.overridden)
            tracker.adopt(tracker.certify(flight.anchor(), np.zeros((0, 3))))
            flight.wait, flight.overridden = 0, False
        if flight.wait == 0 or self._outdated(flight):
            flight.wait = self._plan(flight)
        else:
            self._improve(flight)
        if tracker.plan.failure or flight.contradicted:
            self.uncertified_steps += 1
            message = _NO_CERTIFICATE if tracker.plan.failure else _CONTRADICTED
            warnings.warn(message, UncertifiedWarning, stacklevel=1)
        if self.shield is not None and len(tracker.plan.actions):
            self.shield.offer_plan(tracker.plan.actions, i)
        flight.wait, flight.steps = flight.wait - 1, flight.steps + 1
        self.flights[i], flight.action = flight, admitted(tracker.action()[None])[0]
        return flight.action


class TubeMPC(TubePlanner):
    """Tube MPC that is robust to the whole prior, and learns nothing.

    Args:
        horizon: Steps in a plan.
        replan_every: Steps between plans.

    Attributes:
        plans: How many times it has planned.
        failed_plans: How many of those gave nothing that could be certified.
    """

    learns = False

    def __init__(self, problem: DragProblem, horizon: int = 40, replan_every: int = 5) -> None:
        super().__init__(problem)
        self.horizon = check_integer("horizon", horizon, low=5, high=400)
        self.replan_every = check_integer("replan_every", replan_every, low=1, high=self.horizon)
        self.plans = self.failed_plans = 0
        self._program = Program(self._constants, self._shape())

    def _shape(self) -> Shape:
        return Shape(self.horizon)

    def _aim(self, flight: Flight, route: Array) -> Aim:
        return Aim(route)

    def _plan(self, flight: Flight) -> int:
        node = flight.anchor()
        aim = self._aim(flight, flight.route(node, self.horizon))
        plan = flight.optimise(self._program, node, aim, flight.tracker.plan.accelerations)
        self.plans += 1
        if plan is None or plan.failure:
            self.failed_plans += 1
        else:
            flight.tracker.adopt(plan)
        return self.replan_every


class AdaptiveTubeMPC(TubeMPC):
    """Tube MPC on the set that fits what it has measured. It learns, but never seeks to."""

    learns = True


class WeightedDualMPC(AdaptiveTubeMPC):
    """Adaptive tube MPC with −γ log det G in its cost, and no budget.

    Args:
        curiosity: γ at the prior. It falls in proportion to the widths that are left.
    """

    def __init__(
        self,
        problem: DragProblem,
        horizon: int = 40,
        replan_every: int = 5,
        curiosity: float = CURIOSITY,
    ) -> None:
        self.curiosity = check_number("curiosity", curiosity, low=0)
        super().__init__(problem, horizon, replan_every)

    def _shape(self) -> Shape:
        return Shape(self.horizon, tuple(self.problem.unknown))

    def _aim(self, flight: Flight, route: Array) -> Aim:
        now, first = (
            np.ptp(one, axis=1).sum()
            for one in (flight.estimator.bounds[0], self.problem.parameter_prior)
        )
        return Aim(route, curiosity=self.curiosity * now / max(first, 1e-12))
