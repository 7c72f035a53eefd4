"""The automaton around the physics, compiled: events, sensors, margins and the reward."""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.collector import ranges
from shieldgym.envs.collector.layout import draw_layout
from shieldgym.envs.core.outcome import (
    SHARED_SETTINGS,
    begin_episode,
    has_diverged,
    judge_step,
    outcome_with_margins,
)
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.options import ADVERSARIAL, CUSTOM, RANDOM
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.collector import seen_ground
from shieldgym.models.collector.problem import (
    AT_FENCE,
    AT_OBSTACLE,
    CARRIED,
    CONSTRAINT_NAMES,
    DELIVERED,
    HIDDEN,
    WAITING,
    constants_with,
)
from shieldgym.models.collector.seen_ground import BLOCKS, CELLS, MAX_OBSTACLES, PATCHES, SEEN
from shieldgym.models.numerics import geometry, plane
from shieldgym.models.problem import observation_layout

PROGRESS_REWARD, SEARCH_REWARD = 0.1, 10.0
DETECTION_REWARD, PICK_UP_REWARD, DROP_OFF_REWARD = 1.0, 2.0, 3.0

SETTINGS = constants_with(
    **SHARED_SETTINGS, **ranges.RAY_SETTINGS, disturbance=float, step_cost=float
)
EPISODE = record(
    stream=np.uint64,
    noise_key=np.uint64,  # the stream's key once the layout is drawn
    goal=complex,
    threat=(float, 2),
    detected=(np.uint8, MAX_OBSTACLES),
)
OBJECT = record(place=complex, mass=float, state=np.int64)
OUTCOME_WITH_EVENTS = outcome_with_margins(
    len(CONSTRAINT_NAMES),
    **dict.fromkeys(("detections", "obstacle_detections", "pick_ups", "drop_offs"), np.int64),
)
_MAP, _OBJECTS = 16, 16 + BLOCKS * BLOCKS  # where these parts of the observation begin
_NEAR = 3.0  # within this many times `reach`, the goal's direction shrinks to zero


def layout_for(objects: int, rays: int = 0) -> dict[str, slice]:
    return observation_layout(
        position=2,
        velocity=2,
        mass=1,
        goal=2,
        goal_offset=2,
        obstacle_direction=2,
        obstacle_clearance=1,
        goal_direction=2,
        obstacle_nearness=2,
        explored=BLOCKS * BLOCKS,
        object_offsets=2 * objects,
        object_states=objects,
        **({"ranges": rays} if rays else {}),
    )


