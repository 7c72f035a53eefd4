"""Informative candidates: equation 38, and the widths that section V predicts for them."""

import itertools

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import Aim, Program, Shape
from shieldgym.controllers.tube_mpc.tracker import Plan
from shieldgym.learners.set_membership.width_prediction import planned_regressors, predicted_widths
from shieldgym.models.numerics.geometry import clearances

# The set D, axes first. Data cut slanting strips, which the axes alone would not notice.
_PLANE = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [2, 1]], float)
_PLANE /= np.linalg.norm(_PLANE, axis=1, keepdims=True)
_HEADINGS = np.array([one for one in itertools.product((-1.0, 0.0, 1.0), repeat=3) if any(one)])
_HEADINGS /= np.linalg.norm(_HEADINGS, axis=1, keepdims=True)
_RAY_SAMPLES = 16


def plan_informative(flight: Flight, aim: Aim, backup: Plan, steps: int, delay: int) -> Plan | None:
    """Explore for `steps`, and rejoin the backup `delay` steps behind its schedule."""
    joint = steps - delay
    aim = aim._replace(end=backup.nodes[joint])
    if delay:
        aim, guess = aim._replace(limits=True, surfaces=True), _detour(flight, backup, steps, delay)
    else:  # straight flight is a saddle of the cost, so the guess weaves a little
        weave = 0.3 * np.cos(np.linspace(0, 4 * np.pi, steps))[:, None] * [0.0, 1.0, 0.7]
        guess = backup.accelerations[:steps] + weave
    program = Program(flight.constants, Shape(steps, tuple(flight.problem.unknown), rejoins=True))
    return flight.optimise(program, backup.nodes[0], aim, guess, backup.accelerations[joint:])


def _detour(flight: Flight, backup: Plan, steps: int, delay: int) -> Array:
    """Guess accelerations that go out where there is most room, come back, and then go on."""
    problem, start = flight.problem, backup.nodes["position"][0]
    duration = delay * problem.period
    reach = min(problem.acceleration_limit * duration / 40, problem.speed_limit / 4) * duration
    lengths = np.linspace(0, reach, _RAY_SAMPLES)
    rays = start + lengths[:, None, None] * _HEADINGS
    gaps = clearances(np.array(problem.room), flight.obstacles, rays.reshape(-1, 3))
    gaps = gaps.reshape(_RAY_SAMPLES, -1) - problem.robot_radius
    free = np.minimum.accumulate(gaps) > 0
    best = (gaps * free).sum(axis=0).argmax()
    out = lengths[max(free[:, best].sum() - 1, 0)] * _HEADINGS[best]

    phases = 2 * np.pi * np.arange(delay)[:, None] / delay
    there_and_back = np.pi / duration * np.sin(phases) * out
    there_and_back += np.cos(phases) * backup.nodes["velocity"][0]
    velocities = np.vstack([there_and_back, backup.nodes["velocity"][: steps - delay + 1]])
    return np.diff(velocities, axis=0) / problem.period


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
