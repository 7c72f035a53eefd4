"""Everything around the physics, compiled: wind, margins, sensors and the reward."""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core.outcome import (
    SHARED_SETTINGS,
    begin_episode,
    has_diverged,
    judge_step,
)
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.forest.layout import draw_layout, trunk_distance
from shieldgym.envs.forest.ranges import read_ranges
from shieldgym.envs.forest.scenario import STEP_COST
from shieldgym.envs.options import ADVERSARIAL, RANDOM
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.constants import GRAVITY
from shieldgym.models.forest import problem as forest
from shieldgym.models.forest.problem import MAX_SEEN, TREE, WALL
from shieldgym.models.numerics import geometry, vec3
from shieldgym.models.problem import observation_layout

OBSERVATION_LAYOUT = observation_layout(
    position=3,
    velocity=3,
    goal=3,
    goal_offset=3,
    heading_velocity=3,
    heading_goal=3,
    heading_tilt=2,
    yaw=1,
    sensed_range=1,
    trees=3 * MAX_SEEN,
)
_TILT, _YAW, _RANGE, _TREES = (
    OBSERVATION_LAYOUT[name].start for name in ("heading_tilt", "yaw", "sensed_range", "trees")
)
_RANGES = OBSERVATION_LAYOUT["trees"].stop
ARRIVAL_REWARD = 10.0

SETTINGS = forest.constants_with(
    **SHARED_SETTINGS, disturbance=float, drag_range=(float, 2), step_cost=float
)
EPISODE = record(stream=np.uint64, drag=float, goal_distance=float, threat=(float, 3))


def layout_with(range_sensors: int) -> dict[str, slice]:
    """Return the observation's layout, which ends with `ranges` if there are sensors."""
    ranges = {"ranges": slice(_RANGES, _RANGES + range_sensors)} if range_sensors else {}
    return OBSERVATION_LAYOUT | ranges


@kernel
def place(
    settings: Array,
    rules: Array,
    ids: Array,
    state: Array,
    episodes: Array,
    goals: Array,
    trees: Array,
    groups: Array,
) -> bool:
    """Draw an episode in each of `ids`, with the vehicle hovering. False if one does not fit."""
    for i in ids:
        body, episode = state[i], episodes[i]
        episode.drag = uniform(episode, settings[0].drag_range[0], settings[0].drag_range[1])
        if not draw_layout(rules[0], episode, trees[i], body.qpos[:3], goals[i], groups):
            return False
        for k in range(4):
            body.act[k] = body.ctrl[k] = GRAVITY / 4.0
    return True


@kernel
def actuate(
    settings: Array, actions: Array, state: Array, episodes: Array, measurements: Array
) -> int:
    """Set the command and the wind. If a row of `actions` is not finite, only return its index."""
    c = settings[0]
    refused = first_not_finite(actions)
    if refused >= 0:
        return refused
    for i in range(len(state)):
        for k in range(4):
            measurements[i].action[k] = admissible(actions[i, k])
        for axis in range(3):
            push = uniform(episodes[i], -1.0, 1.0) if c.mode == RANDOM else episodes[i].threat[axis]
            state[i].qfrc_applied[axis] = c.disturbance * push
    return -1


