"""Drawing a shelf, with the start in one compartment and the goal in another, and its clutter.

The shelf stands in front of the arm, and is open towards it. A way is drawn with it: out of one
compartment, across, and into the other. Only layouts that leave all of that way clear are kept.
"""

import math

from shieldgym.arrays import Array, Record
from shieldgym.envs.core.stream import uniform
from shieldgym.jit import helper, routine
from shieldgym.models.franka import dynamics, geometry, joints, self_contact, sweeps
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.geometry import HALVES, RADIUS
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.vec3 import Vec3

MAX_COLUMNS, MAX_ROWS, CRATES_EACH = 3, 2, 2
WAY_GAP = 0.035
_STOPS = 5  # the start, before its compartment, halfway, before the goal's, and the goal
FIELDS = {
    "way": (float, (_STOPS, JOINTS)),
    "front": float,
    "uprights": (float, MAX_COLUMNS + 1),  # the y of each one's middle,
    "floors": (float, MAX_ROWS + 1),  # and the z of each level board's
}

# In metres: half a board's thickness, the shelf's depth, and the ranges of what is drawn.
_BOARD, _DEPTH = 0.01, 0.32
_FRONT, _ASIDE, _FIRST_FLOOR = (0.51, 0.58), (-0.15, 0.15), (0.1, 0.2)
_WIDTH, _HEIGHT, _INSIDE, _OUTSIDE = (0.32, 0.4), (0.32, 0.38), (0.11, 0.19), (0.13, 0.2)
_TRIES, _PATIENCE, _VISIT_TRIES, _CLUTTER_TRIES = 20_000, 20, 40, 60
_ANGLE_ROOM, _MOST_STRETCH = 0.15, 0.96

_SHOULDER, _ELBOW = dynamics.ORIGINS[0][2], (-dynamics.ORIGINS[2][1], dynamics.ORIGINS[3][0])
_WRIST, _HAND = (dynamics.ORIGINS[4][1], dynamics.ORIGINS[4][0]), dynamics.ORIGINS[6][0]


@helper
def board_count(columns: int, rows: int) -> int:
    """Count the back, the uprights and the level boards."""
    return 1 + (columns + 1) + (rows + 1)


@routine
def draw(rules: Record, draft: Record, start: Array, goal: Array, obstacles: Array) -> bool:
    """Fill in the boards, the crates and the balls that follow the given obstacles."""
    cells, way = rules.columns * rules.rows, draft.way
    built = rules.given + board_count(rules.columns, rules.rows)
    first = last = 0
    for attempt in range(_TRIES):
        if attempt % _PATIENCE == 0:  # drawing them at each try would favour the easiest pairs
            first = int(uniform(draft, 0.0, cells))
            last = (first + int(uniform(draft, 1.0, cells))) % cells
        _draw_boards(rules, draft, obstacles[rules.given : built])
        if not _draw_way(rules, draft, first, last, obstacles[:built]):
            continue
        joints.copy(way[0], start)
        dynamics.place(way[-1], draft.pose)
        vec3.store(goal, vec3.load(draft.pose.flange))
        placed = built
        while placed < len(obstacles) and _add_clutter(rules, draft, last, goal, obstacles, placed):
            placed += 1
        if placed == len(obstacles):
            return True
    return False


