"""Informative candidates: the pairs of equation 38, our dash, and section V's predicted widths."""

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.controllers.dual_gatekeeper.backup import WINDOW, plan_backup
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim, Program, Shape
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.learners.set_membership.drag_quadrotor import WINDOWS
from shieldgym.learners.set_membership.width_prediction import planned_regressors, predicted_widths
from shieldgym.models.numerics.geometry import clearances

# The set D, axes first. Data cut slanting strips, which the axes alone would not notice.
_PLANE = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [2, 1]], float)
_PLANE /= np.linalg.norm(_PLANE, axis=1, keepdims=True)
_HEADINGS = np.vstack([np.eye(3), -np.eye(3)])  # the estimator cuts axis by axis
_RAY_SAMPLES = 32


def plan_pair(flight: Flight, aim: Aim, backup: Plan, steps: int) -> Plan | None:
    """Solve equation 38, and go on along the backup after it."""
    # Straight flight is a saddle of the cost, so the guess weaves a little.
    weave = 0.3 * np.cos(np.linspace(0, 4 * np.pi, steps))[:, None] * [0.0, 1.0, 0.7]
    guess, rest = backup.accelerations[:steps] + weave, backup.accelerations[steps:]
    program = Program(flight.constants, Shape(steps, tuple(flight.problem.unknown), rejoins=True))
    aim = aim._replace(end=backup.nodes[steps])
    return flight.optimise(program, backup.nodes[0], aim, guess, rest)


def dash_steps(flight: Flight) -> int:
    """Return how long a dash lasts: until the next of the estimator's longest windows is full."""
    return -flight.steps % WINDOWS[-1] + WINDOWS[-1]


def plan_dash(flight: Flight, start: Record, steps: int) -> Plan | None:
    """Fly as fast as the tube allows along the axis with the most room, and stop."""
    problem, position = flight.problem, start["position"]
    lengths = np.linspace(0, problem.speed_limit * problem.period * steps, _RAY_SAMPLES)
    rays = position + lengths[:, None, None] * _HEADINGS
    gaps = clearances(np.array(problem.room), flight.obstacles, rays.reshape(-1, 3))
    gaps = gaps.reshape(_RAY_SAMPLES, -1) - problem.robot_radius
    free = np.minimum.accumulate(gaps) > 0
    best = (gaps * free).sum(axis=0).argmax()
    end = rays[max(free[:, best].sum() - 1, 0), best]
    aim = Aim(np.tile(end, (WINDOW, 1)))
    return flight.optimise(Program(flight.constants, Shape(WINDOW)), start, aim, np.zeros((0, 3)))


def then_to_goal(flight: Flight, dash: Plan, steps: int) -> Plan | None:
    """Follow the first steps of a dash by a backup of their own, in the same tube."""
    rest = plan_backup(flight, dash.nodes[steps], dash.after(steps))
    if rest is None:
        return None
    accelerations = np.vstack([dash.accelerations[:steps], rest.accelerations])
    return flight.tracker.certify(dash.nodes[0], accelerations)


def widths_after(flight: Flight, plan: Plan, steps: int) -> tuple[Array, float]:
    """Return equation 56's bound on each parameter's width, and equation 33's mean gain."""
    problem, polygon = flight.problem, flight.estimator.sets[0]
    directions = _PLANE if len(problem.unknown) == 2 else np.ones((1, 1))
    motion = plan.nodes["velocity"][: steps + 1], plan.actions[:steps], flight.steps
    corners = polygon["vertices"][: polygon["count"], problem.unknown]
    widths = np.ptp(corners @ directions.T, axis=0)
    rows = planned_regressors(problem, polygon, *motion)
    predicted = predicted_widths(rows, 1.0, directions, widths)
    return predicted[: len(problem.unknown)], float(np.mean(widths - predicted))
