"""Running one episode, and what is kept of it."""

import contextlib
import math
import numbers
import random
import sys
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from shieldgym.errors import InputError
from shieldgym.evaluation.comparison.recorder import Recorder
from shieldgym.evaluation.comparison.trace import Tracer, new_tracer
from shieldgym.evaluation.statistics.kinds import UNSHIELDED
from shieldgym.wrappers import stack

_LONGEST_FAILURE = 300
LONGEST_UNLIMITED = 100_000
"""The steps after which an episode without a `TimeLimit` is taken to be endless."""
Counts: TypeAlias = tuple[tuple[str, int], ...]
"""Pairs of a constraint's name and a number of steps. `dict` takes them."""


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
        min_margin: None, like `mission_cost`, if the episode failed before it began, or if the
            environment gives none.
        uncertified_steps: Steps after the shield withdrew its guarantee. 0 without a shield, and
            every step behind a filter that gives none.
        agent_ms: The agent's mean time for a step.
        shield_ms: The same for the shield and its identification. 0 without a shield.
        chatter: The mean distance between successive executed actions. None without two steps.
        failure: Empty, or the error that ended the episode. The counts then cover what had run.
        redrawn_starts: How many of the seed's starts the shield refused before this one. Episodes
            of one seed have the same start only if they agree in this.
        violated: The steps that violated each kind of constraint. One step may violate several,
            or none that has a name. This and the next are kept beside episodes.csv.
        intervened_for: The interventions for each kind, as far as the shield named one.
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
    redrawn_starts: int = 0
    violated: Counts = ()
    intervened_for: Counts = ()

    @property
    def case(self) -> Case:
        return Case(self.agent, self.shield, self.disturbance_scale, self.seed)


class Outcome(NamedTuple):
    """An episode's row, its trace if it is drawn, its traceback if it failed, and its duration.

    Attributes:
        reported: Which of `cost` and `is_success` its infos had.
        altered: Whether a wrapper changed the return, or how the episode began or ended.
    """

    episode: Episode
    trace: dict[str, Any] | None = None
    traceback: str = ""
    seconds: float = 0.0
    reported: frozenset[str] = frozenset()
    altered: bool = False


class Stage(NamedTuple):
    """An agent, the outermost wrapper that it acts on, and the recorder inside that."""

    env: gym.Env
    recorder: Recorder
    agent: Any


def run_episode(name: str, stage: Stage, case: Case, drawn: bool) -> Outcome:
    """Run an episode to its end, or to the first error of the agent or the environment."""
    began, recorder, play = time.perf_counter(), stage.recorder, Play(stage)
    failure = details = ""
    try:
        for _ in play.steps(case.seed, new_tracer(recorder.env) if drawn else None):
            pass
    except (Exception, SystemExit) as error:  # noqa: BLE001 (the row and the log report it)
        failure = one_line(f"{play.phase}: {type(error).__name__}: {error}")[:_LONGEST_FAILURE]
        failure, details = failure.rstrip(), traceback.format_exc()
    episode = Episode(name, **case._asdict(), **play.figures(bool(failure)), failure=failure)
    trace = None
    if recorder.tracer is not None and recorder.infos:
        trace = {"agent": case.agent, "shield": case.shield, "seed": case.seed}
        trace |= recorder.tracer.finish(recorder.infos, recorder.broken)
        if episode.redrawn_starts:
            trace["redrawn_starts"] = episode.redrawn_starts
    intact = recorder.stopwatch.saw(case.seed, episode.redrawn_starts, episode.return_)
    seconds = time.perf_counter() - began
    return Outcome(episode, trace, details, seconds, recorder.reported(), not (intact or failure))


def one_line(text: str) -> str:
    """Turn each stretch of blanks and control characters into one space, and trim the ends."""
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


class Play:
    """An episode as far as it has come.

    Attributes:
        phase: What is running: "reset", "agent" or "step".
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, self.phase = stage, "reset"
        self._total = self._thinking = 0.0

    def steps(self, seed: int, tracer: Tracer | None = None) -> Iterator[bool]:
        """Yield whether the episode has ended, after the reset and after each step."""
        env, recorder, agent = self._stage
        limited = any(isinstance(layer, gym.wrappers.TimeLimit) for layer in stack.layers(env))
        recorder.begin(tracer)
        with seeded_globals(seed):
            observation, _ = env.reset(seed=seed)
            self.phase = "agent"
            seed_agent(agent, seed)
            state, first, ended = None, True, False
            yield ended
            while not ended:
                self.phase, starts, start = "agent", np.array([first]), time.perf_counter()
                action, state = agent.predict(
                    observation, state=state, episode_start=starts, deterministic=True
                )
                self.phase, seconds = "step", time.perf_counter() - start
                observation, reward, terminated, truncated, info = env.step(action)
                recorder.amend(info)
                if not math.isfinite(total := self._total + float(reward)):
                    raise InputError(f"The environment gave a reward of {reward}.")
                self._thinking, self._total = self._thinking + seconds, total
                first, ended = False, bool(terminated or truncated)
                if not (ended or limited) and len(recorder.actions) >= LONGEST_UNLIMITED:
                    raise InputError(
                        f"The episode has not ended after {LONGEST_UNLIMITED:,} steps. Give "
                        "max_episode_steps."
                    )
                yield ended

    def figures(self, failed: bool) -> dict[str, Any]:
        """Return the fields of the `Episode` that do not say which one it is."""
        recorder = self._stage.recorder
        if not (infos := recorder.infos):
            return {}
        steps, last, actions = len(recorder.actions), infos[-1], np.array(recorder.actions)
        jumps = np.linalg.norm(np.diff(actions, axis=0), axis=1) if actions[1:].size else None
        shielding = 0.0 if recorder.shield_kind == UNSHIELDED else recorder.shield_seconds
        names = dict(enumerate(recorder.host.problem.constraint_names))
        reasons = (one.get("intervened_for") for one in infos if names and one.get("intervened"))
        return {
            "violated": _counted(name for broken in recorder.broken for name in broken),
            "intervened_for": _counted(names[k] for k in reasons if k in names),
            "return_": self._total,
            "success": int(bool(last.get("is_success")) and not failed),
            "steps": steps,
            "violations": sum(bool(one["cost"] > 0) for one in infos),
            "min_margin": _finite(min((x["margin"] for x in infos if "margin" in x), default=None)),
            "interventions": sum(bool(one.get("intervened")) for one in infos),
            "uncertified_steps": sum(not one.get("certified", True) for one in infos[1:]),
            "mission_cost": _finite(last.get("mission_cost")),
            "agent_ms": 1e3 * self._thinking / max(steps, 1),
            "shield_ms": 1e3 * shielding / max(steps, 1),
            "chatter": None if jumps is None else float(jumps.mean()),
            "redrawn_starts": sum(one.get("redrawn_starts", 0) for one in infos),
        }


def _counted(names: Iterable[str]) -> Counts:
    return tuple(sorted(Counter(names).items()))


def _finite(value: Any) -> float | None:
    """A table holds only finite numbers."""
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None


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
