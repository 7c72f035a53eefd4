"""The gatekeeper's decision, compiled once for each kind of tube.

Agrawal, Chen and Panagou's gatekeeper follows the nominal until a switching time and the backup
after it, and commits the longest such candidate that is certified. Where none is, this search also
looks for the certified action nearest to the proposed one before it keeps the last commitment.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from shieldgym.jit import Array, Record, helper, kernel, record, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.shields.projection import add_plane, copy, distance, project
from shieldgym.shields.tube import TubeFunctions

MAX_PLAN = 64
OUT_OF_STEP = -2
_PLANES = 6
_OVERSHOOT = 0.01  # how far beyond its advice the first cut aims, in action units
_TOLERANCE = 0.04  # bisection stops when its ends are this near, in action units


def status_dtype(action_size: int) -> np.dtype[np.void]:
    """What the gatekeeper remembers of one environment, beside its node and its plans."""
    return record(
        intervened=bool,
        certified=bool,
        deviation=float,  # the distance from the proposed to the executed action
        steps_to_switch=np.int64,
        cursor=np.int64,  # the next row of the committed plan
        offered=np.int64,  # the length of the agent's plan for the coming step
        tick=np.int64,
        action=(float, action_size),
    )


def workspace_dtype(action_size: int, node: np.dtype[np.void]) -> np.dtype[np.void]:
    """One thread's scratch. `nodes` holds the anchor, the nominal's steps and a spare."""
    vectors = ("proposal", "advice", "trial", "free", "failed", "found", "kept")
    return record(
        **dict.fromkeys(vectors, (float, action_size)),
        planes=(float, (_PLANES, action_size + 2)),
        nodes=(node, MAX_PLAN + 2),
    )


class Kernels(NamedTuple):
    begin: Callable[..., int]
    decide: Callable[..., int]
    observe: Callable[..., bool]
    unroll: Callable[..., None]


@functools.cache
def compile_search(tube: TubeFunctions) -> Kernels:
    """Bind the search to a tube's helpers."""
    anchor, follow, back_up, track, contains = tube
    # Numba keys its disk cache by what a kernel closes over. Module-level functions give a stable
    # key and nested ones do not, so the steps of the search take the helpers as arguments.

    @kernel
    def begin(
        constants: Array,
        layouts: Array,
        measurements: Array,
        sets: Array,
        ids: Array,
        statuses: Array,
        committed: Array,
        workspace: Array,
    ) -> int:
        """Commit the backup in each of `ids`. Return one where it is not certified, or -1."""
        nodes = workspace[0].nodes
        for i in ids:
            status = statuses[i]
            anchor(constants[0], layouts[i], measurements[i], sets[i], committed[i])
            nodes[0] = committed[i]
            status.certified = back_up(
                constants[0], layouts[i], nodes[0], workspace[0].advice, False
            )
            status.intervened, status.deviation = False, 0.0
            status.steps_to_switch = status.cursor = status.offered = 0
            status.tick = measurements[i].tick
            copy(measurements[i].action, status.action)
            if not status.certified:
                return i
        return -1

    @kernel
    def decide(
        share: int,
        shares: int,
        constants: Array,
        layouts: Array,
        measurements: Array,
        sets: Array,
        horizon: int,
        actions: Array,
        statuses: Array,
        committed: Array,
        plans: Array,
        workspace: Array,
    ) -> int:
        """Certify a share of `actions` in place. Return -1, `OUT_OF_STEP` or a row with NaN."""
        refused = first_not_finite(actions)
        if refused >= 0:
            return refused
        c, work, nodes = constants[0], workspace[share], workspace[share].nodes[:]
        for i in range(len(actions) * share // shares, len(actions) * (share + 1) // shares):
            status, layout, action = statuses[i], layouts[i], actions[i]
            if measurements[i].tick != status.tick:
                return OUT_OF_STEP
            plan, offer = plans[0, i], plans[1, i]
            for j in range(len(action)):
                work.proposal[j] = action[j] = admissible(action[j])
            anchor(c, layout, measurements[i], sets[i], nodes[0])
            switch = _latest_switch(follow, back_up, c, layout, status, horizon, offer, nodes, work)

            if switch > 0:
                committed[i] = nodes[1]
                for k in range(1, switch):
                    copy(offer[k] if status.offered else action, plan[k])
                status.steps_to_switch, status.cursor = switch - 1, 1
            else:
                on_backup = status.steps_to_switch == 0
                row = plan[0 if on_backup else status.cursor]
                track(c, committed[i], row, on_backup, measurements[i], work.kept)
                if _nearest(follow, back_up, c, layout, nodes, work):
                    committed[i] = nodes[0]
                    follow(c, layout, committed[i], work.found, work.advice, False)
                    status.steps_to_switch = 0
                    copy(work.found, action)
                else:
                    status.steps_to_switch -= 0 if on_backup else 1
                    status.cursor += 1
                    copy(work.kept, action)
            status.deviation = distance(action, work.proposal)
            status.intervened = status.deviation != 0.0
            status.offered = 0
            copy(action, status.action)
        return -1

    @kernel
    def observe(
        constants: Array,
        measurements: Array,
        contradicted: Array,
        statuses: Array,
        committed: Array,
    ) -> bool:
        """Hold each outcome to its certificate. Return True if it is not the decision's own."""
        for i in range(len(statuses)):
            status, measurement = statuses[i], measurements[i]
            if measurement.tick != status.tick + 1 or distance(measurement.action, status.action):
                return True
            status.tick += 1
            if contradicted[i] or not contains(constants[0], committed[i], measurement):
                status.certified = False
        return False

    @kernel
    def unroll(constants: Array, measurement: Array, plan: Array, nodes: Array, out: Array) -> None:
        """Continue from `nodes[0]` along a plan and then the backup."""
        for k in range(len(nodes) - 1):
            nodes[k + 1] = nodes[k]
            row = plan[k] if k < len(plan) else out
            track(constants[0], nodes[k + 1], row, k >= len(plan), measurement[0], out)

    return Kernels(begin, decide, observe, unroll)


@helper
def _latest_switch(
    follow: Any,
    back_up: Any,
    c: Record,
    layout: Array,
    status: Record,
    horizon: int,
    offer: Array,
    nodes: Array,
    work: Record,
) -> int:
    """Return the most steps of the nominal from `nodes[0]` that can be certified.

    If it returns 0, `work` holds the advice on the proposal, from which `_nearest` goes on.
    """
    reached = 0
    while reached < (status.offered or horizon):
        nodes[reached + 1] = nodes[reached]
        nominal = offer[reached] if status.offered and reached else work.proposal[:]
        if not follow(c, layout, nodes[reached + 1], nominal, work.advice, False):
            break
        reached += 1
    for switch in range(reached, 1, -1):
        nodes[-1] = nodes[switch]
        if back_up(c, layout, nodes[-1], work.advice, False):
            return switch
    copy(work.proposal, work.trial)
    return 1 if _certify(follow, back_up, c, layout, nodes, work, True) else 0


@routine
def _certify(
    follow: Any, back_up: Any, c: Record, layout: Array, nodes: Array, work: Record, thorough: bool
) -> bool:
    """Check one step of `work.trial` followed by the backup, and keep the trial by its result."""
    for j in range(len(work.advice)):
        work.advice[j] = 0.0
    nodes[-1] = nodes[0]
    safe = follow(c, layout, nodes[-1], work.trial, work.advice, thorough)
    if safe or thorough:
        safe = back_up(c, layout, nodes[-1], work.advice, thorough) and safe
    copy(work.trial, work.found if safe else work.failed)
    return safe


@helper
def _nearest(
    follow: Any, back_up: Any, c: Record, layout: Array, nodes: Array, work: Record
) -> bool:
    """Look for a certified action, `work.found`, that is nearer the proposal than `work.kept`."""
    safe = False
    for k in range(_PLANES):
        if not add_plane(work.trial, work.advice, _OVERSHOOT * 2.0**k, work.planes[k]):
            break
        project(work.proposal, work.planes[: k + 1], work.free, work.trial)
        if distance(work.trial, work.failed) == 0.0:
            break
        safe = _certify(follow, back_up, c, layout, nodes, work, True)
        if safe:
            break

    limit = distance(work.kept, work.proposal)
    if not (safe and distance(work.failed, work.proposal) < limit):
        copy(work.kept, work.trial)
        if not _certify(follow, back_up, c, layout, nodes, work, False):
            return False
        copy(work.proposal, work.failed)
    # Advice is mostly right, so one probe beside the find usually saves the bisection.
    probe = True
    while distance(work.found, work.failed) > _TOLERANCE:
        share = 0.9 * _TOLERANCE / distance(work.found, work.failed) if probe else 0.5
        for j in range(len(work.trial)):
            work.trial[j] = admissible(work.found[j] + share * (work.failed[j] - work.found[j]))
        _certify(follow, back_up, c, layout, nodes, work, False)
        probe = False
    return distance(work.found, work.proposal) <= limit
