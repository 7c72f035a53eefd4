"""The gatekeeper's tube in the forest. docs/forest-shield.md says what is derived and what is not.

A candidate is one command, and then a backup that holds the place where the vehicle would come to
rest. Its tube is the chain of balls in `funnel`, which must lie in sensed free space.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.constants import GRAVITY
from shieldgym.models.forest import problem as forest
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import SQRT3, Vec3
from shieldgym.shields.forest.funnel import (
    ACTIVITIES,
    EXERTIONS,
    FADING,
    HOLD,
    HOLD_GAIN,
    MOTIONS,
    STAGES,
    Funnel,
    stored_funnel,
)
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break

_KEPT = 12  # the nearest trees. The next one shortens the range
_DRAG_SHARE = 0.3  # assumed, and checked: the most that drag and wind add to thrust and gravity
_LEAST_RESPONSE = 0.02  # in m for each m/s of command, below which advice would be wild
_PARKING = 0.04  # m. Not for safety: a vehicle that drifts within its last ball can leave again
_VELOCITY, _ACCELERATION, _COMMAND, _LAST, _TILT, _TURN = range(len(MOTIONS))

NODE = record(
    position=(float, 3),
    radius=float,
    stage=np.int64,  # steps since the anchor, up to `STAGES`. −1 is a candidate that is not covered
    origin=(float, 3),
    facing=(float, 2),
    motions=(float, (len(MOTIONS), 3)),
    activities=(float, ACTIVITIES),
    unrest=float,  # these two are carried from step to step, whatever is committed
    last_tilt=(float, 3),
    trees=(float, (_KEPT, 3)),
    tree_count=np.int64,
    sensed_range=float,
    broken=np.int64,
)
_CONSTANTS = forest.constants_with(
    centres=(float, (STAGES, 2, len(MOTIONS))),
    radii=(float, (STAGES, ACTIVITIES)),
    least_drag=float,
    most_drag=float,
    acceleration=float,  # the most, at any time
    padding=float,  # the vehicle's radius, the position's noise, and the path between samples
)


@helper
def _acceleration(measurement: Record) -> Vec3:
    total = (0.0, 0.0, -GRAVITY)
    for k, axis in enumerate(forest.body_axes(measurement.attitude)):
        total = vec3.add_scaled(total, measurement.specific_force[k], axis)
    return total


@helper
def _last_command(c: Record, measurement: Record) -> Vec3:
    facing = forest.heading(forest.body_axes(measurement.attitude)[0])
    return forest.turn(vec3.scale(c.speed_limit, vec3.load(measurement.action)), facing, 1.0)


@helper
def _tilt(measurement: Record) -> Vec3:
    return vec3.subtract(forest.body_axes(measurement.attitude)[2], (0.0, 0.0, 1.0))


@helper
def _remember(c: Record, node: Record, measurement: Record) -> None:
    """Keep what the next anchor needs of this step. Either `anchor` or `track` does, not both."""
    lag = vec3.subtract(_last_command(c, measurement), vec3.load(measurement.velocity))
    node.unrest = FADING * node.unrest + vec3.norm(lag)
    vec3.store(node.last_tilt, _tilt(measurement))


@routine
def anchor(c: Record, goal: Array, measurement: Record, known: Record, node: Record) -> None:
    position, tilt = vec3.load(measurement.position), _tilt(measurement)
    facing = forest.heading(forest.body_axes(measurement.attitude)[0])
    if measurement.step == 0:  # an episode begins in a hover
        node.unrest = 0.0
        vec3.store(node.last_tilt, tilt)
    vec3.store(node.position, position)
    vec3.store(node.origin, position)
    vec3.store(node.motions[_VELOCITY], vec3.load(measurement.velocity))
    vec3.store(node.motions[_ACCELERATION], _acceleration(measurement))
    vec3.store(node.motions[_LAST], _last_command(c, measurement))
    vec3.store(node.motions[_TILT], tilt)
    vec3.store(node.motions[_TURN], vec3.subtract(tilt, vec3.load(node.last_tilt)))
    node.activities[0], node.activities[1] = 1.0, node.unrest
    _remember(c, node, measurement)
    node.facing[0], node.facing[1] = facing
    covered = c.least_drag <= known.bounds[0, 0] and known.bounds[0, 1] <= c.most_drag
    node.radius, node.stage, node.broken = 0.0, 0 if covered else -1, -1

    node.tree_count, node.sensed_range = (
        min(measurement.tree_count, _KEPT),
        measurement.sensed_range,
    )
    for k in range(node.tree_count):
        vec3.store(node.trees[k], vec3.load(measurement.trees[k]))
    if measurement.tree_count > _KEPT:
        distance = forest.surface(vec3.load(c.room), measurement.trees, 6 + _KEPT, position)[0]
        node.sensed_range = distance - SQRT3 * c.position_noise
    node.sensed_range -= SQRT3 * c.position_noise  # it was from the true position


@helper
def _command(c: Record, node: Record, action: Vec3) -> None:
    """Set the one command that follows the anchor, given as an admissible action."""
    facing = (node.facing[0], node.facing[1])
    vec3.store(node.motions[_COMMAND], forest.turn(vec3.scale(c.speed_limit, action), facing, 1.0))
    for k in range(len(EXERTIONS)):
        total = (0.0, 0.0, 0.0)
        for j in range(len(node.motions)):
            total = vec3.add_scaled(total, EXERTIONS[k, j], vec3.load(node.motions[j]))
        node.activities[2 + k] = vec3.norm(total)


@helper
def _place(node: Record, weights: Array) -> Vec3:
    x, y, z = vec3.load(node.origin)
    for j in range(len(node.motions)):
        x += weights[0, j] * node.motions[j, 0]
        y += weights[0, j] * node.motions[j, 1]
        z += weights[1, j] * node.motions[j, 2]
    return x, y, z


@helper
def _advance(c: Record, node: Record) -> None:
    node.stage = min(node.stage + 1, STAGES)
    vec3.store(node.position, _place(node, c.centres[node.stage - 1]))
    node.radius = 0.0
    for j in range(len(node.activities)):
        node.radius += c.radii[node.stage - 1, j] * node.activities[j]


@routine
def _checked_step(c: Record, node: Record, advice: Array) -> bool:
    """Advance a node, and say whether the hull of its two balls lies in sensed free space."""
    before, radius, room = vec3.load(node.position), node.radius, vec3.load(c.room)
    _advance(c, node)
    moved = vec3.subtract(vec3.load(node.position), before)
    safe, parking = True, _PARKING if node.stage == STAGES else 0.0
    for k in range(6 + node.tree_count):
        distance, away = forest.surface(room, node.trees, k, before)
        spare = distance + vec3.dot(away, moved) - node.radius - c.padding - parking
        if not (spare > 0.0 and distance - radius > c.padding):
            safe = False
            note_break(node, forest.WALL if k < 6 else forest.TREE)
            _advise(c, node, -spare, away, advice)
    x, y, _ = vec3.subtract(vec3.load(node.origin), vec3.load(node.position))
    strayed = math.sqrt(x * x + y * y)
    spare = node.sensed_range - strayed - node.radius - c.padding
    if not (spare > 0.0 and node.sensed_range > c.padding):
        safe = False
        note_break(node, forest.TREE)  # one that may stand just out of sight
        _advise(c, node, -spare, (x / strayed, y / strayed, 0.0), advice)
    return safe


@helper
def _advise(c: Record, node: Record, shortfall: float, away: Vec3, advice: Array) -> None:
    response = max(c.centres[node.stage - 1, 0, _COMMAND], _LEAST_RESPONSE) * c.speed_limit
    if shortfall / response > vec3.norm(vec3.load(advice)):
        change = vec3.scale(shortfall / response, away)
        vec3.store(advice, forest.turn(change, (node.facing[0], node.facing[1]), -1.0))


@routine
def follow(
    c: Record, goal: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    if node.stage != 0:  # only a single command is calibrated
        node.stage = -1
        return False
    _command(c, node, (admissible(action[0]), admissible(action[1]), admissible(action[2])))
    return _checked_step(c, node, advice)


@routine
def back_up(c: Record, goal: Array, node: Record, advice: Array, thorough: bool) -> bool:
    if node.stage < 0:
        return False
    if node.stage == 0:
        _command(c, node, (0.0, 0.0, 0.0))
    safe = True
    while node.stage < STAGES and (safe or thorough):
        safe = _checked_step(c, node, advice) and safe
    return safe


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    """A commitment is always on its backup. From an anchor, that begins with a command of 0."""
    command = (0.0, 0.0, 0.0)
    if node.stage == 0:
        _command(c, node, command)
    else:
        _remember(c, node, measurement)
        x, y, z = vec3.subtract(_place(node, HOLD), vec3.load(measurement.position))
        velocity, acceleration = measurement.velocity, _acceleration(measurement)
        error = (
            x - HOLD[0, _VELOCITY] * velocity[0] - HOLD[0, _ACCELERATION] * acceleration[0],
            y - HOLD[0, _VELOCITY] * velocity[1] - HOLD[0, _ACCELERATION] * acceleration[1],
            z - HOLD[1, _VELOCITY] * velocity[2] - HOLD[1, _ACCELERATION] * acceleration[2],
        )
        facing = forest.heading(forest.body_axes(measurement.attitude)[0])
        command = forest.turn(vec3.scale(HOLD_GAIN / c.speed_limit, error), facing, -1.0)
    _advance(c, node)
    vec3.store(out, (admissible(command[0]), admissible(command[1]), admissible(command[2])))
    out[3] = 0.0


@helper
def contains(c: Record, layout: Array, node: Record, measurement: Record) -> bool:
    """The ball is clear of what was sensed, so only a new trunk can be touched within it."""
    position = vec3.load(measurement.position)
    if measurement.tree_count > 0:
        distance = forest.surface(vec3.load(c.room), measurement.trees, 6, position)[0]
        if distance + SQRT3 * c.position_noise < c.robot_radius:
            return False
    gentle = vec3.norm(_acceleration(measurement)) <= c.acceleration
    return gentle and vec3.norm(vec3.subtract(position, vec3.load(node.position))) <= node.radius


class ForestTube(Tube):
    """See `shields.gatekeeper.tube.Tube`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE
    measurement_dtype = forest.MEASUREMENT

    def __init__(self, problem: ForestProblem, funnel: Funnel | None = None) -> None:
        funnel = funnel or stored_funnel()
        self._problem, covers = problem, dict(funnel.covers)
        least_drag, most_drag = covers.pop("least_drag"), covers.pop("most_drag")
        self._beyond = {
            name: most for name, most in covers.items() if not getattr(problem, name) <= most
        }
        acceleration = (1 + _DRAG_SHARE) * (problem.thrust_limit + GRAVITY)
        between = acceleration * problem.period**2 / 8
        self.layouts = problem.goal
        self.constants = problem.constants(
            _CONSTANTS,
            centres=funnel.centres,
            radii=funnel.radii,
            least_drag=least_drag,
            most_drag=most_drag,
            acceleration=acceleration,
            padding=problem.robot_radius + SQRT3 * problem.position_noise + between,
        )

    def within_limits(self, measurements: Array) -> Array:
        return np.full(len(measurements), not self._beyond)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        for name, most in self._beyond.items():
            return (
                f"The tube is calibrated for a {name} of up to {most:g}, and this problem's is "
                f"{getattr(self._problem, name):g}. Lower it, or sensor_noise."
            )
        c = self.constants[0]
        needed = c["padding"] + c["radii"][:, 0].max() + _PARKING
        return (
            f"Hovering at {measurement['position'].round(2).tolist()} needs about {needed:.2f} m "
            "from the vehicle's centre to every tree, to the room's sides and to the end of "
            "sensing_radius. Move the start, or raise the range."
        )
