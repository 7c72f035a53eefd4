"""The fewest coordinates that decide whether a system is safe, found from its formulas alone.

A state is left out if no constraint depends on it, now or later. Where moving some states together
changes nothing else, as with two cars' positions, only their differences are kept.
"""

import functools
from collections import Counter
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System

_Slopes = dict[int, Fraction]


class Coordinates(NamedTuple):
    """Each coordinate is one of the system's states, or that state less some others.

    Attributes:
        states: The index of that state, for each coordinate.
        matrix: It turns a state into the coordinates.
        inputs: The inputs that they depend on.
        dynamics: Their next values, from (coordinates, u, θ, d).
        rows: The constraints on them, without the limits.
    """

    states: list[int]
    names: list[str]
    matrix: Array
    inputs: list[int]
    dynamics: Smooth
    rows: Smooth


class _Term(NamedTuple):
    """A constant, or a linear function of the entries plus something that a symmetry keeps."""

    slopes: _Slopes
    constant: Fraction | None = None


@functools.lru_cache(maxsize=32)
def coordinates(system: System) -> Coordinates:
    """Return those of a system without a layout."""
    (nx, nu, _), reads = system.sizes, graph.dependencies(system.dynamics.function)
    found = {k for row in graph.dependencies(system.rows.function) for k in row if k < nx}
    while more := {k for i in found if i < nx for k in reads[i]} - found:
        found |= more
    states, inputs = sorted(k for k in found if k < nx), sorted(k - nx for k in found if k >= nx)
    matrix, limited = np.eye(nx)[states], int(np.isfinite(system.limits).sum())
    movable = np.isinf(system.limits).all(axis=1) & (system.windows.periods == 0)
    while True:
        dynamics, rows = _restricted(system, states, matrix, limited)
        if not (group := _symmetry(dynamics, rows, movable[states])):
            break
        first, *others = group
        matrix[others] -= matrix[first]
        matrix, states = np.delete(matrix, first, axis=0), states[:first] + states[first + 1 :]
    names = [_name(system, i, row) for i, row in zip(states, matrix, strict=True)]
    return Coordinates(states, names, matrix, [k for k in inputs if k < nu], dynamics, rows)


def _restricted(
    system: System, states: list[int], matrix: Array, limited: int
) -> tuple[Smooth, Smooth]:
    """Read the system at the state that has these coordinates, and zero in every other entry."""
    spread, gather = (ca.sparsify(ca.DM(x)) for x in (np.eye(system.sizes[0])[:, states], matrix))
    dynamics = Smooth(
        lambda x, *more: gather @ system.dynamics.function(ca.vertcat(spread @ x, *more)),
        (len(states), *system.dynamics.sizes[1:]),
        "dynamics",
    )
    return dynamics, Smooth(
        lambda x: system.rows.function(spread @ x)[limited:, 0], (len(states),), "constraints"
    )


def _symmetry(dynamics: Smooth, rows: Smooth, movable: Array) -> list[int]:
    """Return some coordinates that can all be moved alike, if there are any.

    Each next value must then move with its coordinate, and no constraint may change. That holds if
    the slopes of those coordinates cancel in every term that enters anything but a sum.
    """
    size, cancelling = len(movable), list[_Slopes]()

    def apply(code: int, *terms: _Term) -> _Term:
        a, b = terms[0], terms[-1]
        if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_TWICE):
            return _Term(_sum(a.slopes, b.slopes, -1 if code == ca.OP_SUB else 1))
        if code == ca.OP_NEG:
            return _Term(_sum({}, a.slopes, -1))
        if code == ca.OP_DIV and b.constant:
            return _Term(_sum({}, a.slopes, 1 / b.constant))
        if code == ca.OP_MUL and (factor := a.constant or b.constant):
            return _Term(_sum({}, a.slopes | b.slopes, factor))
        cancelling.extend(term.slopes for term in terms)
        return _Term({})

    def terms_of(smooth: Smooth) -> list[_Term]:
        return graph.fold(
            smooth.function,
            lambda k: _Term({k: Fraction(1)} if k < size else {}),
            lambda value: _Term({}, Fraction(value) if np.isfinite(value) else None),
            apply,
        )

    nexts, constraints = terms_of(dynamics), terms_of(rows)
    cancelling += [_sum(x.slopes, {k: Fraction(1)}, -1) for k, x in enumerate(nexts)]
    cancelling += [x.slopes for x in constraints]
    for seed in np.flatnonzero(movable).tolist():
        group = {seed}
        while unsettled := [x for x in cancelling if sum(x.get(k, 0) for k in group)]:
            if not (joining := {k for k in unsettled[0] if movable[k]} - group):
                break
            group |= joining
        if not unsettled and len(group) > 1:
            return sorted(group)
    return []


def _sum(first: _Slopes, second: _Slopes, factor: Any) -> _Slopes:
    total: Any = Counter(first)
    total.update({k: factor * slope for k, slope in second.items()})
    return {k: slope for k, slope in total.items() if slope}


def _name(system: System, main: int, row: Array) -> str:
    others = (k for k in np.flatnonzero(row) if k != main)
    signed = (f" {'+' if row[k] > 0 else '−'} {system.state_names[k]}" for k in others)
    return system.state_names[main] + "".join(signed)
