"""A cross-section of the tube of any `System`, and how it moves, written in CasADi.

The error e = x − x* is the sum of a point of the ellipsoid `bounded` and one of `gusty`, and it is
also within the box `radii`. Gusts pass through the linearised closed loop exactly. Everything else,
Taylor's remainder included, is added at each step as segments. docs/automatic-tube.md proves it.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.margins import row_kinds, worst_kind
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.concavity import proved_concave
from shieldgym.models.symbolic.ranges import over_box, over_numbers
from shieldgym.models.symbolic.remainder import correlated_change
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import MAX_PARAMETERS, System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import sweeps

_TINY = 1e-60  # under each root, so that nothing is divided by zero
_PADDING = 1e-9  # of a shape's diagonal, before it is factored
_LAYOUT_BLOCK = 24  # layouts are padded to this, so that more systems share a compiled search


def section_fields(system: System) -> dict[str, Any]:
    nx, nu, _ = system.sizes
    state, action, triangle = (float, (nx,)), (float, (nu,)), (float, (nx * (nx + 1) // 2,))
    blocks = max(math.ceil(system.layout_size / _LAYOUT_BLOCK), 1)
    return {
        "position": state,  # the nominal state x*
        "radii": state,  # of the box around the cross-section
        "radius": float,
        "bounded": triangle,
        "gusty": triangle,
        "excess": float,  # the worst constraint
        "culprit": float,  # its index in `constraint_names` if it is broken, and otherwise −1
        "advice": action,
        "response": (float, (nx * nu,)),  # ∂x*/∂(the held action), for advice only
        "centre": (float, (MAX_PARAMETERS,)),
        "half": (float, (MAX_PARAMETERS,)),
        "reading": state,  # a measured state
        "applied": action,  # what feedback makes of it
        "layout": (float, (blocks * _LAYOUT_BLOCK,)),
        "fresh": float,  # 1 at an anchor, and NaN for good if nothing can be certified
        "steps_left": float,
        **dict.fromkeys(sweeps.FIELDS if system.path else [], state),  # of the last step
    }


class Control(NamedTuple):
    """The action is `nominal` + `gain` e + ν, with |ν| ≤ `blur`, within `reach` of `nominal`."""

    nominal: Any
    gain: Any
    blur: Any
    reach: Any


class Section:
    """Expressions of a record of `section_fields`, whose ellipsoids are kept small in `metric`."""

    def __init__(self, system: System, node: SimpleNamespace, metric: Any) -> None:
        self._system, self._node, self._metric = system, node, metric
        self.shapes = full(node.bounded), full(node.gusty) * float(system.gusts.any())
        self.response = ca.reshape(node.response, *system.sizes[:2])
        self.layout = node.layout[: system.layout_size, 0]
        self._concave = below_tangent(system, self.layout)

    def around(self, state: Any, radii: Any) -> dict[str, Any]:
        """Return the fields of a cross-section that holds a box."""
        nothing, radii = ca.SX(state.numel(), state.numel()), ca.SX(radii + SLACK)
        fields = self._fields(state, enclose(nothing, ca.diag(radii), self._metric), nothing, radii)
        swept = sweeps.around(self._system, [state], [radii]) if self._system.path else {}
        return {**fields, **swept, "response": np.zeros(self.response.numel())}

    def moved(self, control: Control, turn: Any) -> dict[str, Any]:
        """Return the fields after a step. `turn` is how its action answers to the held one."""
        node, system, (nx, nu, count) = self._node, self._system, self._system.sizes
        middles, spans = system.signals.mean(axis=1), np.ptp(system.signals, axis=1) / 2
        # These stand for the arguments, so that the Jacobian holds them apart.
        point = system.step.function.sx_in(0)
        jacobian = ca.Function("j", [point], [ca.jacobian(system.step.function(point), point)])
        point = ca.vertcat(node.position, control.nominal, node.centre[:count, 0], middles)
        jacobian, half = jacobian(point), ca.vertcat(node.half[:count, 0], spans)
        a, b = jacobian[:, :nx], jacobian[:, nx : nx + nu]
        closed = a + b @ control.gain
        bounded, gusty = (full(packed(closed @ shape @ closed.T)) for shape in self.shapes)
        radii = ca.vertcat(node.radii, control.reach, half)
        bends, swept = self._along(point, radii, control, half)
        box = bends + system.disturbance + SLACK
        segments = ca.horzcat(
            ca.diag(box), jacobian[:, nx:] @ ca.diag(ca.vertcat(control.blur, half))
        )
        fields = self._fields(
            system.step.function(point),
            enclose(bounded, segments, self._metric),
            gusty + sparse(np.diag(system.gusts**2)),
            ca.fabs(closed) @ node.radii + ca.sum2(ca.fabs(segments)) + system.gusts,
        )
        return {
            **fields,
            **swept,
            "response": a @ self.response + b @ turn,
            "fresh": fields["fresh"] - (node.fresh == 1),
            "steps_left": node.steps_left - 1,
        }

    def reach(self, directions: Any, fields: dict[str, Any] | None = None) -> Any:
        """Return the most that each row of `directions` makes of the error, now or in `fields`."""
        fields, directions = fields or vars(self._node), ca.SX(directions)
        shapes = full(fields["bounded"]), full(fields["gusty"]) * float(self._system.gusts.any())
        boxed, rounded = ca.fabs(directions) @ fields["radii"], _support(shapes, directions)
        return ca.vertcat(
            *(
                ca.fmin(boxed[k], rounded[k]) if directions[k, :].nnz() > 1 else boxed[k]
                for k in range(boxed.numel())
            )
        )

    def worst(self) -> tuple[Any, Any]:
        """Return the most that each constraint is within it, or on the way, and their slopes."""
        node, system = self._node, self._system
        if system.path:
            slopes = tangent(system.curved_rows.function, node.middle, self.layout)[1]
            worst = self.worst_in_box(node.middle, node.sweep)
            if rows := list(system.steepest):
                worst[rows], slopes[rows, :] = sweeps.worst_on_line(system, node, self.layout)
            return worst, slopes
        slopes = tangent(system.rows.function, node.position, self.layout)[1]
        worst = self._worst(node.position, node.radii, self.reach)
        values = system.rows.function(ca.vertcat(node.position, self.layout))
        for k in np.flatnonzero(stops(system)[np.isfinite(system.limits)]).tolist():
            # Only a start can be beyond a stop, or a nominal that began at a noisy reading.
            worst[k] = values[k] + node.fresh * ca.fabs(slopes[k, :]) @ system.noise
        return worst, slopes

    def worst_in_box(self, state: Any, radii: Any) -> Any:
        return self._worst(state, radii, lambda slopes: ca.fabs(slopes) @ radii)

    def culprit(self, values: Any) -> Any:
        """Return the `culprit`, from a column that begins with the values of the system's rows."""
        return worst_kind(values, row_kinds(self._system))

    def spread(self, whiten: Any) -> Any:
        """Bound ‖whiten e‖."""
        return sum(_longest_axis(whiten @ shape @ whiten.T) for shape in self.shapes)

    def radius(self, radii: Any) -> Any:
        return ca.norm_2(radii[self._system.shown])

    def _fields(self, state: Any, bounded: Any, gusty: Any, box: Any) -> dict[str, Any]:
        radii = ca.fmin(_support((bounded, gusty), ca.SX.eye(state.numel())), box)
        state = wrapped(self._system, state)
        return {
            "position": state,
            "bounded": packed(bounded),
            "gusty": packed(gusty),
            "radii": radii,
            "radius": self.radius(radii),
            "fresh": ca.if_else(fits(self._system, state, radii), self._node.fresh, math.nan),
        }

    def _along(
        self, point: Any, radii: Any, control: Control, half: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Return a step's remainder, and the sets that hold its start and all of its `path`."""
        node, system, nx = self._node, self._system, self._system.sizes[0]
        if system.path is None:
            return system.step.remainder(point, radii), {}
        if half.numel() and not system.gusts.any():  # only then is a tube wide enough to need it
            factor = _cholesky(self.shapes[0])
            axes = ca.vertcat(factor, control.gain @ factor, ca.SX(half.numel(), nx))
            others = ca.diag(ca.vertcat(control.blur, half))
            segments = ca.vertcat(ca.SX(nx, others.shape[1]), others)
            bends, changes = correlated_change(system.path.function, point, radii, axes, segments)
        else:
            bends, changes = system.path.change(point, radii)
        pushes = system.disturbance + system.gusts + SLACK
        states = [node.position, *ca.vertsplit(system.path.function(point), nx)]
        reaches = [node.radii, *(change + pushes for change in ca.vertsplit(changes, nx))]
        return bends[-nx:], sweeps.around(system, states, reaches)

    def _worst(self, state: Any, radii: Any, reach: Callable[[Any], Any]) -> Any:
        system = self._system
        values, slopes = tangent(system.curved_rows.function, state, self.layout)
        worst = values + SLACK + reach(slopes) + self._bends(state, radii)
        worst = self._tightened(worst, state, radii)
        values = system.rows.function(ca.vertcat(state, self.layout))
        for k, steepest in system.steepest.items():
            worst[k] = values[k] + SLACK + ca.dot(steepest, radii)
        return worst

    def _tightened(self, worst: Any, state: Any, radii: Any) -> Any:
        """A tangent is loose across a kink, where plain interval arithmetic may do better."""
        if not graph.has_kinks(rows := self._system.curved_rows.function):
            return worst
        low, high = (ca.vertcat(state + side * radii, self.layout) for side in (-1, 1))
        plain = over_box(rows, low, high, SLACK)[1] + SLACK
        return ca.if_else(plain < worst, plain, worst)

    def _bends(self, state: Any, radii: Any) -> Any:
        """Bound how far each constraint rises above its tangent, within the states' limits."""
        system = self._system
        radii = ca.vertcat(radii, ca.SX.zeros(system.layout_size))
        bends = system.curved_rows.remainder(ca.vertcat(state, self.layout), radii)
        return ca.if_else(self._concave, 0, bends)


def enclose(shape: Any, segments: Any, metric: Any) -> Any:
    """Hold an ellipsoid plus some segments in one. Any positive sizes would be sound."""
    own, sizes = root(ca.dot(metric, shape)), root(ca.sum1(segments * (metric @ segments))).T
    return (own + ca.sum1(sizes)) * (shape * (1 / own) + segments @ ca.diag(1 / sizes) @ segments.T)


def law(system: System) -> Smooth:
    """Return the user's backup as an action, which is a choice if there are any."""
    assert system.backup is not None
    given = system.backup.function
    return Smooth(
        lambda x: nearest_choice(system, system.to_action(given(x))), system.sizes[:1], "backup"
    )


def clipped(wanted: Any, slopes: Any, along: Any, blur: Any) -> Control:
    """Clip the action `wanted` + `slopes` e + ν to [−1, 1]. All that the clip takes off is a blur.

    `along` bounds |`slopes` e|, and `blur` bounds |ν|.
    """
    gap = 1 - ca.fabs(wanted)
    beyond = ca.fmax(along + blur - ca.fabs(gap), 0)
    return Control(
        ca.fmin(ca.fmax(wanted, -1), 1),
        ca.vertcat(*(ca.if_else(gap[j] > 0, slopes[j, :], 0) for j in range(gap.numel()))),
        ca.if_else(gap > 0, blur, 0) + beyond,
        ca.if_else(gap > 0, along + blur, beyond),
    )


def stops(system: System) -> Array:
    """Say which of the states' limits the dynamics keep by themselves, as a clip does."""
    if system.path or not graph.has_kinks(system.step.function):
        return np.zeros(system.limits.shape, bool)
    actions = np.outer(1 + system.rounding, [-1, 1])
    around = np.vstack([system.limits, actions, system.prior, system.signals])
    low, high = np.hsplit(over_numbers(system.step.function, around, SLACK), 2)
    pushes = (system.disturbance + system.gusts)[:, None]
    kept = np.hstack([low - pushes >= system.limits[:, :1], high + pushes <= system.limits[:, 1:]])
    return kept & np.isfinite(system.limits) & (system.windows.periods == 0)[:, None]


def below_tangent(system: System, layout: Any) -> Any:
    """Say which rows are marked concave, and proved so around every nominal that can pass.

    A nominal may lie on a stop, so the proof must reach beyond it. |v| is straight for v ≥ 0, and
    yet it rises above its tangent at 0.
    """
    box = system.limits + stops(system) * np.array([-SLACK, SLACK])
    return proved_concave(system.curved_rows, box)(layout) * system.concave.astype(float)


def reads_layout(system: System) -> Array:
    """Say which rows of the constraints depend on the layout."""
    reads = graph.dependencies(system.rows.function)
    return np.array([max(one, default=0) >= system.sizes[0] for one in reads])


def wrapped(system: System, state: Any) -> Any:
    """Move each state that goes all round into its window."""
    windows, state = system.windows, ca.SX(state)
    for i in np.flatnonzero(windows.circular).tolist():
        period = windows.periods[i]
        state[i] -= period * ca.floor((state[i] - windows.starts[i]) / period)
    return state


def shortest(system: System, change: Any) -> Any:
    """Make a difference of states go the short way round."""
    windows, change = system.windows, ca.SX(change)
    for i in np.flatnonzero(windows.circular).tolist():
        change[i] -= windows.periods[i] * ca.floor(change[i] / windows.periods[i] + 0.5)
    return change


def fits(system: System, state: Any, radii: Any) -> Any:
    """Say whether a reading from a box tells which way round it lies from the box's middle."""
    windows, holds = system.windows, ca.SX(1)
    for i in np.flatnonzero(windows.periods).tolist():
        half = windows.periods[i] / 2
        off = 0 if windows.circular[i] else ca.fabs(state[i] - windows.starts[i] - half)
        holds = ca.logic_and(holds, off + radii[i] + system.noise[i] + SLACK < half)
    return holds


def choice_levels(system: System) -> list[Array]:
    """Return the values of each action if the choices are all their combinations, or else none."""
    choices = np.unique(system.choice_actions, axis=0)
    levels = [np.unique(column) for column in choices.T]
    return levels if 0 < len(choices) == math.prod(map(len, levels)) else []


def nearest_choice(system: System, action: Any) -> Any:
    """Return one of `choice_actions` exactly. NaN passes through.

    If they combine all values of each input, each is rounded alone. Doubt in one then stays there.
    """
    best, least = ca.SX(action), ca.SX(math.inf)
    if levels := choice_levels(system):
        for j, values in enumerate(levels):
            borders = np.append(0.5 * (values[:-1] + values[1:]), math.inf)
            for value, border in zip(values[::-1], borders[::-1], strict=True):
                best[j] = ca.if_else(action[j] < border, value, best[j])
        return best
    for choice in system.choice_actions:
        gap = ca.sumsqr(action - choice)
        best, least = ca.if_else(gap < least, ca.DM(choice), best), ca.fmin(gap, least)
    return best


def tangent(function: Any, state: Any, *more: Any) -> tuple[Any, Any]:
    """Return the values of a function of one vector, and their slopes in its first entries."""
    point = function.sx_in(0)
    slopes = ca.jacobian(function(point), point)[:, : state.numel()]
    return ca.Function("tangent", [point], [function(point), slopes])(ca.vertcat(state, *more))


def verdict(values: Any, slopes: Any) -> dict[str, Any]:
    """Return the worst value, and the longest change of the action that a violated one asks for."""
    excess, longest, advice = values[0], ca.SX(0), ca.SX.zeros(slopes.shape[1])
    for k in range(values.numel()):
        inverse = 1 / (ca.sumsqr(slopes[k, :]) + _TINY)
        length = values[k] * ca.fabs(values[k]) * inverse
        advice = ca.if_else(length > longest, -values[k] * inverse * slopes[k, :].T, advice)
        excess, longest = ca.fmax(excess, values[k]), ca.fmax(longest, length)
    return {"excess": excess, "advice": advice}


def root(value: Any) -> Any:
    return ca.sqrt(ca.fabs(ca.densify(value)) + _TINY)


def packed(matrix: Any) -> Any:
    rows, columns = np.tril_indices(matrix.shape[0])
    return ca.vec(ca.densify(matrix))[(columns * matrix.shape[0] + rows).tolist()]


def full(triangle: Any) -> Any:
    size = math.isqrt(2 * triangle.numel())
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(triangle.numel())
    return ca.reshape(triangle[np.maximum(places, places.T).ravel().tolist()], size, size)


def sparse(matrix: Array) -> Any:
    return ca.sparsify(ca.DM(matrix))


def _cholesky(shape: Any) -> Any:
    """Return a lower triangle L with LLᵀ at least a shape, in spite of rounding. Or else NaN."""
    shape, size = shape + ca.diag(_PADDING * ca.diag(shape) + _TINY), shape.shape[0]
    lower = ca.SX(size, size)
    for k in range(size):
        column = shape[k:, k] - lower[k:, :] @ lower[k, :].T
        lower[k:, k] = column / ca.sqrt(column[0])
    return lower


def _support(shapes: Any, directions: Any) -> Any:
    """Return the most that each row of `directions` reaches over a sum of ellipsoids."""
    return sum(root(ca.sum2((directions @ shape) * directions)) for shape in shapes)


def _longest_axis(shape: Any) -> Any:
    """Bound the root of the largest eigenvalue, by Frobenius's norm and by Gershgorin's discs."""
    shape = full(packed(shape))
    return root(ca.fmin(root(ca.sumsqr(shape)), ca.mmax(ca.sum2(ca.fabs(shape)))))
