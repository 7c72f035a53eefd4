"""Choosing a candidate: the nominal for as long as possible, or else the nearest action.

`nodes[0]` holds the anchor, and `nodes[-1]` is a spare. Whatever the search tries, it returns only
what the tube's `follow` and `back_up` have certified.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import assign, helper, routine
from shieldgym.models.actions import admissible
from shieldgym.shields.gatekeeper.projection import add_plane, copy, distance, project

Checks: TypeAlias = tuple[Any, Any, Any]
"""The `follow`, `back_up` and `screen` of a `TubeFunctions`."""
MAX_PLAN = 64
_PLANES, _ESCAPE = 6, 3
# In action units:
_OVERSHOOT = 0.01  # how far beyond its advice the first cut aims
_TOLERANCE = 0.04  # bisection stops when its ends are this near
_RELATIVE_TOLERANCE = 0.2  # or within this share of the change, with a `screen`
_NEAR_ENOUGH = 0.25  # a change smaller than this is not worth a second search


def workspace_dtype(action_size: int, node: np.dtype[np.void]) -> np.dtype[np.void]:
    """One thread's scratch."""
    vectors = ("proposal", "advice", "trial", "free", "failed", "found", "best", "held_advice")
    return record(
        **dict.fromkeys(vectors, (float, action_size)),
        planes=(float, (_PLANES, action_size + 2)),
        nodes=(node, MAX_PLAN + 2),
        held_is_known=bool,  # whether `held_advice` is that for the proposal, held for the horizon
        refuted=np.int64,  # the node on which the proposal failed, if it did
        screens=bool,  # whether the tube has a `screen`,
        screening=bool,  # and whether trials now go through that alone
    )


@helper
def latest_switch(
    tube: Checks,
    c: Record,
    layout: Array,
    status: Record,
    horizon: int,
    offer: Array,
    nodes: Array,
    work: Record,
    thorough: bool,
) -> int:
    """Return the most steps of the nominal that can be certified, and leave its nodes in `nodes`.

    If it returns 0 and is `thorough`, `work` holds the advice from which `nearest` goes on.
    """
    follow, back_up, _ = tube
    reached, work.held_is_known = 0, False
    while reached < (status.offered or horizon):
        assign(nodes[reached + 1], nodes[reached])
        nominal = offer[reached] if status.offered and reached else work.proposal[:]
        if not follow(c, layout, nodes[reached + 1], nominal, work.advice, False):
            break
        reached += 1
    for switch in range(reached, 0, -1):
        held = thorough and switch == horizon and not status.offered
        assign(nodes[-1], nodes[switch])
        _forget(work.advice)
        if back_up(c, layout, nodes[-1], work.advice, held or (thorough and switch == 1)):
            return switch
        if held:
            copy(work.advice, work.held_advice)
            work.held_is_known = True
    copy(work.proposal, work.failed)
    work.refuted = len(nodes) - 1 if reached else 1
    if thorough and reached == 0:
        copy(work.proposal, work.trial)
        _certify(tube, c, layout, 1, nodes, work, True)
    return 0


@helper
def nearest(
    tube: Checks,
    c: Record,
    layout: Array,
    horizon: int,
    nodes: Array,
    work: Record,
) -> int:
    """Improve on `work.best`, the commitment's action. Return how long to hold it, or 0 if not.

    One step before the backup allows the most on the way to a constraint. Beside one, a gentle
    action that is held can get as far away as a violent one of a single step.
    """
    switch = 0
    for attempt in range(min(horizon, 2)):
        hold, limit = horizon if attempt else 1, distance(work.best, work.proposal)
        if attempt:
            if limit < _NEAR_ENOUGH:
                break
            copy(work.proposal, work.trial)
            copy(work.proposal, work.failed)
            copy(work.held_advice, work.advice)
            if not work.held_is_known and _certify(tube, c, layout, hold, nodes, work, True):
                copy(work.proposal, work.best)
                return hold
        work.screening = work.screens
        while _approach(tube, c, layout, hold, limit, nodes, work):
            screened, work.screening = work.screening, False
            copy(work.found, work.trial)
            if screened and not _certify(tube, c, layout, hold, nodes, work, True):
                continue
            copy(work.found, work.best)
            if screened:  # only the first steps stood in the way, and holding would add to them
                return hold
            switch = hold
            break
        work.screening = False
    if switch == 0:  # perhaps parked: the gentlest way out needs longer than the horizon
        hold = min(_ESCAPE * horizon, MAX_PLAN)
        copy(work.proposal, work.trial)
        if _certify(tube, c, layout, hold, nodes, work, False):
            copy(work.proposal, work.best)
            return hold
    return switch


