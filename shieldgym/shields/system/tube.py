"""The gatekeeper's tube for any `System`: it strings together the routines of `flow`."""

import functools
import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible
from shieldgym.models.margins import doubt
from shieldgym.models.problem import measurement_dtype
from shieldgym.models.symbolic.native import call, pointer
from shieldgym.models.system import System
from shieldgym.shields.gatekeeper.projection import copy
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, noted_break
from shieldgym.shields.reasons import kinds_of
from shieldgym.shields.system import parts, refusals, rests, store
from shieldgym.shields.system.design import designs
from shieldgym.shields.system.flow import ROUTINES, Flow

MAX_BACKUP = 1000
"""The most steps that a backup may take to reach its terminal set."""
_ADVICE_STEPS = 8  # how far a thorough check goes on after a failure
_LONGEST_ADVICE = 2.0
_TRIALS = 128  # starts, on which two designs are compared
_ARRIVED = (
    0.03  # the distance from its rest, in the terminal set's norm, of a nominal that is there
)


@routine
def anchor(c: Record, layout: Array, measurement: Record, parameters: Record, node: Record) -> None:
    """An episode uses the second design only for as long as the first cannot save its state."""
    design = c.first
    if c.both and (measurement.step == 0 or node.design != c.first):
        _begin(c, layout, measurement, parameters.bounds, node, design)
        design = design if back_up(c, layout, node, node.advice, False) else 1 - design
    _begin(c, layout, measurement, parameters.bounds, node, design)


