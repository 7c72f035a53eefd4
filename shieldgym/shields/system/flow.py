"""The routines that move a tube's node, compiled once for each `System`."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import record
from shieldgym.models.margins import margins
from shieldgym.models.symbolic import native
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system import braking, sections
from shieldgym.shields.system.backups import Feedback, Tracking
from shieldgym.shields.system.design import Design
from shieldgym.shields.system.sections import Control, Section, sparse

ROUTINES = ("begin", "aim", "aim_backup", "advance", "judge", "settle", "stay", "steer", "witness")


def node_dtype(system: System) -> np.dtype[np.void]:
    nx, nu, _ = system.sizes
    return record(
        **sections.section_fields(system),
        action=(float, (nu,)),  # the nominal's
        reserve=(float, (nu,)),  # the most that tracking adds to it
        turn=(float, (nu * nu,)),  # ∂action/∂(the held action), for advice only
        distance=float,  # from x* to its rest, in the terminal set's norm
        spread=float,  # the cross-section's size in that norm, as `settle` last found it
        doubt=(float, (nx,)),  # how far off `reading` may be
        settled=float,
        design=float,  # which of them it follows
        backing=float,  # whether a backup that acts as feedback has begun
        target=(float, (nx,)),  # the rest that its LQR aims for
        offset=(float, (nx,)),  # how far from there that leaves the state, for these parameters
        **(braking.fields(system) if system.brake else {"law": (float, (0,))}),
    )


class Flow:
    """A system's compiled `ROUTINES`, which serve each of its `designs`.

    Attributes:
        gain: Of the feedback about the nominal, in the first design.
    """

    def __init__(self, system: System, designs: Sequence[Design]) -> None:
        self._system, self.designs = system, designs
        self._node = node = native.symbols(node_dtype(system))
        metric = self._selected([{"metric": sparse(one.metric(system))} for one in designs])
        self._section = section = Section(system, node, metric["metric"])
        feedback = braking.Braking if system.brake else Feedback
        self._backups = [
            (feedback if one.feedback else Tracking)(system, one, node, section) for one in designs
        ]
        self.gain = self._backups[0].gain
        self.routines = {
            name: native.compile_update(node, self._changes(name)) for name in ROUTINES
        }

    def _changes(self, name: str) -> dict[str, Any]:
        if hasattr(Tracking, name):
            return self._by_design(lambda backup: getattr(backup, name)())
        return getattr(self, f"_{name}")()

    def _begin(self) -> dict[str, Any]:
        """Hold the sensor's error about the measured `position`."""
        fields = self._section.around(self._node.position, self._system.noise)
        return self._completed({**fields, "settled": 0.0, "backing": 0.0})

    def _advance(self) -> dict[str, Any]:
        nu = self._system.sizes[1]
        control = Control(**self._by_design(lambda backup: backup.control()))
        return self._completed(self._section.moved(control, ca.reshape(self._node.turn, nu, nu)))

    def _judge(self) -> dict[str, Any]:
        values, slopes = self._section.worst()
        verdict = sections.verdict(values, slopes @ self._section.response)
        return {**verdict, "culprit": self._section.culprit(values)}

    def _witness(self) -> dict[str, Any]:
        """Find by how much a `reading` shows the state to be beyond the box or a constraint."""
        node, system = self._node, self._system
        error = ca.fabs(sections.shortest(system, node.reading - node.position))
        outside = ca.mmax(error - (node.radii + system.noise + SLACK))
        beyond = -margins(system, node.reading, node.doubt, self._section.layout)[2]
        return {"excess": ca.fmax(outside, beyond)}

    def _completed(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | self._by_design(lambda backup: backup.completed(fields))

    def _by_design(self, changes: Callable[[Tracking], dict[str, Any]]) -> dict[str, Any]:
        return self._selected([changes(one) for one in self._backups])

    def _selected(self, options: list[dict[str, Any]]) -> dict[str, Any]:
        """Take the values of the node's design. A field that it does not set stays as it is."""
        if len(options) == 1:
            return options[0]
        node, (first, second) = self._node, options
        return {
            name: ca.if_else(node.design, *(ca.SX((vars(node) | x)[name]) for x in (second, first)))
            for name in first | second
        }
