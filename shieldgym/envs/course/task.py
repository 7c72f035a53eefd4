"""What happens around MuJoCo's substeps on a course: inputs, disturbances, scores and sensors.

The same kernels serve both vehicles. The quadcopter is the one with three `axes`.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core.outcome import (
    SHARED_SETTINGS,
    begin_episode,
    has_diverged,
    judge_step,
    outcome_with_margins,
)
from shieldgym.envs.course.scenario import MAX_OBSTACLES
from shieldgym.envs.options import ADVERSARIAL
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.course.vehicles import ENVELOPE, OBSTACLE, SPIN, WALL, Quadcopter, Unicycle
from shieldgym.models.numerics import quaternion
from shieldgym.models.numerics.vec3 import Vec3

EFFORT_COST, ARRIVAL_REWARD = 0.01, 10.0
SPIN_LIMIT = 20.0
"""The body rate at which a quadcopter is out of control."""
UNICYCLE_OUTCOME = outcome_with_margins(len(Unicycle.constraint_names))
QUADCOPTER_OUTCOME = outcome_with_margins(len(Quadcopter.constraint_names))


def settings_dtype(axes: int, states: int, inputs: int) -> np.dtype[np.void]:
    return record(
        **SHARED_SETTINGS,
        **dict.fromkeys(("period", "radius", "goal_size", "tau", "disturbance_scale"), float),
        horizon=np.int64,
        room=(float, (axes,)),
        **dict.fromkeys(("disturbance_scales", "state_noise"), (float, (states,))),
        **dict.fromkeys(("middle", "stroke", "rest_input", "rest_action"), (float, (inputs,))),
        input_weights=(float, (inputs,)),
    )


@kernel
def actuate(
    settings: Array,
    actions: Array,
    state: Array,
    goals: Array,
    distances: Array,
    measurements: Array,
) -> int:
    """Set the inputs, and note the distances to the goals. Or only return a row with NaN."""
    c, refused = settings[0], first_not_finite(actions)
    for i in range(len(state) if refused < 0 else 0):
        distances[i] = _apart(state[i].qpos, goals[i])[0]
        for j in range(actions.shape[1]):
            measurements[i].action[j] = action = admissible(actions[i, j])
            state[i].ctrl[j] = c.middle[j] + c.stroke[j] * action
    return refused


@kernel
def score(
    settings: Array,
    starting: bool,
    ids: Array,
    rollouts: Array,
    warnings: Array,
    state: Array,
    draws: tuple[Array, Array, Array],
    goals: Array,
    obstacles: Array,
    distances: Array,
    paths: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> int:
    """Disturb the environments `ids`, judge their step or their start, and observe.

    Returns one that diverged, or -1. `draws` are those of `Disturbances`.
    """
    c, (pushes, noise, shares) = settings[0], draws
    axes = len(c.room)
    for i in ids:
        body, sensed, outcome, path = state[i], measurements[i], outcomes[i], paths[i]
        step = 0 if starting else sensed.step + 1
        row, true = min(step, c.horizon + 1), sensed.state[:]
        _read(body, true)
        if c.mode == ADVERSARIAL:
            _attack(c, true, obstacles[i], shares[i, row], pushes[i, row], noise[i, row])
        size = 0.0
        for k in range(len(true)):
            true[k] += pushes[i, row, k]
            size = max(size, abs(true[k])) if math.isfinite(true[k]) else math.inf
        if has_diverged(warnings[i], size):
            return i
        _write(true, body)

        spin = max(abs(true[-1]), abs(true[-2]), abs(true[-3]))
        reserve = SPIN_LIMIT - spin if axes == 3 else math.inf
        to_obstacle = to_wall = math.inf
        for j in range(len(path)):
            for k in range(path.shape[1]):
                path[j, k] = body.qpos[k] if starting or j == len(path) - 1 else rollouts[i, j, k]
            gaps = _nearest(c, path[j], obstacles[i])
            to_obstacle, to_wall = min(to_obstacle, gaps[0]), min(to_wall, gaps[1])
        outcome.margins[OBSTACLE], outcome.margins[WALL] = to_obstacle, to_wall
        if axes == 3:
            outcome.margins[SPIN], outcome.margins[ENVELOPE] = reserve, math.inf
        margin = min(to_obstacle, to_wall, reserve)
        if starting:
            begin_episode(outcome, sensed, margin)
        else:
            distance, farthest = _apart(body.qpos, goals[i])
            judge_step(c, outcome, sensed, margin, step >= c.horizon and farthest <= c.goal_size)
            outcome.terminated |= step >= c.horizon or reserve < 0.0
            outcome.reward = distances[i] - distance + ARRIVAL_REWARD * outcome.is_success
            for j in range(len(sensed.action)):
                outcome.reward -= EFFORT_COST * (sensed.action[j] - c.rest_action[j]) ** 2
                outcome.mission_cost += c.input_weights[j] * (body.ctrl[j] - c.rest_input[j]) ** 2
        for k in range(len(true)):
            sensed.state[k] += noise[i, row, k] * c.state_noise[k]
        sensed.tick += 1
        _observe(c, sensed, goals[i], obstacles[i], observations[i])
    return -1


@kernel
def read_states(state: Array, out: Array) -> None:
    for i in range(len(state)):
        _read(state[i], out[i])


@kernel
def write_states(states: Array, ids: Array, state: Array) -> None:
    for i in ids:
        _write(states[i], state[i])


@routine
def _read(body: Record, out: Array) -> None:
    """Turn `qpos` and `qvel` into the model's state."""
    for k in range(3):
        out[k] = body.qpos[k]
    if len(out) > 3:
        out[6], out[7], out[8] = quaternion.to_angles(quaternion.load(body.qpos[3:]))
        for k in range(3):
            out[3 + k], out[9 + k] = body.qvel[k], body.qvel[3 + k]


