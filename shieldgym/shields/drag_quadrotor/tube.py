"""The gatekeeper's tube for the drag quadrotors: track a double integrator, brake, and hover.

docs/gatekeeper.md has the proof.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, as_namespace, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.drag_quadrotor.problem import MEASUREMENT, SPEED, STILL, WALL, DragProblem
from shieldgym.models.numerics import geometry, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.shields.drag_quadrotor import tracking_error
from shieldgym.shields.drag_quadrotor.tracking_error import (
    fresh_tube,
    grow,
    input_reserve,
    speed_error,
)
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break
from shieldgym.shields.rounding import SLACK

NODE = record(
    position=(float, 3),
    velocity=(float, 3),
    sliding=float,
    radius=float,
    age=np.int64,  # steps since the anchor
    nearest=np.int64,  # the obstacle that was nearest when all were last measured
    clearance=float,  # a lower bound on the distance from `position` to that one,
    others=float,  # and to the rest
    held=float,  # how long the nominal action has acted, and
    lever=(float, 3),  # its integral while each axis moved: the action's effect, for advice
    knee=float,  # the speed at which the model's mismatch is known exactly,
    knee_mismatch=float,  # its value there,
    mismatch_slope=float,  # and the slope of its chord from rest
    broken=np.int64,  # the first kind of constraint that a check has failed, or −1
    **tracking_error.BELIEF,
)
_LOWEST_KNEE = 0.5
_SLOW_DOWN = 0.3  # the advice, in action units, when the tube itself grows out of hand


@routine
def anchor(c: Record, obstacles: Array, measurement: Record, polygon: Record, node: Record) -> None:
    position, velocity = vec3.load(measurement.position), vec3.load(measurement.velocity)
    vec3.store(node.position, position)
    vec3.store(node.velocity, velocity)
    vec3.store(node.lever, (0.0, 0.0, 0.0))
    node.sliding, node.radius = fresh_tube(c)
    if not math.isfinite(vec3.norm(position) + vec3.norm(velocity)):
        node.sliding = node.radius = math.inf  # `min` and `max` could drop a NaN
    node.age, node.held, node.broken = 0, 0.0, -1
    _measure(obstacles, node, position)

    bounds = polygon.bounds
    node.linear_width = 0.5 * (bounds[0, 1] - bounds[0, 0])
    node.quadratic_width = 0.5 * (bounds[1, 1] - bounds[1, 0])
    node.linear = bounds[0, 0] + node.linear_width
    node.quadratic = bounds[1, 0] + node.quadratic_width
    knee, worst = max(vec3.norm(velocity), _LOWEST_KNEE), 0.0
    for k in range(polygon.count):
        linear, quadratic = polygon.vertices[k, 0], polygon.vertices[k, 1]
        worst = max(worst, abs(linear - node.linear + (quadratic - node.quadratic) * knee))
    node.knee, node.knee_mismatch = knee, worst
    node.mismatch_slope = (worst - node.linear_width) / knee


@routine
def follow(
    c: Record, obstacles: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    return checked_step(c, obstacles, node, vec3.load(action), False, advice, thorough)[0]


@routine
def back_up(c: Record, obstacles: Array, node: Record, advice: Array, thorough: bool) -> bool:
    safe, heading = True, vec3.load(node.velocity)
    for _ in range(c.backup_steps):
        if vec3.largest(vec3.load(node.velocity)) == 0.0:
            radius = terminal_radius(c, node)
            invariant, need = terminal_set(c, node, radius)
            position = vec3.load(node.position)
            if invariant and _clear(c, obstacles, node, position, need):
                return safe
            # While Φ exceeds λρ, hovering a little longer gives a smaller terminal set.
            least = max(node.radius, c.rest_radius)
            hope = need - (max(radius, c.parking_gap) - max(least, c.parking_gap))
            if invariant and (hope == need or not _clear(c, obstacles, node, position, hope)):
                note_break(node, _too_near(c, position, hope))
                if thorough:
                    _advise_away(c, obstacles, node, position, hope, advice)
                return False
        if not checked_step(c, obstacles, node, (0.0, 0.0, 0.0), True, advice, thorough)[0]:
            safe = False
            if not thorough:
                return False
            if not node.sliding < c.speed_limit:
                break
    _advise_slowing(heading, advice)
    return False


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    track_step(c, node, vec3.load(action), on_backup, measurement, out)


@helper
def track_step(
    c: Record, node: Record, action: Vec3, brake: bool, measurement: Record, out: Array
) -> None:
    """Apply u = a* + estimated drag at v̂ − gains × measured error."""
    position, velocity = vec3.load(node.position), vec3.load(node.velocity)
    acceleration = _advance(c, node, action, brake)[0]
    measured = vec3.load(measurement.velocity)
    damping = node.linear + node.quadratic * vec3.norm(measured)
    for axis in range(3):
        thrust = (
            acceleration[axis]
            + damping * measured[axis]
            - c.position_gain * (measurement.position[axis] - position[axis])
            - c.velocity_gain * (measured[axis] - velocity[axis])
        )
        out[axis] = admissible(thrust / c.acceleration_limit)


@helper
def contains(c: Record, obstacles: Array, node: Record, measurement: Record) -> bool:
    position, velocity = vec3.load(measurement.position), vec3.load(measurement.velocity)
    offset = vec3.subtract(position, vec3.load(node.position))
    rate = vec3.subtract(velocity, vec3.load(node.velocity))
    sliding, radius = fresh_tube(c)
    return (
        vec3.norm(offset) <= node.radius + radius
        and vec3.norm(vec3.add_scaled(rate, c.lam, offset)) <= node.sliding + sliding
        and vec3.largest(velocity) - c.velocity_noise <= c.speed_limit
        and geometry.wall_distance(vec3.load(c.room), position) + c.position_noise >= c.robot_radius
        and not geometry.surely_touches(obstacles, position, c.position_noise, c.robot_radius)
    )


@helper
def _advance(c: Record, node: Record, action: Vec3, brake: bool) -> tuple[Vec3, bool, float, float]:
    """Move a node by one period.

    Returns:
        The nominal acceleration; whether the inputs suffice and the tube is valid; the clearance
        that both ends of the step need; and a bound on the step's length.
    """
    velocity = vec3.load(node.velocity)
    speed = vec3.norm(velocity)
    damping = node.linear + node.quadratic * speed
    spare = c.acceleration_limit
    if node.age > 0:  # at the anchor the measured error is zero, and so is the feedback
        spare -= input_reserve(c, node, speed, node.sliding, node.radius)
    limit = max(spare, 0.0)
    x, u = _advance_axis(c, velocity[0], action[0], damping, limit, brake)
    y, v = _advance_axis(c, velocity[1], action[1], damping, limit, brake)
    z, w = _advance_axis(c, velocity[2], action[2], damping, limit, brake)
    acceleration, following = (x, y, z), (u, v, w)
    push = vec3.norm(acceleration)

    # The mismatch is convex in the speed: below the knee it lies under its chord.
    mismatch = max(
        node.linear_width + node.mismatch_slope * speed,
        node.knee_mismatch + node.quadratic_width * (speed - node.knee),
    )
    sliding, radius, sag, slope = grow(c, node, speed, mismatch, push, node.sliding, node.radius)
    length = c.period * (speed + c.lead * c.period * push)
    need = c.robot_radius + max(radius, node.radius) + sag + length**2 / (8.0 * c.robot_radius)

    node.held += 0.0 if brake else c.period
    for axis in range(3):
        node.position[axis] += c.period * (velocity[axis] + c.lead * c.period * acceleration[axis])
        node.velocity[axis] = following[axis]
        node.lever[axis] += node.held if following[axis] != 0.0 or not brake else 0.0
    node.sliding, node.radius = sliding, radius
    node.age += 1
    return acceleration, spare >= 0.0 and slope * c.period <= 2.0 * c.substeps, need, length


@helper
def _advance_axis(
    c: Record, velocity: float, action: float, damping: float, limit: float, brake: bool
) -> tuple[float, float]:
    """Return the acceleration and the next velocity. Braking stops dead as soon as it can."""
    drag = damping * velocity
    wanted = drag - velocity * (1.0 / c.period) if brake else c.acceleration_limit * action
    thrust = min(max(wanted, -limit), limit)
    stopped = brake and thrust == wanted
    return thrust - drag, 0.0 if stopped else velocity + c.period * (thrust - drag)


@helper
def checked_step(
    c: Record,
    obstacles: Array,
    node: Record,
    action: Vec3,
    brake: bool,
    advice: Array,
    thorough: bool,
) -> tuple[bool, float, float]:
    """Take a step. Return whether it is safe, the clearance that it needs, and its length."""
    start, heading = vec3.load(node.position), vec3.load(node.velocity)
    _, valid, need, length = _advance(c, node, action, brake)
    end, velocity = vec3.load(node.position), vec3.load(node.velocity)
    start_is_clear = _clear(c, obstacles, node, start, need)
    node.clearance, node.others = node.clearance - length, node.others - length
    end_is_clear = _clear(c, obstacles, node, end, need)
    excess = vec3.largest(velocity) + speed_error(c, node.sliding, node.radius) - c.speed_limit
    if valid and start_is_clear and end_is_clear and excess <= -SLACK:
        return True, need, length

    if not (start_is_clear and end_is_clear):
        note_break(node, _too_near(c, start if end_is_clear else end, need))
    elif excess > -SLACK:
        note_break(node, SPEED)
    if thorough:
        if not valid:
            _advise_slowing(heading, advice)
        if not (start_is_clear and end_is_clear):
            _advise_away(c, obstacles, node, start if end_is_clear else end, need, advice)
        change = -max(excess + SLACK, 0.0) / (c.acceleration_limit * node.held)
        _advise(vec3.scale(change, vec3.largest_axis(velocity)), advice)
    return False, need, length


@helper
def _too_near(c: Record, point: Vec3, need: float) -> int:
    """Say what a point that has failed `_clear` is too near to."""
    return WALL if geometry.wall_distance(vec3.load(c.room), point) < need + SLACK else STILL


@helper
def _clear(c: Record, obstacles: Array, node: Record, point: Vec3, need: float) -> bool:
    """Check a clearance. Obstacles are measured anew only if the node's bound falls short."""
    need += SLACK
    if not node.others >= need:
        _measure(obstacles, node, point)
    elif len(obstacles) and not node.clearance >= need:
        node.clearance = geometry.obstacle_distance(obstacles[node.nearest], point)
    return node.clearance >= need and geometry.wall_distance(vec3.load(c.room), point) >= need