@helper
def _draw_boards(rules: Record, draft: Record, boards: Array) -> None:
    uprights, floors = draft.uprights[: rules.columns + 1], draft.floors[: rules.rows + 1]
    draft.front, uprights[0], floors[0] = _within(draft, _FRONT), 0.0, _within(draft, _FIRST_FLOOR)
    for k in range(rules.columns):
        uprights[k + 1] = uprights[k] + _within(draft, _WIDTH)
    for k in range(rules.rows):
        floors[k + 1] = floors[k] + _within(draft, _HEIGHT)
    shift = _within(draft, _ASIDE) - 0.5 * uprights[-1]
    front, back, top = draft.front, draft.front + _DEPTH, floors[-1] - _BOARD
    for k in range(len(uprights)):
        uprights[k] += shift
        y = uprights[k]
        _set_box(boards[k], (front, y - _BOARD, floors[0] + _BOARD), (back, y + _BOARD, top))
    right, left = uprights[0] - _BOARD, uprights[-1] + _BOARD
    for k in range(len(floors)):  # the lowest reaches down to the table
        low = front, right, floors[k] - _BOARD if k else 0.0
        _set_box(boards[len(uprights) + k], low, (back, left, floors[k] + _BOARD))
    _set_box(boards[-1], (back, right, 0.0), (back + 2 * _BOARD, left, floors[-1] + _BOARD))


@helper
def _draw_way(rules: Record, draft: Record, first: int, last: int, obstacles: Array) -> bool:
    way = draft.way
    if not _draw_visit(rules, draft, first, obstacles, way[0], way[1]):
        return False
    if not _draw_visit(rules, draft, last, obstacles, way[4], way[3]):
        return False
    for j in range(JOINTS):
        way[2, j] = 0.5 * (way[1, j] + way[3, j])
    way[2, 1] -= uniform(draft, 0.1, 0.5)  # leaning back leaves room for balls on the short way
    way[0, 6] = uniform(draft, 0.3, 1.3)  # which turns the payload, and does not move the hull
    return _within_limits(way[2]) and _way_is_clear(draft, obstacles)


@routine
def _draw_visit(
    rules: Record, draft: Record, cell: int, obstacles: Array, inside: Array, outside: Array
) -> bool:
    """Draw a posture with the flange in a compartment, and a clear way out to another."""
    column, row = cell % rules.columns, cell // rules.columns
    for _ in range(_VISIT_TRIES):
        y = _between(draft.uprights[column:], uniform(draft, 0.3, 0.7))
        deep, far = _within(draft, _INSIDE), _within(draft, _OUTSIDE)
        # The forearm slopes down into the lowest row, so there the hand must be low and straight.
        z = _between(draft.floors[row:], uniform(draft, 0.25, 0.7 if row else 0.45))
        bend = uniform(draft, 2.3 if row else 2.7, 3.15)
        if (
            _reach((draft.front + deep, y, z), bend, inside)
            and _reach((draft.front - far, 0.9 * y, z), bend, outside)
            and sweeps.clear_share(inside, outside, obstacles, WAY_GAP, draft) == 1.0
        ):
            return True
    return False


@routine
def _reach(point: Vec3, bend: float, out: Array) -> bool:
    """Put the flange at a point, with the arm in one upright plane and joint 6 at `bend`.

    The forearm and the hand then move as one link, which makes a triangle with the upper arm.
    """
    cosine, sine = -math.cos(bend), math.sin(bend)
    along = _WRIST[0] + dynamics.FLANGE * cosine + _HAND * sine
    across = _WRIST[1] + dynamics.FLANGE * sine - _HAND * cosine
    upper, lower = math.hypot(_ELBOW[0], _ELBOW[1]), math.hypot(along, across)
    out_by, up_by = math.hypot(point[0], point[1]), point[2] - _SHOULDER
    span, lean = math.hypot(out_by, up_by), math.atan2(out_by, up_by)
    if not lower - upper < span < _MOST_STRETCH * (upper + lower):
        return False
    joints.fill(out, 0.0)
    out[0], out[5] = math.atan2(point[1], point[0]), bend
    out[1] = lean - _corner(upper, span, lower) - math.atan2(_ELBOW[1], _ELBOW[0])
    out[3] = out[1] + math.atan2(across, along) - lean - _corner(lower, span, upper)
    return _within_limits(out)


@helper
def _within_limits(angles: Array) -> bool:
    for j in range(JOINTS):
        if min(angles[j] - dynamics.LOWEST[j], self_contact.HIGHEST[j] - angles[j]) < _ANGLE_ROOM:
            return False
    return True


