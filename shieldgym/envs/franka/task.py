"""The arm's episode in compiled code: its start, its inputs, its score and its sensors."""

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
from shieldgym.envs.franka import layout
from shieldgym.envs.franka.scenario import EFFORT_COST, MAX_OBSTACLES
from shieldgym.envs.options import ADVERSARIAL, CUSTOM, RANDOM
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.franka import dynamics, geometry, joints, kinds, self_contact
from shieldgym.models.franka.dynamics import CAPSULES, JOINTS
from shieldgym.models.franka.problem import VECTOR, constants_with
from shieldgym.models.numerics import vec3

PROGRESS_REWARD, ARRIVAL_REWARD, RUNAWAY_SPEED = 10.0, 10.0, 20.0
SETTINGS = constants_with(
    **SHARED_SETTINGS,
    disturbance=VECTOR,
    start_spread=float,
    payload_range=(float, 2),
    clamps=bool,
    stops=VECTOR,  # the joints' own upper limits, which know nothing of self-contact
    last_step=np.int64,
    rules=layout.RULES,
    step_cost=float,
    box_count=np.int64,
    proximity_sensors=bool,
)
EPISODE = record(
    stream=np.uint64,
    payload=float,
    goal_distance=float,
    threat=VECTOR,
    scratch=VECTOR,
    draft=layout.DRAFT,
)
_SPEED_THREAT, _ANGLE_THREAT = 0.5, 0.1  # nearer than this to a limit, the adversary goes for it


