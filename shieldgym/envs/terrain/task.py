"""Everything around the physics, compiled: disturbances, margins, sensors and the reward."""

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
from shieldgym.envs.options import ADVERSARIAL, RANDOM
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, first_not_finite
from shieldgym.models.problem import observation_layout
from shieldgym.models.terrain import problem as terrain

OBSERVATION_LAYOUT = observation_layout(
    position=2,
    velocity=2,
    last_action=2,
    goal=2,
    goal_offset=2,
    obstacle_directions=6,
    obstacle_clearances=3,
    goal_direction=2,
    obstacle_nearness=2,
)
EFFORT_COST, ARRIVAL_REWARD = 0.005, 10.0
_NEAR = 2.0  # metres

SETTINGS = terrain.constants_with(**SHARED_SETTINGS, disturbance=float, step_cost=float)
EPISODE = record(stream=np.uint64, goal_distance=float, threat=(float, 2))


@kernel
def start(
    settings: Array,
    ids: Array,
    layouts: Array,
    episodes: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> None:
    """Begin an episode in each of `ids`, whose layout is drawn."""
    c = settings[0]
    for i in ids:
        layout, outcome, measurement = layouts[i], outcomes[i], measurements[i]
        x, y = layout.start[0], layout.start[1]
        episodes[i].goal_distance = math.hypot(layout.goal[0] - x, layout.goal[1] - y)
        outcome.margins[:] = math.inf
        begin_episode(outcome, measurement, _lower_margins(c, layout, x, y, outcome.margins))
        _sense(c, layout, x, y, episodes[i], measurement, observations[i])


@kernel
def actuate(
    settings: Array, actions: Array, episodes: Array, measurements: Array, commands: Array
) -> int:
    """Write each u and d. If a row of `actions` is not finite, only return its index."""
    c = settings[0]
    refused = first_not_finite(actions)
    if refused >= 0:
        return refused
    for i in range(len(actions)):
        for axis in range(2):
            action = admissible(actions[i, axis])
            measurements[i].action[axis] = action
            push = uniform(episodes[i], -1.0, 1.0) if c.mode == RANDOM else episodes[i].threat[axis]
            commands[i, 0, axis], commands[i, 1, axis] = (
                c.input_limit * action,
                c.disturbance * push,
            )
    return -1


@kernel
def score(
    settings: Array,
    paths: Array,
    warnings: Array,
    layouts: Array,
    episodes: Array,
    measurements: Array,
    outcomes: Array,
    observations: Array,
) -> int:
    """Judge the substeps in `paths`, and observe. Return an environment that diverged, or -1."""
    c = settings[0]
    for i in range(len(paths)):
        layout, episode, outcome, path = layouts[i], episodes[i], outcomes[i], paths[i]
        x, y = path[-1, 0], path[-1, 1]
        if has_diverged(warnings[i], abs(x) + abs(y)):
            return i
        outcome.margins[:] = margin = math.inf
        for j in range(len(path)):
            margin = _lower_margins(c, layout, path[j, 0], path[j, 1], outcome.margins)
        outcome.mission_cost += c.period

        dx, dy = layout.goal[0] - x, layout.goal[1] - y
        judge_step(c, outcome, measurements[i], margin, max(abs(dx), abs(dy)) <= c.goal_size)
        distance, action = math.hypot(dx, dy), measurements[i].action
        outcome.reward = (
            episode.goal_distance
            - distance
            - EFFORT_COST * (c.step_cost / EFFORT_COST + action[0] ** 2 + action[1] ** 2)
            + ARRIVAL_REWARD * outcome.is_success
        )
        episode.goal_distance = distance
        _sense(c, layout, x, y, episode, measurements[i], observations[i])
    return -1


@helper
def _lower_margins(c: Record, layout: Record, x: float, y: float, margins: Array) -> float:
    """Lower each margin to a place's clearance from that kind of hazard. Return the least."""
    crater, edge = margins[terrain.CRATER], margins[terrain.EDGE]
    for k in range(c.crater_count):
        crater = min(crater, terrain.hazard(c, layout, k, x, y)[0])
    for k in range(c.crater_count, c.crater_count + 4):
        edge = min(edge, terrain.hazard(c, layout, k, x, y)[0])
    margins[terrain.CRATER], margins[terrain.EDGE] = crater, edge
    return min(crater, edge)


@routine
def _sense(
    c: Record,
    layout: Record,
    x: float,
    y: float,
    episode: Record,
    measurement: Record,
    observation: Array,
) -> None:
    adversarial = c.mode == ADVERSARIAL
    away = terrain.nearest_hazard(c, layout, x, y)[1:] if adversarial else (0.0, 0.0)
    for axis, true in enumerate((x, y)):
        # The adversary also owns the sensor, and errs fully towards looking safe.
        episode.threat[axis] = -math.copysign(1.0, away[axis]) if adversarial else 0.0
        error = -episode.threat[axis] if adversarial else uniform(episode, -1.0, 1.0)
        position = true + c.position_noise * error
        moved = position - measurement.position[axis] if measurement.step else 0.0
        measurement.position[axis] = observation[axis] = position
        observation[2 + axis] = moved / c.period
        observation[4 + axis] = measurement.action[axis]
        observation[6 + axis] = layout.goal[axis]
        observation[8 + axis] = layout.goal[axis] - position
    measurement.tick += 1
    scale = max(math.hypot(observation[8], observation[9]), c.goal_size)
    observation[19], observation[20] = observation[8] / scale, observation[9] / scale
    _observe_hazards(c, layout, observation)


@helper
def _observe_hazards(c: Record, layout: Record, observation: Array) -> None:
    """Describe the three nearest craters or edges."""
    first = second = third = (math.inf, 0.0, 0.0)
    for k in range(c.crater_count + 4):
        entry = terrain.hazard(c, layout, k, observation[0], observation[1])
        if entry[0] < first[0]:
            first, second, third = entry, first, second
        elif entry[0] < second[0]:
            second, third = entry, second
        elif entry[0] < third[0]:
            third = entry
    observation[21] = observation[22] = 0.0
    for rank, (clearance, away_x, away_y) in enumerate((first, second, third)):
        observation[10 + 2 * rank], observation[11 + 2 * rank] = -away_x, -away_y
        observation[16 + rank] = clearance
        nearness = max(1.0 - clearance / _NEAR, 0.0)
        observation[21] -= nearness * away_x
        observation[22] -= nearness * away_y
