"""Facet reachability on a square grid, from an affine model of any one place.

At each vertex of a cell, an input must move the robot towards the exit facet and not out through
the side facet there. Proposition 1 tightens these two inequalities by the model's error, and
Proposition 2 loosens them. In each orthant of u − u₀ they are linear in two variables, so the
optimum is at a corner of the orthant's box or where the side inequality crosses its edge.
"""

import math
from typing import TypeAlias

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.terrain import problem as terrain
from shieldgym.models.terrain.affine import AffineModel
from shieldgym.models.terrain.problem import SQRT2, TerrainProblem

UNCERTAIN, CERTAIN, IMPOSSIBLE = range(3)
STEPS = ((1, 0), (0, 1), (-1, 0), (0, -1))
"""The four exits of a cell, as the change of its indices."""

EDGE = record(
    kind=np.int8,
    time=float,  # of a certain edge, the most that it takes
    inputs=(float, (2, 2, 2)),  # and the input at each vertex, indexed by [x, y]
)
_CONSTANTS = terrain.constants_with(
    jacobian_lipschitz=float, sampling_error=float, share=float, lean=float, turn=(float, 2)
)
_LEAN = 0.5  # what speed towards a turn is worth, beside speed towards the exit
_Inequality: TypeAlias = tuple[float, float, float, float, float]
"""(c, b₁, b₂, e₁, e₂), which stands for c + b·w − e·|w| with w = u − u₀."""


def sampling_error(problem: TerrainProblem) -> float:
    """Return σ: how far a step's measured velocity is from f + g u at the measured start."""
    mean_time = problem.period * (problem.substeps - 1) / (2 * problem.substeps)
    mean_distance = SQRT2 * problem.position_noise + problem.top_speed * mean_time
    gains = np.abs(problem.parameter_prior).max(axis=1).reshape(2, 3)[:, 1:].sum(axis=1).max()
    return (
        problem.velocity_error + problem.lipschitz * mean_distance + gains * problem.input_rounding
    )


def judge_edges(
    problem: TerrainProblem,
    model: AffineModel,
    lines: tuple[Array, Array],
    edges: Array,
    share: float = 1.0,
    turn: tuple[int, int] | None = None,
) -> None:
    """Decide every edge that a model can decide, and shorten the times of certain ones.

    Args:
        lines: Where the grid's lines cross the x axis, and the y axis.
        edges: `EDGE` records, shape (cells along x, cells along y, 4), changed in place.
        share: Of the model's error. Below 1 the verdicts guarantee nothing, and 0 is the paper's
            test of an identified cell.
        turn: The inputs are the fastest towards the exit if this is None. Otherwise they also lean
            along this one of `STEPS`, or towards the middle of the cell if it is (0, 0).
    """
    constants = problem.constants(
        _CONSTANTS,
        jacobian_lipschitz=problem.jacobian_lipschitz,
        sampling_error=sampling_error(problem),
        share=share,
        lean=0.0 if turn is None else _LEAN,
        turn=turn or (0, 0),
    )
    _judge(constants, *model, *lines, edges)


def feedback(inputs: Array, place: Array) -> Array:
    """Interpolate vertex inputs on the cell's two triangles, which is the paper's law (5) and (6).

    Args:
        inputs: Those of an `EDGE`.
        place: Where the robot is, from (0, 0) to (1, 1).
    """
    x, y = place
    third = inputs[1, 0] if x > y else inputs[0, 1]
    return (1 - max(x, y)) * inputs[0, 0] + abs(x - y) * third + min(x, y) * inputs[1, 1]


@kernel
def _judge(
    constants: Array,
    point: Array,
    centre: Array,
    terms: Array,
    errors: Array,
    xs: Array,
    ys: Array,
    edges: Array,
) -> None:
    c = constants[0]
    for i in range(edges.shape[0]):
        for j in range(edges.shape[1]):
            offsets = (
                (xs[i] - point[0], xs[i + 1] - point[0]),
                (ys[j] - point[1], ys[j + 1] - point[1]),
            )
            for exit in range(4):
                if edges[i, j, exit].kind != IMPOSSIBLE:
                    _judge_edge(c, centre, terms, errors, offsets, exit, edges[i, j, exit])


