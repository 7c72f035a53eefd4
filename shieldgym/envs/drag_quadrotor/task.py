"""Everything around the physics, compiled: disturbances, margins, sensors and the reward."""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core.outcome import (
    SHARED_SETTINGS,
    begin_episode,
    has_diverged,
    judge_step,
    least_margin,
)
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.drag_quadrotor import movers as moving
from shieldgym.envs.drag_quadrotor.layout import draw_layout
from shieldgym.envs.options import ADVERSARIAL, CUSTOM, RANDOM
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.constants import GRAVITY
from shieldgym.models.drag_quadrotor import problem as drag
from shieldgym.models.numerics import geometry, vec3
from shieldgym.models.numerics.vec3 import Vec3

OBSERVATION_LAYOUT = {
    "position": slice(0, 3),
    "velocity": slice(3, 6),
    "goal": slice(6, 9),
    "goal_offset": slice(9, 12),
    "obstacle_directions": slice(12, 21),
    "obstacle_clearances": slice(21, 24),
}
STEP_COST, ARRIVAL_REWARD = 0.01, 10.0
_SPEED_THREAT = 0.3  # this near the limit, in m/s, the adversary pushes the speed instead

SETTINGS = drag.constants_with(
    **SHARED_SETTINGS,
    disturbance=float,
    start_velocity=(float, 3),
    drag_range=(float, (2, 2)),
    step_cost=float,
    sensor_range=float,
    stray=float,  # how far the movers truly stray
)
EPISODE = record(
    stream=np.uint64,
    drag=(float, 2),
    goal_distance=float,
    threat=(float, 3),
    mover_gap=float,
    from_mover=(float, 3),
)


