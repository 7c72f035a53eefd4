"""Choosing how to certify a `System`: by a grid of cells, by a tube that ends at rest, or both."""

import functools
import logging
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.grid import Grid
from shieldgym.models.symbolic import graph
from shieldgym.models.system import System, SystemProblem
from shieldgym.shields.system import store, survey
from shieldgym.shields.system.cells.boxes import AXES
from shieldgym.shields.system.cells.build import TooLargeError, kept_cells
from shieldgym.shields.system.cells.coordinates import coordinates
from shieldgym.shields.system.cells.tube import CellTube
from shieldgym.shields.system.tube import SystemTube
from shieldgym.shields.system.union import UnionTube

_SAMPLES, _FEW = 4000, 12
_WORTH_A_GRID = 0.03  # the share of more starts that it must certify than the rest does alone


class Method(NamedTuple):
    """What was chosen for a system.

    Attributes:
        ranges: The least and the greatest of each state in the box that is worth looking at.
    """

    cells: bool
    rest: bool
    ranges: Array


def system_tube(problem: SystemProblem) -> CellTube | SystemTube | UnionTube:
    """Return the gatekeeper's tube by the method that suits the system, or say why none does."""
    return _tube(problem, method_of(problem.system))


@functools.lru_cache(maxsize=32)
def method_of(system: System) -> Method:
    """Choose a method, and say so if that is not in the cache."""

    def derive() -> dict[str, Any]:
        method = _choose(system)
        if not system.layout_size:
            tube = _tube(system.describe(), method)
            share = survey.share(tube, system, method.ranges)
            summary = survey.summary(system, tube.method, method.ranges, share)
            logging.getLogger("shieldgym").warning("shieldgym: %s", summary)
        return method._asdict()

    found = store.cached("method", system, derive)
    return Method(bool(found["cells"]), bool(found["rest"]), found["ranges"])


def _tube(problem: SystemProblem, method: Method) -> CellTube | SystemTube | UnionTube:
    if method.cells and method.rest:
        return UnionTube(CellTube(problem), SystemTube(problem))
    return CellTube(problem) if method.cells else SystemTube(problem)


def _choose(system: System) -> Method:
    problem, ranges = system.describe(), survey.default_ranges(system)
    obstacle, rest, refusal = _why_no_grid(system), None, ""
    if (obstacle or system.invariant) and system.grid and (system.grid.cells or system.grid.ranges):
        why = obstacle or "A system with an invariant gets no grid."
        raise InputError(f"The Grid's cells and ranges cannot be used. {why}")
    try:
        rest = SystemTube(problem)
    except InputError as error:
        if system.invariant is not None:
            raise
        if obstacle:
            raise InputError(f"{error} {obstacle}" if system.path is None else str(error)) from None
        refusal = f" {error}"
    guided = system.backup is not None or system.weighted
    if obstacle or system.invariant or (rest is not None and guided and system.grid == Grid()):
        return Method(False, True, ranges)

    axes = coordinates(system)

    def rival(points: Array) -> float:
        assert rest is not None
        states = survey.draw(ranges, len(points))
        states[:, axes.states] += points - states @ axes.matrix.T
        return survey.certified(rest, system, states).mean()

    try:
        kept_cells(system, None if rest is None else rival)
    except InputError as error:
        if isinstance(error, TooLargeError) and system.grid and system.grid.cells:
            raise
        if rest is None:
            raise InputError(f"{error}{refusal}") from None
        return Method(False, True, ranges)
    grid = CellTube(problem)
    ranges[axes.states] = grid.table.ranges
    ranges[np.setdiff1d(np.flatnonzero(axes.matrix.any(axis=0)), axes.states)] = 0.0  # the origins
    if rest is None:
        return Method(True, False, ranges)
    states = _trial_states(system, ranges)
    by_cells, by_rest = (survey.certified(one, system, states) for one in (grid, rest))
    # Earlier releases had only the tube, for smooth systems, so none of those starts is given up.
    spared = _FEW * graph.has_kinks(system.dynamics.function)
    if (by_rest & ~by_cells).sum() <= spared:
        return Method(True, False, ranges)
    gained = (by_cells & ~by_rest)[:_SAMPLES].sum() > _WORTH_A_GRID * by_rest[:_SAMPLES].sum()
    return Method(bool(gained), True, ranges)


def _trial_states(system: System, ranges: Array) -> Array:
    """Draw states evenly, and then near the equilibrium, beyond the ranges, and beside limits."""
    even, centre = survey.draw(ranges, _SAMPLES), system.equilibrium.clip(*ranges.T)
    random = np.random.default_rng(1)
    scaled = centre + (even - centre) * 10 ** random.uniform(-3, 0.7, even.shape)
    beside = scaled.clip(*(ranges + 1e-3 * np.ptp(ranges, axis=1)[:, None] * [1, -1]).T)
    return np.vstack([even, scaled, beside])


def _why_no_grid(system: System) -> str:
    if system.horizon:
        return "A system with a horizon gets no grid."
    if system.path or system.brake:
        return "A system with `between` or a `brake` gets no grid."
    if system.layout_size:
        return "A grid of safe states was not tried, as the constraints change with the layout."
    names = coordinates(system).names
    if len(names) > AXES:
        return (
            f"The system is too large to decide by a grid: its constraints depend on {len(names)} "
            f"states, and a grid covers at most {AXES}. So it may still have safe states. If you "
            "know a law that keeps it in some set, give them as `backup` and `invariant`."
        )
    if not names:
        return "No constraint depends on the state."
    return "" if system.grid else "A grid of safe states was not tried, as grid is False."
