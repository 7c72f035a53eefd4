"""What a step comes to, and the compiled rules by which every robot's task fills that in."""

import numpy as np

from shieldgym.arrays import Array, Record, extended, record
from shieldgym.jit import helper

STATE_LIMIT = 1e6
"""A state beyond this has diverged. It also bounds the observation space."""

OUTCOME = record(
    reward=float, terminated=bool, cost=float, margin=float, is_success=bool, mission_cost=float
)
SHARED_SETTINGS = {"mode": np.int64, "terminate_on_violation": bool}
"""The fields that every task's settings have. `Plant._shared_settings` gives their values."""


def outcome_with_margins(kinds: int, **more: object) -> np.dtype[np.void]:
    """Extend `OUTCOME` by `margins`, one for each of a problem's `constraint_names`."""
    return extended(OUTCOME, margins=(float, (kinds,)), **more)


@helper
def least_margin(margins: Array) -> float:
    least = margins[0]
    for k in range(1, len(margins)):
        least = min(least, margins[k])
    return least


@helper
def begin_episode(outcome: Record, measurement: Record, margin: float) -> None:
    """Clear what the last episode left, and note the new one's first margin."""
    outcome.margin = margin
    outcome.reward = outcome.cost = outcome.mission_cost = 0.0
    outcome.terminated = outcome.is_success = False
    measurement.step = 0
    for k in range(len(measurement.action)):
        measurement.action[k] = 0.0


@helper
def judge_step(
    settings: Record, outcome: Record, measurement: Record, margin: float, success: bool
) -> None:
    """Count a step, and derive its cost and whether it ends the episode."""
    outcome.margin, outcome.is_success = margin, success
    outcome.cost = 1.0 if margin < 0.0 else 0.0
    outcome.terminated = success or (settings.terminate_on_violation and margin < 0.0)
    measurement.step += 1


@helper
def has_diverged(warnings: Array, size: float) -> bool:
    """Say whether MuJoCo has warned about a simulation, or its state's `size` is out of bounds."""
    count = 0
    for kind in range(len(warnings)):
        count += warnings[kind, 1]
    return count > 0 or not size < STATE_LIMIT