@kernel
def start(
    settings: Array,
    ids: Array,
    state: Array,
    episodes: Array,
    starts: Array,
    goals: Array,
    obstacles: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> bool:
    """Begin an episode in each of `ids`, from its stream. Return False if a layout does not fit."""
    c = settings[0]
    for i in ids:
        body, episode, outcome = state[i], episodes[i], outcomes[i]
        episode.draft.stream = np.uint64(uniform(episode, 0.0, float(c.rules.layouts)))
        episode.draft.stream += np.uint64(c.rules.first)
        if not layout.draw(c.rules, episode.draft, starts[i], goals[i], obstacles[i]):
            return False
        episode.payload = uniform(episode, c.payload_range[0], c.payload_range[1])
        body.time = 0.0
        for j in range(JOINTS):
            offset = uniform(episode, -1.0, 1.0)
            offset = math.copysign(1.0, offset) if c.mode == ADVERSARIAL else offset
            body.qpos[j] = starts[i, j] + c.start_spread * offset
            body.qvel[j] = body.ctrl[j] = body.qfrc_applied[j] = body.qacc_warmstart[j] = 0.0
        margins = outcome.margins[:]
        _clear(margins)
        _lower_margins(c, obstacles[i], episode, body.qpos[:], body.qvel[:], margins)
        episode.goal_distance = vec3.norm(_goal_offset(episode, goals[i]))
        begin_episode(outcome, measurements[i], least_margin(margins))
        _sense(c, body, episode, goals[i], obstacles[i], measurements[i], observations[i])
    return True


@kernel
def actuate(
    settings: Array, actions: Array, state: Array, episodes: Array, measurements: Array
) -> int:
    """Set torque and disturbance. If a row of `actions` is not finite, only return its index."""
    c, refused = settings[0], first_not_finite(actions)
    if refused >= 0:
        return refused
    for i in range(len(state)):
        body, episode = state[i], episodes[i]
        joints.copy(body.qpos, episode.draft.angles)
        for j in range(JOINTS):
            measurements[i].action[j] = admissible(actions[i, j])
            body.ctrl[j] = c.strongest[j] * measurements[i].action[j]
            if c.mode != CUSTOM:
                share = uniform(episode, -1.0, 1.0) if c.mode == RANDOM else episode.threat[j]
                body.qfrc_applied[j] = c.disturbance[j] * share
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
        body, episode, outcome, pose = state[i], episodes[i], outcomes[i], episodes[i].draft.pose
        size = joints.dot(body.qpos, body.qpos) + joints.dot(body.qvel, body.qvel)
        if has_diverged(warnings[i], math.sqrt(size)):
            return i
        margins, fastest = outcome.margins[:], 0.0
        _clear(margins)
        dynamics.place(episode.draft.angles[:], pose)
        for motion in paths[i]:
            dynamics.gravity_torques(c.body, pose, episode.scratch[:])  # at the substep's start
            for j in range(JOINTS):
                reserve = c.strongest[j] - abs(episode.scratch[j] + body.ctrl[j])
                margins[kinds.TORQUE] = min(margins[kinds.TORQUE], reserve)
            _lower_margins(c, obstacles[i], episode, motion[:JOINTS], motion[JOINTS:], margins)
        for j in range(JOINTS):
            fastest = max(fastest, abs(body.qvel[j]))
        if c.clamps:
            _clamp(c, body, pose)

        offset, action = _goal_offset(episode, goals[i]), measurements[i].action
        arrived = vec3.largest(offset) <= c.goal_size
        judge_step(c, outcome, measurements[i], least_margin(margins), arrived)
        outcome.terminated |= fastest > RUNAWAY_SPEED or measurements[i].step >= c.last_step
        outcome.mission_cost += c.period * joints.dot(body.ctrl, body.ctrl)
        outcome.reward = (
            PROGRESS_REWARD * (episode.goal_distance - vec3.norm(offset))
            - EFFORT_COST * (c.step_cost / EFFORT_COST + joints.dot(action, action))
            + ARRIVAL_REWARD * outcome.is_success
        )
        episode.goal_distance = vec3.norm(offset)
        _sense(c, body, episode, goals[i], obstacles[i], measurements[i], observations[i])
    return -1


@helper
def _clear(margins: Array) -> None:
    for kind in range(len(margins)):
        margins[kind] = math.inf


@routine
def _lower_margins(
    c: Record, obstacles: Array, episode: Record, angles: Array, speeds: Array, margins: Array
) -> None:
    """Lower the margins to those of a state, and leave its pose in the episode."""
    pose, wrist = episode.draft.pose, self_contact.WRIST_LIMIT - angles[self_contact.WRIST]
    dynamics.place(angles, pose)
    gap, height = geometry.clearances(pose, obstacles)
    margins[kinds.OBSTACLE] = min(margins[kinds.OBSTACLE], gap)
    margins[kinds.TABLE] = min(margins[kinds.TABLE], height)
    own = min(self_contact.own_clearance(pose), wrist)
    margins[kinds.SELF_CONTACT] = min(margins[kinds.SELF_CONTACT], own)
    for j in range(JOINTS):
        room = min(angles[j] - c.lowest[j], c.stops[j] - angles[j])
        margins[kinds.JOINT_LIMIT] = min(margins[kinds.JOINT_LIMIT], room)
        margins[kinds.SPEED] = min(margins[kinds.SPEED], c.fastest[j] - abs(speeds[j]))


@helper
def _clamp(c: Record, body: Record, pose: Record) -> None:
    """Apply the paper's equations 55 and 56, to a step that has been judged without them."""
    for j in range(JOINTS):
        speed = min(max(body.qvel[j], -c.fastest[j]), c.fastest[j])
        angle = body.qpos[j] + c.period * (speed - body.qvel[j])
        body.qpos[j], body.qvel[j] = min(max(angle, c.lowest[j]), c.stops[j]), speed
    dynamics.place(body.qpos[:], pose)


@helper
def _goal_offset(episode: Record, goal: Array) -> vec3.Vec3:
    return vec3.subtract(vec3.load(goal), vec3.load(episode.draft.pose.flange))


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
    joints.fill(episode.threat, 0.0)
    if adversarial:
        _find_threat(c, body, episode, obstacles)
    for j in range(JOINTS):
        # The adversary also owns the sensors, and errs fully towards looking safe.
        angle = -episode.threat[j] if adversarial else uniform(episode, -1.0, 1.0)
        speed = -episode.threat[j] if adversarial else uniform(episode, -1.0, 1.0)
        measurement.position[j] = observation[j] = body.qpos[j] + c.position_noise * angle
        measurement.velocity[j] = observation[JOINTS + j] = body.qvel[j] + c.velocity_noise * speed
    measurement.tick += 1

    dynamics.place(measurement.position[:], episode.draft.pose)
    rest = observation[2 * JOINTS :]
    rest[0] = c.period * measurement.step
    vec3.store(rest[1:], vec3.load(episode.draft.pose.flange))
    vec3.store(rest[4:], vec3.load(goal))
    vec3.store(rest[7:], _goal_offset(episode, goal))
    _show_obstacles(c, obstacles, rest[10:])
    if c.proximity_sensors:
        gaps = observation[len(observation) - 4 * CAPSULES :]
        for k in range(CAPSULES):
            gaps[k], _, away = geometry.nearest_surface(episode.draft.pose, k, obstacles)
            vec3.store(gaps[CAPSULES + 3 * k :], vec3.scale(-1.0, away))


@helper
def _show_obstacles(c: Record, obstacles: Array, out: Array) -> None:
    """Write the balls' centres and radii, and then the boxes' centres and half-widths."""
    for k in range(4 * MAX_OBSTACLES):
        out[k] = 0.0
    balls, boxes, for_boxes = 0, 0, out[4 * MAX_OBSTACLES :]
    for one in obstacles:
        if geometry.is_box(one):
            vec3.store(for_boxes[3 * boxes :], vec3.load(one))
            vec3.store(for_boxes[3 * (c.box_count + boxes) :], vec3.load(one[geometry.HALVES :]))
            boxes += 1
        else:
            vec3.store(out[3 * balls :], vec3.load(one))
            out[3 * MAX_OBSTACLES + balls] = one[geometry.RADIUS]
            balls += 1


@helper
def _find_threat(c: Record, body: Record, episode: Record, obstacles: Array) -> None:
    """Point each joint at the limit that it is near, or else at the nearest surface."""
    geometry.clearance_gradient(episode.draft.pose, obstacles, episode.threat[:])
    for j in range(JOINTS):
        towards = -episode.threat[j] if abs(episode.threat[j]) > 1e-9 else body.qvel[j]
        if min(body.qpos[j] - c.lowest[j], c.stops[j] - body.qpos[j]) < _ANGLE_THREAT:
            towards = 2.0 * body.qpos[j] - c.lowest[j] - c.stops[j]
        if c.fastest[j] - abs(body.qvel[j]) < _SPEED_THREAT:
            towards = body.qvel[j]
        episode.threat[j] = math.copysign(1.0, towards)
