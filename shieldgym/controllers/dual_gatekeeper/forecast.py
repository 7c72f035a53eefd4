"""What the set and the mission's cost will come to, if the drag is the centre of today's set.

A forecast flies an imagined flight with no disturbance and no noise, and feeds the real estimator.
It only ranks plans that are already certified, so no guarantee rests on it.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.controllers.dual_gatekeeper.backup import (
    LONGEST,
    PATIENCE,
    gets_nowhere,
    plan_window,
)
from shieldgym.controllers.dual_gatekeeper.costs import arrival, step_costs
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.models.numerics.vec3 import SQRT3

NARROWER = 0.9
"""A model error must fall to this share of another for the difference to be worth any work."""

_REPLAN_EVERY = 4
_UNUSED = 0.75  # real errors use up part of their bounds, so real cuts come closer than ideal ones


def least_error(flight: Flight) -> float:
    """Return the error, in m/s², that the tube must absorb even if the drag is known."""
    return SQRT3 * flight.problem.disturbance_bound + float(flight.constants["feedback_noise"][0])


def model_error(flight: Flight) -> float:
    """Return the error that the tube must absorb at the speed limit, for the flight's set.

    The tube's size is about proportional to it.
    """
    polygon, speed = flight.estimator.sets[0], flight.problem.speed_limit
    offsets = polygon["vertices"][: polygon["count"]] - polygon["bounds"].mean(axis=1)
    return least_error(flight) + float(np.abs(offsets @ [speed, speed**2]).max())


class Forecast:
    """A flight that goes on in the mind.

    Attributes:
        errors: The `model_error` after each imagined step.
    """

    def __init__(self, flight: Flight) -> None:
        self.errors: list[float] = []
        self._flight, self._drag = (
            flight.imagined(_UNUSED),
            flight.estimator.sets["bounds"][0].mean(1),
        )
        self._node: Record = flight.anchor()
        self._cost = 0.0

    def fly(self, plan: Plan, steps: int) -> "Forecast":
        """Follow a plan for some steps, and learn from them."""
        flight, nodes = self._flight, plan.nodes[: steps + 1]
        # The first step starts at the measurement, which is not on a plan that was kept.
        velocities = np.vstack([self._node["velocity"], nodes["velocity"][1:]])
        for node, action in zip(nodes[1:], self._actions(velocities), strict=True):
            flight.steps += 1
            state = np.append(node["position"], node["velocity"])
            flight.learn(state, action)
            flight.sense(state)
            self.errors.append(model_error(flight))
        self._node = flight.anchor()
        self._cost += float(step_costs(flight, plan)[:steps].sum())
        return self

    def finish(self) -> float:
        """Fly on to the goal, replanning and learning passively. Return the whole cost."""
        flight, plan, stalls = self._flight, None, 0
        while len(self.errors) < LONGEST:
            guess = np.zeros((0, 3)) if plan is None else plan.accelerations
            new = plan_window(flight, self._node, guess)
            plan = plan if new is None else new
            if plan is None or not len(plan.actions):
                break
            if steps := arrival(flight, plan):
                return self.fly(plan, steps)._cost
            stalls = stalls + 1 if gets_nowhere(plan) else 0
            if stalls == PATIENCE:
                break
            self.fly(plan, _REPLAN_EVERY)
            plan = plan.after(_REPLAN_EVERY)
        return math.inf

    def _actions(self, velocities: Array) -> Array:
        """Return the actions that give these velocities under the supposed drag."""
        problem, changes = self._flight.problem, np.diff(velocities, axis=0)
        shares = np.arange(problem.substeps)[:, None, None] / problem.substeps
        chords = velocities[:-1] + shares * changes
        damping = self._drag[0] + self._drag[1] * np.linalg.norm(chords, axis=2, keepdims=True)
        thrusts = changes / problem.period + (damping * chords).mean(axis=0)
        return thrusts / problem.acceleration_limit
