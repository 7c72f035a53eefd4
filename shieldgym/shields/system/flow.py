"""How the tube of any `System` moves, written in CasADi and compiled once for the system.

The error e = x − x* is the sum of a point of the ellipsoid `bounded` and one of `gusty`. Gusts pass
through the linearised closed loop exactly. Everything else, Taylor's remainder included, is added
at each step as segments. docs/automatic-tube.md has the proof.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.models.margins import margins
from shieldgym.models.symbolic import native
from shieldgym.models.symbolic.concavity import proved_concave
from shieldgym.models.system import MAX_PARAMETERS, System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import terminal_set

ROUTINES = ("begin", "aim", "aim_backup", "advance", "judge", "settle", "witness")
_TINY = 1e-60  # under each root, so that nothing is divided by zero
_LAYOUT_BLOCK = 24  # layouts are padded to this, so that more systems share a compiled search


def node_dtype(system: System) -> np.dtype[np.void]:
    nx, nu, _ = system.sizes
    state, action, triangle = (float, (nx,)), (float, (nu,)), (float, (nx * (nx + 1) // 2,))
    blocks = max(math.ceil(system.layout_size / _LAYOUT_BLOCK), 1)
    return record(
        position=state,  # the nominal state x*
        radii=state,  # of the box around the cross-section
        radius=float,
        bounded=triangle,
        gusty=triangle,
        action=action,  # the nominal's
        reserve=action,  # the most that feedback adds to it
        distance=float,  # from x* to its rest, in the terminal set's norm
        spread=float,  # the cross-section's size in that norm, as `settle` last found it
        excess=float,  # the worst constraint
        advice=action,
        response=(float, (nx * nu,)),  # ∂x*/∂(the held action), for advice only
        turn=(float, (nu * nu,)),  # the same for the nominal action
        centre=(float, (MAX_PARAMETERS,)),
        half=(float, (MAX_PARAMETERS,)),
        reading=state,  # a measured state for `witness`, and how far off it may be
        doubt=state,
        layout=(float, (blocks * _LAYOUT_BLOCK,)),
        fresh=float,  # 1 at an anchor, and NaN for good if nothing can be certified
        settled=float,
        steps_left=float,
    )


class Flow:
    """A system's feedback, terminal set and compiled `ROUTINES`."""

    def __init__(self, system: System) -> None:
        self._system, (nx, nu, _) = system, system.sizes
        self._lqr = lqr = terminal_set.regulator(system)
        self.terminal = None if system.horizon else terminal_set.terminal_set(system, lqr)
        self.gain = np.zeros((nu, nx)) if lqr is None else lqr.gain
        self._blur = np.abs(self.gain) @ system.noise + system.rounding
        shape = np.diag(1 / system.state_weights) if self.terminal is None else self.terminal.shape
        self._whiten = np.linalg.inv(np.linalg.cholesky(shape))
        self._metric = self._whiten.T @ self._whiten
        self._lasting = self._metric if self.terminal is None else self.terminal.metric

        self._proved = proved_concave(system.rows, system.limits)

        self._node = node = native.symbols(node_dtype(system))
        self._shapes = _full(node.bounded), _full(node.gusty) * float(system.gusts.any())
        self._response = ca.reshape(node.response, nx, nu)
        self.routines = {
            name: native.compile_update(node, getattr(self, f"_{name}")()) for name in ROUTINES
        }

    def _begin(self) -> dict[str, Any]:
        """Hold the sensor's error about the measured `position`."""
        nx, nu, _ = self._system.sizes
        bounded = self._enclose(ca.SX(nx, nx), ca.diag(ca.SX(self._system.noise + SLACK)))
        still = {"response": np.zeros(nx * nu), "settled": 0.0}
        return {**self._section(self._node.position, bounded, ca.SX(nx, nx)), **still}

    def _aim(self) -> dict[str, Any]:
        """Clip `action` to leave room for feedback. At an anchor the feedback is zero."""
        node = self._node
        return self._clipped(node.action, ca.SX.eye(node.action.numel()), node.fresh == 1)

    def _aim_backup(self) -> dict[str, Any]:
        system, state = self._system, self._node.position
        if system.backup is not None:
            action = system.to_action(system.backup.function(state))
        elif self._lqr is not None:
            offset = state - terminal_set.nearest_rest(system, self._lqr.cost, state)
            action = system.rest_action + _sparse(self.gain) @ offset
        else:
            action = ca.SX(system.rest_action)
        return self._clipped(action, ca.jacobian(action, state) @ self._response, ca.SX(0))

    def _clipped(self, wanted: Any, turn: Any, exact: Any) -> dict[str, Any]:
        node = self._node
        room = ca.if_else(exact, 1.0, 1 - node.reserve)
        action = ca.fmin(ca.fmax(wanted, -room), room)
        return {
            "action": action,
            "turn": ca.diag(action == wanted) @ turn,
            "excess": -ca.mmin(room),
        }

    def _advance(self) -> dict[str, Any]:
        node, system, (nx, nu, count) = self._node, self._system, self._system.sizes
        point = ca.vertcat(node.position, node.action, _first(node.centre, count))
        following, half = system.step.function(point), _first(node.half, count)
        jacobian = ca.jacobian(following, point)
        a, b = jacobian[:, :nx], jacobian[:, nx : nx + nu]
        closed = a + b @ _sparse(self.gain)
        bounded, gusty = (closed @ shape @ closed.T for shape in self._shapes)
        radii = ca.vertcat(node.radii, node.reserve, half)
        box = system.step.remainder(point, radii) + system.disturbance + SLACK
        segments = ca.horzcat(
            ca.diag(box), jacobian[:, nx:] @ ca.diag(ca.vertcat(self._blur, half))
        )
        return {
            **self._section(
                following,
                self._enclose(_full(_packed(bounded)), segments),
                _full(_packed(gusty)) + _sparse(np.diag(system.gusts**2)),
            ),
            "response": a @ self._response + b @ ca.reshape(node.turn, nu, nu),
            "fresh": node.fresh - (node.fresh == 1),
            "steps_left": node.steps_left - 1,
        }

    def _judge(self) -> dict[str, Any]:
        state = self._node.position
        values, slopes = self._rows(state)
        values += _support(self._shapes, slopes) + self._bends(state, self._node.radii)
        return _verdict(values, slopes @ self._response)

    def _settle(self) -> dict[str, Any]:
        """If the terminal set about the nearest rest is safe and holds the tube, become it."""
        node, terminal = self._node, self.terminal
        if terminal is None:
            return {"excess": 1.0}
        rest, distance = self._rest(node.position)
        whiten = _sparse(self._whiten)
        spread = sum(_longest_axis(whiten @ shape @ whiten.T) for shape in self._shapes)
        size = distance + spread + SLACK
        radii = terminal.radii(size)
        values, slopes = self._rows(rest)
        values += ca.fabs(slopes) @ radii
        values = ca.vertcat(values + self._bends(rest, radii), size - 1)
        verdict = _verdict(values, ca.jtimes(values, node.position, self._response))
        settled = verdict["excess"] <= 0
        become = {
            "position": rest,
            "radii": radii,
            "radius": self._radius(radii),
            "action": self._system.rest_action,
        }
        return {
            **verdict,
            **{name: ca.if_else(settled, x, getattr(node, name)) for name, x in become.items()},
            "settled": settled,
            "spread": spread,
        }

    def _witness(self) -> dict[str, Any]:
        """Find by how much the true state must be beyond a constraint, given a `reading`."""
        node, system = self._node, self._system
        layout = _first(node.layout, system.layout_size)
        return {"excess": -margins(system, node.reading, node.doubt, layout)[2]}

    def _section(self, state: Any, bounded: Any, gusty: Any) -> dict[str, Any]:
        radii = _support((bounded, gusty), ca.SX.eye(state.numel()))
        return {
            "position": state,
            "bounded": _packed(bounded),
            "gusty": _packed(gusty),
            "radii": radii,
            "radius": self._radius(radii),
            "reserve": _support((bounded, gusty), _sparse(self.gain)) + self._blur + SLACK,
            "distance": self._rest(state)[1],
        }

    def _enclose(self, shape: Any, segments: Any) -> Any:
        """Hold an ellipsoid plus some segments in one. Any positive sizes would be sound."""
        metric = _sparse(self._lasting)
        own = _root(ca.dot(metric, shape))
        sizes = _root(ca.sum1(segments * (metric @ segments))).T
        return (own + ca.sum1(sizes)) * (
            shape * (1 / own) + segments @ ca.diag(1 / sizes) @ segments.T
        )

    def _rows(self, state: Any) -> tuple[Any, Any]:
        point = self._system.rows.function.sx_in(0)
        values = self._system.rows.function(point)
        both = ca.Function(
            "rows", [point], [values, ca.jacobian(values, point)[:, : state.numel()]]
        )
        values, slopes = both(
            ca.vertcat(state, _first(self._node.layout, self._system.layout_size))
        )
        return values + SLACK, slopes

    def _bends(self, state: Any, radii: Any) -> Any:
        """Bound how far each constraint rises above its tangent, within the states' limits."""
        system, layout = self._system, _first(self._node.layout, self._system.layout_size)
        radii = ca.vertcat(radii, ca.SX.zeros(system.layout_size))
        bends = system.rows.remainder(ca.vertcat(state, layout), radii)
        return ca.if_else(self._proved(layout) * system.concave.astype(float), 0, bends)

    def _rest(self, state: Any) -> tuple[Any, Any]:
        rest = terminal_set.nearest_rest(self._system, self._metric, state)
        return rest, _root(ca.sumsqr(_sparse(self._whiten) @ (state - rest)))

    def _radius(self, radii: Any) -> Any:
        return ca.norm_2(radii[self._system.shown])


