"""The robust trajectory from a node all the way to the goal, and a new start for one."""

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.controllers.dual_gatekeeper.costs import arrival, cost_to_goal
from shieldgym.controllers.tube_mpc.flight import Flight
from shieldgym.controllers.tube_mpc.program import KNOWN, Aim, Program, Shape
from shieldgym.controllers.tube_mpc.tracker import Plan

WINDOW, LONGEST = 40, 2400  # steps
PATIENCE = 4
"""How many windows in a row may get nowhere. Each sees the obstacles from the answer before it."""

_LEAST_PROGRESS = 0.05  # m
_HORIZONS, _TO_STOP = (40, 80, 160, 240, 320), 12  # a solver is built for each that is needed
_KEPT = 20  # the steps of a window that are kept
_MATCHED = 15  # the step at which a refresh measures its lead on the old plan
_YIELD = 3  # the steps of that lead that it gives up if it cannot rejoin
_LOOSE_FIT = 1.05  # a tube this much wider than the one it joins usually still certifies
_RETREAT = 0.1  # a plan that backs from the goal by more metres than this is going round something
_PULL = 120.0  # tube MPC's distances from its route, summed over a plan, are about this in metres


def plan_backup(flight: Flight, start: Record, old: Plan) -> Plan | None:
    """Solve equation 18 from a node, warm-started from the old plan if that reaches the goal."""
    steps = None if old.failure else arrival(flight, old)
    plan = None if steps is None else _solve_whole(flight, start, old, steps)
    if plan is not None:
        return plan
    rough = _in_windows(flight, start, old.accelerations)
    steps = None if rough is None else arrival(flight, rough)
    if rough is None or steps is None:
        return rough
    plan = _solve_whole(flight, start, rough, steps)
    return plan if cost_to_goal(flight, plan) < cost_to_goal(flight, rough) else rough


def refresh(flight: Flight, start: Record, old: Plan) -> Plan | None:
    """Plan only the next window anew, and keep the rest of a plan that reaches the goal.

    A first solve, with a free end, shows how many steps it can gain on the old plan. A second
    rejoins that plan so many steps further on. The work does not grow with the distance.
    """
    steps = arrival(flight, old) or 0
    if steps + _TO_STOP <= 2 * WINDOW:
        return _solve_whole(flight, start, old, steps)
    later = old.after(WINDOW)
    if flight.tracker.certify(_believing(later.nodes[0], start), later.accelerations).failure:
        start = _believing(start, old.nodes[0])  # the rest holds only for its older, wider set
    closing = _closes_in(flight, old, 2 * WINDOW)
    aim = _at_goal(flight, start, WINDOW) if closing else _along_route(flight, start)
    free = flight.optimise(Program(flight.constants, Shape(WINDOW)), start, aim, old.accelerations)
    free = free or plan_window(flight, start, old.accelerations[:0])
    if free is None:
        return None
    ahead = old.nodes["position"][_MATCHED : steps - WINDOW + _MATCHED]
    gained = int(np.linalg.norm(ahead - free.nodes["position"][_MATCHED], axis=1).argmin())
    program = Program(flight.constants, Shape(WINDOW, rejoins=True))
    for lead in (gained, gained - _YIELD):
        head, tail = free.nodes[:_MATCHED], old.nodes[_MATCHED + lead : WINDOW + lead + 1]
        guess = np.diff(np.vstack([head["velocity"], tail["velocity"]]), axis=0)
        end = tail[-1:].copy()
        end["sliding"] *= _LOOSE_FIT
        end["radius"] *= _LOOSE_FIT
        rest = old.accelerations[WINDOW + lead :]
        plan = flight.optimise(
            program, start, aim._replace(end=end[0]), guess / flight.problem.period, rest
        )
        if plan is not None and not plan.failure:
            return plan
    return None


def _believing(node: Record, other: Record) -> Record:
    """Return a node's tube with another's estimate, and its bounds on the model's error."""
    nodes = np.array([node])
    for name in KNOWN:
        nodes[name] = other[name]
    return nodes[0]


def plan_window(flight: Flight, start: Record, guess: Array) -> Plan | None:
    """Return a certified window along the guide's route. A second try starts from no guess."""
    program, aim = Program(flight.constants, Shape(WINDOW)), _along_route(flight, start)
    for first in (guess, guess[:0]) if len(guess) else (guess,):
        plan = flight.optimise(program, start, aim, first)
        if plan is not None and not plan.failure:
            return plan
    return None


def gets_nowhere(window: Plan) -> bool:
    return bool(np.ptp(window.nodes["position"], axis=0).max() < _LEAST_PROGRESS)


def _along_route(flight: Flight, start: Record) -> Aim:
    """Aim a window at points that run along the guide's route at twice the speed limit."""
    return _towards(start, flight.route(start, 2 * WINDOW)[1::2])


def _at_goal(flight: Flight, start: Record, steps: int) -> Aim:
    return _towards(start, np.tile(flight.goal, (steps, 1)))


def _towards(start: Record, route: Array) -> Aim:
    pull = float(np.linalg.norm(route - start["position"], axis=1).sum())
    return Aim(route, scale=_PULL / max(pull, _PULL))


def _closes_in(flight: Flight, plan: Plan, steps: int) -> bool:
    """Say whether a plan never backs far from the goal. Else the goal's pull would hold it back."""
    distances = np.linalg.norm(plan.nodes["position"][: steps + 1] - flight.goal, axis=1)
    return bool((distances - np.minimum.accumulate(distances)).max() < _RETREAT)


def _solve_whole(flight: Flight, start: Record, guess: Plan, steps: int) -> Plan | None:
    horizon = next((one for one in _HORIZONS if one >= steps + _TO_STOP), None)
    if horizon is None or not _closes_in(flight, guess, steps):
        return None
    program, aim = Program(flight.constants, Shape(horizon)), _at_goal(flight, start, horizon)
    plan = flight.optimise(program, start, aim, guess.accelerations)
    return plan if np.isfinite(cost_to_goal(flight, plan)) else None


def _in_windows(flight: Flight, start: Record, guess: Array) -> Plan | None:
    """Follow the guide's route in overlapping windows, which serves any distance and dead end.

    Each window ends at rest, and the next starts halfway along it, in the same tube. Where one
    fails or several get nowhere, the plan so far is returned, and ends short of the goal.
    """
    flown, node, whole, stalls = np.zeros((0, 3)), start, None, 0
    while len(flown) < LONGEST:
        window = plan_window(flight, node, guess)
        if window is None:
            break
        whole = np.vstack([flown, window.accelerations])
        stalls = stalls + 1 if gets_nowhere(window) else 0
        if arrival(flight, window) is not None or stalls == PATIENCE:
            break
        flown, node = whole[: len(flown) + _KEPT], window.nodes[_KEPT]
        guess = guess[_KEPT:] if len(guess) > WINDOW else window.accelerations[_KEPT:]
    return None if whole is None else flight.tracker.certify(start, whole)
