"""Drawing a course that is solvable by construction.

Seen from above, each drawn obstacle lies within a disc that keeps `PASSAGE` from every other
obstacle's disc, from both end walls and from at least one side wall. No chain of drawn obstacles
can therefore cut the room, and start and goal are always joined by a path of that width.
Partitions leave a way through their doorways, and drawn obstacles keep `PASSAGE` from them too. A
drawn mover's lane keeps that width from other lanes and from all that stands still, so that the
robot can wait on either side of it.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.drag_quadrotor import maze
from shieldgym.envs.drag_quadrotor.scenario import ROBOT_RADIUS, DragScenario
from shieldgym.jit import helper, routine
from shieldgym.models.drag_quadrotor.movers import MOVER, lane_distance, reach
from shieldgym.models.numerics import geometry, vec3
from shieldgym.models.numerics.geometry import BOX, CYLINDER, OBSTACLE, SPHERE

PASSAGE = 2 * ROBOT_RADIUS + 0.6
_END_ZONE = 1.5  # drawn starts and goals lie this near the end walls, and obstacles do not
_LAYOUT_TRIES, _PLACE_TRIES = 1000, 40

RULES = record(
    room=(float, 3),
    start=(float, 3),
    goal=(float, 3),
    radii=(float, 2),
    fixed=np.int64,  # how many obstacles the scenario gives,
    built=np.int64,  # and how many there are with the partitions
    chambers=(np.int64, 2),
    doorway_width=float,
    fixed_movers=np.int64,
    mover_radii=(float, 2),
    mover_periods=(float, 2),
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
        built=len(scenario.obstacles) + maze.counts(scenario.chambers)[0],
        chambers=scenario.chambers,
        doorway_width=scenario.doorway_width,
        fixed_movers=len(scenario.movers),
        mover_radii=scenario.mover_radii,
        mover_periods=scenario.mover_periods,
    )


def obstacle_slots(scenario: DragScenario) -> Array:
    """Return the fixed obstacles, then a slot of fixed kind for each partition and drawn one."""
    partitions = maze.counts(scenario.chambers)[0]
    drawn = np.zeros(partitions + scenario.drawn_obstacles, OBSTACLE)
    drawn["kind"] = BOX
    drawn["kind"][partitions:] = np.resize([CYLINDER, BOX, SPHERE], scenario.drawn_obstacles)
    drawn["half_size"] = scenario.obstacle_radii[0]
    return np.concatenate([scenario.packed_obstacles(), drawn], dtype=OBSTACLE)


def mover_slots(scenario: DragScenario) -> Array:
    """Return the fixed movers, and then a slot for each drawn one."""
    drawn = np.zeros(scenario.random_movers, MOVER)
    drawn["kind"], drawn["deviation"] = CYLINDER, scenario.mover_deviation
    drawn["half_size"] = scenario.mover_radii[0]
    return np.concatenate([scenario.packed_movers(), drawn], dtype=MOVER)


def explain_misfit(scenario: DragScenario) -> str:
    """Say what `draw_layout` could not fit, and what would help."""
    parts, lower = ["A start", "a goal"], []
    if scenario.chambers != (1, 1):
        parts, lower = [*parts, "the partitions"], ["chambers"]
    if scenario.random_movers or scenario.movers:
        parts.append(f"{scenario.random_movers + len(scenario.movers)} lane(s) of movers")
        lower += ["random_movers", "mover_radii"] * bool(scenario.random_movers)
        lower.append("mover_deviation")
    if scenario.drawn_obstacles:
        parts.append(f"{scenario.drawn_obstacles} random obstacles")
        lower += ["random_obstacles", "obstacle_radii"]
    lowering = f"lower {' or '.join(lower)}, " if lower else ""
    ends = "move" if scenario.start and scenario.goal else "give"
    return (
        f"{', '.join(parts[:-1])} and {parts[-1]} with {PASSAGE:g} m between them do not fit in "
        f"the room {list(scenario.room)}. Enlarge room, {lowering}or {ends} start and goal."
    )


@routine
def draw_layout(
    rules: Record,
    owner: Record,
    start: Array,
    goal: Array,
    obstacles: Array,
    doorways: Array,
    movers: Array,
) -> bool:
    """Fill in start, goal and whatever else is drawn. Return False if they do not fit."""
    length = rules.room[0]
    zone = min(_END_ZONE, 0.4 * length)
    built, given = obstacles[: rules.built], movers[: rules.fixed_movers]
    for _ in range(_LAYOUT_TRIES):
        if len(doorways):
            maze.draw_maze(rules, owner, doorways, built[rules.fixed :])
        fits = _draw_point(rules, owner, rules.start, 0.5 * zone, zone, built, given, start)
        fits &= _draw_point(
            rules, owner, rules.goal, length - zone, length - 0.5 * zone, built, given, goal
        )
        for k in range(rules.fixed_movers, len(movers)):
            fits = fits and _place_lane(rules, owner, start, goal, built, movers, k)
        for k in range(rules.built, len(obstacles)):
            fits = fits and _place(rules, owner, start, goal, obstacles, movers, k)
        if fits:
            return True
    return False


@helper
def _draw_point(
    rules: Record,
    owner: Record,
    given: Array,
    low: float,
    high: float,
    built: Array,
    movers: Array,
    out: Array,
) -> bool:
    if not math.isnan(given[0]):
        vec3.store(out, vec3.load(given))
        return True
    room = vec3.load(rules.room)
    least, most = (0.1, 0.9) if rules.chambers[1] > 1 else (0.3, 0.7)
    point = (
        uniform(owner, low, high),
        room[1] * uniform(owner, least, most),
        room[2] * uniform(owner, 0.3, 0.7),
    )
    vec3.store(out, point)
    gap = geometry.clearance(room, built, point)
    for k in range(len(movers)):
        gap = min(gap, lane_distance(movers[k], point[0], point[1]))
    return gap >= 2 * ROBOT_RADIUS


@helper
def _place_lane(
    rules: Record, owner: Record, start: Array, goal: Array, built: Array, movers: Array, k: int
) -> bool:
    """Lay a lane across the room, from side to side."""
    (length, width, height), mover = vec3.load(rules.room), movers[k]
    for _ in range(_PLACE_TRIES):
        radius = uniform(owner, rules.mover_radii[0], rules.mover_radii[1])
        half, x = radius + mover.deviation, uniform(owner, 0.0, length)
        swing = 0.5 * width - half
        fits = min(x, length - x) >= half + PASSAGE and swing >= half + PASSAGE / 2
        fits = fits and min(abs(x - start[0]), abs(x - goal[0])) >= half + 0.75 * PASSAGE
        for other in range(len(built)):
            gap = abs(built[other].center[0] - x) - built[other].half_size[0]
            fits = fits and gap >= half + PASSAGE
        for other in range(k):
            lane = movers[other]
            gap = abs(lane.center[0] - x) - abs(lane.swing[0]) - reach(lane)
            fits = fits and gap >= half + PASSAGE
        if fits:
            vec3.store(mover.center, (x, 0.5 * width, 0.5 * height))
            vec3.store(mover.half_size, (radius, radius, 0.5 * height))
            period = uniform(owner, rules.mover_periods[0], rules.mover_periods[1])
            mover.swing[0], mover.swing[1], mover.rate = 0.0, swing, 2 * math.pi / period
            mover.phase = uniform(owner, 0.0, 2 * math.pi)
            return True
    return False


@helper
def _place(
    rules: Record, owner: Record, start: Array, goal: Array, obstacles: Array, movers: Array, k: int
) -> bool:
    length, width, height = vec3.load(rules.room)
    partitions = obstacles[rules.fixed : rules.built]
    for _ in range(_PLACE_TRIES):
        radius = uniform(owner, rules.radii[0], rules.radii[1])
        edge = _END_ZONE + radius
        x, y = uniform(owner, edge, length - edge), width * uniform(owner, 0.15, 0.85)
        fits = 2 * edge <= length and max(y, width - y) - radius >= PASSAGE
        fits = fits and _apart(start, x, y, radius + 0.75 * PASSAGE)
        fits = fits and _apart(goal, x, y, radius + 0.75 * PASSAGE)
        for other in range(k):
            apart = radius + _footprint(obstacles[other]) + PASSAGE
            partition = rules.fixed <= other < rules.built
            fits = fits and (partition or _apart(obstacles[other].center, x, y, apart))
        gap = geometry.obstacle_clearance(partitions, (x, y, 0.5 * height))
        for other in range(len(movers)):
            gap = min(gap, lane_distance(movers[other], x, y))
        if fits and gap >= radius + PASSAGE:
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
