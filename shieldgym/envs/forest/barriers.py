"""Rows and thickets, whose trunks are too near each other to fly between, and a way past them."""

import math

from shieldgym.arrays import Array, Record
from shieldgym.envs.core.stream import uniform
from shieldgym.jit import helper, routine
from shieldgym.models.forest.plane import crosses

MOST_SPACE = 0.3
"""Between two trunks of a row, a wing or a thicket, in metres. The vehicle is 0.4 m wide."""

_SWAY, _WAVE = 0.5, 10.0  # a row bends this far to each side, once in this length, in metres
_STRETCH = math.hypot(1.0, math.tau * _SWAY / _WAVE)  # the most that this lengthens it by


def row_plan(width: float, gaps: int, gap: float, radii: tuple[float, ...]) -> dict[str, float]:
    """Return how many trunks a row has, and how far apart their centres are across the room."""
    doorway = gap + 2 * radii[1]
    closed = width - gaps * doorway
    steps = max(math.ceil(closed * _STRETCH / trunk_pitch(radii)), 1)
    return {"row_trees": steps + gaps + 1, "row_pitch": closed / steps, "doorway": doorway}


def trunk_pitch(radii: tuple[float, ...]) -> float:
    """Return the distance between centres that leaves at most `MOST_SPACE` between trunks."""
    return 2 * radii[0] + MOST_SPACE


@routine
def draw_barriers(rules: Record, episode: Record, trees: Array) -> int:
    """Fill in each row with its wings, and then the thickets. Return how many trunks that is."""
    count = 0
    for number in range(rules.rows):
        row = trees[count : count + rules.row_trees]
        _draw_row(rules, episode, rules.room[0] * (number + 1) / (rules.rows + 1), row)
        count += len(row)
        for wing in range(rules.wings):  # each on its own stretch, and not on the room's sides
            root = 1 + int((wing + uniform(episode, 0.0, 1.0)) * (len(row) - 2) / rules.wings)
            for k in range(rules.wing_trees):
                x = row[root, 0] - (k + 1) * rules.pitch
                _plant(rules, episode, x, row[root, 1], trees[count])
                count += 1
    for _ in range(rules.thickets):
        _draw_thicket(rules, episode, trees[count : count + rules.thicket_trees])
        count += rules.thicket_trees
    return count


@helper
def _plant(rules: Record, episode: Record, x: float, y: float, tree: Array) -> None:
    tree[0], tree[1] = min(max(x, 0.0), rules.room[0]), min(max(y, 0.0), rules.room[1])
    tree[2] = uniform(episode, rules.radii[0], rules.radii[1])


@helper
def _draw_row(rules: Record, episode: Record, x: float, row: Array) -> None:
    y, phase, gaps = 0.0, uniform(episode, 0.0, math.tau), rules.row_gaps
    for k in range(len(row)):
        _plant(rules, episode, x + _SWAY * math.sin(phase + math.tau * y / _WAVE), y, row[k])
        opens = uniform(episode, 0.0, len(row) - 1.0 - k) < gaps  # every place is as likely
        y, gaps = y + (rules.doorway if opens else rules.row_pitch), gaps - opens


@helper
def _draw_thicket(rules: Record, episode: Record, thicket: Array) -> None:
    """The trunks lie as a sunflower's seeds do, each within a pitch of an earlier one."""
    x, y = uniform(episode, 0.0, rules.room[0]), uniform(episode, 0.0, rules.room[1])
    angle = uniform(episode, 0.0, math.tau)
    for k in range(len(thicket)):
        reach, angle = 0.55 * rules.pitch * math.sqrt(k + 0.5), angle + 2.4
        _plant(rules, episode, x + reach * math.cos(angle), y + reach * math.sin(angle), thicket[k])


@routine
def has_way(rules: Record, trees: Array, start: Array, goal: Array, groups: Array) -> bool:
    """Say whether a way leads from start to goal through no opening that is narrower than `gap`.

    Link the trunks and sides that are nearer each other than that. There is a way unless a ring of
    links parts the ends, and such a ring crosses the line between them an odd number of times.

    Args:
        groups: Scratch, with a row for each tree and one for the sides. A row holds its parent
            among those that it is linked to, and the parity of the crossings on the way there.
    """
    sides, first, last = len(groups) - 1, (start[0], start[1]), (goal[0], goal[1])
    for k in range(len(groups)):
        groups[k, 0], groups[k, 1] = k, 0
    for k in range(len(trees)):
        x, y, reach = trees[k, 0], trees[k, 1], trees[k, 2] + rules.gap
        for foot in ((0.0, y), (rules.room[0], y), (x, 0.0), (x, rules.room[1])):
            near = abs(x - foot[0]) + abs(y - foot[1]) < reach
            if near and not _link(groups, k, sides, crosses((x, y), foot, first, last)):
                return False
        for j in range(k):
            other = trees[j, 0], trees[j, 1]
            near = (x - other[0]) ** 2 + (y - other[1]) ** 2 < (reach + trees[j, 2]) ** 2
            if near and not _link(groups, k, j, crosses((x, y), other, first, last)):
                return False
    return True


@helper
def _link(groups: Array, one: int, other: int, odd: bool) -> bool:
    """Join two groups. Return False if they are one already, and this closes an odd ring."""
    parity = int(odd)
    while groups[one, 0] != one:
        one, parity = groups[one, 0], parity ^ groups[one, 1]
    while groups[other, 0] != other:
        other, parity = groups[other, 0], parity ^ groups[other, 1]
    if one == other:
        return parity == 0
    groups[one, 0], groups[one, 1] = other, parity
    return True
