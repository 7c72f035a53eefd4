"""Choosing a rest, LQR's weights and a terminal set for a `System`."""

from typing import Any

import casadi as ca
import numpy as np

from shieldgym.errors import InputError
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System
from shieldgym.shields.system import rests, sections
from shieldgym.shields.system.rests import Regulator
from shieldgym.shields.system.terminal_set import TerminalSet, terminal_set

_STARTS, _STEPS = 256, 100  # of the trial that compares gains


def design(system: System) -> tuple[Regulator | None, TerminalSet | None]:
    """Return LQR and its terminal set, or say why there is none."""
    if system.horizon:
        return rests.regulator(system), None

    def judge(lqr: Regulator) -> tuple[float, tuple[Regulator, TerminalSet]]:
        terminal = terminal_set(system, lqr)
        return _share_saved(system, lqr, terminal), (lqr, terminal)

    refusals = []
    for rest in rests.rests(system):
        try:
            if len(system.choices):
                return rests.best_regulator(system, rest, judge)
            if (lqr := rests.regulator(system, rest)) is None:
                raise rests.unstable(rest)
            return lqr, terminal_set(system, lqr)
        except InputError as error:
            refusals.append(str(error).removeprefix(rests.REFUSED))
    flaw = rests.flaw(system, rests.stated_rest(system))
    raise rests.refusal(f"{flaw} There is another rest, but " * bool(flaw) + refusals[-1])


def _share_saved(system: System, lqr: Regulator, terminal: TerminalSet) -> float:
    """Return the share of some starts that LQR, rounded to the choices, brings safely to rest."""
    nx, metric = system.sizes[0], np.linalg.inv(terminal.shape)
    known, layout = np.flatnonzero(~rests.reads_layout(system)), np.zeros(system.layout_size)

    def worst(*states: Any) -> Any:
        rows = (system.rows.function(ca.vertcat(x, layout))[known.tolist()] for x in states)
        return ca.mmax(ca.vertcat(-1, *rows))

    def step(state: Any) -> list[Any]:
        offset = rests.nearest_rest(system, lqr.rest.state, lqr.cost, state, terminal.greatest)[1]
        action = sections.nearest_choice(system, lqr.rest.action + lqr.gain @ offset)
        point = ca.vertcat(state, action, system.prior.mean(axis=1), system.signals.mean(axis=1))
        rest, offset = rests.nearest_rest(system, lqr.rest.state, metric, state, terminal.greatest)
        radii = terminal.radii(size := ca.sqrt(ca.bilin(metric, offset, offset)))
        outside = ca.fmax(size - 1, worst(rest - radii, rest + radii))
        return [sections.wrapped(system, system.step.function(point)), worst(state), outside]

    states, run = rests.trial_starts(system, lqr.rest, _STARTS), Smooth(step, (nx,), "trial")
    going, saved = np.ones(_STARTS, bool), 0.0
    for k in range(_STEPS):
        results = run(states)
        states, going = results[:, :nx], going & (results[:, nx] <= 0)
        arrived = going & (results[:, nx + 1] <= 0)
        saved += arrived.sum() * (1 - 0.2 * k / _STEPS)  # of two that save as many, the quicker
        going &= ~arrived
    return saved / _STARTS