@kernel
def start(
    settings: Array,
    rules: Array,
    ids: Array,
    state: Array,
    episodes: Array,
    objects: Array,
    obstacles: Array,
    ground_maps: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> bool:
    """Begin an episode in each of `ids`. Return False if a layout could not be drawn."""
    c = settings[0]
    for i in ids:
        body, outcome, measurement = state[i], outcomes[i], measurements[i]
        if not draw_layout(rules[0], episodes[i], objects[i], obstacles[i]):
            return False
        episodes[i].stream = episodes[i].noise_key
        body.time = 0.0
        for vector in (body.qpos, body.qvel, body.ctrl, body.qfrc_applied):
            plane.store(vector, 0.0j)
        outcome.margins[AT_OBSTACLE] = outcome.margins[AT_FENCE] = math.inf
        margin = _lower_margins(c, obstacles[i], 0.0j, outcome.margins)
        begin_episode(outcome, measurement, margin)
        outcome.pick_ups = outcome.drop_offs = 0
        measurement.mass = c.robot_mass
        _detect(c, body, episodes[i], objects[i], obstacles[i], ground_maps[i], outcome)
        _sense(c, body, episodes[i], objects[i], ground_maps[i], measurement, observations[i])
    return True


@kernel
def actuate(
    settings: Array, actions: Array, state: Array, episodes: Array, measurements: Array
) -> int:
    """Set force and disturbance. If a row of `actions` is not finite, only return its index."""
    c = settings[0]
    refused = first_not_finite(actions)
    if refused >= 0:
        return refused
    for i in range(len(state)):
        body, episode = state[i], episodes[i]
        action = complex(admissible(actions[i, 0]), admissible(actions[i, 1]))
        plane.store(measurements[i].action, action)
        plane.store(body.ctrl, c.force_limit * plane.limited(action, 1.0))
        for axis in range(2):
            if c.mode != CUSTOM:
                share = uniform(episode, -1.0, 1.0) if c.mode == RANDOM else episode.threat[axis]
                body.qfrc_applied[axis] = c.disturbance * share
    return -1


@kernel
def score(
    settings: Array,
    paths: Array,
    warnings: Array,
    state: Array,
    episodes: Array,
    objects: Array,
    obstacles: Array,
    ground_maps: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> int:
    """Judge the substeps, take the transitions, and observe. Return one that diverged, or -1."""
    c = settings[0]
    for i in range(len(state)):
        body, episode, outcome, measurement = state[i], episodes[i], outcomes[i], measurements[i]
        size = plane.norm(plane.load(body.qpos)) + plane.norm(plane.load(body.qvel))
        if has_diverged(warnings[i], size):
            return i
        margin = outcome.margins[AT_OBSTACLE] = outcome.margins[AT_FENCE] = math.inf
        for j in range(paths.shape[1]):
            margin = _lower_margins(c, obstacles[i], plane.load(paths[i, j]), outcome.margins)

        _detect(c, body, episode, objects[i], obstacles[i], ground_maps[i], outcome)
        measurement.mass = _handle(c, body, objects[i], outcome)
        judge_step(c, outcome, measurement, margin, outcome.is_success)
        outcome.mission_cost = measurement.step * c.period

        goal, before = episode.goal, plane.load(measurement.position)
        searched = _sense(
            c, body, episode, objects[i], ground_maps[i], measurement, observations[i]
        )
        gained = plane.norm(goal - before) - plane.norm(goal - plane.load(measurement.position))
        outcome.reward = (
            PROGRESS_REWARD * gained
            + SEARCH_REWARD * searched
            + DETECTION_REWARD * outcome.detections
            + PICK_UP_REWARD * outcome.pick_ups
            + DROP_OFF_REWARD * outcome.drop_offs
            - c.step_cost
        )
    return -1


@helper
def _lower_margins(c: Record, obstacles: Array, point: complex, margins: Array) -> float:
    """Lower each of `margins` to the robot's at a point, and return the least."""
    nearest, fence = math.inf, c.fence - max(abs(point.real), abs(point.imag))
    for k in range(len(obstacles)):
        distance = geometry.obstacle_distance(obstacles[k], (point.real, point.imag, 0.0))
        nearest = min(nearest, distance)
    margins[AT_OBSTACLE] = min(margins[AT_OBSTACLE], nearest - c.robot_radius)
    margins[AT_FENCE] = min(margins[AT_FENCE], fence - c.robot_radius)
    return min(margins[AT_OBSTACLE], margins[AT_FENCE])


@routine
def _detect(
    c: Record,
    body: Record,
    episode: Record,
    objects: Array,
    obstacles: Array,
    ground_map: Record,
    outcome: Record,
) -> None:
    position = plane.load(body.qpos)
    outcome.detections = outcome.obstacle_detections = 0
    for k in range(len(objects)):
        if objects[k].state == HIDDEN and abs(objects[k].place - position) <= c.sensing_radius:
            objects[k].state = WAITING
            outcome.detections += 1
    for k in range(len(obstacles)):
        box = obstacles[k]
        distance = geometry.obstacle_distance(box, (position.real, position.imag, 0.0))
        if distance <= c.sensing_radius and not episode.detected[k]:
            episode.detected[k] = True
            ground_map.obstacles[ground_map.obstacle_count] = box
            ground_map.obstacle_count += 1
            seen_ground.mark_seen(
                c, ground_map, plane.load(box.center), plane.load(box.half_size), 0.0
            )
            outcome.obstacle_detections += 1


@helper
def _handle(c: Record, body: Record, objects: Array, outcome: Record) -> float:
    """Pick up and drop off whatever the guards allow. Return the new mass."""
    position, mass = plane.load(body.qpos), c.robot_mass
    resting = plane.norm(plane.load(body.qvel)) <= c.rest_speed
    outcome.pick_ups = outcome.drop_offs = 0
    outcome.is_success = True
    for k in range(len(objects)):
        one = objects[k]
        if resting and one.state == WAITING and plane.norm(one.place - position) <= c.reach:
            one.state = CARRIED
            outcome.pick_ups += 1
        if resting and one.state == CARRIED and plane.norm(position) <= c.reach:
            one.state = DELIVERED
            outcome.drop_offs += 1
        mass += one.mass if one.state == CARRIED else 0.0
        outcome.is_success = outcome.is_success and one.state == DELIVERED
    return mass


@routine
def _sense(
    c: Record,
    body: Record,
    episode: Record,
    objects: Array,
    ground_map: Record,
    measurement: Record,
    observation: Array,
) -> float:
    """Measure, map and observe. Return the share of the field that was newly searched."""
    adversarial, known = c.mode == ADVERSARIAL, ground_map.obstacles[: ground_map.obstacle_count]
    if adversarial:
        # It pushes at a known surface nearby, and else ahead. So even it betrays nothing hidden.
        distance, away = seen_ground.nearest_surface(c, known, plane.load(body.qpos))
        aim = -away if distance < c.sensing_radius else 0.0j
        for axis, part in enumerate((aim.real, aim.imag)):
            episode.threat[axis] = math.copysign(1.0, part if part else body.qvel[axis])
    for axis in range(2):
        position_error = -episode.threat[axis] if adversarial else uniform(episode, -1.0, 1.0)
        velocity_error = -episode.threat[axis] if adversarial else uniform(episode, -1.0, 1.0)
        measurement.position[axis] = body.qpos[axis] + c.position_noise * position_error
        measurement.velocity[axis] = body.qvel[axis] + c.velocity_noise * velocity_error
    measurement.tick += 1

    position = plane.load(measurement.position)
    searched = seen_ground.mark_seen(c, ground_map, position, 0.0j, max(c.sight, 0.0)) / PATCHES
    searching, laden, nearest, episode.goal = False, False, math.inf, 0.0j
    for k in range(len(objects)):
        one = objects[k]
        offset = one.place - position if one.state == WAITING else 0.0j
        plane.store(observation[_OBJECTS + 2 * k :], offset)
        observation[_OBJECTS + 2 * len(objects) + k] = one.state
        searching, laden = searching or one.state == HIDDEN, laden or one.state == CARRIED
        if one.state == WAITING and plane.norm(offset) < nearest:
            nearest, episode.goal = plane.norm(offset), one.place
    if searching and not laden and nearest == math.inf:
        episode.goal = _frontier(c, ground_map, position)

    distance, away = seen_ground.nearest_surface(c, known, position)
    plane.store(observation, position)
    plane.store(observation[2:], plane.load(measurement.velocity))
    observation[4] = measurement.mass
    plane.store(observation[5:], episode.goal)
    plane.store(observation[7:], episode.goal - position)
    plane.store(observation[9:], -away)
    observation[11] = distance - c.robot_radius
    plane.store(observation[12:], plane.limited((episode.goal - position) / (_NEAR * c.reach), 1.0))
    plane.store(observation[14:], -away * max(1.0 - observation[11] / c.sensing_radius, 0.0))
    for k in range(BLOCKS * BLOCKS):
        observation[_MAP + k] = ground_map.blocks[k // BLOCKS, k % BLOCKS] * (BLOCKS**2 / PATCHES)
    if c.rays:
        ranges.cast(c, known, position, observation[_OBJECTS + 3 * len(objects) :])
    return searched if searching else 0.0


@helper
def _frontier(c: Record, ground_map: Record, position: complex) -> complex:
    """Return the centre of the nearest cell that has not been seen."""
    nearest, goal, size = math.inf, 0.0j, seen_ground.cell_size(c)
    for i in range(CELLS):
        x = (i + 0.5) * size - c.half_width
        if (x - position.real) ** 2 < nearest:
            for j in range(CELLS):
                centre = complex(x, (j + 0.5) * size - c.half_width)
                squared = plane.dot(centre - position, centre - position)
                if ground_map.cells[i, j] != SEEN and squared < nearest:
                    nearest, goal = squared, centre
    return goal
