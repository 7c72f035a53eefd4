"""What a measured state says of the true state's margin to a `System`'s constraints."""

import functools
import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import helper
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.symbolic.ranges import enclose
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System

_FLOAT64_ROUNDING = 2.0**-52


@helper
def doubt(reading: Any, noise: Any) -> Any:
    """Return how far off a reading may be. One that fits a float32 may have been rounded to it."""
    rounding = _FLOAT64_ROUNDING + FLOAT32_ROUNDING * (np.float32(reading) == reading)
    return noise + rounding * np.abs(reading)


def margins(system: System, reading: Any, radii: Any, layout: Any) -> Any:
    """Return the reading's own margin, and the least and the greatest within `radii` of it.

    They are expressions. A constraint that is undefined counts as broken without bound.
    """
    point = ca.vertcat(reading, layout)
    low, high = enclose(system.rows, point, ca.vertcat(radii, ca.SX.zeros(system.layout_size)))
    rows = system.rows.function(point), high, low
    return ca.vertcat(*(-ca.mmax(ca.if_else(x < math.inf, x, math.inf)) for x in rows))


def judge(system: System, readings: Array, layouts: Array) -> tuple[Array, Array]:
    """Return a margin for each of n readings, and bounds on the true one, shape (n, 2).

    The margin is the reading's own if that is inside. Otherwise it is raised by what the noise can
    explain, but not above 0. So it is negative only for a certain violation.
    """
    with np.errstate(over="ignore"):
        found = _margins(system)(np.hstack([readings, doubt(readings, system.noise), layouts]))
    return np.maximum(found[:, 0], np.minimum(found[:, 2], 0.0)), found[:, 1:]


@functools.lru_cache(maxsize=32)
def _margins(system: System) -> Smooth:
    sizes = system.sizes[0], system.sizes[0], system.layout_size
    return Smooth(functools.partial(margins, system), sizes, "margins")
