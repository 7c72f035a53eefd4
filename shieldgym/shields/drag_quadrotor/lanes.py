"""The drag tube among moving obstacles, with a backup that leaves their lanes before it hovers.

docs/moving-obstacles.md has the proof. A layout holds the still obstacles and then the movers.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, extended
from shieldgym.jit import helper, routine
from shieldgym.models.drag_quadrotor.movers import (
    MOVER,
    lane_distance,
    reach,
    scheduled,
    segment_distance,
)
from shieldgym.models.drag_quadrotor.problem import MOVING, DragProblem
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.shields.drag_quadrotor import tube
from shieldgym.shields.drag_quadrotor.tracking_error import speed_error
from shieldgym.shields.gatekeeper.tube import TubeFunctions, note_break, noted_break
from shieldgym.shields.rounding import SLACK

ENTRY = extended(MOVER, moves=bool)
NODE = extended(
    tube.NODE,
    step=np.int64,  # since the reset
    still=np.int64,  # how many of the layout's entries stand still
    lanes=float,  # a lower bound on the distance from `position` to any lane
    middle=(float, 2),  # of the lane that the backup leaves,
    across=(float, 2),  # the unit vector across it,
    extent=(float, 2),  # and half its width and length
    parked=bool,  # whether the backup has come to rest outside that lane
)
# These only shape the backup, and any values are sound.
_BERTH = 0.02  # in metres: how much further from a lane it parks than it must
_SLOWEST, _BRISKEST = 0.25, 0.96  # the range of its speed, as shares of the limit


@routine
def anchor(c: Record, layout: Array, measurement: Record, polygon: Record, node: Record) -> None:
    node.still = 0
    while node.still < len(layout) and not layout[node.still].moves:
        node.still += 1
    tube.anchor(c, layout[: node.still], measurement, polygon, node)
    node.step, node.lanes, node.parked = measurement.step, -math.inf, False
    _choose_lane(c, layout[node.still :], node)


@routine
def follow(
    c: Record, layout: Array, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    node.parked = False
    return _checked_step(c, layout, node, vec3.load(action), False, advice, thorough)


@routine
def back_up(c: Record, layout: Array, node: Record, advice: Array, thorough: bool) -> bool:
    safe = True
    leaving = min(2.0 * node.extent[0] / (_SLOWEST * c.speed_limit * c.period), 2000.0)
    for _ in range(c.backup_steps + int(leaving)):
        brake, action = _backup_action(c, node)
        if node.parked:
            invariant, need = tube.terminal_set(c, node, tube.terminal_radius(c, node))
            if invariant and _outside_lanes(layout, node, need + SLACK):
                return tube.back_up(c, layout[: node.still], node, advice, thorough) and safe
            if invariant:
                note_break(node, MOVING)
                return False
        held = node.held
        safe = _checked_step(c, layout, node, action, brake, advice, thorough) and safe
        node.held = held
        if not (safe or (thorough and node.sliding < c.speed_limit)):
            break
    return False


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    node.parked &= on_backup
    brake, nominal = _backup_action(c, node) if on_backup else (False, vec3.load(action))
    tube.track_step(c, node, nominal, brake, measurement, out)
    node.step += 1


@helper
def contains(c: Record, layout: Array, node: Record, measurement: Record) -> bool:
    return tube.contains(c, layout[: node.still], node, measurement)


@helper
def _choose_lane(c: Record, movers: Array, node: Record) -> None:
    """Note the lane nearest to where braking would stop. `track` sees no layout, so needs this."""
    x, y = _stop(c, node)
    nearest, least = 0, math.inf
    for k in range(len(movers)):
        distance = lane_distance(movers[k], x, y)
        nearest, least = (k, distance) if distance < least else (nearest, least)
    mover = movers[nearest]
    swing = math.sqrt(mover.swing[0] ** 2 + mover.swing[1] ** 2)
    node.middle[0], node.middle[1] = mover.center[0], mover.center[1]
    node.across[0], node.across[1] = mover.swing[1] / swing, -mover.swing[0] / swing
    node.extent[0], node.extent[1] = reach(mover), reach(mover) + swing


@helper
def _stop(c: Record, node: Record) -> tuple[float, float]:
    """Estimate where braking ends, seen from above."""
    x, y, scale = node.velocity[0], node.velocity[1], 0.5 / c.acceleration_limit
    return node.position[0] + scale * x * abs(x), node.position[1] + scale * y * abs(y)


@helper
def _backup_action(c: Record, node: Record) -> tuple[bool, Vec3]:
    """Say whether to brake. If that would end in the lane, give the action that leaves it."""
    berth = c.robot_radius + max(tube.terminal_radius(c, node), c.parking_gap) + _BERTH
    (x, y), (nx, ny) = _stop(c, node), (node.across[0], node.across[1])
    x, y, half = x - node.middle[0], y - node.middle[1], node.extent[0] + berth
    inside = abs(x * nx + y * ny) < half and abs(x * ny - y * nx) < node.extent[1] + berth
    velocity = vec3.load(node.velocity)
    if node.parked or not inside:
        node.parked = vec3.largest(velocity) == 0.0
        return True, (0.0, 0.0, 0.0)

    fastest = _BRISKEST * c.speed_limit - 2.0 * speed_error(c, node.sliding, node.radius)
    fastest = max(fastest, _SLOWEST * c.speed_limit)
    offset = (node.position[0] - node.middle[0]) * nx + (node.position[1] - node.middle[1]) * ny
    speed = velocity[0] * nx + velocity[1] * ny
    onwards = _time(c, half - offset, speed, fastest) <= _time(c, half + offset, -speed, fastest)
    wanted = vec3.scale(fastest if onwards else -fastest, (nx, ny, 0.0))
    damping = node.linear + node.quadratic * vec3.norm(velocity)
    thrust = vec3.add_scaled(vec3.scale(damping - 1.0 / c.period, velocity), 1.0 / c.period, wanted)
    return False, vec3.scale(1.0 / c.acceleration_limit, thrust)


@helper
def _time(c: Record, distance: float, speed: float, fastest: float) -> float:
    """Estimate how long it takes to end up beyond a distance, from a speed towards it."""
    final = math.sqrt(max(speed * speed + 2.0 * c.acceleration_limit * distance, 0.0))
    return max((final - speed) / c.acceleration_limit, distance / fastest)


@routine
def _checked_step(
    c: Record, layout: Array, node: Record, action: Vec3, brake: bool, advice: Array, thorough: bool
) -> bool:
    x, y, began = node.position[0], node.position[1], node.step * c.period
    safe, need, length = tube.checked_step(
        c, layout[: node.still], node, action, brake, advice, thorough
    )
    node.step, node.lanes = node.step + 1, node.lanes - length
    if node.lanes >= need + SLACK:
        return safe
    node.lanes = math.inf
    for k in range(node.still, len(layout)):
        mover = layout[k]
        distance = lane_distance(mover, x, y) - length
        node.lanes = min(node.lanes, distance)
        if distance >= need + SLACK:
            continue
        before, after = scheduled(mover, began), scheduled(mover, began + c.period)
        from_x, from_y = x - before[0], y - before[1]
        to_x, to_y = node.position[0] - after[0], node.position[1] - after[1]
        swing = math.sqrt(mover.swing[0] ** 2 + mover.swing[1] ** 2)
        sag = 0.125 * swing * (mover.rate * c.period) ** 2
        gap = segment_distance(from_x, from_y, to_x - from_x, to_y - from_y)
        short = need + reach(mover) + sag + SLACK - gap
        if not short <= 0.0:
            safe = False
            note_break(node, MOVING)
            if thorough:
                away = vec3.scale(1.0 / math.sqrt(to_x**2 + to_y**2), (to_x, to_y, 0.0))
                tube.advise_shift(c, node, away, short, advice)
    return safe


@helper
def _outside_lanes(layout: Array, node: Record, need: float) -> bool:
    outside = True
    for k in range(node.still, len(layout)):
        outside &= lane_distance(layout[k], node.position[0], node.position[1]) >= need
    return outside


class LaneTube(tube.DragTube):
    """The `Tube` of a `MovingDragProblem`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE

    @staticmethod
    def layouts_of(problem: DragProblem, rows: slice = slice(None)) -> Array:
        obstacles, movers = problem.obstacles[rows], problem.movers[rows]
        layouts = np.zeros((len(movers), obstacles.shape[1] + movers.shape[1]), ENTRY)
        # An entry begins with either kind of record. NumPy copies bytes far faster than fields.
        _bytes(layouts)[:, : obstacles.shape[1], : obstacles.itemsize] = _bytes(obstacles)
        _bytes(layouts)[:, obstacles.shape[1] :, : movers.itemsize] = _bytes(movers)
        layouts["moves"][:, obstacles.shape[1] :] = True
        return layouts

    def explain_refusal(self, index: int, measurement: Record) -> str:
        x, y = measurement["position"][:2]
        movers = self._problem.movers[index].view(np.recarray)
        gap = min(lane_distance(mover, x, y) for mover in movers) - self._problem.robot_radius
        if gap < 0:
            return (
                f"The robot is {-gap:.3f} m inside a mover's lane, and cannot be shown to leave it "
                "in time. Start outside the lanes."
            )
        return (
            f"{super().explain_refusal(index, measurement)} It must also stop outside the movers' "
            f"lanes, or leave them in time. The nearest is {gap:.3f} m away."
        )


def _bytes(records: Array) -> Array:
    return records.view(np.uint8).reshape(*records.shape, records.itemsize)