def _verdict(values: Any, slopes: Any) -> dict[str, Any]:
    """Return the worst value, and the longest change of the action that a violated one asks for."""
    excess, longest, advice = values[0], ca.SX(0), ca.SX.zeros(slopes.shape[1])
    for k in range(values.numel()):
        inverse = 1 / (ca.sumsqr(slopes[k, :]) + _TINY)
        length = values[k] * ca.fabs(values[k]) * inverse
        advice = ca.if_else(length > longest, -values[k] * inverse * slopes[k, :].T, advice)
        excess, longest = ca.fmax(excess, values[k]), ca.fmax(longest, length)
    return {"excess": excess, "advice": advice}


def _support(shapes: Any, directions: Any) -> Any:
    """Return the most that each row of `directions` reaches over a sum of ellipsoids."""
    return sum(_root(ca.sum2((directions @ shape) * directions)) for shape in shapes)


def _longest_axis(shape: Any) -> Any:
    """Bound the root of the largest eigenvalue, by Frobenius's norm and by Gershgorin's discs."""
    shape = _full(_packed(shape))
    return _root(ca.fmin(_root(ca.sumsqr(shape)), ca.mmax(ca.sum2(ca.fabs(shape)))))


def _root(value: Any) -> Any:
    return ca.sqrt(ca.fabs(ca.densify(value)) + _TINY)


def _packed(matrix: Any) -> Any:
    rows, columns = np.tril_indices(matrix.shape[0])
    return ca.vec(ca.densify(matrix))[(columns * matrix.shape[0] + rows).tolist()]


def _full(packed: Any) -> Any:
    size = math.isqrt(2 * packed.numel())
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(packed.numel())
    return ca.reshape(packed[np.maximum(places, places.T).ravel().tolist()], size, size)


def _first(column: Any, count: int) -> Any:
    return column[:count, 0]


def _sparse(matrix: Array) -> Any:
    return ca.sparsify(ca.DM(matrix))
