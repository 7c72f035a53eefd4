"""Running one episode, and what is kept of it."""

import contextlib
import random
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.evaluation.comparison.trace import Tracer

_LONGEST_FAILURE = 300


class Case(NamedTuple):
    """Which episode of a comparison."""

    agent: str
    shield: str
    disturbance_scale: float
    seed: int


@dataclass(frozen=True, slots=True)
class Episode:
    """One row of episodes.csv, where `return_` is the column `return`.

    Attributes:
        violations: Steps in which a constraint was violated.
        min_margin: None, like `mission_cost`, if the episode failed before it began.
        uncertified_steps: Steps after the shield withdrew its guarantee. 0 without a shield, and
            every step behind a filter that gives none.
        agent_ms: The agent's mean time for a step.
        shield_ms: The same for the shield and its identification. 0 without a shield.
        chatter: The mean distance between successive executed actions. None without two steps.
        failure: Empty, or the error that ended the episode. The counts then cover what had run.
    """

    env: str
    agent: str
    shield: str
    seed: int
    return_: float = 0.0
    success: int = 0
    steps: int = 0
    violations: int = 0
    min_margin: float | None = None
    interventions: int = 0
    uncertified_steps: int = 0
    mission_cost: float | None = None
    agent_ms: float = 0.0
    shield_ms: float = 0.0
    chatter: float | None = None
    disturbance_scale: float = 1.0
    failure: str = ""

    @property
    def case(self) -> Case:
        return Case(self.agent, self.shield, self.disturbance_scale, self.seed)


class Outcome(NamedTuple):
    """An episode's row, its trace if it is drawn, its traceback if it failed, and its duration."""

    episode: Episode
    trace: dict[str, Any] | None = None
    traceback: str = ""
    seconds: float = 0.0


class Stopwatch(gym.Wrapper):
    """Times the steps inside it, so that the wrappers outside can be timed by difference."""

    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(action)
        self.seconds += time.perf_counter() - start
        return result


def run_episode(
    name: str, env: gym.Env, stopwatch: Stopwatch, agent: Any, case: Case, drawn: bool
) -> Outcome:
    """Run an episode to its end, or to the first error of the agent or the environment."""
    began, play = time.perf_counter(), _Play(env, stopwatch, Tracer(env) if drawn else None)
    failure = details = ""
    try:
        with seeded_globals(case.seed):
            play.run(agent, case.seed)
    except (Exception, SystemExit) as error:  # noqa: BLE001 (the row and the log report it)
        failure = one_line(f"{play.stage}: {type(error).__name__}: {error}")[:_LONGEST_FAILURE]
        failure, details = failure.rstrip(), traceback.format_exc()
    episode = Episode(name, **case._asdict(), **play.figures(bool(failure)), failure=failure)
    trace = None
    if play.tracer is not None and play.infos:
        trace = {"agent": case.agent, "shield": case.shield, "seed": case.seed}
        trace |= play.tracer.finish(play.infos)
    return Outcome(episode, trace, details, time.perf_counter() - began)


def one_line(text: str) -> str:
    """Turn each stretch of blanks and control characters into one space, and trim the ends."""
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


class _Play:
    """An episode as far as it has come."""

    def __init__(self, env: Any, stopwatch: Stopwatch, tracer: Tracer | None) -> None:
        self._env, self._stopwatch, self.tracer = env, stopwatch, tracer
        self.stage = "reset"
        self.infos: list[dict[str, Any]] = []
        self._actions: list[list[float]] = []
        self._total = self._thinking = self._shielding = 0.0

    def run(self, agent: Any, seed: int) -> None:
        env, stopwatch = self._env, self._stopwatch
        observation, info = env.reset(seed=seed)
        self._note(info)
        self.stage, executed = "agent", env.unwrapped.measurement["action"]
        seed_agent(agent, seed)
        state, ended = None, False
        while not ended:
            self.stage, first = "agent", np.array([len(self.infos) == 1])
            start = time.perf_counter()
            action, state = agent.predict(
                observation, state=state, episode_start=first, deterministic=True
            )
            self.stage, stopwatch.seconds, decided = "step", 0.0, time.perf_counter()
            observation, reward, terminated, truncated, info = env.step(action)
            self._shielding += time.perf_counter() - decided - stopwatch.seconds
            self._thinking += decided - start
            self._total += float(reward) + info.get("penalty", 0.0)
            self._actions.append(executed[0].tolist())
            self._note(info)
            ended = terminated or truncated

    def figures(self, failed: bool) -> dict[str, Any]:
        if not (infos := self.infos):
            return {}
        steps, last = len(infos) - 1, infos[-1]
        jumps = np.linalg.norm(np.diff(self._actions, axis=0), axis=1) if steps > 1 else None
        return {
            "return_": self._total,
            "success": int(last["is_success"] and not failed),
            "steps": steps,
            "violations": sum(one["cost"] > 0 for one in infos),
            "min_margin": min(one["margin"] for one in infos),
            "interventions": sum(one.get("intervened", False) for one in infos),
            "uncertified_steps": sum(not one.get("certified", True) for one in infos[1:]),
            "mission_cost": last["mission_cost"],
            "agent_ms": 1e3 * self._thinking / max(steps, 1),
            "shield_ms": 1e3 * self._shielding / max(steps, 1) if "certified" in last else 0.0,
            "chatter": None if jumps is None else float(jumps.mean()),
        }

    def _note(self, info: dict[str, Any]) -> None:
        self.infos.append(info)
        if self.tracer is not None:
            self.tracer.look(info)


def seed_agent(agent: Any, seed: int) -> None:
    # A Stable-Baselines3 model would also reseed the environment that it trains on.
    if hasattr(agent, "set_random_seed") and not hasattr(agent, "get_env"):
        agent.set_random_seed(seed)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's agent may draw from, and put them back after."""
    legacy: Any = np.random
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(legacy.set_state, legacy.get_state())
        random.seed(seed)
        legacy.seed(seed % 2**32)
        if (torch := sys.modules.get("torch")) is not None:
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed % 2**63)
        yield
