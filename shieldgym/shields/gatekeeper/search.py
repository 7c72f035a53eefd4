"""The gatekeeper's decision, compiled once for each kind of tube.

Agrawal, Chen and Panagou's gatekeeper follows the nominal until a switching time and the backup
after it, and commits the longest such candidate that is certified. Where none is, this search also
looks for the certified action nearest to the proposed one before it keeps the last commitment.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import assign, helper, kernel
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.shields import protocol
from shieldgym.shields.gatekeeper.candidates import (
    certified_hold,
    latest_switch,
    nearest,
    nearest_choice,
    next_nearest,
)
from shieldgym.shields.gatekeeper.projection import copy, distance
from shieldgym.shields.gatekeeper.tube import TubeFunctions

OUT_OF_STEP, BAD_MEASUREMENT = -2, -3


def status_dtype(action_size: int) -> np.dtype[np.void]:
    """What the gatekeeper remembers of one environment, beside its node and its plans."""
    return protocol.status_dtype(
        action_size,
        reason=np.int64,  # see `Shield`
        kept=bool,  # whether the action is the last commitment's, and not newly certified
        steps_to_switch=np.int64,
        cursor=np.int64,  # the next row of the committed plan
        offered=np.int64,  # the length of the agent's plan for the coming step
    )


class Kernels(NamedTuple):
    begin: Callable[..., None]
    decide: Callable[..., int]
    allow: Callable[..., None]
    observe: Callable[..., bool]
    unroll: Callable[..., None]


@helper
def _unnamed(node: Record) -> int:
    return -1


@functools.cache
def compile_search(tube: TubeFunctions, discrete: bool = False) -> Kernels:
    """Bind the search to a tube's helpers. A `discrete` one runs nothing but its `choices`."""
    anchor, follow, back_up, track, contains, screen, broken = tube
    screens, screen, broken = screen is not None, screen or back_up, broken or _unnamed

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
    ) -> None:
        """Commit the backup in each of `ids`, and note whether it is certified."""
        nodes = workspace[0].nodes
        for i in ids:
            status = statuses[i]
            anchor(constants[0], layouts[i], measurements[i], sets[i], committed[i])
            assign(nodes[0], committed[i])
            status.certified = back_up(
                constants[0], layouts[i], nodes[0], workspace[0].advice, False
            )
            status.intervened, status.deviation = False, 0.0
            status.steps_to_switch = status.cursor = status.offered = 0
            status.tick = measurements[i].tick
            copy(measurements[i].action, status.action)

    @kernel
    def decide(
        share: int,
        shares: int,
        constants: Array,
        layouts: Array,
        measurements: Array,
        sets: Array,
        horizon: int,
        choices: Array,
        actions: Array,
        statuses: Array,
        committed: Array,
        plans: Array,
        workspace: Array,
    ) -> int:
        """Certify a share of `actions` in place. Return -1, a code, or a row with NaN."""
        refused = first_not_finite(actions)
        if refused >= 0:
            return refused
        c, work, nodes = constants[0], workspace[share], workspace[share].nodes[:]
        checks, work.screens = (follow, back_up, screen), screens
        for i in range(len(actions) * share // shares, len(actions) * (share + 1) // shares):
            status, layout, action = statuses[i], layouts[i], actions[i]
            if measurements[i].tick != status.tick:
                return OUT_OF_STEP
            status.tick += 1  # so that one measurement cannot be decided on twice
            plan, offer = plans[0, i], plans[1, i]
            for j in range(len(action)):
                work.proposal[j] = action[j] = admissible(action[j])
            if discrete:
                copy(choices[next_nearest(choices, action, -1)], work.proposal)
                copy(work.proposal, action)
            assign(nodes[0], committed[i])
            anchor(c, layout, measurements[i], sets[i], nodes[0])
            switch = latest_switch(
                checks, c, layout, status, horizon, offer, nodes, work, not discrete
            )

            planned = switch > 0 and status.offered > 0
            status.reason = 1 + broken(nodes[work.refuted]) if switch == 0 else 0
            if switch == 0:
                on_backup = status.steps_to_switch == 0
                row = plan[0 if on_backup else status.cursor]
                track(c, committed[i], row, on_backup, measurements[i], work.best)
                status.steps_to_switch -= 0 if on_backup else 1
                status.cursor += 1
                if discrete:
                    tried = 1 if status.offered else horizon
                    switch = nearest_choice(checks, c, layout, horizon, tried, choices, nodes, work)
                else:
                    switch = nearest(checks, c, layout, horizon, nodes, work)
                copy(work.best, action)
                if switch > 0:
                    assign(nodes[1], nodes[0])
                    follow(c, layout, nodes[1], work.best[:], work.advice, False)
            if switch > 0:
                assign(committed[i], nodes[1])
                for k in range(1, switch):
                    copy(offer[k] if planned else action, plan[k])
                status.steps_to_switch, status.cursor = switch - 1, 1
            status.deviation = distance(action, work.proposal)
            if not status.deviation >= 0.0:
                return BAD_MEASUREMENT
            status.intervened = status.deviation != 0.0
            status.kept, status.offered = switch == 0, 0
            copy(action, status.action)
        return -1

    @kernel
    def allow(
        constants: Array,
        layouts: Array,
        measurements: Array,
        sets: Array,
        horizon: int,
        choices: Array,
        ids: Array,
        statuses: Array,
        committed: Array,
        plans: Array,
        workspace: Array,
        masks: Array,
    ) -> None:
        """Mark the choices that `decide` would let pass, whatever plan is offered."""
        c, work, nodes = constants[0], workspace[0], workspace[0].nodes[:]
        checks = follow, back_up, screen
        for n, i in enumerate(ids):
            status, layout = statuses[i], layouts[i]
            on_backup = status.steps_to_switch == 0
            assign(nodes[0], committed[i])
            assign(nodes[1], committed[i])
            row = plans[0, i, 0 if on_backup else status.cursor]
            track(c, nodes[1], row, on_backup, measurements[i], work.best)
            anchor(c, layout, measurements[i], sets[i], nodes[0])
            for k in range(len(choices)):
                copy(choices[k], work.trial)
                masks[n, k] = (
                    distance(work.trial, work.best) == 0.0
                    or certified_hold(checks, c, layout, 1, horizon, nodes, work) > 0
                )

    @kernel
    def observe(
        constants: Array,
        layouts: Array,
        measurements: Array,
        contradicted: Array,
        statuses: Array,
        committed: Array,
    ) -> bool:
        """Hold each outcome to its certificate. Return True if it is not the decision's own."""
        for i in range(len(statuses)):
            status, measurement = statuses[i], measurements[i]
            if measurement.tick != status.tick or distance(measurement.action, status.action):
                return True
            if contradicted[i] or not contains(constants[0], layouts[i], committed[i], measurement):
                status.certified = False
        return False

    @kernel
    def unroll(constants: Array, measurement: Array, plan: Array, nodes: Array, out: Array) -> None:
        """Continue from `nodes[0]` along a plan and then the backup."""
        for k in range(len(nodes) - 1):
            assign(nodes[k + 1], nodes[k])
            row = plan[k] if k < len(plan) else out
            track(constants[0], nodes[k + 1], row, k >= len(plan), measurement[0], out)

    return Kernels(begin, decide, allow, observe, unroll)
