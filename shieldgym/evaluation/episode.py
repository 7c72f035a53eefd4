"""Running one episode, and what is kept of it."""

import time
from dataclasses import dataclass, fields
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.controllers.agent import Agent
from shieldgym.learners.policy import Policy


@dataclass(frozen=True)
class Episode:
    """One row of episodes.csv, where `return_` is the column `return`.

    Attributes:
        violations: Steps in which a constraint was violated.
        uncertified_steps: Steps after the shield withdrew its guarantee. 0 without a shield.
        agent_ms: The agent's mean time for a step.
        shield_ms: The same for the shield and its identification. 0 without a shield.
    """

    env: str
    agent: str
    shield: str
    seed: int
    return_: float
    success: int
    steps: int
    violations: int
    min_margin: float
    interventions: int
    uncertified_steps: int
    mission_cost: float
    agent_ms: float
    shield_ms: float


COLUMNS = tuple(field.name.rstrip("_") for field in fields(Episode))


class Stopwatch(gym.Wrapper):
    """Times the steps inside it, so that the wrappers outside can be timed by difference."""

    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(action)
        self.seconds += time.perf_counter() - start
        return result


def run_episode(
    env: gym.Env, stopwatch: Stopwatch, agent: Any, names: tuple[str, str, str], seed: int
) -> tuple[Episode, dict[str, Any]]:
    """Return an episode's row, labelled with `names`, and its true path for drawing."""
    if isinstance(agent, Agent | Policy) and hasattr(agent, "set_random_seed"):
        agent.set_random_seed(seed)
    plant = env.unwrapped.plant  # type: ignore[attr-defined]
    observation, info = env.reset(seed=seed)
    path, infos = [plant.plan_view_position(0)], [info]
    state, total, ended = None, 0.0, False
    stopwatch.seconds = thinking = stepping = 0.0
    while not ended:
        start = time.perf_counter()
        action, state = agent.predict(
            observation, state=state, episode_start=np.array([len(path) == 1]), deterministic=True
        )
        decided = time.perf_counter()
        observation, reward, terminated, truncated, info = env.step(action)
        stepping += time.perf_counter() - decided
        thinking += decided - start
        total += float(reward) + info.get("penalty", 0.0)
        ended = terminated or truncated
        path.append(plant.plan_view_position(0))
        infos.append(info)

    steps = len(infos) - 1
    episode = Episode(
        *names,
        seed=seed,
        return_=total,
        success=int(info["is_success"]),
        steps=steps,
        violations=sum(one["cost"] > 0 for one in infos),
        min_margin=min(one["margin"] for one in infos),
        interventions=sum(one.get("intervened", False) for one in infos),
        uncertified_steps=sum(not one.get("certified", True) for one in infos),
        mission_cost=info["mission_cost"],
        agent_ms=1e3 * thinking / steps,
        shield_ms=1e3 * (stepping - stopwatch.seconds) / steps if "certified" in info else 0.0,
    )
    trace = {
        "agent": episode.agent,
        "shield": episode.shield,
        "seed": seed,
        "period": plant.problem.period,
        "course": plant.plan_view(0),
        "path": np.round(path, 4).tolist(),
        "margins": [one["margin"] for one in infos],
    }
    return episode, trace
