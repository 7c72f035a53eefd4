"""Drawing a forest, a start and a goal."""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.forest import barriers
from shieldgym.envs.forest.scenario import BARRIER_FIELDS, END_CLEARANCE, ForestScenario
from shieldgym.jit import helper, routine

_THROWS = 500  # places tried for each tree or end, and forests tried for one with a way through
RULES = record(
    room=(float, 3),
    given=np.int64,
    radii=(float, 2),
    gap=float,
    seed=np.int64,  # of the trees, or −1
    ends=(float, (2, 3)),  # NaN where one is to be drawn
    zones=(float, 2),
    **dict.fromkeys(("rows", "row_gaps", "row_trees", "wings", "wing_trees"), np.int64),
    **dict.fromkeys(("thickets", "thicket_trees"), np.int64),
    **dict.fromkeys(("pitch", "row_pitch", "doorway"), float),
)


def layout_rules(scenario: ForestScenario) -> Array:
    return pack(
        RULES,
        room=scenario.room,
        given=len(scenario.trees),
        radii=scenario.tree_radii,
        gap=scenario.gap,
        seed=-1 if scenario.forest_seed is None else scenario.forest_seed,
        ends=[place or [math.nan] * 3 for place in (scenario.start, scenario.goal)],
        zones=scenario.end_zones,
        pitch=barriers.trunk_pitch(scenario.tree_radii),
        **scenario.row_plan,
        **{name: getattr(scenario, name) for name in BARRIER_FIELDS},
    )


@helper
def trunk_distance(tree: Array, x: float, y: float) -> float:
    return math.sqrt((x - tree[0]) ** 2 + (y - tree[1]) ** 2) - tree[2]


@helper
def _clear(trees: Array, x: float, y: float, distance: float) -> bool:
    for k in range(len(trees)):
        if (x - trees[k, 0]) ** 2 + (y - trees[k, 1]) ** 2 < (distance + trees[k, 2]) ** 2:
            return False
    return True


@routine
def draw_layout(
    rules: Record, episode: Record, trees: Array, start: Array, goal: Array, groups: Array
) -> bool:
    """Fill in the trees after the given ones, and the ends. Return False if they do not fit.

    Lone trees leave a way by their `gap`. A forest with barriers is drawn until it has one, for
    which `groups` is the scratch of `barriers.has_way`.
    """
    own, barred = episode.stream, rules.rows + rules.thickets > 0
    if rules.seed >= 0:
        episode.stream = np.uint64(rules.seed)
    for _ in range(_THROWS):
        planted = rules.given + barriers.draw_barriers(rules, episode, trees[rules.given :])
        if not barred or (
            _spares_ends(rules, trees[rules.given : planted])
            and _draw_ends(rules, episode, trees[:planted], start, goal)
            and barriers.has_way(rules, trees[:planted], start, goal, groups)
        ):
            break
    else:
        return False
    for k in range(planted, len(trees)):
        if not _draw_tree(rules, episode, trees[: k + 1]):
            return False
    if rules.seed >= 0:
        episode.stream = own
    for _ in range(_THROWS):  # the ends above only vetted the barriers
        if not _draw_ends(rules, episode, trees, start, goal):
            return False
        if not barred or barriers.has_way(rules, trees, start, goal, groups):
            return True
    return False


@helper
def _spares_ends(rules: Record, trees: Array) -> bool:
    """Say whether these trees keep away from the ends that are given."""
    ends = rules.ends
    return _clear(trees, ends[0, 0], ends[0, 1], END_CLEARANCE) and _clear(
        trees, ends[1, 0], ends[1, 1], END_CLEARANCE
    )


@routine
def _draw_ends(rules: Record, episode: Record, trees: Array, start: Array, goal: Array) -> bool:
    return _draw_end(rules, episode, trees, 0, start) and _draw_end(rules, episode, trees, 1, goal)


@helper
def _draw_tree(rules: Record, episode: Record, trees: Array) -> bool:
    tree, ends = trees[-1], rules.ends
    for _ in range(_THROWS):
        tree[0], tree[1] = (
            uniform(episode, 0.0, rules.room[0]),
            uniform(episode, 0.0, rules.room[1]),
        )
        tree[2] = uniform(episode, rules.radii[0], rules.radii[1])
        blocks = trunk_distance(tree, ends[0, 0], ends[0, 1]) < END_CLEARANCE
        blocks |= trunk_distance(tree, ends[1, 0], ends[1, 1]) < END_CLEARANCE
        if not blocks and _clear(trees[:-1], tree[0], tree[1], tree[2] + rules.gap):
            return True
    return False


@helper
def _draw_end(rules: Record, episode: Record, trees: Array, end: int, place: Array) -> bool:
    if not math.isnan(rules.ends[end, 0]):
        for axis in range(3):
            place[axis] = rules.ends[end, axis]
        return True
    for throw in range(_THROWS):
        for axis in range(3):
            # Where trees fill its zone, the zone grows.
            share = min(rules.zones[axis] * (1.0 + throw // 50), 1.0) if axis < 2 else 0.5
            depth = END_CLEARANCE + uniform(
                episode, 0.0, share * (rules.room[axis] - 2 * END_CLEARANCE)
            )
            place[axis] = rules.room[axis] - depth if end and axis < 2 else depth
        if _clear(trees, place[0], place[1], END_CLEARANCE):
            return True
    return False
