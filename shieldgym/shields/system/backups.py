"""The two ways in which a tube can follow a backup, as CasADi expressions of its node.

`Tracking` steers a nominal by the backup, and the state towards the nominal by LQR's gain. That
suits any law, however it jumps. `Feedback` applies the backup to each reading, so the law's own
feedback shrinks the tube, no input is held in reserve, and each cell of the prior can have a tube.
"""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import sections
from shieldgym.shields.system.closed_loop import choice_gaps
from shieldgym.shields.system.design import Design
from shieldgym.shields.system.rests import nearest_rest
from shieldgym.shields.system.sections import Control, Section, sparse

_Changes = dict[str, Any]


class Tracking:
    """The action is the nominal's plus `gain` × (reading − nominal). Choices leave no room for it.

    Each public method returns the changes that one routine of `Flow` makes to the node.
    """

    def __init__(self, system: System, design: Design, node: SimpleNamespace, section: Section):
        self._system, self._node, self._section = system, node, section
        self._lqr, self._terminal = lqr, terminal = design.lqr, design.terminal
        (nx, nu, _), self._chooses = system.sizes, len(system.choices) > 0
        self.gain = np.zeros((nu, nx)) if lqr is None or self._chooses else lqr.gain
        self._margins = terminal.greatest if terminal and self._chooses else None
        if terminal is not None:
            self._whiten = np.linalg.inv(np.linalg.cholesky(terminal.shape))

    def aim(self) -> _Changes:
        """Clip `action` to leave room for feedback. At an anchor the feedback is zero."""
        node = self._node
        aimed = self._allowed(node.action, ca.SX.eye(node.action.numel()), node.fresh == 1)
        if self._chooses:  # an anchor's step is applied as it is, so it has to be a choice
            aimed["excess"] = node.fresh * ca.sumsqr(aimed["action"] - node.action)
        return aimed

    def aim_backup(self) -> _Changes:
        system, lqr, state = self._system, self._lqr, self._node.position
        if system.backup is not None:
            action = system.to_action(system.backup.function(state))
        elif lqr is not None:
            offset = nearest_rest(system, lqr.rest.state, lqr.cost, state, self._margins)[1]
            action = lqr.rest.action + sparse(lqr.gain) @ offset
        else:
            action = ca.SX(system.rest_action)
        return self._allowed(action, ca.jacobian(action, state) @ self._section.response, ca.SX(0))

    def control(self) -> _Changes:
        """Return the fields of the `Control` of the step that was aimed."""
        node = self._node
        return Control(node.action, sparse(self.gain), self._blur(), node.reserve)._asdict()

    def completed(self, fields: _Changes) -> _Changes:
        """Return what follows from the fields of a new cross-section."""
        reserve = self._section.reach(sparse(self.gain), fields) + self._blur() + SLACK
        return {"reserve": reserve, "distance": self._rest(fields["position"])[1]}

    def settle(self) -> _Changes:
        """Find whether the terminal set about the nearest rest is safe, and holds the tube."""
        section = self._section
        if self._terminal is None:
            return {"excess": 1.0}
        spread = section.spread(sparse(self._whiten))
        rest, radii, size = self._terminal_box(self._terminal, spread)
        values = ca.vertcat(section.worst_in_box(rest, radii), size - 1)
        verdict = sections.verdict(values, self._response(values))
        excess = ca.if_else(sections.fits(self._system, rest, radii), verdict["excess"], np.inf)
        culprit = ca.if_else(size <= 1, section.culprit(values), -1)  # else the box means nothing
        return {**verdict, "excess": excess, "spread": spread, "culprit": culprit}

    def stay(self) -> _Changes:
        """Become the terminal set that `settle` has accepted."""
        if self._terminal is None or self._lqr is None:
            return {"settled": 1.0}
        rest, radii, _ = self._terminal_box(self._terminal, self._node.spread)
        become = {"position": rest, "radii": radii, "radius": self._section.radius(radii)}
        return {**become, "action": self._lqr.rest.action, "settled": 1.0}

    def steer(self) -> _Changes:
        """Add feedback to `action`. A node that has settled is its terminal set, so that is LQR."""
        node, system = self._node, self._system
        error = sections.shortest(system, node.reading - node.position)
        if not self._chooses or self._lqr is None:
            return {"applied": node.action + sparse(self.gain) @ error}
        wanted = node.action + node.settled * sparse(self._lqr.gain) @ error
        return {"applied": sections.nearest_choice(system, wanted)}

    def _blur(self) -> Any:
        return np.abs(self.gain) @ self._system.noise + self._system.rounding

    def _once_backing(self, control: Control) -> _Changes:
        """Return the fields of a `Control` whose feedback acts only when the backup has begun."""
        node, rounding = self._node, self._system.rounding
        gain, blur, reach = (ca.if_else(node.backing, x, 0) for x in control[1:])
        return Control(node.action, gain, blur + rounding, reach + rounding)._asdict()

    def _allowed(self, wanted: Any, turn: Any, exact: Any) -> _Changes:
        if self._chooses:
            action = sections.nearest_choice(self._system, wanted)
            return {"action": action, "turn": 0 * turn, "excess": 0.0}
        room = ca.if_else(exact, 1.0, 1 - self._node.reserve)
        action = ca.fmin(ca.fmax(wanted, -room), room)
        return {
            "action": action,
            "turn": ca.diag(action == wanted) @ turn,
            "excess": -ca.mmin(room),
        }

    def _response(self, values: Any) -> Any:
        """Return how some expressions of the node answer to the held action."""
        return ca.jtimes(values, self._node.position, self._section.response)

    def _terminal_box(self, terminal: Any, spread: Any) -> tuple[Any, Any, Any]:
        rest, distance = self._rest(self._node.position)
        size = distance + spread + SLACK
        return rest, terminal.radii(size), size

    def _rest(self, state: Any) -> tuple[Any, Any]:
        """Return the centre of the terminal set that a state aims for, and the distance to it."""
        if self._lqr is None or self._terminal is None:
            return state, np.inf
        metric = self._whiten.T @ self._whiten
        rest, offset = nearest_rest(
            self._system, self._lqr.rest.state, metric, state, self._margins
        )
        return rest, self._length(offset)

    def _length(self, offset: Any) -> Any:
        return sections.root(ca.sumsqr(sparse(self._whiten) @ offset))


