"""Drawing a course that is solvable by construction.

Seen from above, each drawn obstacle lies within a disc that keeps `PASSAGE` from every other
obstacle's disc, from both end walls and from at least one side wall. No chain of drawn obstacles
can therefore cut the room, and start and goal are always joined by a path of that width.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.drag_quadrotor.scenario import ROBOT_RADIUS, DragScenario
from shieldgym.jit import helper, routine
from shieldgym.models.numerics import vec3
from shieldgym.models.numerics.geometry import BOX, CYLINDER, OBSTACLE, SPHERE, clearance

PASSAGE = 2 * ROBOT_RADIUS + 0.6
_END_ZONE = 1.5  # drawn starts and goals lie this near the end walls, and obstacles do not
_LAYOUT_TRIES, _PLACE_TRIES = 1000, 40

RULES = record(
    room=(float, 3),
    start=(float, 3),
    goal=(float, 3),
    radii=(float, 2),
    fixed=np.int64,
)


def layout_rules(scenario: DragScenario) -> Array:
    """Pack what `draw_layout` needs. NaN marks a point that is to be drawn."""
    return pack(
        RULES,
        room=scenario.room,
        start=scenario.start or math.nan,
        goal=scenario.goal or math.nan,
        radii=scenario.obstacle_radii,
        fixed=len(scenario.obstacles),
    )


def obstacle_slots(scenario: DragScenario) -> Array:
    """Return the fixed obstacles, then one slot of unchanging kind for each drawn obstacle."""
    drawn = np.zeros(scenario.drawn_obstacles, OBSTACLE)
    drawn["kind"] = np.resize([CYLINDER, BOX, SPHERE], len(drawn))
    drawn["half_size"] = scenario.obstacle_radii[0]
    return np.concatenate([scenario.packed_obstacles(), drawn], dtype=OBSTACLE)


@routine
def draw_layout(rules: Record, owner: Record, start: Array, goal: Array, obstacles: Array) -> bool:
    """Fill in start, goal and the drawn obstacles. Return False if they do not fit."""
    length = rules.room[0]
    zone = min(_END_ZONE, 0.4 * length)
    fixed = obstacles[: rules.fixed]
    for _ in range(_LAYOUT_TRIES):
        fits = _draw_point(rules, owner, rules.start, 0.5 * zone, zone, fixed, start)
        fits &= _draw_point(
            rules, owner, rules.goal, length - zone, length - 0.5 * zone, fixed, goal
        )
        for k in range(rules.fixed, len(obstacles)):
            fits = fits and _place(rules, owner, start, goal, obstacles, k)
        if fits:
            return True
    return False


@helper
def _draw_point(
    rules: Record, owner: Record, given: Array, low: float, high: float, fixed: Array, out: Array
) -> bool:
    if not math.isnan(given[0]):
        vec3.store(out, vec3.load(given))
        return True
    room = vec3.load(rules.room)
    point = (
        uniform(owner, low, high),
        room[1] * uniform(owner, 0.3, 0.7),
        room[2] * uniform(owner, 0.3, 0.7),
    )
    vec3.store(out, point)
    return clearance(room, fixed, point) >= 2 * ROBOT_RADIUS


@helper
def _place(
    rules: Record, owner: Record, start: Array, goal: Array, obstacles: Array, k: int
) -> bool:
    length, width, height = vec3.load(rules.room)
    for _ in range(_PLACE_TRIES):
        radius = uniform(owner, rules.radii[0], rules.radii[1])
        edge = _END_ZONE + radius
        x, y = uniform(owner, edge, length - edge), width * uniform(owner, 0.15, 0.85)
        fits = 2 * edge <= length and max(y, width - y) - radius >= PASSAGE
        fits = fits and _apart(start, x, y, radius + 0.75 * PASSAGE)
        fits = fits and _apart(goal, x, y, radius + 0.75 * PASSAGE)
        for other in range(k):
            reach = radius + _footprint(obstacles[other]) + PASSAGE
            fits = fits and _apart(obstacles[other].center, x, y, reach)
        if fits:
            _shape(owner, obstacles[k], x, y, radius, height)
            return True
    return False


@helper
def _apart(point: Array, x: float, y: float, distance: float) -> bool:
    return (point[0] - x) ** 2 + (point[1] - y) ** 2 >= distance**2


@helper
def _footprint(obstacle: Record) -> float:
    half = obstacle.half_size
    return math.sqrt(half[0] ** 2 + half[1] ** 2) if obstacle.kind == BOX else half[0]


@helper
def _shape(owner: Record, obstacle: Record, x: float, y: float, radius: float, top: float) -> None:
    if obstacle.kind == SPHERE:
        z, half = top * uniform(owner, 0.3, 0.7), (radius, radius, radius)
    elif obstacle.kind == CYLINDER:
        z = 0.5 * top
        half = (radius, radius, z)
    else:
        z, angle = 0.5 * top * uniform(owner, 0.5, 1.0), uniform(owner, 0.6, 1.0)
        half = (radius * math.cos(angle), radius * math.sin(angle), z)
    vec3.store(obstacle.center, (x, y, z))
    vec3.store(obstacle.half_size, half)
