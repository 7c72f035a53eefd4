"""The constraints on a step of the quadcopter's tube, and on the hover in which it ends.

Each check returns the excess over its limit, and the axis along which that grows.
"""

import math

from shieldgym.arrays import Record
from shieldgym.jit import helper, routine
from shieldgym.models.course.vehicles import ENVELOPE, OBSTACLE, WALL, Quadcopter
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.shields.rounding import SLACK

RATE, ANGLE, SPEED, PLACE = range(4)
"""The kinds of constraint. A rate's axis is in the body's frame, and the others in the world's."""
RADIUS = Quadcopter.radius
_TINY = 1e-60
Fault = tuple[float, Vec3]


@helper
def beyond_box(point: Vec3, limits: Vec3) -> Fault:
    """Check that each entry's size is within its limit."""
    x, y, z = abs(point[0]) - limits[0], abs(point[1]) - limits[1], abs(point[2]) - limits[2]
    if x >= y and x >= z:
        return x, (math.copysign(1.0, point[0]), 0.0, 0.0)
    if y >= z:
        return y, (0.0, math.copysign(1.0, point[1]), 0.0)
    return z, (0.0, 0.0, math.copysign(1.0, point[2]))


@helper
def beyond_walls(c: Record, point: Vec3, level: float, upright: float) -> Fault:
    """Check that the robot fits the room, with these gaps to the sides, and above and below."""
    middle, level, upright = vec3.scale(0.5, vec3.load(c.room)), level + SLACK, upright + SLACK
    gaps = RADIUS + level, RADIUS + level, RADIUS + upright
    return beyond_box(vec3.subtract(point, middle), vec3.subtract(middle, gaps))


@helper
def beyond_angles(section: Record, node: Record) -> tuple[Fault, Fault, Fault]:
    """Check the roll, the pitch and the yaw, by the sines of their excesses."""
    (x, y, z), left, up = quaternion.axes(quaternion.load(node.attitude))
    roll = abs(left[2]) * section.roll[0] - up[2] * section.roll[1]
    yaw = abs(y) * section.yaw[0] - x * section.yaw[1]
    return (
        (roll, vec3.scale(math.copysign(1.0, left[2]), (x, y, 0.0))),
        (abs(z) - section.pitch, vec3.scale(math.copysign(1.0, z), (y, -x, 0.0))),
        (yaw, vec3.scale(math.copysign(1.0, y), (-z * x, -z * y, 1.0))),
    )


@routine
def nearest_ball(c: Record, node: Record, start: Vec3, end: Vec3) -> tuple[float, Vec3]:
    """Return the robot's least clearance from a ball along a segment, and the way to that ball."""
    along = vec3.subtract(end, start)
    least, towards, inverse = math.inf, along, 1.0 / (vec3.dot(along, along) + _TINY)
    for k in range(c.count):
        offset = vec3.subtract(vec3.load(node.balls[k]), start)
        share = min(max(vec3.dot(offset, along) * inverse, 0.0), 1.0)
        offset = vec3.add_scaled(offset, -share, along)
        length = vec3.norm(offset)
        if length - node.balls[k, 3] < least:
            least, towards = length - node.balls[k, 3], vec3.scale(1.0 / (length + _TINY), offset)
    return least - RADIUS - SLACK, towards


@routine
def hover_fault(c: Record, node: Record, level: int) -> tuple[int, Fault, int]:
    """Return a hover's worst constraint: its kind, its fault, and its index in `vehicles.KINDS`."""
    rest, here = c.rests[node.age, level], vec3.load(node.position)
    w, z = node.attitude[0], node.attitude[3]
    turned = abs(z) - abs(w) * rest.heading
    if not turned <= 0.0:
        axis = 0.0, 0.0, math.copysign(1.0, w * z)
        return ANGLE, (turned if turned < 1.0 else 1.0, axis), ENVELOPE
    worst, towards = beyond_walls(c, here, rest.place, rest.height)
    name = WALL
    for k in range(c.count):
        x, y, z = vec3.subtract(vec3.load(node.balls[k]), here)
        aside, above = math.sqrt(x * x + y * y) - rest.place, abs(z) - rest.height
        gap = vec3.norm((max(aside, 0.0), max(above, 0.0), 0.0)) - node.balls[k, 3] - RADIUS - SLACK
        if -gap > worst:
            worst, towards = -gap, vec3.scale(1.0 / (vec3.norm((x, y, z)) + _TINY), (x, y, z))
            name = OBSTACLE
    return PLACE, (worst + rest.sag, towards), name