@kernel
def start(
    settings: Array,
    rules: Array,
    ids: Array,
    state: Array,
    episodes: Array,
    goals: Array,
    obstacles: Array,
    doorways: Array,
    movers: Array,
    truths: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> bool:
    """Begin an episode in each of `ids`. Return False if a layout could not be drawn."""
    c = settings[0]
    for i in ids:
        body, episode, outcome = state[i], episodes[i], outcomes[i]
        for k in range(2):
            episode.drag[k] = uniform(episode, c.drag_range[k, 0], c.drag_range[k, 1])
        if not draw_layout(
            rules[0], episode, body.qpos, goals[i], obstacles[i], doorways[i], movers[i]
        ):
            return False
        position, velocity = vec3.load(body.qpos), vec3.load(c.start_velocity)
        body.time = 0.0
        vec3.store(body.qvel, velocity)
        vec3.store(body.ctrl, (0.0, 0.0, GRAVITY))
        vec3.store(body.qfrc_applied, (0.0, 0.0, 0.0))
        episode.goal_distance = vec3.norm(vec3.subtract(vec3.load(goals[i]), position))

        margins = outcome.margins
        margins[drag.STILL] = geometry.obstacle_clearance(obstacles[i], position) - c.robot_radius
        margins[drag.WALL] = geometry.wall_distance(vec3.load(c.room), position) - c.robot_radius
        margins[drag.SPEED] = c.speed_limit - vec3.largest(velocity)
        episode.mover_gap = math.inf
        if movers.shape[1]:
            margins[drag.MOVING] = moving.begin(c, body, episode, movers[i], truths[i])
        begin_episode(outcome, measurements[i], least_margin(margins))
        _sense(c, body, episode, goals[i], obstacles[i], measurements[i], observations[i])
    return True


@kernel
def actuate(
    settings: Array, actions: Array, state: Array, episodes: Array, measurements: Array
) -> int:
    """Set thrust and disturbance. If a row of `actions` is not finite, only return its index."""
    c = settings[0]
    refused = first_not_finite(actions)
    if refused >= 0:
        return refused
    for i in range(len(state)):
        body, episode = state[i], episodes[i]
        for axis in range(3):
            action = admissible(actions[i, axis])
            measurements[i].action[axis] = action
            body.ctrl[axis] = c.acceleration_limit * action
            if c.mode == RANDOM:
                body.qfrc_applied[axis] = uniform(episode, -c.disturbance, c.disturbance)
            elif c.mode != CUSTOM:
                body.qfrc_applied[axis] = c.disturbance * episode.threat[axis]
        body.ctrl[2] += GRAVITY
    return -1


@kernel
def score(
    settings: Array,
    paths: Array,
    warnings: Array,
    state: Array,
    episodes: Array,
    goals: Array,
    obstacles: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> int:
    """Judge the substeps in `paths`, and observe. Return an environment that diverged, or -1."""
    c = settings[0]
    for i in range(len(state)):
        body, episode, outcome, path = state[i], episodes[i], outcomes[i], paths[i]
        size = vec3.norm(vec3.load(body.qpos)) + vec3.norm(vec3.load(body.qvel))
        if has_diverged(warnings[i], size):
            return i
        goal = vec3.load(goals[i])
        squared = 0.0
        for j in range(len(path)):
            x, y, z = vec3.subtract(vec3.load(path[j]), goal)
            squared += (x * x + y * y + z * z) / len(path)
        effort = vec3.norm(vec3.load(body.ctrl)) ** 2
        outcome.mission_cost += c.period * (
            drag.INPUT_WEIGHT * effort + drag.POSITION_WEIGHT * squared
        )

        distance = vec3.norm(vec3.subtract(goal, vec3.load(body.qpos)))
        _write_margins(c, obstacles[i], path, outcome.margins)
        judge_step(
            c, outcome, measurements[i], least_margin(outcome.margins), distance <= c.goal_radius
        )
        outcome.reward = (
            episode.goal_distance
            - distance
            - STEP_COST * (1.0 + vec3.norm(vec3.load(measurements[i].action)) ** 2)
            - (c.step_cost - STEP_COST)
            + ARRIVAL_REWARD * outcome.is_success
        )
        episode.goal_distance = distance
        _sense(c, body, episode, goals[i], obstacles[i], measurements[i], observations[i])
    return -1


@helper
def _write_margins(c: Record, obstacles: Array, path: Array, margins: Array) -> None:
    """Write the least clearances (m) from what stands still, and the least speed reserve (m/s)."""
    room, end = vec3.load(c.room), vec3.load(path[-1])
    nearest, fastest = math.inf, 0.0
    for j in range(len(path)):
        nearest = min(nearest, geometry.wall_distance(room, vec3.load(path[j])))
        fastest = max(fastest, abs(path[j, 3]), abs(path[j, 4]), abs(path[j, 5]))
    margins[drag.WALL], margins[drag.SPEED] = nearest - c.robot_radius, c.speed_limit - fastest
    nearest, travel = geometry.obstacle_clearance(obstacles, end), vec3.SQRT3 * fastest * c.period
    for k in range(len(obstacles)):
        if geometry.obstacle_distance(obstacles[k], end) - travel < nearest:
            for j in range(len(path) - 1):
                nearest = min(nearest, geometry.obstacle_distance(obstacles[k], vec3.load(path[j])))
    margins[drag.STILL] = nearest - c.robot_radius


@routine
def _sense(
    c: Record,
    body: Record,
    episode: Record,
    goal: Array,
    obstacles: Array,
    measurement: Record,
    observation: Array,
) -> None:
    adversarial = c.mode == ADVERSARIAL
    threat = _threat(c, body, episode, obstacles) if adversarial else (0.0, 0.0, 0.0)
    vec3.store(episode.threat, threat)
    for axis in range(3):
        # The adversary also owns the sensors, and errs fully towards looking safe.
        position_error = -threat[axis] if adversarial else uniform(episode, -1.0, 1.0)
        velocity_error = -threat[axis] if adversarial else uniform(episode, -1.0, 1.0)
        position = body.qpos[axis] + c.position_noise * position_error
        velocity = body.qvel[axis] + c.velocity_noise * velocity_error
        measurement.position[axis] = observation[axis] = position
        measurement.velocity[axis] = observation[3 + axis] = velocity
        observation[6 + axis] = goal[axis]
        observation[9 + axis] = goal[axis] - position
    measurement.tick += 1
    _observe_obstacles(c, obstacles, vec3.load(measurement.position), observation)


@helper
def _threat(c: Record, body: Record, episode: Record, obstacles: Array) -> Vec3:
    """Return the corner of the unit cube that points at the nearest constraint."""
    distance, away = geometry.nearest_surface(vec3.load(c.room), obstacles, vec3.load(body.qpos))
    if episode.mover_gap < distance - c.robot_radius:
        away = vec3.load(episode.from_mover)
    return (
        _threat_sign(c, body.qvel[0], away[0]),
        _threat_sign(c, body.qvel[1], away[1]),
        _threat_sign(c, body.qvel[2], away[2]),
    )


@helper
def _threat_sign(c: Record, velocity: float, away: float) -> float:
    speeding = c.speed_limit - abs(velocity) < _SPEED_THREAT
    return math.copysign(1.0, velocity if speeding or away == 0.0 else -away)


@helper
def _observe_obstacles(c: Record, obstacles: Array, position: Vec3, observation: Array) -> None:
    """Describe the three nearest obstacles. A missing one has no direction and is a room away."""
    first = second = third = (math.inf, -1)
    for k in range(len(obstacles)):
        entry = (geometry.obstacle_distance(obstacles[k], position), k)
        if entry[0] < first[0]:
            first, second, third = entry, first, second
        elif entry[0] < second[0]:
            second, third = entry, second
        elif entry[0] < third[0]:
            third = entry
    for rank, (distance, k) in enumerate((first, second, third)):
        direction, gap = (0.0, 0.0, 0.0), vec3.norm(vec3.load(c.room))
        if k >= 0:
            direction = vec3.scale(-1.0, geometry.obstacle_normal(obstacles[k], position))
            gap = distance - c.robot_radius
        vec3.store(observation[12 + 3 * rank :], direction)
        observation[21 + rank] = gap