@kernel
def score(
    settings: Array,
    ids: Array,
    fresh: bool,
    paths: Array,
    warnings: Array,
    forces: Array,
    state: Array,
    episodes: Array,
    goals: Array,
    trees: Array,
    beams: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> int:
    """Judge the substeps in `paths` or a `fresh` start, and observe. Return a diverged row."""
    c = settings[0]
    for i in ids:
        body, episode, outcome, measurement = state[i], episodes[i], outcomes[i], measurements[i]
        position, path = vec3.load(body.qpos), paths[i]
        size = vec3.norm(position) + vec3.norm(vec3.load(body.qvel))
        if has_diverged(warnings[i], size):
            return i
        flown, distance = 0.0, vec3.norm(vec3.subtract(vec3.load(goals[i]), position))
        for j in range(1, len(path)):
            flown += vec3.norm(vec3.subtract(vec3.load(path[j]), vec3.load(path[j - 1])))
        margin = _clearance(c, trees[i], path[1:], flown, outcome.margins[:])
        if fresh:
            begin_episode(outcome, measurement, margin)
        else:
            judge_step(c, outcome, measurement, margin, distance <= c.goal_radius)
            outcome.mission_cost += flown
            effort = vec3.norm(vec3.load(measurement.action)) ** 2 + measurement.action[3] ** 2
            gain = episode.goal_distance - distance + ARRIVAL_REWARD * outcome.is_success
            outcome.reward = gain - STEP_COST * (1.0 + effort) - (c.step_cost - STEP_COST)
        episode.goal_distance = distance
        _see_trees(c, trees[i], position[0], position[1], measurement)
        _measure(c, body, forces[i], episode, measurement)
        _observe(measurement, vec3.load(goals[i]), observations[i])
        if beams.size:
            read_ranges(c, beams, trees[i], measurement, observations[i, _RANGES:])
    return -1


@helper
def _clearance(c: Record, trees: Array, path: Array, length: float, margins: Array) -> float:
    """Write the path's margin to each kind of surface, and return the lesser."""
    least = math.inf
    for j in range(len(path)):
        least = min(least, geometry.wall_distance(vec3.load(c.room), vec3.load(path[j])))
    margins[WALL], least = least - c.robot_radius, math.inf
    for k in range(len(trees)):
        if trunk_distance(trees[k], path[-1, 0], path[-1, 1]) - length < least:
            for j in range(len(path)):
                least = min(least, trunk_distance(trees[k], path[j, 0], path[j, 1]))
    margins[TREE] = least - c.robot_radius
    return min(margins[TREE], margins[WALL])


@routine
def _see_trees(c: Record, trees: Array, x: float, y: float, measurement: Record) -> None:
    """List the nearest trunks in range. One that does not fit in the list shortens the range."""
    seen, count, reach = measurement.trees, 0, c.sensing_radius
    for k in range(len(trees)):
        distance = trunk_distance(trees[k], x, y)
        if distance >= reach:
            continue
        if count == MAX_SEEN:
            last = trunk_distance(seen[-1], x, y)
            reach = max(distance, last)
            if distance >= last:
                continue
            count -= 1
        slot = count
        while slot > 0 and trunk_distance(seen[slot - 1], x, y) > distance:
            vec3.store(seen[slot], vec3.load(seen[slot - 1]))
            slot -= 1
        vec3.store(seen[slot], vec3.load(trees[k]))
        count += 1
    for k in range(count, MAX_SEEN):
        vec3.store(seen[k], (0.0, 0.0, 0.0))
    measurement.tree_count, measurement.sensed_range = count, reach


@routine
def _measure(c: Record, body: Record, force: Array, episode: Record, measurement: Record) -> None:
    adversarial = c.mode == ADVERSARIAL
    seen = measurement.trees[: measurement.tree_count]
    away = forest.away_from_nearest(vec3.load(c.room), seen[:1], vec3.load(body.qpos))
    for axis in range(3):
        # The adversary also owns the sensors, and errs fully towards looking safe.
        look = math.copysign(1.0, away[axis]) if adversarial else 0.0
        episode.threat[axis] = -look
        errors = (look, look, look)
        if not adversarial:
            errors = (
                uniform(episode, -1.0, 1.0),
                uniform(episode, -1.0, 1.0),
                uniform(episode, -1.0, 1.0),
            )
        measurement.position[axis] = body.qpos[axis] + c.position_noise * errors[0]
        measurement.velocity[axis] = body.qvel[axis] + c.velocity_noise * errors[1]
        measurement.specific_force[axis] = force[axis] + c.force_noise * errors[2]
    for k in range(4):
        measurement.attitude[k] = body.qpos[3 + k]
    measurement.tick += 1


@routine
def _observe(measurement: Record, goal: vec3.Vec3, observation: Array) -> None:
    position, velocity = vec3.load(measurement.position), vec3.load(measurement.velocity)
    forward, _, up = forest.body_axes(measurement.attitude)
    facing, offset = forest.heading(forward), vec3.subtract(goal, position)
    turned = (forest.turn(velocity, facing, -1.0), forest.turn(offset, facing, -1.0))
    for k, vector in enumerate((position, velocity, goal, offset, turned[0], turned[1])):
        vec3.store(observation[3 * k :], vector)
    observation[_TILT], observation[_TILT + 1], _ = forest.turn(up, facing, -1.0)
    observation[_YAW] = math.atan2(facing[1], facing[0])
    observation[_RANGE] = measurement.sensed_range
    for k in range(MAX_SEEN):
        tree = vec3.load(measurement.trees[k])
        if k < measurement.tree_count:
            tree = forest.turn(
                (tree[0] - position[0], tree[1] - position[1], tree[2]), facing, -1.0
            )
        vec3.store(observation[_TREES + 3 * k :], tree)