@routine
def _measure(obstacles: Array, node: Record, point: Vec3) -> None:
    nearest, least, others = 0, math.inf, math.inf
    for k in range(len(obstacles)):
        distance = geometry.obstacle_distance(obstacles[k], point)
        nearest = k if distance < least else nearest
        least, others = min(least, distance), min(others, max(least, distance))
    node.nearest, node.clearance, node.others = nearest, least, others


@helper
def terminal_radius(c: Record, node: Record) -> float:
    """Return the least r worth checking for which a node at rest lies in the terminal set."""
    return max(node.radius, node.sliding / c.lam, c.rest_radius)


@helper
def terminal_set(c: Record, node: Record, radius: float) -> tuple[bool, float]:
    """Say if {Φ ≤ λr, ρ ≤ r} is invariant within the limits, and what clearance it needs."""
    sliding = c.lam * radius
    following, _, sag, slope = grow(c, node, 0.0, node.linear_width, 0.0, sliding, radius)
    invariant = (
        following <= sliding
        and slope * c.period <= 2.0 * c.substeps
        and input_reserve(c, node, 0.0, sliding, radius) <= c.acceleration_limit
        and speed_error(c, sliding, radius) <= c.speed_limit - SLACK
    )
    return invariant, c.robot_radius + sag + max(radius, c.parking_gap)


