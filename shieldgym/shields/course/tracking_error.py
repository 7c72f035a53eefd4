"""How far the quadcopter can stray from a nominal flight, by the steps since it was measured.

Only the body rates are fed back. The errors' lengths then obey one linear recursion, whatever the
nominal does within the limits, so a table holds the whole tube. docs/quadcopter-shield.md has the
proof.
"""

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.course.flight import GYROSCOPIC, HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter
from shieldgym.shields.rounding import SLACK

POSITION, VELOCITY, ATTITUDE, LEVEL_RATES, YAW_RATE = range(5)
_GROUPS = (slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 11), slice(11, 12))
_EULER = np.array([1, 1, 2**0.5, 1, 1])  # a change of the Euler angles turns by at most √2 of it
SECTION = record(
    errors=(float, 5),  # bounds on the lengths of the five errors
    # The limits, less the errors:
    speeds=(float, 3),
    rates=(float, 3),
    pitch=float,  # its sine
    roll=(float, 2),  # its cosine and its sine
    yaw=(float, 2),
)


def lengths(bounds: Array) -> Array:
    """Turn a bound on each state into bounds on the five lengths."""
    return _EULER * [np.linalg.norm(bounds[group]) for group in _GROUPS] + SLACK


def errors(problem: CourseProblem, ages: int) -> Array:
    """Bound the five errors at each age, shape (ages, 5)."""
    gusts = problem.budget_scales[0]
    pushes = np.diag([*(_EULER * [gusts[group].max() for group in _GROUPS]), 0.0])
    step, steady = _step(problem), np.append(lengths(problem.state_noise), 1.0)
    table, blown = np.zeros((ages, 6)), np.zeros(6)
    for row in table:
        row[:] = steady + np.sqrt(blown)
        blown += (pushes**2).sum(axis=1)
        steady, pushes = step @ steady, step @ pushes
    return table[:, :5]


def _step(problem: CourseProblem) -> Array:
    """Return the matrix that takes bounds on the five errors, and a 1, through a calm step."""
    h, noise = problem.period / problem.substeps, lengths(problem.state_noise)
    rounding = problem.period * FLOAT32_ROUNDING * np.array([2**0.5 * TILT_GAIN, YAW_GAIN])
    position, velocity, angle, *first, one = np.eye(6)
    misread = np.outer(noise[LEVEL_RATES:] + rounding, one)
    (level, yaw), swung = first, 0 * one
    limits = Quadcopter.limits + problem.state_noise  # a nominal begins at a measurement
    fastest, yawing = np.hypot(*limits[9:11]), limits[11]
    for share in np.arange(1, problem.substeps + 1) / problem.substeps:
        velocity = velocity + h * HALF_THRUST * (2 * angle + FLOAT32_ROUNDING * one)
        position = position + h * velocity
        swung = swung + h * GYROSCOPIC * (yawing * level + fastest * yaw)
        level, yaw = (1 - share) * np.array(first) + share * misread + [swung, 0 * one]
        angle = angle + h * (level + yaw)
        fastest = fastest * np.hypot(1, h * GYROSCOPIC * yawing) + h * 2**0.5 * TILT_GAIN
    step = np.array([position, velocity, angle, level, yaw, one])
    step[:5, 5] += lengths(problem.model_error)
    return step


def sections(table: Array) -> Array:
    """Return a `SECTION` for each row of errors. No nominal passes one that leaves no room."""
    limits, rows = Quadcopter.limits - SLACK, np.zeros(len(table), SECTION)
    rows["errors"], rows["speeds"] = table, limits[3:6] - table[:, [VELOCITY]]
    rows["rates"] = limits[9:] - table[:, [LEVEL_RATES, LEVEL_RATES, YAW_RATE]]
    angles = limits[6:9] - table[:, [ATTITUDE]] / np.cos([limits[7], 0.0, limits[7]])
    rows["pitch"] = np.where(angles.min(axis=1) > 0, np.sin(angles[:, 1]), -1.0)
    for name, angle in (("roll", angles[:, 0]), ("yaw", angles[:, 2])):
        rows[name] = np.column_stack([np.cos(angle), np.sin(angle)])
    return rows