class Feedback(Tracking):
    """The agent's actions run as they are, and then the backup runs on the readings.

    The library's own backup is LQR about a `target`, the rest that is nearest to the nominal. A
    user's hands over to that when the tube has entered its terminal set, and never in an invariant.
    """

    def __init__(self, system: System, design: Design, node: SimpleNamespace, section: Section):
        super().__init__(system, design, node, section)
        self.gain, self._invariant = 0 * self.gain, design.invariant
        self._law = None if system.backup is None else sections.law(system)

    def aim_backup(self) -> _Changes:
        node, system = self._node, self._system
        wanted, slopes, _ = self._linearised()
        action, known = ca.fmin(ca.fmax(wanted, -1), 1), ca.SX(1)
        if self._law is None:  # every reading must lie the same way round from the target
            away = ca.fabs(sections.shortest(system, node.position - node.target)) + node.radii
            for i in np.flatnonzero(system.windows.circular).tolist():
                known *= away[i] + system.noise[i] + SLACK < system.windows.periods[i] / 2
        turn = slopes @ (self._section.response - (0 if self._law else self._target_response()))
        turn = ca.diag(action == wanted) @ turn
        return {"action": action, "turn": turn, "excess": 1 - known, "backing": 1.0}

    def control(self) -> _Changes:
        wanted, slopes, bend = self._linearised()
        blur = ca.fabs(slopes) @ self._system.noise + bend
        return self._once_backing(
            sections.clipped(wanted, slopes, self._section.reach(slopes), blur)
        )

    def completed(self, fields: _Changes) -> _Changes:
        node, state = self._node, fields["position"]
        if self._terminal is None:
            inside = ca.mmax(self._invariant.rows.function(state)) <= 0 if self._invariant else 0
            return {"reserve": 0 * node.action, "distance": ca.if_else(inside, 1, np.inf)}
        target = shared = self._target(state)
        if len(self._system.prior):  # parts take the middle one's, and know only the last of those
            shared = ca.if_else(fields.get("backing", node.backing), node.target, target)
        distance = self._rest(state, shared)[1]
        return {"reserve": 0 * node.action, "distance": distance, "target": target}

    def settle(self) -> _Changes:
        if self._invariant is None:
            return super().settle()
        rows, section, (centre, radii) = self._invariant.rows, self._section, self._visited()
        values, slopes = sections.tangent(rows.function, self._node.position)
        values += section.reach(slopes) + rows.remainder(self._node.position, self._node.radii)
        verdict = sections.verdict(values + SLACK, slopes @ section.response)
        varying = np.flatnonzero(sections.reads_layout(self._system)).tolist()
        later = section.worst_in_box(centre, radii)[varying, 0]
        return {**verdict, "excess": ca.mmax(ca.vertcat(verdict["excess"], later))}

    def stay(self) -> _Changes:
        if self._invariant is None:
            return super().stay()
        centre, radii = self._visited()
        return {"position": centre, "radii": radii, "settled": 1.0}

    def steer(self) -> _Changes:
        node, system = self._node, self._system
        wanted = self._regulated(node.reading) if self._lqr else node.action
        if self._law is not None:
            own = self._law.function(node.reading)
            wanted = ca.if_else(node.settled, wanted, own) if self._lqr else own
        applied = ca.if_else(node.backing + node.settled, wanted, node.action)
        return {"applied": sections.nearest_choice(system, applied)}

    def _linearised(self) -> tuple[Any, Any, Any]:
        """Return the backup's action at the nominal, its slopes, and a bound on the remainder."""
        node, law = self._node, self._law
        if isinstance(law, Smooth):
            bend = law.remainder(node.position, node.radii + self._system.noise)
            return *sections.tangent(law.function, node.position), bend
        assert self._lqr is not None
        return self._regulated(node.position), sparse(self._lqr.gain), choice_gaps(self._system)

    def _regulated(self, state: Any) -> Any:
        assert self._lqr is not None
        offset = sections.shortest(self._system, state - self._node.target)
        return self._lqr.rest.action + sparse(self._lqr.gain) @ offset

    def _target(self, state: Any) -> Any:
        assert self._lqr is not None
        assert self._terminal is not None
        metric = self._lqr.cost if self._law is None else self._whiten.T @ self._whiten
        return self._terminal.target(self._system, metric, state, self._node.offset)

    def _target_response(self) -> Any:
        position = self._node.position
        return ca.jtimes(self._target(position), position, self._section.response)

    def _response(self, values: Any) -> Any:
        through_target = ca.jtimes(values, self._node.target, self._target_response())
        return super()._response(values) + through_target

    def _rest(self, state: Any, target: Any = None) -> tuple[Any, Any]:
        rest = (self._node.target if target is None else target) + self._node.offset
        offset = sections.shortest(self._system, state - rest)
        return sections.wrapped(self._system, rest), self._length(offset)

    def _visited(self) -> tuple[Any, Any]:
        """Return the box that the state never leaves, once it is in the invariant set."""
        assert self._invariant is not None
        low, high = self._invariant.visited.T
        bounded = np.isfinite(high - low)
        middle = (np.where(bounded, low, 0) + np.where(bounded, high, 0)) / 2
        centre = ca.if_else(ca.DM(1.0 * bounded), middle, self._node.position)
        return centre, ca.SX((high - low) / 2 + SLACK)