@routine
def follow(
    c: Record, layout: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    copy(action, node.action)
    parts.run(c, c.aim, node)
    return _stays_safe(c, node, _advance(c, node), advice, thorough)


@routine
def back_up(c: Record, layout: Array, node: Record, advice: Array, thorough: bool) -> bool:
    safe = node.fresh == 0.0 or (node.fresh == 1.0 and _stays_safe(c, node, True, advice, False))
    spare, spread = _ADVICE_STEPS if thorough else 0, math.inf
    for _ in range(c.horizon or MAX_BACKUP):
        spare -= 0 if safe else 1
        if spare < 0:
            return False
        if c.horizon and node.steps_left <= 0.0:
            return safe
        if _settles(c, node):
            return safe
        if c.horizon == 0 and node.distance <= 1.0:
            if node.distance < _ARRIVED and node.spread > 0.99 * spread:
                _advise(node, advice, thorough)  # it has come to rest, where it may not stay
                if safe:
                    _blame(c, node)
                return False
            spread = node.spread
        parts.run(c, c.aim_backup, node)
        safe = _stays_safe(c, node, _advance(c, node) and safe, advice, thorough)
    return safe and c.horizon > 0


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    moving = not on_backup or not (node.settled or _settles(c, node))
    if not on_backup:
        copy(action, node.action)
    if moving:
        parts.run(c, c.aim_backup if on_backup else c.aim, node)
    copy(measurement.state, node.reading)
    call(c.steer, node)
    for j in range(len(out)):
        out[j] = admissible(node.applied[j])
    if moving and not (on_backup and c.horizon and node.steps_left <= 0.0):
        _advance(c, node)


@helper
def contains(c: Record, layout: Array, node: Record, measurement: Record) -> bool:
    for i in range(len(node.position)):
        reading = measurement.state[i]
        node.reading[i], node.doubt[i] = reading, doubt(reading, c.noise[i])
    call(c.witness, node)
    return (c.horizon == 0 or measurement.step <= c.horizon) and node.excess <= 0.0


@routine
def _begin(
    c: Record, layout: Array, measurement: Record, bounds: Array, node: Record, design: int
) -> None:
    node.design, node.steps_left = design, c.horizon - measurement.step
    parts.begin(c, layout, measurement.state, bounds, node)


@routine
def _advance(c: Record, node: Record) -> bool:
    """Take the step that was aimed, and say whether it left room for feedback."""
    sound = node.excess <= 0.0
    parts.run(c, c.advance, node)
    return sound and node.fresh >= 0.0


@routine
def _judge(c: Record, node: Record, advice: Array, thorough: bool) -> bool:
    parts.run(c, c.judge, node)
    _advise(node, advice, thorough)
    return node.excess <= 0.0


@helper
def _stays_safe(c: Record, node: Record, safe: bool, advice: Array, thorough: bool) -> bool:
    """Judge a node. Only a constraint that is the first thing to fail is blamed."""
    kept = _judge(c, node, advice, thorough)
    if safe and not kept:
        _blame(c, node)
    return safe and kept


@helper
def _blame(c: Record, node: Record) -> None:
    if node.culprit >= 0.0:
        node.broken = pointer(c.kinds, np.int64)[int(node.culprit)]


@helper
def _settles(c: Record, node: Record) -> bool:
    if c.horizon == 0 and node.distance <= 1.0:
        parts.run(c, c.settle, node)
        if node.excess <= 0.0:
            parts.run(c, c.stay, node)
    return node.settled == 1.0


@helper
def _advise(node: Record, advice: Array, thorough: bool) -> None:
    old = new = 0.0
    for j in range(len(advice)):
        old, new = old + advice[j] ** 2, new + node.advice[j] ** 2
    if thorough and old < new < math.inf:
        for j in range(len(advice)):
            advice[j] = node.advice[j] * min(1.0, _LONGEST_ADVICE / math.sqrt(new))


@kernel
def _try_starts(
    constants: Array, layout: Array, measurements: Array, bounds: Array, design: int, nodes: Array
) -> None:
    """Leave each node where its backup ends. Its `excess` is −∞ if that is certified."""
    for i in range(len(nodes)):
        _begin(constants[0], layout, measurements[i], bounds, nodes[i], design)
        safe = back_up(constants[0], layout, nodes[i], nodes[i].advice, False)
        _judge(constants[0], nodes[i], nodes[i].advice, False)
        nodes[i].excess = -math.inf if safe else nodes[i].excess


@functools.lru_cache(maxsize=32)
def _flow(system: System) -> Flow:
    return Flow(system, designs(system))


class SystemTube(Tube):
    """The `Tube` of a problem that has a `system`, and `layouts` for its constraints."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)

    def __init__(self, problem: Any) -> None:
        self._problem, self.layouts, system = problem, problem.layouts, problem.system
        self.flow = flow = _flow(system)  # `constants` holds addresses within it
        nx, nu, _ = system.sizes
        self.node_dtype, self.shown = parts.node_dtype(system, flow.designs), system.shown
        self.measurement_dtype = measurement_dtype(nu, state=(float, (nx,)))
        whole = {name: flow.routines[name].address for name in ROUTINES}
        whole |= {"horizon": system.horizon or 0, "both": len(flow.designs) - 1, "first": 0}
        self._kinds = kinds_of(problem, system.constraint_names)
        whole["kinds"] = self._kinds.ctypes.data
        arrays = {"noise": system.noise, **parts.constants(system, flow.designs)}
        dtype = record(
            **dict.fromkeys(whole, np.int64), **{k: (float, x.shape) for k, x in arrays.items()}
        )
        self.constants = pack(dtype, **whole, **arrays)
        if len(flow.designs) == 2:
            self.constants["first"] = store.cached("first", system, self._better_design)["design"]
        self.method = flow.designs[self.constants["first"][0]].phrase(system)

    def within_limits(self, measurements: Array) -> Array:
        return np.ones(len(measurements), bool)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        state, layout = measurement["state"], self.layouts[index]
        node = self._try(state[None], layout, self.constants["first"][0])[0]
        return refusals.explain(self._problem.system, state, layout, node, MAX_BACKUP)

    def _try(self, states: Array, layout: Array, design: int) -> Array:
        measurements = np.zeros(len(states), self.measurement_dtype)
        measurements["state"], nodes = states, np.zeros(len(states), self.node_dtype)
        bounds = np.vstack([self._problem.system.prior, [0.0, 0.0]])
        _try_starts(self.constants, layout, measurements, bounds, design, nodes)
        return nodes

    def _better_design(self) -> dict[str, int]:
        """Prefer the one that saves more of some starts, or as many sooner.

        In a tie, a user's backup acts as feedback if its tube then ends narrower.
        """
        system, lqr = self._problem.system, self.flow.designs[0].lqr
        starts = rests.trial_starts(system, lqr.rest if lqr else rests.stated_rest(system), _TRIALS)
        starts, layout = system.windows.wrap(starts), np.zeros(system.layout_size)
        nodes = np.stack([self._try(starts, layout, design) for design in range(2)])
        saved, steps = nodes["excess"] == -np.inf, (system.horizon or 0) - nodes["steps_left"]
        tracked, fed = (saved * (1 - 0.2 * np.minimum(steps / 100, 1))).sum(axis=1)
        widths = nodes["radii"][:, saved.all(axis=0)] @ np.sqrt(system.state_weights)
        narrower = system.backup is not None and widths[1].sum() < widths[0].sum()
        return {"design": int(fed > (0.98 if narrower else 1.02) * tracked)}

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process, so a copy is built anew."""
        return type(self), (self._problem,)