@helper
def nearest_choice(
    tube: Checks,
    c: Record,
    layout: Array,
    horizon: int,
    tried: int,
    choices: Array,
    nodes: Array,
    work: Record,
) -> int:
    """Do what `nearest` does among some `choices`. The proposal has failed holds up to `tried`.

    The commitment's action is certified already, so no choice farther than that is tried.
    """
    limit, k = distance(work.best, work.proposal), next_nearest(choices, work.proposal, -1)
    while k >= 0 and distance(choices[k], work.proposal) <= limit:
        copy(choices[k], work.trial)
        shortest = 1 if distance(work.trial, work.proposal) > 0.0 else tried + 1
        hold = certified_hold(tube, c, layout, shortest, horizon, nodes, work)
        if hold > 0:
            copy(work.trial, work.best)
            return hold
        k = next_nearest(choices, work.proposal, k)
    return 0


@routine
def next_nearest(choices: Array, point: Array, last: int) -> int:
    """Return the choice after `last`, by distance from a point. −1 is before and after all."""
    floor, least, found = distance(choices[last], point) if last >= 0 else -1.0, math.inf, -1
    for k in range(len(choices)):
        gap = distance(choices[k], point)
        if gap < least and (gap > floor or (gap == floor and k > last)):
            least, found = gap, k
    return found


@helper
def certified_hold(
    tube: Checks,
    c: Record,
    layout: Array,
    shortest: int,
    horizon: int,
    nodes: Array,
    work: Record,
) -> int:
    """Return a number of steps for which `work.trial` can be held, or 0 if none that is tried."""
    for steps in range(shortest, horizon + 2):
        hold = steps if steps <= horizon else min(_ESCAPE * horizon, MAX_PLAN)
        if _certify(tube, c, layout, hold, nodes, work, False):
            return hold
    return 0


@helper
def _approach(
    tube: Checks,
    c: Record,
    layout: Array,
    hold: int,
    limit: float,
    nodes: Array,
    work: Record,
) -> bool:
    """Go on from a failed trial. Say if `work.found` passes, within `limit` of the proposal."""
    safe = _cut(tube, c, layout, hold, limit, nodes, work)
    if not safe and hold == 1:
        copy(work.proposal, work.failed)
        copy(work.best, work.trial)
        safe = _certify(tube, c, layout, hold, nodes, work, False)
    if safe:
        _bisect(tube, c, layout, hold, nodes, work)
    return safe and distance(work.found, work.proposal) <= limit


@helper
def _cut(
    tube: Checks,
    c: Record,
    layout: Array,
    hold: int,
    limit: float,
    nodes: Array,
    work: Record,
) -> bool:
    """Project the proposal onto the advice of each failed trial, until one is certified."""
    for k in range(_PLANES):
        if not distance(work.failed, work.proposal) < limit:
            break
        if not add_plane(work.failed, work.advice, _OVERSHOOT * 2.0**k, work.planes[k]):
            break
        project(work.proposal, work.planes[: k + 1], work.free, work.trial)
        hopeless = hold > 1 and distance(work.trial, work.proposal) > limit
        if hopeless or distance(work.trial, work.failed) == 0.0:
            break
        if _certify(tube, c, layout, hold, nodes, work, True):
            return True
    return False


@helper
def _bisect(tube: Checks, c: Record, layout: Array, hold: int, nodes: Array, work: Record) -> None:
    """Move `work.found` towards `work.failed`. Advice is mostly right, so first probe beside it."""
    probe, tolerance = True, _TOLERANCE
    if work.screens:  # its backups are long, and a large change need not be exact
        tolerance = max(tolerance, _RELATIVE_TOLERANCE * distance(work.failed, work.proposal))
    while distance(work.found, work.failed) > tolerance:
        share = 0.9 * tolerance / distance(work.found, work.failed) if probe else 0.5
        for j in range(len(work.trial)):
            work.trial[j] = admissible(work.found[j] + share * (work.failed[j] - work.found[j]))
        _certify(tube, c, layout, hold, nodes, work, False)
        probe = False


@routine
def _certify(
    tube: Checks,
    c: Record,
    layout: Array,
    hold: int,
    nodes: Array,
    work: Record,
    thorough: bool,
) -> bool:
    """Check `work.trial`, held and then followed by the backup, and file it as found or failed."""
    follow, back_up, screen = tube
    _forget(work.advice)
    assign(nodes[-1], nodes[0])
    safe = True
    for _ in range(hold):
        if safe or thorough:
            safe = follow(c, layout, nodes[-1], work.trial[:], work.advice, thorough) and safe
    if (safe or thorough) and work.screening:
        safe = screen(c, layout, nodes[-1], work.advice, thorough) and safe
    elif safe or thorough:
        safe = back_up(c, layout, nodes[-1], work.advice, thorough) and safe
    copy(work.trial, work.found if safe else work.failed)
    return safe


@helper
def _forget(advice: Array) -> None:
    for j in range(len(advice)):
        advice[j] = 0.0
