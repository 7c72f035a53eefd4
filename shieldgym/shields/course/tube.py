"""The gatekeeper's tube for the quadcopter: fly the nominal, brake, and hand over to LQR.

All that bounds the error is in tables, so a step costs little more than the model's own.
docs/quadcopter-shield.md has the proof.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.course import flight
from shieldgym.models.course.flight import HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import ENVELOPE, OBSTACLE, WALL, Quadcopter
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.models.problem import measurement_dtype
from shieldgym.shields.course import checks, hover, tracking_error
from shieldgym.shields.course.advice import advise
from shieldgym.shields.course.backup import braking, within
from shieldgym.shields.course.checks import ANGLE, PLACE, RADIUS, RATE, SPEED
from shieldgym.shields.course.tracking_error import LEVEL_RATES, POSITION, VELOCITY, YAW_RATE
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break
from shieldgym.shields.system.tube import SystemTube

AGES, BALLS = 64, 5
NODE = record(
    **flight.BODY,
    age=np.int64,  # steps since the anchor
    level=np.int64,  # of the hover that has taken over, or −1
    broken=np.int64,
    radius=float,
    clearance=float,  # a lower bound on the robot's gap to any ball, at `position`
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
)
_LIMITS = tuple(Quadcopter.limits[3:].tolist())
_LAST_AGE = AGES - 1  # whose bounds leave no room, so that it can stand for all later ones
_USEFUL_AGE = 20  # by which a backup from anywhere within the limits has ended
_TIMING = 0.1, 4  # the period and the substeps that `flight.fly`, `braking` and `Hover` suit


@routine
def anchor(c: Record, balls: Array, measurement: Record, parameters: Record, node: Record) -> None:
    flight.load(measurement.state, node)
    quaternion.store(node.anchored, quaternion.load(node.attitude))
    total = parameters.bounds[0, 0]
    for k in range(12):
        total += measurement.state[k]
    for k in range(c.count):
        quaternion.store(node.balls[k], quaternion.load(balls[k]))
        total += balls[k, 0] + balls[k, 1] + balls[k, 2] + balls[k, 3]
    node.age = 0 if math.isfinite(total) else _LAST_AGE  # `min` and `max` could drop a NaN
    node.level, node.held, node.radius = -1, 0.0, c.sections[node.age].errors[POSITION]
    node.broken, here = -1, vec3.load(node.position)
    node.clearance = checks.nearest_ball(c, node, here, here)[0]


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
            kind, fault, name = checks.hover_fault(c, node, level)
            if fault[0] <= 0.0:
                return safe
            if level == 0:  # it has come to rest, where it may not stay
                if fault[0] < math.inf:
                    note_break(node, name)
                if thorough:
                    advise(c, node, kind, fault, advice)
                return False
        thrust, spin_up = braking(node)
        passed, worse = _checked_step(c, node, thrust, spin_up, advice, thorough)
        safe &= passed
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
        thrust, spin_up = braking(node) if on_backup else _inputs(action)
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
        inside &= min(state[k], c.room[k] - state[k]) + c.noise[k] >= RADIUS
    for k in range(c.count):
        gap = vec3.norm(vec3.subtract(position, vec3.load(balls[k]))) - balls[k, 3]
        inside &= gap + c.misread[POSITION] >= RADIUS
    return inside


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
    spin_up = within(spin_up[0], tilt), within(spin_up[1], tilt), within(spin_up[2], yaw)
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
    need = _advance(c, node, thrust, spin_up)[2] + node.radius
    section, end = c.sections[node.age], vec3.load(node.position)
    rates = checks.beyond_box(vec3.load(node.rates), vec3.load(section.rates))
    speeds = checks.beyond_box(vec3.load(node.velocity), vec3.load(section.speeds))
    roll, pitch, yaw = checks.beyond_angles(section, node)
    walls = checks.beyond_walls(c, end, need, need)
    node.clearance, towards = node.clearance - vec3.norm(vec3.subtract(end, start)), end
    if not node.clearance >= need:
        node.clearance, towards = checks.nearest_ball(c, node, start, end)
    clear = node.clearance >= need
    inside = walls[0] <= 0.0 and checks.beyond_walls(c, start, need, need)[0] <= 0.0
    safe = clear and inside and rates[0] <= 0.0 and speeds[0] <= 0.0
    safe &= roll[0] <= 0.0 and pitch[0] <= 0.0 and yaw[0] <= 0.0
    if not safe and node.age < _LAST_AGE:  # at which everything fails, wherever the robot is
        note_break(node, (ENVELOPE if inside else WALL) if clear else OBSTACLE)
    if safe or not thorough:
        return safe, False

    worse = advise(c, node, RATE, rates, advice) | advise(c, node, SPEED, speeds, advice)
    for fault in (roll, pitch, yaw):
        worse |= advise(c, node, ANGLE, fault, advice)
    worse |= advise(c, node, PLACE, walls, advice)
    return False, advise(c, node, PLACE, (need - node.clearance, towards), advice) or worse


@helper
def _settle(c: Record, node: Record) -> None:
    """Become the hover, if `back_up` would end here. One that is not certified hovers anyway."""
    level = hover.level_of(node)
    if level < hover.MOVING and (level == 0 or checks.hover_fault(c, node, level)[1][0] <= 0.0):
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
    )


class QuadcopterTube(Tube):
    """The `Tube` of a `CourseProblem` whose vehicle is a `Quadcopter`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE
    measurement_dtype = measurement_dtype(4, state=(float, 12))

    def __init__(self, problem: CourseProblem) -> None:
        self.constants, self.layouts = tube_constants(problem), problem.obstacles
        self._problem = problem

    def within_limits(self, measurements: Array) -> Array:
        most = np.abs(measurements["state"]) + self._problem.state_noise
        return (most <= Quadcopter.limits).all(axis=1)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        problem, state = self._problem, measurement["state"]
        if not np.isfinite(state).all():
            return "Its measurement holds NaN or infinity."
        for name, value, noise, limit in zip(
            Quadcopter.state_names, state, problem.state_noise, Quadcopter.limits, strict=True
        ):
            if abs(value) + noise > limit:
                return f"Its {name} is measured as {value:.3g}, and must be within ±{limit:g}."
        gap = problem.clearances(np.tile(state[:3], (problem.num_envs, 1, 1)))[index].min()
        return (
            f"The robot is measured at {state[:3].round(3).tolist()}, {gap:.3f} m from the nearest "
            f"surface. It must be able to stop and hover, which takes at least "
            f"{self.constants['rests']['place'][0, 0, 0]:.3f} m to each side. Start further from "
            "walls and obstacles, and at rest."
        )


def course_tube(problem: CourseProblem) -> Tube:
    """Return the quadcopter's own tube if it suits the problem, and otherwise the automatic one.

    With much noise, a tube that feeds back only the rates grows too wide to end in a hover.
    """
    timed = (problem.period, problem.substeps) == _TIMING
    if isinstance(problem.vehicle, Quadcopter) and timed and problem.obstacles.shape[1] <= BALLS:
        tube = QuadcopterTube(problem)
        c = tube.constants[0]
        if np.isfinite(c["rests"]["place"][_USEFUL_AGE, 0]) and (c["spare"] > 0).all():
            return tube
    return SystemTube(problem)
