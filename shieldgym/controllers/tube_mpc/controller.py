"""The receding-horizon loop: plan, certify, and track until the next plan."""

import warnings
from typing import Any

import numpy as np

from shieldgym.controllers.agent import Agent
from shieldgym.controllers.tube_mpc.guide import Guide
from shieldgym.controllers.tube_mpc.program import PLANES, Program
from shieldgym.controllers.tube_mpc.tracker import Tracker
from shieldgym.errors import UncertifiedWarning, check_integer
from shieldgym.jit import Array
from shieldgym.models import geometry
from shieldgym.models.drag import DragProblem
from shieldgym.models.polygon import box_polygons
from shieldgym.shields import drag_error

_ATTEMPTS = 3  # solves for one plan, each with the obstacles linearised about the one before
_NO_PLAN = np.zeros((0, 3))
_NO_CERTIFICATE = (
    "tube-mpc can certify neither a plan nor a stop, and is braking without a guarantee. Start it "
    "slower or further from obstacles, and keep the disturbance within its stated bound."
)


class TubeMPC(Agent):
    """Tube MPC that is robust to the whole prior, and learns nothing.

    A plan runs only once the gatekeeper's tube certifies it, up to a hover that can last for ever,
    and when a solve fails the last plan goes on. So under the gatekeeper's assumptions it is safe
    without a shield, from any start that it can certify. Elsewhere it brakes, and warns.

    Args:
        horizon: Steps in a plan.
        replan_every: Steps between plans.

    Attributes:
        shield: Where plans are offered, if anywhere. `make_agent` sets it.
        plans: How many times it has planned.
        failed_plans: How many of those gave nothing that could be certified.
        uncertified_steps: How many actions it has given without a certificate.
    """

    problem: DragProblem

    def __init__(self, problem: DragProblem, horizon: int = 40, replan_every: int = 5) -> None:
        super().__init__(problem)
        self.horizon = check_integer("horizon", horizon, low=5, high=400)
        self.replan_every = check_integer("replan_every", replan_every, low=1, high=self.horizon)
        self.shield: Any = None
        self.plans = self.failed_plans = self.uncertified_steps = 0
        self._constants = drag_error.tube_constants(problem)
        self._belief = drag_error.prior_belief(problem)
        self._prior = box_polygons(problem.coefficient_prior, 1)
        self._program = Program(self._constants, self.horizon)
        self._flights: list[_Flight | None] = [None] * problem.num_envs

    def act(self, observations: Array, starts: Array) -> Array:
        self._check_goal(observations, self.problem.goal)
        states = np.hstack([self._read(observations, name) for name in ("position", "velocity")])
        return np.array([self._fly(i, state, starts[i]) for i, state in enumerate(states)])

    def _fly(self, i: int, state: Array, start: bool) -> Array:
        flight, obstacles = self._flights[i], self.problem.obstacles[i]
        layout = obstacles.tobytes() + self.problem.goal[i].tobytes()
        if start or flight is None or flight.layout != layout:
            room = np.array(self.problem.room)
            guide = Guide(room, obstacles, self.problem.goal[i], self.problem.robot_radius)
            flight = self._flights[i] = _Flight(layout, guide, Tracker(self._constants))
        tracker = flight.tracker
        if not tracker.sense(state[:3], state[3:]):  # a new episode, or another's action ran
            tracker.commit(_NO_PLAN, obstacles, self._prior)
            flight.wait = 0
        if flight.wait == 0:
            self.plans += 1
            self.failed_plans += not self._plan(flight, obstacles, state)
            flight.wait = self.replan_every
        if not tracker.certified:
            self.uncertified_steps += 1
            warnings.warn(_NO_CERTIFICATE, UncertifiedWarning, stacklevel=1)
        if self.shield is not None and len(tracker.remaining):
            self.shield.offer_plan(tracker.remaining, i)
        flight.wait -= 1
        flight.accelerations = flight.accelerations[1:]
        return tracker.action()

    def _plan(self, flight: "_Flight", obstacles: Array, state: Array) -> bool:
        guess = np.zeros((self.horizon, 3))
        guess[: len(flight.accelerations)] = flight.accelerations
        reach = self.problem.speed_limit * self.problem.period
        route = flight.guide.ahead(state[:3], reach * np.arange(1, self.horizon + 1))
        for _ in range(_ATTEMPTS):
            planes = self._planes(obstacles, self._nominal(state, guess)[0])
            guess, converged = self._program.solve(state, self._belief, route, planes, guess)
            if not converged:
                return False
            if flight.tracker.commit(self._nominal(state, guess)[1], obstacles, self._prior):
                flight.accelerations = guess
                return True
        return False

    def _nominal(self, state: Array, accelerations: Array) -> tuple[Array, Array]:
        """Return the position after each step, and the action that gives each acceleration."""
        period, lead = self.problem.period, self._constants["lead"][0]
        velocities = state[3:] + period * (accelerations.cumsum(axis=0) - accelerations)
        positions = state[:3] + period * (velocities + lead * period * accelerations).cumsum(axis=0)
        speeds = np.linalg.norm(velocities, axis=1, keepdims=True)
        drag = (self._belief.linear + self._belief.quadratic * speeds) * velocities
        return positions, (accelerations + drag) / self.problem.acceleration_limit

    def _planes(self, obstacles: Array, positions: Array) -> Array:
        """Return the tangent half-spaces of the obstacles nearest to each position."""
        walls = len(geometry.WALL_NAMES)
        distances, normals = geometry.surfaces(self.problem.room, obstacles, positions)
        nearest = walls + distances[:, walls:].argsort(axis=1)[:, :PLANES]
        rows = np.arange(len(positions))[:, None]
        distances, normals = distances[rows, nearest], normals[rows, nearest]
        planes = np.tile([0.0, 0.0, 0.0, -max(self.problem.room)], (len(positions), PLANES, 1))
        planes[:, : nearest.shape[1], :3] = normals
        planes[:, : nearest.shape[1], 3] = np.einsum("kij,kj->ki", normals, positions) - distances
        return planes


class _Flight:
    """What the controller remembers of one episode."""

    def __init__(self, layout: bytes, guide: Guide, tracker: Tracker) -> None:
        self.layout, self.guide, self.tracker = layout, guide, tracker
        self.accelerations = _NO_PLAN
        self.wait = 0