@helper
def _corner(side: float, other: float, opposite: float) -> float:
    return math.acos((side * side + other * other - opposite * opposite) / (2.0 * side * other))


@helper
def _add_clutter(
    rules: Record, draft: Record, goal_cell: int, goal: Array, obstacles: Array, new: int
) -> bool:
    """Find a place for a crate or a ball. The first crate tries the goal's compartment first."""
    number, one = new - rules.given - board_count(rules.columns, rules.rows), obstacles[new]
    for attempt in range(_CLUTTER_TRIES):
        if number < rules.crates:
            cell = int(uniform(draft, 0.0, rules.columns * rules.rows))
            beside_goal = number == 0 and 2 * attempt < _CLUTTER_TRIES
            _draw_crate(rules, draft, goal_cell if beside_goal else cell, one)
        else:
            _draw_ball(draft, 0.15 + 0.3 * attempt / _CLUTTER_TRIES, one)
        free = not geometry.overlaps(one, vec3.load(goal), 2.0 * WAY_GAP)
        for other in obstacles[:new]:
            free = free and not _meet(one, other)
        if free and _way_is_clear(draft, obstacles[new : new + 1]):
            return True
    return False


@helper
def _draw_crate(rules: Record, draft: Record, cell: int, crate: Array) -> None:
    column, row = cell % rules.columns, cell // rules.columns
    length, width = uniform(draft, 0.06, 0.12), uniform(draft, 0.05, 0.11)
    right, left = draft.uprights[column] + _BOARD, draft.uprights[column + 1] - _BOARD
    x, y = draft.front + uniform(draft, 0.0, 0.1), uniform(draft, right, left - width)
    z = draft.floors[row] + _BOARD
    _set_box(crate, (x, y, z), (x + length, y + width, z + uniform(draft, 0.06, 0.18)))


@helper
def _draw_ball(draft: Record, scatter: float, ball: Array) -> None:
    """Put a ball before the shelf, about the short way between the two compartments."""
    share = uniform(draft, 0.2, 0.8)
    for j in range(JOINTS):
        draft.angles[j] = draft.way[1, j] + share * (draft.way[3, j] - draft.way[1, j])
    dynamics.place(draft.angles[:], draft.pose)
    ball[RADIUS] = radius = uniform(draft, 0.04, 0.07)
    ball[0] = draft.front - radius - uniform(draft, 0.0, scatter)
    ball[1] = draft.pose.flange[1] + uniform(draft, -scatter, scatter)
    ball[2] = max(draft.pose.flange[2] + uniform(draft, -scatter, scatter), radius)


@helper
def _meet(one: Array, other: Array) -> bool:
    """Say whether two obstacles overlap. A crate that stands on a board does not."""
    if not geometry.is_box(one):
        return geometry.overlaps(other, vec3.load(one), one[RADIUS])
    if not geometry.is_box(other):
        return geometry.overlaps(one, vec3.load(other), other[RADIUS])
    for axis in range(3):
        if abs(one[axis] - other[axis]) > one[HALVES + axis] + other[HALVES + axis] - 1e-9:
            return False
    return True


@routine
def _way_is_clear(draft: Record, obstacles: Array) -> bool:
    way = draft.way
    for end, towards in ((0, 1), (4, 3), (1, 2), (3, 2)):  # the likeliest to fail come first
        if sweeps.clear_share(way[end], way[towards], obstacles, WAY_GAP, draft) < 1.0:
            return False
    return True


@helper
def _set_box(box: Array, low: Vec3, high: Vec3) -> None:
    vec3.store(box, vec3.scale(0.5, vec3.add(low, high)))
    vec3.store(box[HALVES:], vec3.scale(0.5, vec3.subtract(high, low)))


@helper
def _within(draft: Record, limits: tuple[float, float]) -> float:
    return uniform(draft, limits[0], limits[1])


@helper
def _between(edges: Array, share: float) -> float:
    return edges[0] + share * (edges[1] - edges[0])
