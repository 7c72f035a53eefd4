"""The unicycle and the quadcopter as a `System`, for the automatic tube and the estimator."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.models.constraint import Constraint
from shieldgym.models.course.vehicles import Vehicle
from shieldgym.models.system import System

Numbers = tuple[float, ...]


@functools.lru_cache(maxsize=16)
def course_system(
    kind: type[Vehicle],
    timing: tuple[float, int, int],
    room: Numbers,
    obstacles: int,
    bounds: tuple[Numbers, Numbers, Numbers],
) -> System:
    """Describe a course, with constraints at the steps that cover the path between them.

    They are those of `CourseProblem.robust_problem`. The layout is the obstacles' array.

    Args:
        timing: The period, the substeps and the horizon.
        bounds: The model's error, the gusts and the noise.
    """
    vehicle, (period, substeps, horizon), (error, gusts, noise) = kind(), timing, bounds
    axes = vehicle.dimensions
    gap, half = vehicle.keep_out(period, max(gusts[:axes]))

    def depths(state: Any, layout: Any) -> list[Any]:
        return [
            ca.sqrt((one[-1] + gap) ** 2 + half**2)
            + 1e-6  # pays for the constant that keeps the gradient finite at the centre
            - ca.sqrt(ca.sumsqr(state[:axes] - one[:axes]) + 1e-12)
            for one in ca.vertsplit(layout, axes + 1)
        ]

    limits = np.outer(vehicle.limits, [-1, 1])
    limits[:axes] = np.column_stack([np.full(axes, gap), np.array(room) - gap])
    return System(
        lambda x, u: vehicle.step(x, u, period, substeps),
        dict(zip(vehicle.state_names, limits, strict=True)),
        dict(zip(vehicle.input_names, vehicle.input_bounds.T, strict=True)),
        period=period,
        constraints=[Constraint("obstacle", depths, concave=True)] if obstacles else [],
        disturbance=error,
        gusts=gusts,
        noise=noise,
        layout_size=obstacles * (axes + 1),
        **vehicle.backup_options(horizon),
    )
