"""Drawing a start, a goal and balls, so that some path from the start to the goal stays clear."""

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.franka import shelf
from shieldgym.jit import helper, routine
from shieldgym.models.franka import dynamics, geometry, joints, self_contact
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import VECTOR
from shieldgym.models.numerics import vec3

RULES = record(
    draw_start=bool,
    draw_goal=bool,
    given=int,
    layouts=int,
    columns=int,
    rows=int,
    crates=int,
    first=int,
)
DRAFT = record(
    stream="u8", target=VECTOR, between=VECTOR, angles=VECTOR, pose=dynamics.POSE, **shelf.FIELDS
)
END_GAP, PATH_GAP = 0.1, 0.08

_READY = (0.0, -0.2, 0.0, -2.1, 0.0, 1.9, 0.8)
_SPREAD = (1.0, 0.45, 0.3, 0.4, 0.3, 0.3, 0.5)
_DETOUR = (0.0, -0.7, 0.0, 0.3, 0.0, 0.0, 0.0)  # lifts the hand and draws it in
_NEAREST_GOAL, _FURTHEST_GOAL = 0.35, 0.8
_TRIES, _TRIES_IN_THE_WAY, _PATH_SAMPLES = 200, 30, 12


@routine
def draw(rules: Record, draft: Record, start: Array, goal: Array, obstacles: Array) -> bool:
    """Fill in what the scenario leaves open, from the draft's stream. Return False if it cannot."""
    if rules.columns:
        return shelf.draw(rules, draft, start, goal, obstacles)
    given = obstacles[: rules.given]
    for _ in range(_TRIES):
        if rules.draw_start and not _draw_posture(draft, given, start):
            continue
        dynamics.place(start, draft.pose)
        origin = vec3.load(draft.pose.flange)
        joints.copy(start, draft.target)
        if rules.draw_goal:
            if not _draw_posture(draft, given, draft.target[:]):
                continue
            vec3.store(goal, vec3.load(draft.pose.flange))
            distance = vec3.norm(vec3.subtract(vec3.load(goal), origin))
            if not _NEAREST_GOAL <= distance <= _FURTHEST_GOAL:
                continue
        for j in range(JOINTS):
            draft.between[j] = 0.5 * (start[j] + draft.target[j]) + _DETOUR[j]
        placed = rules.given
        for attempt in range(_TRIES):
            if placed < len(obstacles):
                in_the_way = placed == 0 and attempt < _TRIES_IN_THE_WAY
                scatter = 0.15 if in_the_way else 0.35
                _draw_ball(draft, origin, vec3.load(goal), scatter, obstacles[placed])
                placed += _leaves_a_way(draft, start, goal, obstacles, placed)
        if placed == len(obstacles):
            return True
    return False


@helper
def _draw_posture(draft: Record, obstacles: Array, out: Array) -> bool:
    for j in range(JOINTS):
        out[j] = _READY[j] + _SPREAD[j] * uniform(draft, -1.0, 1.0)
    dynamics.place(out, draft.pose)
    return self_contact.clearance(draft.pose, obstacles) >= END_GAP


@helper
def _draw_ball(
    draft: Record, origin: vec3.Vec3, goal: vec3.Vec3, scatter: float, ball: Array
) -> None:
    """Put a ball about the straight line that the flange might take."""
    along = uniform(draft, 0.2, 0.8)
    for axis in range(3):
        ball[axis] = origin[axis] + along * (goal[axis] - origin[axis])
        ball[axis] += uniform(draft, -scatter, scatter)
    ball[3] = uniform(draft, 0.05, 0.1)


@helper
def _leaves_a_way(draft: Record, start: Array, goal: Array, obstacles: Array, new: int) -> bool:
    """Check the two straight legs in joint space, from the start by way of `between`."""
    centre, radius = vec3.load(obstacles[new]), obstacles[new, 3]
    if centre[2] < radius or vec3.norm((centre[0], centre[1], 0.0)) < radius + 0.2:
        return False
    if vec3.norm(vec3.subtract(centre, vec3.load(goal))) < radius + END_GAP:
        return False
    for other in obstacles[:new]:
        if geometry.overlaps(other, centre, radius):
            return False
    for k in range(_PATH_SAMPLES + 1):
        for end in (start, draft.target[:]):
            for j in range(JOINTS):
                draft.angles[j] = end[j] + k / _PATH_SAMPLES * (draft.between[j] - end[j])
            dynamics.place(draft.angles[:], draft.pose)
            gap = geometry.clearance(draft.pose, obstacles[new : new + 1])
            if gap < (PATH_GAP if k else END_GAP):
                return False
    return True
