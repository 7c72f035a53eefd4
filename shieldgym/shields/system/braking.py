"""How a tube follows a system's `brake`, and ends wherever that stops it."""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.models.system import System
from shieldgym.shields.system import rests, sections, sweeps
from shieldgym.shields.system.backups import Tracking
from shieldgym.shields.system.design import Design
from shieldgym.shields.system.sections import Section, full, packed, root, sparse

_Changes = dict[str, Any]
_STROKE, _CAUTIOUS = 0.95, 0.5  # the share of the spare action that brakes. See `_braked`
_PATIENCE = 16  # the steps that a tube has to come back in
_GROWTH, _INSIDE = 1.25, 1 - 1e-6  # of the set that is tried, and of its shape against rounding
_THIN, _STEADY, _STILL = 0.1, 0.01, 0.05  # see `_ready`
_RESTS, _SIZES = 16, 0.5 ** np.arange(24)  # among which `_nearness` looks
_SAFETY = 4.0  # for the rests that it does not look at
_FEEDBACK, _BENT = 0.01, 0.03  # the share of each action, and of a ball, that it may use up


def fields(system: System) -> dict[str, Any]:
    """Return what a node needs besides those of `flow`."""
    nx, nu, _ = system.sizes
    return {
        "law": (float, (nx + nu + nx * nu,)),  # a state, the action there, and the gain about it
        "place": (float, (nx,)),
        "tried": (float, (nx * (nx + 1) // 2,)),  # an ellipsoid about `place`
        "trying": float,  # whether the cross-section has been widened to that
        "visited": (float, (nx,)),  # how far from `place` the tube has been since
    }


class Braking(Tracking):
    """The agent's actions run as they are. Each step of the backup then runs one affine `law`.

    That law is the brake at the nominal, with its slopes at the nearest rest as the gain. A node's
    parts all take the middle one's. Once they are still, `settle` widens each to an ellipsoid, and
    the law stays as it is. A tube that comes back inside its ellipsoid is then safe for ever.
    """

    def __init__(self, system: System, design: Design, node: SimpleNamespace, section: Section):
        super().__init__(system, design, node, section)
        assert system.brake is not None
        (nx, nu, count), self._brake = system.sizes, system.brake
        self._about, self._action, gain = ca.vertsplit(node.law, [0, nx, nx + nu, node.law.numel()])
        self._gain, self._centre = ca.reshape(gain, nu, nx), node.centre[:count, 0]
        self._metric, self._ball = sparse(self._brake.metric), np.linalg.inv(self._brake.metric)
        self._whiten = np.linalg.cholesky(self._brake.metric).T
        self._near = self._nearness()

    def aim_backup(self) -> _Changes:
        state = self._node.position
        action, turn = _clip(self._wanted(state), 1), self._response(self._braked(state))
        return {"action": action, "turn": turn, "excess": 0.0, "backing": 1.0}

    def control(self) -> _Changes:
        along, blur = self._section.reach(self._gain), ca.fabs(self._gain) @ self._system.noise
        return self._once_backing(
            sections.clipped(self._wanted(self._node.position), self._gain, along, blur)
        )

    def completed(self, fields: _Changes) -> _Changes:
        node, state = self._node, fields["position"]
        gain = self._slopes(self._brake.rest(state), self._centre)
        law = ca.vertcat(state, self._braked(state), ca.vec(gain))
        if "backing" in fields:  # at an anchor
            return {"law": law, "reserve": 0 * node.action, "trying": 0.0, "distance": np.inf}
        distance = ca.if_else(node.trying, 0, ca.if_else(self._ready(fields), 1, np.inf))
        room = sweeps.widened(fields, node.trying * self._brake.room)
        return {"law": ca.if_else(node.trying, node.law, law), "distance": distance, **room}

    def settle(self) -> _Changes:
        """Widen the cross-section, or else find whether it has come back inside that set."""
        node, shape, whiten = self._node, self._section.shapes[0], sparse(self._whiten)
        width, away = self._width(shape), node.position - node.place
        near = ca.if_else(width <= _THIN * self._near, self._near, _THIN * _STEADY * width)
        wider = _GROWTH**2 * (width + near) * (shape / width + near * sparse(self._ball))
        begun = {"place": node.position, "spread": _PATIENCE, "excess": 1.0}
        begun |= dict.fromkeys(("tried", "bounded"), packed(wider))
        begun |= dict.fromkeys(("visited", "radii"), root(ca.diag(wider)))

        tried, reached = full(node.tried), sections.enclose(shape, away, self._metric)
        inside = _positive(full(packed(whiten @ (_INSIDE * tried - reached) @ whiten.T)))
        later = vars(node) | {
            "excess": 1 - inside,
            "spread": ca.fmax(node.spread - 1, 1),  # a backup fails once this stops falling
            "visited": ca.fmax(node.visited, ca.fabs(away) + node.radii),
        }
        changes = {name: ca.if_else(node.trying, later[name], x) for name, x in begun.items()}
        return {**changes, "trying": 1.0, "advice": 0 * node.advice}

    def stay(self) -> _Changes:
        become = {"position": self._node.place, "radii": self._node.visited, "settled": 1.0}
        return {**become, "radius": self._section.radius(self._node.visited)}

    def steer(self) -> _Changes:
        node = self._node
        return {"applied": ca.if_else(node.backing, self._wanted(node.reading), node.action)}

    def _wanted(self, state: Any) -> Any:
        return self._action + self._gain @ (state - self._about)

    def _braked(self, state: Any) -> Any:
        """Leave some action for feedback, and more while the parameters are far from known."""
        system, rest = self._system, self._brake.rest(state)
        action, hold = (
            system.to_action(self._brake.law(x, rest, self._centre)) for x in (state, rest)
        )
        half = self._node.half[: len(system.prior), 0] / np.ptp(system.prior, axis=1)
        share = ca.if_else(ca.sum1(half) > _STEADY, _CAUTIOUS, _STROKE)
        return _clip(action, ca.fmin(share + (1 - share) * ca.fabs(hold), 1))

    def _width(self, shape: Any) -> Any:
        return root(ca.dot(self._metric, shape))

    def _ready(self, fields: _Changes) -> Any:
        """Say whether a step has left the nominal still, and the tube either thin or steady."""
        before, width = self._width(self._section.shapes[0]), self._width(full(fields["bounded"]))
        move = self._length(fields["position"] - self._node.position)
        steady = ca.fmax(ca.fabs(width - before), move / _THIN) <= _STEADY * width
        return ca.if_else(width <= _THIN * self._near, move <= _STILL * self._near, steady)

    def _slopes(self, rest: Any, parameters: Any) -> Any:
        """Return the slopes of the brake's action in the state, at a rest."""
        nx, _, count = self._system.sizes
        state, *others = (ca.SX.sym("s", size) for size in (nx, nx, count))
        slopes = ca.jacobian(self._system.to_action(self._brake.law(state, *others)), state)
        return ca.densify(ca.Function("gain", [state, *others], [slopes])(rest, rest, parameters))

    def _nearness(self) -> float:
        """Return the size of a ball about most rests in which the model is all but linear."""
        system, middle, ball = self._system, self._system.prior.mean(axis=1), self._ball
        bends = system.path.change if system.path else system.step.remainder
        rest, others = ca.SX.sym("rest", len(ball)), np.append(middle, system.signals.mean(axis=1))
        action = system.to_action(self._brake.law(rest, rest, middle))
        holding, found = ca.Function("holding", [rest], [action, self._slopes(rest, middle)]), []
        starts = rests.trial_starts(system, rests.stated_rest(system), _RESTS)
        for start in (system.equilibrium, *starts):
            state = ca.DM(self._brake.rest(start)).full().ravel()
            action, slopes = (x.full() for x in holding(state))
            point = np.concatenate([state, action.ravel().clip(-1, 1), others])
            moves = np.sqrt(np.vecdot(slopes @ ball, slopes))
            radii = np.concatenate([np.sqrt(np.diag(ball)), moves, 0 * others])
            sizes = _SIZES * _FEEDBACK / max(moves.max(), _FEEDBACK * radii.max())
            bent = np.fmin(bends.call([point, np.outer(radii, sizes)])[0].full(), 1e100)
            linear = np.linalg.norm(np.abs(self._whiten) @ bent[-len(ball) :], axis=0)
            found.append(sizes[linear <= _BENT * sizes].max(initial=sizes[-1]))
        return min(found[0], float(np.quantile(found, 0.2))) / _SAFETY


def _clip(action: Any, most: Any) -> Any:
    return ca.fmin(ca.fmax(action, -most), most)


def _positive(matrix: Any) -> Any:
    """Say whether a symmetric matrix is positive definite, by its pivots. NaN says no."""
    holds = ca.SX(1)
    while matrix.numel() > 1:
        holds = ca.logic_and(holds, matrix[0, 0] > 0)
        matrix = matrix[1:, 1:] - matrix[1:, 0] @ (matrix[0, 1:] / matrix[0, 0])
    return ca.logic_and(holds, matrix > 0)