@routine
def _advise_away(
    c: Record, obstacles: Array, node: Record, point: Vec3, need: float, advice: Array
) -> None:
    nearest = obstacles[node.nearest : node.nearest + 1]
    distance, away = geometry.nearest_surface(vec3.load(c.room), nearest, point)
    advise_shift(c, node, away, max(need + SLACK - distance, 0.0), advice)


@helper
def advise_shift(c: Record, node: Record, way: Vec3, distance: float, advice: Array) -> None:
    """Advise the change of action that would move a node this far along a unit vector."""
    x, y, z = vec3.scale(c.acceleration_limit * c.period, vec3.load(node.lever))
    gradient = (x * way[0], y * way[1], z * way[2])
    _advise(vec3.scale(distance / vec3.dot(gradient, gradient), gradient), advice)


@helper
def _advise_slowing(heading: Vec3, advice: Array) -> None:
    _advise(vec3.scale(-_SLOW_DOWN / vec3.norm(heading), heading), advice)


@helper
def _advise(change: Vec3, advice: Array) -> None:
    so_far = vec3.load(advice)
    if vec3.dot(so_far, so_far) < vec3.dot(change, change) < math.inf:
        vec3.store(advice, change)


class DragTube(Tube):
    """The `Tube` of a `DragProblem`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE
    measurement_dtype = MEASUREMENT

    def __init__(self, problem: DragProblem) -> None:
        self.constants = tracking_error.tube_constants(problem)
        self._problem = problem

    @property
    def layouts(self) -> Array:  # type: ignore[override]
        return self.layouts_of(self._problem)

    @staticmethod
    def layouts_of(problem: DragProblem, rows: slice = slice(None)) -> Array:
        """Return what the tube's functions must know of some environments' present episodes."""
        return problem.obstacles[rows]

    def within_limits(self, measurements: Array) -> Array:
        fastest = np.abs(measurements["velocity"]).max(axis=1) + self._problem.velocity_noise
        return fastest <= self._problem.speed_limit

    def explain_refusal(self, index: int, measurement: Record) -> str:
        problem, c = self._problem, as_namespace(self.constants)
        belief = tracking_error.prior_belief(problem)
        if not terminal_set(c, belief, c.rest_radius)[0]:
            return (
                "The robot cannot be certified even to hover. Lower the disturbance bound, the "
                "sensor noise or the drag prior, or raise the acceleration and speed limits."
            )
        position, velocity = measurement["position"], measurement["velocity"]
        if not np.isfinite([position, velocity]).all():
            return "Its measurement holds NaN or infinity."
        if not np.abs(velocity).max() + 3 * c.velocity_error < problem.speed_limit:
            return (
                f"The measured velocity {velocity.round(3).tolist()} is too near the speed limit "
                f"of {problem.speed_limit:g} m/s for the sensor noise. Start slower."
            )
        gap = geometry.surfaces(problem.room, problem.obstacles[index], position)[0].min()
        return (
            f"The robot is measured at {position.round(3).tolist()}, "
            f"{gap - problem.robot_radius:.3f} m from the nearest surface, moving at "
            f"{velocity.round(3).tolist()} m/s. It must be able to stop, for any drag in the "
            f"prior, at least {c.parking_gap:.3f} m from every surface. Start slower or further "
            "from walls and obstacles."
        )