@routine
def _write(state: Array, body: Record) -> None:
    for k in range(3):
        body.qpos[k] = state[k]
    if len(state) > 3:
        quaternion.store(body.qpos[3:], quaternion.from_angles((state[6], state[7], state[8])))
        for k in range(3):
            body.qvel[k], body.qvel[3 + k] = state[3 + k], state[9 + k]


@helper
def _apart(position: Array, goal: Array) -> tuple[float, float]:
    """Return the distance to the goal's centre, and the most of it along one axis."""
    square = farthest = 0.0
    for k in range(len(goal)):
        square += (position[k] - goal[k]) ** 2
        farthest = max(farthest, abs(position[k] - goal[k]))
    return math.sqrt(square), farthest


@routine
def _nearest(c: Record, point: Array, obstacles: Array) -> tuple[float, float, Vec3]:
    """Return the clearances from the obstacles and the walls, and the way to the nearest of all."""
    axes, least, towards = len(c.room), math.inf, (0.0, 0.0, 0.0)
    for wall in range(2 * axes):
        k, sign = (wall, -1.0) if wall < axes else (wall - axes, 1.0)
        gap = point[k] if wall < axes else c.room[k] - point[k]
        if gap < least:
            least, towards = gap, (sign * (k == 0), sign * (k == 1), sign * (k == 2))
    to_wall, to_obstacle = least, math.inf
    for n in range(len(obstacles)):
        x, y = obstacles[n, 0] - point[0], obstacles[n, 1] - point[1]
        z = obstacles[n, 2] - point[2] if axes == 3 else 0.0
        length = math.sqrt(x * x + y * y + z * z)
        to_obstacle = min(to_obstacle, length - obstacles[n, axes])
        if length - obstacles[n, axes] < least:
            least, length = length - obstacles[n, axes], max(length, 1e-12)
            towards = x / length, y / length, z / length
    return to_obstacle - c.radius, to_wall - c.radius, towards


@helper
def _attack(
    c: Record, state: Array, obstacles: Array, share: float, push: Array, noise: Array
) -> None:
    """Spend a share of τ towards the nearest surface, and set the sensors' errors to hide it."""
    x, y, z = _nearest(c, state, obstacles)[2]
    if len(state) == 3:
        push[0], push[1], push[2] = x, y, math.cos(state[2]) * y - math.sin(state[2]) * x
    else:
        for k in (0, 3):
            push[k], push[k + 1], push[k + 2] = x, y, z
            push[k + 6], push[k + 7], push[k + 8] = -y, x, 0.0
    square = 0.0
    for k in range(len(push)):
        square += push[k] ** 2
    length = c.disturbance_scale * math.sqrt(c.tau * share) / max(math.sqrt(square), 1e-9)
    for k in range(len(push)):
        noise[k] = -np.sign(push[k])
        push[k] *= length * c.disturbance_scales[k]


@helper
def _observe(c: Record, sensed: Record, goal: Array, obstacles: Array, out: Array) -> None:
    axes, size = len(goal), len(sensed.state)
    for k in range(size):
        out[k] = sensed.state[k]
    out[size], offsets = c.period * sensed.step, size + 1 + 2 * axes
    for k in range(axes):
        out[size + 1 + k], out[size + 1 + axes + k] = goal[k], goal[k] - sensed.state[k]
    for n in range(MAX_OBSTACLES):
        there = n < len(obstacles)
        for k in range(axes):
            out[offsets + n * axes + k] = obstacles[n, k] - sensed.state[k] if there else 0.0
        out[offsets + MAX_OBSTACLES * axes + n] = obstacles[n, axes] if there else 0.0
