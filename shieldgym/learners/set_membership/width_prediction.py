"""How far a plan will narrow the parameter set: section V of Naveed, Agrawal and Panagou."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import linprog

from shieldgym.arrays import Array, Record
from shieldgym.learners.set_membership.drag_quadrotor import WINDOWS, step_error
from shieldgym.models.drag_quadrotor.problem import DragProblem


def support(regressors: Array, noise: float, direction: Array) -> float:
    """Return the most that d · e reaches where ‖Ae‖∞ ≤ 2w̄, by the dual programme of equation 55."""
    both = np.hstack([regressors.T, -regressors.T])
    result = linprog(np.ones(both.shape[1]), A_eq=both, b_eq=direction)
    return 2 * noise * result.fun if result.success else np.inf


def predicted_widths(regressors: Array, noise: float, directions: Array, widths: Array) -> Array:
    """Bound the widths along some directions after data with these regressors, by equation 56."""
    return np.minimum(widths, [2 * support(regressors, noise, d) for d in directions])


def planned_regressors(
    problem: DragProblem, polygon: Record, velocities: Array, actions: Array, first_step: int
) -> Array:
    """Return the strips that `DragEstimator` will cut by along a plan, each scaled to a noise of 1.

    Args:
        velocities: Before the first action and after each.
        first_step: How many steps the episode has had, which sets where the windows fall.
    """
    known, now = SimpleNamespace(**vars(problem)), SimpleNamespace(bounds=polygon["bounds"])
    steps = zip(velocities, velocities[1:], problem.acceleration_limit * actions, strict=False)
    errors = np.array([step_error(known, now, *step) for step in steps])
    shares = np.arange(problem.substeps)[:, None, None] / problem.substeps
    chords = velocities[:-1] + shares * np.diff(velocities, axis=0)
    terms = np.stack([chords, np.linalg.norm(chords, axis=2, keepdims=True) * chords], axis=3)
    integrals, rows = problem.period * terms.mean(axis=0)[..., problem.unknown], []
    for length in WINDOWS:
        for start in range(-first_step % length, len(errors) - length + 1, length):
            window = slice(start, start + length)
            slack = errors[window].sum() + 2 * problem.velocity_noise + 1e-9
            rows.append(integrals[window].sum(axis=0) / slack)
    return np.vstack(rows)
