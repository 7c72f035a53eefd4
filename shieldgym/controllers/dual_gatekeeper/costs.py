"""When a plan arrives, and what it costs until then."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.models.constants import GRAVITY
from shieldgym.models.drag_quadrotor.problem import INPUT_WEIGHT, POSITION_WEIGHT


def arrival(flight: Flight, plan: Plan) -> int | None:
    """Return after how many steps the whole tube first lies in the goal."""
    distances = np.linalg.norm(plan.nodes["position"][1:] - flight.goal, axis=1)
    inside = np.flatnonzero(distances + plan.nodes["radius"][1:] <= flight.problem.goal_radius)
    return int(inside[0]) + 1 if len(inside) else None


def step_costs(flight: Flight, plan: Plan) -> Array:
    """Return the nominal cost of each step, by equation 64."""
    problem, offsets = flight.problem, plan.nodes["position"] - flight.goal
    thrusts = problem.acceleration_limit * plan.actions + [0.0, 0.0, GRAVITY]
    lead = flight.constants["lead"][0]  # where the mean of the substeps lies
    squares = (offsets**2).sum(axis=1)
    places = (1 - lead) * squares[:-1] + lead * squares[1:]
    return problem.period * (INPUT_WEIGHT * (thrusts**2).sum(axis=1) + POSITION_WEIGHT * places)


def hover_cost(flight: Flight) -> float:
    """Return the cost of a step at rest where the nominal is now."""
    square = ((flight.tracker.node["position"] - flight.goal) ** 2).sum()
    return flight.problem.period * float(INPUT_WEIGHT * GRAVITY**2 + POSITION_WEIGHT * square)


def cost_to_goal(flight: Flight, plan: Plan | None) -> float:
    steps = None if plan is None or plan.failure else arrival(flight, plan)
    return (
        np.inf if plan is None or steps is None else float(step_costs(flight, plan)[:steps].sum())
    )
