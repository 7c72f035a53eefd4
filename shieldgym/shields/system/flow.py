"""The tube about a nominal that linear feedback tracks, compiled once for each `System`."""

from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import record
from shieldgym.models.margins import margins
from shieldgym.models.symbolic import native
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import sections
from shieldgym.shields.system.rests import Regulator, nearest_rest, shown
from shieldgym.shields.system.sections import Control, Section, sparse
from shieldgym.shields.system.terminal_set import TerminalSet

ROUTINES = ("begin", "aim", "aim_backup", "advance", "judge", "settle", "steer", "witness")


def node_dtype(system: System) -> np.dtype[np.void]:
    nx, nu, _ = system.sizes
    return record(
        **sections.section_fields(system),
        action=(float, (nu,)),  # the nominal's
        reserve=(float, (nu,)),  # the most that feedback adds to it
        turn=(float, (nu * nu,)),  # ∂action/∂(the held action), for advice only
        distance=float,  # from x* to its rest, in the terminal set's norm
        spread=float,  # the cross-section's size in that norm, as `settle` last found it
        doubt=(float, (nx,)),  # how far off `reading` may be
        settled=float,
    )


class Flow:
    """A system's compiled `ROUTINES`.

    Attributes:
        gain: Of the feedback about the nominal. Choices leave no room for any.
    """

    def __init__(self, system: System, lqr: Regulator | None, terminal: TerminalSet | None) -> None:
        self._system, (nx, nu, _) = system, system.sizes
        self._lqr, self.terminal, self._chooses = lqr, terminal, len(system.choices) > 0
        self.gain = np.zeros((nu, nx)) if lqr is None or self._chooses else lqr.gain
        self._blur = np.abs(self.gain) @ system.noise + system.rounding
        shape = np.diag(1 / system.state_weights) if terminal is None else terminal.shape
        self._whiten = np.linalg.inv(np.linalg.cholesky(shape))
        self._metric = self._whiten.T @ self._whiten
        self._margins = terminal.greatest if terminal and self._chooses else None
        self._node = node = native.symbols(node_dtype(system))
        metric = self._metric if terminal is None else terminal.metric
        self._section = Section(system, node, sparse(metric))
        self.routines = {
            name: native.compile_update(node, getattr(self, f"_{name}")()) for name in ROUTINES
        }

    @property
    def method(self) -> str:
        tube = "a tube without feedback" if not self.gain.any() else "a tube with feedback"
        if self._lqr is None or self.terminal is None:
            return f"{tube} that ends {self._system.horizon} steps after each reset"
        return f"{tube} that ends in a set about the rest {shown(self._lqr.rest.state)}"

    def _begin(self) -> dict[str, Any]:
        """Hold the sensor's error about the measured `position`."""
        fields = self._section.around(self._node.position, self._system.noise)
        return {**self._completed(fields), "settled": 0.0}

    def _aim(self) -> dict[str, Any]:
        """Clip `action` to leave room for feedback. At an anchor the feedback is zero."""
        node = self._node
        aimed = self._allowed(node.action, ca.SX.eye(node.action.numel()), node.fresh == 1)
        if self._chooses:  # an anchor's step is applied as it is, so it has to be a choice
            aimed["excess"] = node.fresh * ca.sumsqr(aimed["action"] - node.action)
        return aimed

    def _aim_backup(self) -> dict[str, Any]:
        system, lqr, state = self._system, self._lqr, self._node.position
        if system.backup is not None:
            action = system.to_action(system.backup.function(state))
        elif lqr is not None:
            offset = nearest_rest(system, lqr.rest.state, lqr.cost, state, self._margins)[1]
            action = lqr.rest.action + sparse(lqr.gain) @ offset
        else:
            action = ca.SX(system.rest_action)
        return self._allowed(action, ca.jacobian(action, state) @ self._section.response, ca.SX(0))

    def _allowed(self, wanted: Any, turn: Any, exact: Any) -> dict[str, Any]:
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

    def _advance(self) -> dict[str, Any]:
        node, nu = self._node, self._system.sizes[1]
        turn = ca.reshape(node.turn, nu, nu)
        control = Control(node.action, sparse(self.gain), self._blur, node.reserve, turn)
        return self._completed(self._section.moved(control))

    def _judge(self) -> dict[str, Any]:
        values, slopes = self._section.worst()
        return sections.verdict(values, slopes @ self._section.response)

    def _settle(self) -> dict[str, Any]:
        """If the terminal set about the nearest rest is safe and holds the tube, become it."""
        node, terminal, section = self._node, self.terminal, self._section
        if terminal is None or self._lqr is None:
            return {"excess": 1.0}
        rest, distance = self._rest(node.position)
        spread = section.spread(sparse(self._whiten))
        size = distance + spread + SLACK
        radii = terminal.radii(size)
        values = ca.vertcat(section.worst_in_box(rest, radii), size - 1)
        verdict = sections.verdict(values, ca.jtimes(values, node.position, section.response))
        settled = ca.logic_and(verdict["excess"] <= 0, sections.fits(self._system, rest, radii))
        become = {
            "position": rest,
            "radii": radii,
            "radius": section.radius(radii),
            "action": self._lqr.rest.action,
        }
        return {
            **verdict,
            **{name: ca.if_else(settled, x, getattr(node, name)) for name, x in become.items()},
            "settled": settled,
            "spread": spread,
        }

    def _steer(self) -> dict[str, Any]:
        """Add feedback to `action`. A node that has settled is its terminal set, so that is LQR."""
        node, system = self._node, self._system
        error = sections.shortest(system, node.reading - node.position)
        if not self._chooses or self._lqr is None:
            return {"applied": node.action + sparse(self.gain) @ error}
        wanted = node.action + node.settled * sparse(self._lqr.gain) @ error
        return {"applied": sections.nearest_choice(system, wanted)}

    def _witness(self) -> dict[str, Any]:
        """Find by how much a `reading` shows the state to be beyond the box or a constraint."""
        node, system = self._node, self._system
        error = ca.fabs(sections.shortest(system, node.reading - node.position))
        outside = ca.mmax(error - (node.radii + system.noise + SLACK))
        beyond = -margins(system, node.reading, node.doubt, self._section.layout)[2]
        return {"excess": ca.fmax(outside, beyond)}

    def _completed(self, fields: dict[str, Any]) -> dict[str, Any]:
        reserve = self._section.reach(sparse(self.gain), fields) + self._blur + SLACK
        return {**fields, "reserve": reserve, "distance": self._rest(fields["position"])[1]}

    def _rest(self, state: Any) -> tuple[Any, Any]:
        if self._lqr is None or self.terminal is None:
            return state, np.inf
        rest, offset = nearest_rest(
            self._system, self._lqr.rest.state, self._metric, state, self._margins
        )
        return rest, sections.root(ca.sumsqr(sparse(self._whiten) @ offset))
