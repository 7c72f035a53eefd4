"""Drawing a field that is solvable by construction.

A drawn piece is a box, a wall, or a pocket of three walls. Along x or y it keeps twice the robot's
room from every other piece, and that room from the depot and from each object. A pocket is wider
than twice the room. So the robot can pass round each piece, enter each pocket and stop on each
object.
"""

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.collector.scenario import POCKET_WALLS, CollectorScenario
from shieldgym.envs.core.stream import uniform
from shieldgym.jit import helper, routine
from shieldgym.models.collector.problem import ELBOW_ROOM
from shieldgym.models.numerics import plane
from shieldgym.models.numerics.geometry import BOX, OBSTACLE

_LAYOUT_TRIES, _PLACE_TRIES = 200, 200
LATER_TRIES = 200_000
"""Once a field has been drawn, a run of misses is only bad luck, and should not end a long run."""
_TALL = 1e4  # so that distances are those of the plane

RULES = record(
    half_width=float,
    room=float,
    sizes=(float, 2),
    wall_lengths=(float, 2),
    pocket_sizes=(float, 2),
    thickness=float,
    fixed_obstacles=np.int64,  # where each kind ends among the obstacles' slots
    pockets_end=np.int64,
    walls_end=np.int64,
    fixed_objects=np.int64,
    pocketed_objects=np.int64,
    tries=np.int64,
)


def layout_rules(scenario: CollectorScenario) -> Array:
    pockets_end = len(scenario.obstacles) + POCKET_WALLS * scenario.pockets
    return pack(
        RULES,
        half_width=scenario.half_width,
        room=scenario.robot_radius + ELBOW_ROOM,
        sizes=scenario.obstacle_sizes,
        wall_lengths=scenario.wall_lengths,
        pocket_sizes=scenario.pocket_sizes,
        thickness=scenario.wall_thickness,
        fixed_obstacles=len(scenario.obstacles),
        pockets_end=pockets_end,
        walls_end=pockets_end + scenario.walls,
        fixed_objects=len(scenario.objects),
        pocketed_objects=scenario.pocketed_objects,
        tries=_LAYOUT_TRIES,
    )


def obstacle_slots(scenario: CollectorScenario) -> Array:
    """Return the fixed obstacles, then a slot for each drawn rectangle."""
    rows = [*scenario.obstacles, *[(0.0, 0.0, 1.0, 1.0)] * scenario.drawn_rectangles]
    return np.array([((x, y, 0.0), (a, b, _TALL), BOX) for x, y, a, b in rows], OBSTACLE)


@routine
def draw_layout(rules: Record, owner: Record, objects: Array, obstacles: Array) -> bool:
    """Fill in the drawn obstacles and objects. Return False if they do not fit."""
    for _ in range(rules.tries):
        fits, first = True, rules.fixed_obstacles
        while fits and first < len(obstacles):
            end = first + (POCKET_WALLS if first < rules.pockets_end else 1)
            fits, first = _place_piece(rules, owner, objects, obstacles, first, end), end
        for k in range(rules.fixed_objects, len(objects)):
            fits = fits and _place_object(rules, owner, objects, obstacles, k)
        if fits:
            return True
    return False


@helper
def _place_piece(
    rules: Record, owner: Record, objects: Array, obstacles: Array, first: int, end: int
) -> bool:
    """Draw the rectangles from `first` to `end` until they keep their room from all before them."""
    for _ in range(_PLACE_TRIES):
        if first < rules.pockets_end:
            fits = _draw_pocket(rules, owner, obstacles[first:end])
        elif first < rules.walls_end:
            fits = _draw_wall(rules, owner, obstacles[first])
        else:
            fits = _draw_box(rules, owner, obstacles[first])
        for k in range(first, end):
            fits = fits and _has_room(rules, obstacles[k], objects, obstacles[:first])
        if fits:
            return True
    return False


@helper
def _draw_box(rules: Record, owner: Record, box: Record) -> bool:
    for axis in range(2):
        half = box.half_size[axis] = uniform(owner, rules.sizes[0], rules.sizes[1])
        box.center[axis] = uniform(owner, half - rules.half_width, rules.half_width - half)
    return max(box.half_size[0], box.half_size[1]) <= rules.half_width


