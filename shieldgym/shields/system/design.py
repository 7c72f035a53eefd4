"""Choosing a rest, LQR's weights and a terminal set for a `System`. No proof depends on how."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System
from shieldgym.shields.system import rests, sections, store
from shieldgym.shields.system.closed_loop import choice_gaps, prior_cells
from shieldgym.shields.system.invariant import Invariant, verified
from shieldgym.shields.system.rests import Regulator, Rest
from shieldgym.shields.system.terminal_set import TerminalSet, terminal_set

_STARTS, _STEPS = 256, 100  # of the trial that compares gains


class Design(NamedTuple):
    """A backup and where it ends, unless that is at the system's horizon.

    Attributes:
        feedback: Whether the backup acts on the readings, and not on a nominal that is tracked.
    """

    feedback: bool
    lqr: Regulator | None = None
    terminal: TerminalSet | None = None
    invariant: Invariant | None = None

    def metric(self, system: System) -> Array:
        """Return the norm in which to keep the tube small."""
        end = self.terminal or self.invariant or system.brake
        return np.diag(system.state_weights) if end is None else end.metric

    def phrase(self, system: System) -> str:
        fed = self.feedback or (self.lqr is not None and not len(system.choices))
        tube = f"a tube with{'' if fed else 'out'} feedback that ends"
        if system.brake is not None:
            return "a tube with feedback that ends wherever the brake stops it"
        if self.invariant is not None:
            return f"{tube} in the set that `invariant` describes"
        if self.lqr is None or self.terminal is None:
            return f"{tube} {system.horizon} steps after each reset"
        return f"{tube} in a set about the rest {rests.shown(self.lqr.rest.state)}"


def designs(system: System) -> list[Design]:
    """Return a design that tracks, one with feedback, or both. Or say why there is none."""
    if system.horizon:
        tracking = Design(False, rests.regulator(system))
        return [tracking, Design(True)] if system.backup and _boundable(system) else [tracking]
    if system.brake is not None:
        return [Design(True)]
    if system.invariant is not None:
        return [Design(True, invariant=verified(system))]
    found = store.cached("rests", system, lambda: _packed(system))
    if "refusal" in found:
        raise InputError(found["refusal"].item())
    return [_unpacked(found, kind) for kind in (False, True) if f"{kind} gain" in found]


def _packed(system: System) -> dict[str, Any]:
    try:
        found = _search(system)
    except InputError as error:
        return {"refusal": str(error)}
    return {
        f"{kind} {name}": value
        for kind, (lqr, terminal) in found.items()
        for name, value in (lqr._asdict() | lqr.rest._asdict() | terminal._asdict()).items()
        if name != "rest"
    }


def _unpacked(found: dict[str, Array], feedback: bool) -> Design:
    def read(*names: str) -> Iterator[Any]:
        return (found[f"{feedback} {name}"] for name in names)

    gain, cost = read("gain", "cost")
    lqr = Regulator(gain, cost, Rest(*read(*Rest._fields)))
    return Design(feedback, lqr, TerminalSet(*read(*TerminalSet._fields)))


def _search(system: System) -> dict[bool, tuple[Regulator, TerminalSet]]:
    """Return LQR and its terminal set for tracking, under False, and for feedback, under True."""
    found, reason = dict[bool, tuple[Regulator, TerminalSet]](), ""
    for rest in rests.rests(system):
        for feedback in (False, True):
            tuned = found and system.weighted and not (len(system.prior) or system.backup)
            if feedback and (tuned or not _boundable(system) or _chatters(system)):
                continue
            try:
                found[feedback] = _at_rest(system, rest, feedback)
            except InputError as error:
                reason = str(error).removeprefix(rests.REFUSED)
        if found:
            return found
    flaw = rests.flaw(system, rests.stated_rest(system))
    raise rests.refusal(f"{flaw} There is another rest, but " * bool(flaw) + reason)


def _at_rest(system: System, rest: Rest, feedback: bool) -> tuple[Regulator, TerminalSet]:
    def judge(places: Any, lqr: Regulator) -> tuple[float, tuple[Regulator, TerminalSet]]:
        terminal = terminal_set(system, lqr, places)
        return _share_saved(system, lqr, terminal, feedback), (lqr, terminal)

    if feedback:
        *wider, narrowest = rests.places(system, rest)
        for places in wider:
            try:
                return rests.best_regulator(system, rest, functools.partial(judge, places))
            except InputError:
                continue
        return rests.best_regulator(system, rest, functools.partial(judge, narrowest))
    if len(system.choices):
        return rests.best_regulator(system, rest, functools.partial(judge, None))
    if (lqr := rests.regulator(system, rest)) is None:
        raise rests.unstable(rest)
    return lqr, terminal_set(system, lqr)


def _boundable(system: System) -> bool:
    try:
        if system.backup is not None:
            graph.check_operations(system.backup.function, "backup")
    except InputError:
        return False
    return True


def _chatters(system: System) -> bool:
    """Say whether there are choices that cannot stand in for a clipped linear law."""
    if not len(choices := system.choice_actions):
        return False
    if system.backup is not None or (np.ptp(choices, axis=0) < 2).any():
        return True
    try:
        return bool(choice_gaps(system).max() > 0.5)
    except InputError:
        return True


def _share_saved(system: System, lqr: Regulator, terminal: TerminalSet, feedback: bool) -> float:
    """Return the share of some starts that LQR brings safely to rest, with nothing to push them."""
    (nx, _, count), metric = system.sizes, np.linalg.inv(terminal.shape)
    known, layout = np.flatnonzero(~sections.reads_layout(system)), np.zeros(system.layout_size)

    def worst(*states: Any) -> Any:
        rows = (system.rows.function(ca.vertcat(x, layout))[known.tolist(), 0] for x in states)
        return ca.mmax(ca.vertcat(-1, *rows))

    def step(state: Any, start: Any, drift: Any, parameters: Any) -> list[Any]:
        if feedback:
            rest = terminal.target(system, lqr.cost, start if count else state, np.zeros(nx))
            error = sections.shortest(system, state - rest)
            rest, offset = rest + drift, error - drift
        else:
            error, (rest, offset) = (
                rests.nearest_rest(system, lqr.rest.state, one, state, terminal.greatest)[k]
                for one, k in ((lqr.cost, 1), (metric, slice(2)))
            )
        action = sections.nearest_choice(system, lqr.rest.action + lqr.gain @ error)
        point = ca.vertcat(state, ca.fmin(ca.fmax(action, -1), 1), parameters, middles)
        size = ca.sqrt(ca.bilin(metric, offset, offset))
        radii = terminal.radii(ca.fmax(size, terminal.fill if feedback else 0))
        outside = ca.fmax(size - 1, worst(rest - radii, rest + radii))
        return [worst(state), outside, sections.wrapped(system, system.step.function(point))]

    middles, cells = system.signals.mean(axis=1), np.arange(_STARTS) % len(terminal.offsets)
    centres = (prior_cells(system) if feedback else system.prior[None]).mean(axis=2)
    starts = rests.trial_starts(system, lqr.rest, _STARTS)
    rows = np.hstack([starts, starts, terminal.offsets[cells], centres[cells]])
    run, saved = Smooth(step, (nx, nx, nx, count), "trial"), 0.0
    for k in range(_STEPS):
        results = run(rows)
        rows[:, :nx], safe, arrived = results[:, 2:], results[:, 0] <= 0, results[:, 1] <= 0
        saved += (safe & arrived).sum() * (1 - 0.2 * k / _STEPS)  # of two alike, the quicker
        if not len(rows := rows[safe & ~arrived]):
            break
    return saved / _STARTS
