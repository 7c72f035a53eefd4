"""The gatekeeper's tube for the collecting robot: brake in a straight line, on ground it has seen.

The tracking law scales with the measured mass, so one invariant cross-section serves every load.
docs/collector-shield.md has the proof.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import FLOAT32_ROUNDING, admissible
from shieldgym.models.collector.problem import (
    AT_FENCE,
    AT_OBSTACLE,
    MEASUREMENT,
    CollectorProblem,
    constants_with,
)
from shieldgym.models.collector.seen_ground import free_run
from shieldgym.models.numerics import geometry, plane
from shieldgym.shields.gatekeeper.sliding import sliding_gains
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break
from shieldgym.shields.rounding import SLACK

NODE = record(
    position=complex,
    velocity=complex,
    eye=complex,  # the measured position at the anchor
    mass=float,  # the nominal's force suffices for any mass up to this
    radius=float,
    halting_need=float,  # the clearance of a halt before the backup has begun
    held=np.int64,  # steps of the nominal action since the anchor
    broken=np.int64,  # the first constraint that failed. Unseen ground counts as an obstacle
    valid=bool,
    halting=bool,  # a pick-up has cut the commitment short
)
TUBE_CONSTANTS = constants_with(
    lam=float,
    lead=float,
    position_gain=float,
    velocity_gain=float,
    position_error=float,
    velocity_error=float,
    radius=float,  # R
    reserve=float,  # the most that feedback adds to the nominal acceleration
    usable_force=float,
    slow=float,  # the nominal is no faster than this at a pick-up
    halt=float,  # and then stops within this
    need=float,  # the clearance of the nominal path
    parking_need=float,  # and of the backup's
)
_POSITION_DECAY, _SLIDING_DECAY = 0.05, 0.2  # λΔ and αΔ. Any pair in (0, 1) is sound


def tube_constants(problem: CollectorProblem) -> Array:
    """Derive the invariant cross-section and the clearances, as one `TUBE_CONSTANTS` record."""
    period = problem.period
    c = sliding_gains(period, problem.substeps, _POSITION_DECAY, _SLIDING_DECAY)
    c.position_error = math.sqrt(2) * problem.position_noise + SLACK
    c.velocity_error = math.sqrt(2) * problem.velocity_noise + SLACK
    noise = c.position_gain * c.position_error + c.velocity_gain * c.velocity_error
    rounding = math.sqrt(2) * FLOAT32_ROUNDING * problem.force_limit + SLACK
    push = math.sqrt(2) * problem.disturbance_bound + rounding
    c.radius = c.kappa * (push / problem.robot_mass + noise) / (c.alpha * c.lam)
    c.reserve = (c.velocity_gain * c.lam + c.radius_gain) * c.radius + noise
    c.usable_force = problem.force_limit - rounding

    sag = (problem.force_limit + push) / problem.robot_mass * period**2 / 8
    drift, weakest = 2 * c.lam * c.radius, thrust(c, problem.heaviest)
    c.slow = problem.rest_speed + drift + SLACK
    c.halt = _stopping(period, c.slow, weakest) if weakest > 0 else math.inf
    c.need = problem.robot_radius + c.radius + sag + SLACK if weakest > 0 else math.inf
    # Safety needs no more. The rest lets a parked robot fit a fresh tube, and leave again.
    c.parking_need = c.need + c.radius + c.position_error + period * (drift + c.velocity_error)
    return problem.constants(TUBE_CONSTANTS, **vars(c))


@helper
def thrust(c: Record, mass: float) -> float:
    """Return the largest nominal acceleration that leaves room for feedback."""
    return c.usable_force / mass - c.reserve


@routine
def anchor(
    c: Record, ground_map: Record, measurement: Record, masses: Record, node: Record
) -> None:
    node.position = node.eye = plane.load(measurement.position)
    node.velocity = plane.load(measurement.velocity)
    node.mass, node.radius, node.held, node.halting = measurement.mass, c.radius, 0, False
    node.broken = -1
    finite = math.isfinite(plane.norm(node.position) + plane.norm(node.velocity) + c.need)
    node.valid = finite and masses.bounds[0] <= node.mass <= masses.bounds[1]
    # A halt should leave room for a fresh tube. A robot that lacks it now must be let out, though.
    eye = node.eye
    roomy = (
        node.valid and free_run(c, ground_map, eye, eye, 1.0 + 0.0j, 0.0, c.parking_need)[0] >= 0.0
    )
    node.halting_need = c.parking_need if roomy else c.need


@routine
def follow(
    c: Record, ground_map: Record, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    start = node.position
    _advance(c, node, plane.load(action), False)
    chord = node.position - start
    if not _clear(c, ground_map, node, start, chord, c.need, 0.0, advice, thorough):
        return False
    speed, weakest = plane.norm(node.velocity), thrust(c, c.heaviest)
    if speed > c.slow:
        return True
    halt = _stopping(c.period, speed, weakest) * plane.unit(node.velocity)
    return _clear(
        c,
        ground_map,
        node,
        node.position,
        halt,
        node.halting_need,
        speed / weakest,
        advice,
        thorough,
    )


@routine
def back_up(c: Record, ground_map: Record, node: Record, advice: Array, thorough: bool) -> bool:
    speed, braking = plane.norm(node.velocity), thrust(c, node.mass)
    laden = _stopping(c.period, speed, thrust(c, c.heaviest))
    chord = min(laden, _stopping(c.period, speed, braking) + c.halt) * plane.unit(node.velocity)
    return _clear(
        c, ground_map, node, node.position, chord, c.parking_need, speed / braking, advice, thorough
    )


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    """Apply u = m (a* − gains × measured error), with the mass as it is now."""
    if measurement.mass > node.mass:
        node.mass, node.halting = c.heaviest, True
    feedback = c.position_gain * (node.position - plane.load(measurement.position))
    feedback += c.velocity_gain * (node.velocity - plane.load(measurement.velocity))
    acceleration = _advance(c, node, plane.load(action), on_backup or node.halting)
    force = (acceleration + feedback) * (measurement.mass / c.force_limit)
    out[0], out[1] = admissible(force.real), admissible(force.imag)


@helper
def contains(c: Record, ground_map: Record, node: Record, measurement: Record) -> bool:
    position, velocity = plane.load(measurement.position), plane.load(measurement.velocity)
    offset, room = position - node.position, c.radius + c.position_error
    sliding = velocity - node.velocity + c.lam * offset
    resting = plane.norm(velocity) - c.velocity_error <= c.rest_speed
    x, y, known = position.real, position.imag, ground_map.obstacles[: ground_map.obstacle_count]
    return (
        plane.norm(offset) <= room
        and plane.norm(sliding) <= c.lam * room + c.velocity_error
        and c.robot_mass <= measurement.mass <= (c.heaviest if resting else node.mass)
        and max(abs(x), abs(y)) - c.position_noise <= c.fence - c.robot_radius
        and not geometry.surely_touches(known, (x, y, 0.0), c.position_noise, c.robot_radius)
    )


@helper
def _stopping(period: float, speed: float, braking: float) -> float:
    """Bound the length of the nominal's sampled stop."""
    return speed**2 / (2.0 * braking) + braking * period**2 / 8.0


