"""What a tube planner knows and remembers of one episode."""

import dataclasses
from typing import cast

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.controllers.tube_mpc.guide import Guide
from shieldgym.controllers.tube_mpc.program import PLANES, Aim, Program
from shieldgym.controllers.tube_mpc.tracker import NO_STOP, Plan, Tracker
from shieldgym.controllers.tube_mpc.traffic import mover_planes, parking_plane
from shieldgym.learners.set_membership.drag_quadrotor import DragEstimator
from shieldgym.models.drag_quadrotor.problem import MEASUREMENT, DragProblem
from shieldgym.models.numerics import geometry
from shieldgym.shields.drag_quadrotor.tube import DragTube

_ATTEMPTS = 3  # solves for one plan, each with the obstacles linearised about the one before
_ONLY = np.zeros(1, np.int64)


class Flight:
    """One environment's layout, route, parameter set and commitment.

    Attributes:
        estimator: Its set stays the prior unless `learn` is called.
        steps: How many actions it has given.
        wait: Steps until the next plan.
        action: The last action.
        overridden: Whether a shield has changed an action since the tube was last anchored anew.
        contradicted: Whether measurements have contradicted the assumptions in this episode.
    """

    def __init__(self, problem: DragProblem, index: int, constants: Array, state: Array) -> None:
        self.problem, self.constants, self._first_step = problem, constants, 0
        self._tube = cast(type[DragTube], problem.require(problem.parts.tube, "A tube planner"))
        self._layout = self._tube.layouts_of(problem, slice(index, index + 1))[0].copy()
        self._movers = self._layout[problem.obstacles.shape[1] :]
        self.goal, self.obstacles = problem.goal[index].copy(), problem.obstacles[index].copy()
        self.guide = Guide(np.array(problem.room), self.obstacles, self.goal, problem.robot_radius)
        self.tracker = Tracker(constants, self._layout, self._tube)
        self.estimator = DragEstimator(dataclasses.replace(problem, num_envs=1))
        self.episode, self.action = int(problem.episode[index]), np.zeros(3)
        self.steps = self.wait = 0
        self.overridden = self.contradicted = False
        self.estimator.reset(self._measurement(state, self.action), _ONLY)

    def imagined(self, share: float) -> "Flight":
        """Return a copy to try things on, whose estimator allows this share of the errors' bounds.

        It starts from the same set, and forgets the windows that are not yet full.
        """
        other, problem = Flight.__new__(Flight), self.problem
        vars(other).update(vars(self), tracker=Tracker(self.constants, self._layout, self._tube))
        other.estimator = DragEstimator(
            dataclasses.replace(
                problem,
                num_envs=1,
                disturbance_bound=share * problem.disturbance_bound,
                velocity_noise=share * problem.velocity_noise,
            )
        )
        node = self.anchor()
        state = np.append(node["position"], node["velocity"])
        other.estimator.reset(self._measurement(state, self.action), _ONLY)
        other.estimator.sets[:] = self.estimator.sets
        return other

    def sense(self, state: Array, step: int | None = None) -> bool:
        """Give the tracker a measured state, and say whether that fits its tube.

        Among movers it needs the episode's `step`. A plan for another time does not fit.
        """
        expected = self._first_step + self.steps
        step = expected if step is None else step
        self._first_step = step - self.steps
        return self.tracker.sense(state, step) and step == expected

    def learn(self, state: Array, action: Array) -> None:
        self.estimator.update(self._measurement(state, action))

    def anchor(self) -> Record:
        return self.tracker.anchor(self.estimator.sets)

    def route(self, node: Record, steps: int) -> Array:
        reach = self.problem.speed_limit * self.problem.period
        return self.guide.ahead(node["position"], reach * np.arange(1, steps + 1))

    def positions(self, node: Record, accelerations: Array) -> Array:
        """Return where accelerations lead from a node, its own position first, limits aside."""
        period, lead = self.problem.period, self.constants["lead"][0]
        speeds = node["velocity"] + period * (accelerations.cumsum(axis=0) - accelerations)
        moves = period * (speeds + lead * period * accelerations)
        return np.vstack([node["position"], moves]).cumsum(axis=0)

    def optimise(
        self, program: Program, node: Record, aim: Aim, guess: Array, then: Array | None = None
    ) -> Plan | None:
        """Solve from a node, and certify the answer with `then` after it. None is no answer."""
        padded = np.zeros((program.shape.steps, 3))
        padded[: len(guess)] = guess[: len(padded)]
        parks = False
        for _ in range(_ATTEMPTS if aim.surfaces else 1):
            planes = self._planes(node, self.positions(node, padded)[1:], parks)
            padded, converged = program.solve(node, aim, planes, padded)
            if not (converged and np.isfinite(padded).all()):
                return None
            plan = self.tracker.certify(node, padded if then is None else np.vstack([padded, then]))
            if not plan.failure:
                break
            parks = parks or (plan.failure == NO_STOP and then is None)
        return plan

    def _measurement(self, state: Array, action: Array) -> Array:
        return np.array([(state[:3], state[3:], action, self.steps, self.steps)], MEASUREMENT)

    def _planes(self, node: Record, positions: Array, parks: bool) -> Array:
        """Return the tangent half-spaces of the obstacles nearest to each step's position.

        If the plan `parks`, its last position must also keep out of the nearest mover's lane.
        """
        walls = len(geometry.WALL_NAMES)
        distances, normals = geometry.surfaces(self.problem.room, self.obstacles, positions)
        if len(self._movers):
            times = self.problem.period * (node["step"] + 1 + np.arange(len(positions)))
            gaps, ways = mover_planes(self._movers, positions, times)
            if parks:
                gaps[-1], ways[-1] = parking_plane(self._movers, positions[-1])
            distances, normals = np.hstack([distances, gaps]), np.hstack([normals, ways])
        nearest = walls + distances[:, walls:].argsort(axis=1)[:, :PLANES]
        rows = np.arange(len(positions))[:, None]
        distances, normals = distances[rows, nearest], normals[rows, nearest]
        planes = np.tile([0.0, 0.0, 0.0, -max(self.problem.room)], (len(positions), PLANES, 1))
        planes[:, : nearest.shape[1], :3] = normals
        planes[:, : nearest.shape[1], 3] = np.einsum("kij,kj->ki", normals, positions) - distances
        return planes
