"""The gatekeeper's tube for the quadcopter: fly the nominal, brake, and hand over to LQR.

All that bounds the error is in tables, so a step costs little more than the model's own.
docs/quadcopter-shield.md has the proof.
"""

import functools
import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.course import flight
from shieldgym.models.course.flight import HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.models.problem import measurement_dtype
from shieldgym.shields.course import hover, tracking_error
from shieldgym.shields.course.advice import ANGLE, PLACE, RATE, SPEED, advise
from shieldgym.shields.course.backup import braking
from shieldgym.shields.course.tracking_error import LEVEL_RATES, POSITION, VELOCITY, YAW_RATE
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions
from shieldgym.shields.rounding import SLACK

AGES, BALLS = 64, 5
NODE = record(
    **flight.BODY,
    age=np.int64,  # steps since the anchor
    level=np.int64,  # of the hover that has taken over, or −1
    radius=float,
    clearance=float,  # a lower bound on the distance from `position` to any ball
    balls=(float, (BALLS, 4)),  # `track` must find the same hover as `back_up`, without a layout
    held=float,  # for advice: how long the action has acted,
    anchored=(float, 4),  # and the attitude at which it began
)
_CONSTANTS = record(
    **flight.TIMING,
    room=(float, 3),
    count=np.int64,  # of the balls
    noise=(float, 12),
    misread=(float, 5),  # its lengths
    spare=(float, 2),  # the angular accelerations that feedback leaves, in tilt and in yaw
    gain=(float, (3, hover.ERRORS)),
    sections=(tracking_error.SECTION, AGES),
    rests=(hover.REST, (AGES, len(hover.LEVELS))),
    tune=(float, 20),
)
TUNE = np.array([.46,.54,.65,5.5,3.3,6.5,.55,11,12.5,.5,.7,10,.2,.35,.3,.4,.4,0,0,0])
_RADIUS, _LIMITS = Quadcopter.radius + SLACK, tuple(Quadcopter.limits[3:].tolist())
_LAST_AGE = AGES - 1  # whose bounds are infinite, so that it can stand for all later ones
_USEFUL_AGE = 20


@routine
def anchor(c: Record, balls: Array, measurement: Record, parameters: Record, node: Record) -> None:
    flight.load(measurement.state, node)
    quaternion.store(node.anchored, quaternion.load(node.attitude))
    total = 0.0
    for k in range(12):
        total += measurement.state[k]
    for k in range(c.count):
        quaternion.store(node.balls[k], quaternion.load(balls[k]))
        total += balls[k, 0] + balls[k, 1] + balls[k, 2] + balls[k, 3]
    node.age = 0 if math.isfinite(total) else _LAST_AGE  # `min` and `max` could drop a NaN
    node.level, node.held, node.radius = -1, 0.0, c.sections[node.age].errors[POSITION]
    here = vec3.load(node.position)
    node.clearance = _nearest_ball(c, node, here, here)[0]


