"""The sets that hold all of a step with a `path`, and the constraints' worst on them.

One is a box. The other is a line from the step's first nominal to its last, widened by a box, and
it serves the constraints that have `slopes`. docs/automatic-tube.md has the argument.
"""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK

FIELDS = ("middle", "sweep", "origin", "travel", "stray")
"""The box's middle and radii, the line's start and extent, and the radii that widen the line."""
_TINY = 1e-60


def around(system: System, states: Sequence[Any], radii: Sequence[Any]) -> dict[str, Any]:
    """Return `FIELDS` that hold a box about each of some states, and the ways between them."""
    boxes, travel = list(zip(states, radii, strict=True)), states[-1] - states[0]
    low = functools.reduce(ca.fmin, (state - reach for state, reach in boxes))
    high = functools.reduce(ca.fmax, (state + reach for state, reach in boxes))
    weights = np.max([0 * system.noise, *system.steepest.values()], axis=0) ** 2
    along, stray = weights * travel, ca.fmax(radii[0], radii[-1])
    for state, reach in boxes[1:-1]:
        away = state - states[0]
        share = ca.fmin(ca.fmax(ca.dot(along, away) / (ca.dot(along, travel) + _TINY), 0), 1)
        stray = ca.fmax(stray, ca.fabs(away - share * travel) + reach)
    values = 0.5 * (high + low), 0.5 * (high - low), states[0], travel, stray
    return dict(zip(FIELDS, values, strict=True))


def widened(fields: dict[str, Any], room: Any) -> dict[str, Any]:
    """Return the fields that change when both sets grow by a box. Without a path, none does."""
    return {name: fields[name] + room for name in ("sweep", "stray") if name in fields}


def worst_on_line(system: System, node: SimpleNamespace, layout: Any) -> tuple[Any, Any]:
    """Bound each row in `steepest`. Also return its slopes in the line's end, for advice."""
    nx, rows = system.sizes[0], list(system.steepest)
    steepest = ca.sparsify(ca.DM(np.array(list(system.steepest.values()))))
    point, travel = ca.SX.sym("x", nx), ca.SX.sym("travel", nx)
    places, gap = ca.SX.sym("layout", layout.numel()), ca.SX.sym("gap", len(rows))

    # How far it rises above the greater of its ends, which are `gap` apart:
    rise = 0.5 * ca.fmax(steepest @ ca.fabs(travel) - gap, 0)
    if system.bulges:
        bulge = system.bulges.function(ca.vertcat(ca.fabs(travel), places))
        arch = ca.fmax(4 * bulge - gap, 0) ** 2 / (16 * bulge + _TINY)
        rise = ca.if_else(ca.logic_and(bulge >= 0, arch < rise), arch, rise)
    rising = ca.Function("rise", [travel, places, gap], [rise, ca.jacobian(rise, travel)])
    values = system.rows.function(ca.vertcat(point, places))[rows]
    ends = ca.Function("ends", [point, places], [values, ca.jacobian(values, point)])

    first, (last, slopes) = ends(node.origin, layout)[0], ends(node.origin + node.travel, layout)
    gap = ca.fabs(last - first)
    rise, more = rising(node.travel, layout, gap)
    return 0.5 * (first + last + gap) + rise + steepest @ node.stray + SLACK, slopes + more
