"""Building the environments and agents of a comparison in one process, and running its cases."""

import contextlib
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit on threads reaches it)
from threadpoolctl import ThreadpoolController

from shieldgym import factory
from shieldgym.errors import UncertifiedStartError
from shieldgym.evaluation.comparison import agents as entrants
from shieldgym.evaluation.comparison.episode import Case, Outcome, Stopwatch, run_episode
from shieldgym.evaluation.comparison.trace import Tracer


@dataclass
class Recipe:
    """All that a process needs to run any case of a comparison.

    Attributes:
        scale: The `disturbance_scale` of the main table.
        drawn: The seeds that are traced at that scale.
        observing: The agents whose observation includes the shield's state.
    """

    env: str
    agents: dict[str, Any]
    identify: bool
    shield_options: dict[str, Any]
    keywords: dict[str, Any]
    scale: float
    drawn: range
    observing: dict[str, bool] = field(default_factory=dict)


class Runner:
    """Runs cases in any order, with the same outcome.

    A seeded reset clears an environment and its shield, so agents share them. Built-in agents are
    made anew for each episode. Linear algebra gets one thread, since their number changes rounding.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._envs: dict[tuple[Any, ...], tuple[gym.Env, Stopwatch]] = {}
        self._agents: dict[tuple[Any, ...], Any] = {}
        self._warm: set[tuple[str, str]] = set()
        self._libraries = ThreadpoolController()

    def build(self, case: Case) -> tuple[gym.Env, Stopwatch, Any]:
        """Return a case's environment, its stopwatch and its agent, or refuse the pairing."""
        env, stopwatch = self._env(case)
        given = self.recipe.agents[case.agent]
        if isinstance(given, str) or case[:3] not in self._agents:
            self._agents[case[:3]] = entrants.build(given, env, case.agent)
        return env, stopwatch, self._agents[case[:3]]

    def check_start(self, cases: Sequence[Case]) -> None:
        """Warm a pairing up, and refuse it if its shield can begin none of these cases."""
        for case in cases:
            try:
                return self._warm_up(case)
            except UncertifiedStartError:
                if case == cases[-1]:
                    raise

    def run(self, cases: Iterable[Case]) -> list[Outcome]:
        recipe, outcomes = self.recipe, []
        for case in cases:
            parts = self.build(case)
            if case[:2] not in self._warm:
                with contextlib.suppress(Exception):  # the episode meets it again, and reports it
                    self._warm_up(case)
            drawn = case.seed in recipe.drawn and case.disturbance_scale == recipe.scale
            with self._libraries.limit(limits=1):
                outcomes.append(run_episode(recipe.env, *parts, case, drawn))
        return outcomes

    def close(self) -> None:
        for env, _ in self._envs.values():
            env.close()

    def _env(self, case: Case) -> tuple[gym.Env, Stopwatch]:
        recipe, options = self.recipe, {}
        if case.shield != factory.NO_SHIELD:
            options = dict(recipe.shield_options)
            if case.agent in recipe.observing:
                options["observe_state"] = recipe.observing[case.agent]
        key = (case.shield, case.disturbance_scale, bool(options.get("observe_state")))
        if key not in self._envs:
            keywords = {**recipe.keywords, "disturbance_scale": case.disturbance_scale}
            stopwatch = Stopwatch(factory.make(recipe.env, identify=False, **keywords))
            env = factory.add_wrappers(stopwatch, case.shield, recipe.identify, options)
            self._envs[key] = env, stopwatch
        return self._envs[key]

    def _warm_up(self, case: Case) -> None:
        """Take one step, so that compilation is not timed."""
        env, _, agent = self.build(case)
        self._warm.add(case[:2])
        with self._libraries.limit(limits=1):
            observation, info = env.reset(seed=case.seed)
            Tracer(env).look(info)
            if isinstance(self.recipe.agents[case.agent], str):
                with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                    agent.predict(observation, episode_start=True)
            env.step(np.zeros(env.action_space.shape or ()))
        self._libraries = ThreadpoolController()  # the agent may have loaded more