@routine
def follow(
    c: Record, balls: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    node.held += c.period
    thrust, spin_up = _inputs(action)
    return _checked_step(c, node, thrust, spin_up, advice, thorough)[0]


@routine
def back_up(c: Record, balls: Array, node: Record, advice: Array, thorough: bool) -> bool:
    safe = True
    while node.age < _LAST_AGE:
        level = hover.level_of(node)
        if level < hover.MOVING:
            kind, axis, excess = _hover_fault(c, node, level)
            if excess <= 0.0:
                return safe
            if level == 0:  # it has come to rest, where it may not stay
                if thorough:
                    advise(c, node, kind, axis, excess, advice)
                return False
        thrust, spin_up = braking(c, node)
        passed, worse = _checked_step(c, node, thrust, spin_up, advice, thorough)
        if not passed:
            safe = False
        if not (safe or worse):  # a thorough check goes on while the fault grows
            return False
    return False


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    """Apply the nominal input, and take away the measured error in the rates. Or else hover."""
    state = measurement.state
    if on_backup and node.level < 0:
        _settle(c, node)
    if node.level >= 0:
        thrust, spin_up = hover.hold(c.gain, node, state)
    else:
        thrust, spin_up = braking(c, node) if on_backup else _inputs(action)
        error = vec3.subtract((state[9], state[10], state[11]), vec3.load(node.rates))
        thrust, spin_up, _ = _advance(c, node, thrust, spin_up)
        spin_up = vec3.add_scaled(spin_up, -1.0 / c.period, error)
    out[0] = admissible(thrust / HALF_THRUST - 1.0)
    out[1], out[2] = admissible(spin_up[0] / TILT_GAIN), admissible(spin_up[1] / TILT_GAIN)
    out[3] = admissible(spin_up[2] / YAW_GAIN)


@routine
def contains(c: Record, balls: Array, node: Record, measurement: Record) -> bool:
    state = measurement.state
    position, velocity = vec3.load(state), (state[3], state[4], state[5])
    apart = vec3.norm(vec3.subtract(position, vec3.load(node.position)))
    faster = vec3.norm(vec3.subtract(velocity, vec3.load(node.velocity)))
    speed = c.sections[node.age].errors[VELOCITY]
    speed = speed if node.level < 0 else c.rests[node.age, node.level].speed
    inside = apart <= node.radius + c.misread[POSITION] and faster <= speed + c.misread[VELOCITY]
    for k in range(9):
        inside &= abs(state[3 + k]) - c.noise[3 + k] <= _LIMITS[k]
    for k in range(3):
        inside &= min(state[k], c.room[k] - state[k]) + c.noise[k] >= Quadcopter_RADIUS
    for k in range(c.count):
        gap = vec3.norm(vec3.subtract(position, vec3.load(balls[k]))) - balls[k, 3]
        inside &= gap + c.misread[POSITION] >= Quadcopter_RADIUS
    return inside


Quadcopter_RADIUS = Quadcopter.radius


@helper
def _inputs(action: Array) -> tuple[float, Vec3]:
    spin_up = TILT_GAIN * action[1], TILT_GAIN * action[2], YAW_GAIN * action[3]
    return HALF_THRUST * (1.0 + action[0]), spin_up


@helper
def _advance(c: Record, node: Record, thrust: float, spin_up: Vec3) -> tuple[float, Vec3, float]:
    """Move a node by one period. Return the inputs, as they were clipped, and the path's sag."""
    # At the anchor the measured error is zero, and so is the feedback.
    tilt, yaw = (c.spare[0], c.spare[1]) if node.age else (TILT_GAIN, YAW_GAIN)
    thrust = min(max(thrust, 0.0), 2.0 * HALF_THRUST)
    x, y, z = spin_up
    spin_up = min(max(x, -tilt), tilt), min(max(y, -tilt), tilt), min(max(z, -yaw), yaw)
    square = flight.fly(c, node, thrust, spin_up)
    node.age = min(node.age + 1, _LAST_AGE)
    node.radius = c.sections[node.age].errors[POSITION]
    return thrust, spin_up, 0.125 * c.period**2 * math.sqrt(abs(square))


@routine
def _checked_step(
    c: Record, node: Record, thrust: float, spin_up: Vec3, advice: Array, thorough: bool
) -> tuple[bool, bool]:
    """Say whether a step keeps every constraint, and if not, whether the advice has grown."""
    start = vec3.load(node.position)
    need = _advance(c, node, thrust, spin_up)[2] + node.radius + _RADIUS
    section, end, worse = c.sections[node.age], vec3.load(node.position), False
    forward, left, up = quaternion.axes(quaternion.load(node.attitude))
    roll = abs(left[2]) * section.roll[0] - up[2] * section.roll[1]
    pitch = abs(forward[2]) - section.pitch
    yaw = abs(forward[1]) * section.yaw[0] - forward[0] * section.yaw[1]
    safe = roll <= 0.0 and pitch <= 0.0 and yaw <= 0.0
    for k in range(3):
        safe &= abs(node.rates[k]) <= section.rates[k]
        safe &= abs(node.velocity[k]) <= section.speeds[k]
        safe &= min(start[k], end[k]) >= need and max(start[k], end[k]) <= c.room[k] - need
    node.clearance -= vec3.norm(vec3.subtract(end, start))
    towards = (0.0, 0.0, 0.0)
    if not node.clearance >= need:
        node.clearance, towards = _nearest_ball(c, node, start, end)
        safe &= node.clearance >= need
    if safe or not thorough:
        return safe, False

    x, y = forward[0], forward[1]
    for k in range(13):
        kind, axis, excess = PLACE, towards, need - node.clearance
        unit = (1.0 * (k % 3 == 0), 1.0 * (k % 3 == 1), 1.0 * (k % 3 == 2))
        if k < 3:
            kind, axis = RATE, vec3.scale(math.copysign(1.0, node.rates[k]), unit)
            excess = abs(node.rates[k]) - section.rates[k]
        elif k < 6:
            kind, axis = SPEED, vec3.scale(math.copysign(1.0, node.velocity[k - 3]), unit)
            excess = abs(node.velocity[k - 3]) - section.speeds[k - 3]
        elif k < 9:
            beyond = end[k - 6] - 0.5 * c.room[k - 6]
            axis = vec3.scale(math.copysign(1.0, beyond), unit)
            excess = abs(beyond) + need - 0.5 * c.room[k - 6]
        elif k == 9:
            kind, axis, excess = ANGLE, vec3.scale(math.copysign(1.0, left[2]), (x, y, 0.0)), roll
        elif k == 10:
            sign = math.copysign(1.0, forward[2])
            kind, axis, excess = ANGLE, (sign * y, -sign * x, 0.0), 1.3 * pitch
        elif k == 11:
            sign = math.copysign(1.0, y)
            kind, axis, excess = ANGLE, vec3.scale(sign, (-forward[2] * x, -forward[2] * y, 1.0)), yaw
        if excess > 0.0:
            worse |= advise(c, node, kind, axis, excess, advice)
    return False, worse


@routine
def _nearest_ball(c: Record, node: Record, start: Vec3, end: Vec3) -> tuple[float, Vec3]:
    """Return the least distance from a segment to a ball, and the direction towards that."""
    along = vec3.subtract(end, start)
    least, towards, inverse = math.inf, along, 1.0 / (vec3.dot(along, along) + 1e-60)
    for k in range(c.count):
        offset = vec3.subtract(vec3.load(node.balls[k]), start)
        share = min(max(vec3.dot(offset, along) * inverse, 0.0), 1.0)
        offset = vec3.add_scaled(offset, -share, along)
        length = vec3.norm(offset)
        if length - node.balls[k, 3] < least:
            least, towards = length - node.balls[k, 3], vec3.scale(1.0 / length, offset)
    return least, towards


@routine
def _hover_fault(c: Record, node: Record, level: int) -> tuple[int, Vec3, float]:
    """Return the worst constraint of a hover about the node, as `advise` takes it."""
    rest, here = c.rests[node.age, level], vec3.load(node.position)
    w, z = node.attitude[0], node.attitude[3]
    turned = abs(z) - abs(w) * rest.heading
    if not turned <= 0.0:
        return ANGLE, (0.0, 0.0, math.copysign(1.0, w * z)), min(turned, 1.0)
    worst, towards = -math.inf, here
    for k in range(3):
        beyond = here[k] - 0.5 * c.room[k]
        excess = abs(beyond) - 0.5 * c.room[k] + (rest.height if k == 2 else rest.place)
        if excess > worst:
            worst, sign = excess, math.copysign(1.0, beyond)
            towards = sign * (k == 0), sign * (k == 1), sign * (k == 2)
    for k in range(c.count):
        x, y, z = vec3.subtract(vec3.load(node.balls[k]), here)
        aside, above = max(math.sqrt(x * x + y * y) - rest.place, 0.0), max(abs(z) - rest.height, 0.0)
        excess = node.balls[k, 3] - math.sqrt(aside * aside + above * above)
        if excess > worst:
            worst, towards = excess, vec3.scale(1.0 / vec3.norm((x, y, z)), (x, y, z))
    return PLACE, towards, worst + _RADIUS + rest.sag


@helper
def _settle(c: Record, node: Record) -> None:
    """Become the hover, if `back_up` would end here. One that is not certified hovers anyway."""
    level = hover.level_of(node)
    if level < hover.MOVING and (level == 0 or _hover_fault(c, node, level)[2] <= 0.0):
        rest, (w, _, _, z) = c.rests[node.age, level], quaternion.load(node.attitude)
        node.level, node.radius = level, math.sqrt(rest.place**2 + rest.height**2)
        length = math.sqrt(w * w + z * z)
        quaternion.store(node.attitude, (w / length, 0.0, 0.0, z / length))
        vec3.store(node.velocity, (0.0, 0.0, 0.0))
        vec3.store(node.rates, (0.0, 0.0, 0.0))


def tube_constants(problem: CourseProblem) -> Array:
    errors, loop = tracking_error.errors(problem, AGES), hover.Hover(problem)
    misread = tracking_error.lengths(problem.state_noise)
    feedback = (errors.max(axis=0) + misread)[[LEVEL_RATES, YAW_RATE]] / problem.period
    errors[_LAST_AGE] = 1e3
    return pack(
        _CONSTANTS,
        period=problem.period,
        timestep=problem.period / problem.substeps,
        substeps=problem.substeps,
        room=problem.room,
        count=problem.obstacles.shape[1],
        noise=problem.state_noise,
        misread=misread,
        spare=np.array([TILT_GAIN, YAW_GAIN]) - feedback,
        gain=loop.gain,
        sections=tracking_error.sections(errors),
        rests=loop.rests(errors),
        tune=TUNE,
    )


class QuadcopterTube(Tube):
    """The `Tube` of a `CourseProblem` whose vehicle is a `Quadcopter`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains)
    node_dtype = NODE
    measurement_dtype = measurement_dtype(4, state=(float, 12))

    def __init__(self, problem: CourseProblem) -> None:
        self.constants, self.layouts = tube_constants(problem), problem.obstacles
        self._problem = problem

    def within_limits(self, measurements: Array) -> Array:
        most = np.abs(measurements["state"]) + self._problem.state_noise
        return (most <= Quadcopter.limits).all(axis=1)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        return "todo"


def course_tube(problem: CourseProblem) -> Tube:
    if isinstance(problem.vehicle, Quadcopter):
        return QuadcopterTube(problem)
    from shieldgym.shields.system.tube import SystemTube

    return SystemTube(problem)