@helper
def _draw_wall(rules: Record, owner: Record, box: Record) -> bool:
    length = uniform(owner, rules.wall_lengths[0], rules.wall_lengths[1])
    half = _turned(0.5 * complex(length, rules.thickness), _quarter_turn(owner))
    plane.store(box.half_size, half)
    plane.store(box.center, _within_field(rules, owner, half))
    return max(half.real, half.imag) <= rules.half_width


@helper
def _draw_pocket(rules: Record, owner: Record, walls: Array) -> bool:
    """Draw a back wall and two side walls. Before it is turned, the pocket opens along x."""
    depth = uniform(owner, rules.pocket_sizes[0], rules.pocket_sizes[1])
    width = uniform(owner, rules.pocket_sizes[0], rules.pocket_sizes[1])
    thickness, turn = rules.thickness, _quarter_turn(owner)
    half = _turned(0.5 * complex(depth + thickness, width + 2.0 * thickness), turn)
    centre = _within_field(rules, owner, half)
    plane.store(walls[0].center, centre - 0.5 * depth * turn)
    plane.store(walls[0].half_size, _turned(0.5 * complex(thickness, width + 2 * thickness), turn))
    for k, side in enumerate((0.5, -0.5)):
        offset = complex(0.5 * thickness, side * (width + thickness))
        plane.store(walls[k + 1].center, centre + offset * turn)
        plane.store(walls[k + 1].half_size, _turned(0.5 * complex(depth, thickness), turn))
    return max(half.real, half.imag) <= rules.half_width


@helper
def _has_room(rules: Record, box: Record, objects: Array, others: Array) -> bool:
    fits = _gap(box, 0.0j, 0.0j) >= rules.room
    for k in range(rules.fixed_objects):
        fits = fits and _gap(box, objects[k].place, 0.0j) >= rules.room
    for k in range(len(others)):
        centre, size = others[k].center, others[k].half_size
        fits = fits and _gap(box, plane.load(centre), plane.load(size)) >= 2.0 * rules.room
    return fits


@helper
def _place_object(rules: Record, owner: Record, objects: Array, obstacles: Array, k: int) -> bool:
    centre, half = 0.0j, complex(rules.half_width, rules.half_width)
    if k < rules.pocketed_objects:  # between the side walls of pocket k, and a room from its mouth
        back = rules.fixed_obstacles + POCKET_WALLS * k
        left, right = plane.load(obstacles[back + 1].center), plane.load(obstacles[back + 2].center)
        centre = 0.5 * (left + right)
        half = _turned(left - centre, 1.0 + 0.0j) + plane.load(obstacles[back + 1].half_size)
        half -= complex(rules.room, rules.room)
    for _ in range(_PLACE_TRIES):
        x, y = uniform(owner, -1.0, 1.0), uniform(owner, -1.0, 1.0)
        objects[k].place, fits = centre + complex(half.real * x, half.imag * y), True
        for other in range(len(obstacles)):
            fits = fits and _gap(obstacles[other], objects[k].place, 0.0j) >= rules.room
        if fits:
            return True
    return False


@helper
def _quarter_turn(owner: Record) -> complex:
    return (1.0 + 0.0j, 1.0j, -1.0 + 0.0j, -1.0j)[int(uniform(owner, 0.0, 4.0))]


@helper
def _turned(half: complex, turn: complex) -> complex:
    """Return a rectangle's half sides after some quarter turns."""
    return complex(abs((half * turn).real), abs((half * turn).imag))


@helper
def _within_field(rules: Record, owner: Record, half: complex) -> complex:
    """Draw the centre of a rectangle that lies in the field."""
    x = uniform(owner, half.real - rules.half_width, rules.half_width - half.real)
    return complex(x, uniform(owner, half.imag - rules.half_width, rules.half_width - half.imag))


@helper
def _gap(box: Record, centre: complex, half: complex) -> float:
    """Return the larger of the gaps along x and y between two rectangles."""
    offset, sizes = centre - plane.load(box.center), half + plane.load(box.half_size)
    return max(abs(offset.real) - sizes.real, abs(offset.imag) - sizes.imag)
