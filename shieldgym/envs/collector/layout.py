"""Drawing a field that is solvable by construction.

Along x or y, a drawn obstacle keeps twice the robot's room from every other, and that room from the
depot and from each object. So the robot can pass round each obstacle and stop on each object.
"""

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.envs.collector.scenario import CollectorScenario
from shieldgym.envs.core.stream import uniform
from shieldgym.jit import helper, routine
from shieldgym.models.collector.problem import ELBOW_ROOM
from shieldgym.models.numerics import plane
from shieldgym.models.numerics.geometry import BOX, OBSTACLE

_LAYOUT_TRIES, _PLACE_TRIES = 200, 200
_TALL = 1e4  # so that distances are those of the plane

RULES = record(
    half_width=float, room=float, sizes=(float, 2), fixed_obstacles=np.int64, fixed_objects=np.int64
)


def layout_rules(scenario: CollectorScenario) -> Array:
    return pack(
        RULES,
        half_width=scenario.half_width,
        room=scenario.robot_radius + ELBOW_ROOM,
        sizes=scenario.obstacle_sizes,
        fixed_obstacles=len(scenario.obstacles),
        fixed_objects=len(scenario.objects),
    )


def obstacle_slots(scenario: CollectorScenario) -> Array:
    """Return the fixed obstacles, then a slot for each drawn one."""
    rows = [*scenario.obstacles, *[(0.0, 0.0, 1.0, 1.0)] * scenario.drawn_obstacles]
    return np.array([((x, y, 0.0), (a, b, _TALL), BOX) for x, y, a, b in rows], OBSTACLE)


@routine
def draw_layout(rules: Record, owner: Record, objects: Array, obstacles: Array) -> bool:
    """Fill in the drawn obstacles and objects. Return False if they do not fit."""
    for _ in range(_LAYOUT_TRIES):
        fits = True
        for k in range(rules.fixed_obstacles, len(obstacles)):
            fits = fits and _place_obstacle(rules, owner, objects, obstacles, k)
        for k in range(rules.fixed_objects, len(objects)):
            fits = fits and _place_object(rules, owner, objects, obstacles, k)
        if fits:
            return True
    return False


@helper
def _place_obstacle(rules: Record, owner: Record, objects: Array, obstacles: Array, k: int) -> bool:
    box = obstacles[k]
    for _ in range(_PLACE_TRIES):
        fits = True
        for axis in range(2):
            half = box.half_size[axis] = uniform(owner, rules.sizes[0], rules.sizes[1])
            box.center[axis] = uniform(owner, half - rules.half_width, rules.half_width - half)
            fits = fits and half <= rules.half_width
        fits = fits and _gap(box, 0.0j, 0.0j) >= rules.room
        for other in range(rules.fixed_objects):
            fits = fits and _gap(box, objects[other].place, 0.0j) >= rules.room
        for other in range(k):
            centre, size = obstacles[other].center, obstacles[other].half_size
            fits = fits and _gap(box, plane.load(centre), plane.load(size)) >= 2.0 * rules.room
        if fits:
            return True
    return False


@helper
def _place_object(rules: Record, owner: Record, objects: Array, obstacles: Array, k: int) -> bool:
    for _ in range(_PLACE_TRIES):
        x, y = uniform(owner, -1.0, 1.0), uniform(owner, -1.0, 1.0)
        objects[k].place, fits = rules.half_width * complex(x, y), True
        for other in range(len(obstacles)):
            fits = fits and _gap(obstacles[other], objects[k].place, 0.0j) >= rules.room
        if fits:
            return True
    return False


@helper
def _gap(box: Record, centre: complex, half: complex) -> float:
    """Return the larger of the gaps along x and y between two rectangles."""
    offset, sizes = centre - plane.load(box.center), half + plane.load(box.half_size)
    return max(abs(offset.real) - sizes.real, abs(offset.imag) - sizes.imag)