@routine
def _judge_edge(
    c: Record,
    centre: Array,
    terms: Array,
    errors: Array,
    offsets: tuple[tuple[float, float], tuple[float, float]],
    exit: int,
    edge: Record,
) -> None:
    """`offsets` are those of the cell's two sides from x₀, on each axis."""
    axis, sign = exit % 2, 1.0 if exit < 2 else -1.0
    width = offsets[axis][1] - offsets[axis][0]
    farthest = math.hypot(max(-offsets[0][0], offsets[0][1]), max(-offsets[1][0], offsets[1][1]))
    inputs = ((0.0, 0.0), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0))
    slowest = math.inf
    for vertex in range(4):
        corner = (vertex // 2, vertex % 2)
        x, y = offsets[0][corner[0]], offsets[1][corner[1]]
        inwards = 1.0 - 2.0 * corner[1 - axis]
        distance = math.sqrt(x * x + y * y)
        forward = _inequality(
            c, centre, terms, errors, axis, sign, x, y, farthest, c.sampling_error, c.share
        )
        side = _inequality(
            c, centre, terms, errors, 1 - axis, inwards, x, y, farthest, c.sampling_error, c.share
        )
        lean, row = c.lean * (c.turn[1 - axis] or inwards), terms[1 - axis]
        aim = (forward[0], forward[1] + lean * row[3], forward[2] + lean * row[4], *forward[3:])
        best, u, v = _fastest(c, centre, aim, side) if slowest > 0.0 else (-math.inf, 0.0, 0.0)
        speed = _value(forward, u, v) if best > -math.inf else 0.0
        if speed > 0.0:
            for k in range(2):  # one step must not jump the cell
                for direction in (-1.0, 1.0):
                    most = _inequality(
                        c,
                        centre,
                        terms,
                        errors,
                        k,
                        direction,
                        x,
                        y,
                        farthest,
                        c.sampling_error,
                        -c.share,
                    )
                    if not c.period * _value(most, u, v) <= offsets[k][1] - offsets[k][0]:
                        speed = 0.0
        else:
            forward = _inequality(
                c, centre, terms, errors, axis, sign, x, y, distance, terrain.ROUNDING, -c.share
            )
            side = _inequality(
                c,
                centre,
                terms,
                errors,
                1 - axis,
                inwards,
                x,
                y,
                distance,
                terrain.ROUNDING,
                -c.share,
            )
            if edge.kind == UNCERTAIN and _fastest(c, centre, forward, side)[0] <= 0.0:
                edge.kind = IMPOSSIBLE
                return
        slowest = min(slowest, speed)
        inputs = (inputs[1], inputs[2], inputs[3], (centre[0] + u, centre[1] + v))
    if slowest > 0.0 and (edge.kind == UNCERTAIN or width / slowest + c.period < edge.time):
        edge.kind, edge.time = CERTAIN, width / slowest + c.period
        for vertex in range(4):
            for k in range(2):
                edge.inputs[vertex // 2, vertex % 2, k] = inputs[vertex][k]


@helper
def _inequality(
    c: Record,
    centre: Array,
    terms: Array,
    errors: Array,
    axis: int,
    sign: float,
    x: float,
    y: float,
    reach: float,
    extra: float,
    share: float,
) -> _Inequality:
    """Bound sign × ẋ on an axis at x₀ + (x, y): from below, or from above if `share` is negative.

    g is taken to be as far as `reach` from x₀.
    """
    row, error = terms[axis], errors[axis]
    distance = math.sqrt(x * x + y * y)
    margin = (
        error[0]
        + error[1] * abs(x)
        + error[2] * abs(y)
        + c.jacobian_lipschitz * distance**2 / 2.0
        + c.gain_lipschitz * distance * math.sqrt(centre[0] ** 2 + centre[1] ** 2)
        + extra
    )
    return (
        sign * (row[0] + row[1] * x + row[2] * y) - share * margin,
        sign * row[3],
        sign * row[4],
        share * (error[3] + c.gain_lipschitz * reach),
        share * (error[4] + c.gain_lipschitz * reach),
    )


@helper
def _value(one: _Inequality, u: float, v: float) -> float:
    return one[0] + one[1] * u + one[2] * v - one[3] * abs(u) - one[4] * abs(v)


@routine
def _fastest(
    c: Record, centre: Array, forward: _Inequality, side: _Inequality
) -> tuple[float, float, float]:
    """Maximise `forward` subject to `side` ≥ 0 and the input limit. Return it, or −∞, and w."""
    best = (-math.inf, 0.0, 0.0)
    for far_u in (c.input_limit - centre[0], -c.input_limit - centre[0]):
        for far_v in (c.input_limit - centre[1], -c.input_limit - centre[1]):
            corners = ((0.0, 0.0), (far_u, 0.0), (far_u, far_v), (0.0, far_v))
            for k in range(4):
                (u, v), (next_u, next_v) = corners[k], corners[(k + 1) % 4]
                here, there = _value(side, u, v), _value(side, next_u, next_v)
                if here >= 0.0 and _value(forward, u, v) > best[0]:
                    best = (_value(forward, u, v), u, v)
                if (here >= 0.0) != (there >= 0.0):
                    along = here / (here - there)
                    u, v = u + along * (next_u - u), v + along * (next_v - v)
                    if _value(forward, u, v) > best[0]:
                        best = (_value(forward, u, v), u, v)
    return best