@helper
def _advance(c: Record, node: Record, action: complex, brake: bool) -> complex:
    """Move a node by one period, and return the nominal acceleration."""
    if brake:
        wanted = node.velocity * (-1.0 / c.period)
    else:
        wanted = plane.limited(action, 1.0) * (c.force_limit / node.mass)
    # At the anchor the measured error is zero, and so is the feedback.
    fresh = node.held == 0 and not brake
    acceleration = wanted if fresh else plane.limited(wanted, max(thrust(c, node.mass), 0.0))
    node.position += c.period * (node.velocity + c.lead * c.period * acceleration)
    stopped = brake and acceleration == wanted
    node.velocity = 0.0j if stopped else node.velocity + c.period * acceleration
    node.held += 0 if brake else 1
    return acceleration


@helper
def _clear(
    c: Record,
    ground_map: Record,
    node: Record,
    start: complex,
    chord: complex,
    need: float,
    braking_time: float,
    advice: Array,
    thorough: bool,
) -> bool:
    """Check that a straight piece of the nominal keeps `need` within seen, free ground."""
    length, heading = plane.norm(chord), plane.unit(chord)
    if not (node.valid and math.isfinite(length)):
        return False
    run, shift = free_run(c, ground_map, node.eye, start, heading, length, need)
    if run >= length:
        return True
    stop = start + max(run, 0.0) * heading
    fenced = max(abs(stop.real), abs(stop.imag)) >= c.fence - need - SLACK
    note_break(node, AT_FENCE if fenced else AT_OBSTACLE)
    if thorough:
        # How the chord's end answers to the held action: twice as much along the stop as across.
        held, normal = node.held * c.period, plane.unit(shift)
        gradient = (held + braking_time) * normal
        gradient += braking_time * plane.dot(normal, heading) * heading
        gradient *= 0.5 * held * c.force_limit / node.mass
        change = gradient * (plane.norm(shift) / plane.dot(gradient, gradient))
        if plane.norm(plane.load(advice)) < plane.norm(change) < math.inf:
            plane.store(advice, change)
    return False


class CollectorTube(Tube):
    """The `Tube` of a `CollectorProblem`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE
    measurement_dtype = MEASUREMENT

    def __init__(self, problem: CollectorProblem) -> None:
        self.constants = tube_constants(problem)
        self.layouts = problem.ground_maps

    def within_limits(self, measurements: Array) -> Array:
        return np.ones(len(measurements), bool)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        need, heaviest = self.constants[["parking_need", "heaviest"]].item()
        if math.isinf(need):
            return (
                f"With every object aboard, {heaviest:g} kg, the force cannot be certified even "
                "to hold the robot still. Lower the masses, the disturbance bound or the sensor "
                "noise, or raise force_limit."
            )
        return (
            f"The robot must see free ground for {need:.3f} m around the depot. Move obstacles "
            "away from it, raise sensing_radius or robot_mass, or lower force_limit, the "
            "disturbance bound or the sensor noise."
        )
