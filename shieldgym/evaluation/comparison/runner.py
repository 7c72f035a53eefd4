"""Building the environments and agents of a comparison in one process, and running its cases."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit on threads reaches it)
from threadpoolctl import ThreadpoolController

from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.evaluation.comparison.episode import (
    Case,
    Outcome,
    Stage,
    run_episode,
    seeded_globals,
)
from shieldgym.evaluation.comparison.recorder import Recorder, Stopwatch
from shieldgym.evaluation.comparison.references import is_marked, unmarked
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.evaluation.comparison.trace import DRAWN_EPISODES, new_tracer
from shieldgym.factory.adapters import FlatteningPolicy, FunctionAgent, is_privileged
from shieldgym.factory.agents import MisfitError, build_agent, is_learned
from shieldgym.factory.environments import apply_wrappers, make_bare
from shieldgym.imports import load
from shieldgym.learners.policy import Policy
from shieldgym.wrappers import stack


class Runner:
    """Runs cases in any order, with the same outcome.

    A seeded reset clears an environment and its shield, so agents share them. Wrappers and the
    environment's own agents are made anew for each episode. Linear algebra gets one thread, since
    their number changes rounding.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._recorders: dict[tuple[str, float, bool], Recorder] = {}
        self._stages: dict[tuple[str, str, float], Stage] = {}
        self._warm: set[tuple[str, str]] = set()
        self._libraries = ThreadpoolController()
        self._references: Runner | None = None

    def build(self, case: Case) -> Stage:
        """Return a case's environment and agent, or refuse the pairing."""
        contestant, key = self.settings.agents[case.agent], case[:3]
        if key not in self._stages:
            self._stages[key] = self._first_stage(case)
        elif contestant.name or contestant.wrappers or self.settings.wrappers:
            self._stages[key] = self._stage(case, self._stages[key].recorder)
        return self._stages[key]

    def pairings(self) -> list[tuple[str, str]]:
        """Build each pairing. An agent that observes a shield skips the other default ones."""
        pairings, settings = [], self.settings
        for agent in settings.agents:
            misfits = []
            for shield in settings.shields:
                try:
                    self.build(Case(agent, shield, settings.scale, 0))
                    pairings.append((agent, shield))
                except MisfitError as error:
                    misfits.append(error)
            if misfits and (settings.shields_given or len(misfits) == len(settings.shields)):
                raise misfits[0]
        return pairings

    def shield_kinds(self) -> dict[str, str]:
        """Return the `Recorder.shield_kind` of each shield that has been built."""
        return {key[0]: recorder.shield_kind for key, recorder in self._recorders.items()}

    def privileged(self) -> list[str]:
        """Name those of the agents that have been built which see the truth."""
        built = {key[0] for key, stage in self._stages.items() if is_privileged(stage.agent)}
        agents = self.settings.agents.items()
        return [label for label, one in agents if label in built or is_privileged(load(one.agent))]

    def training_records(self) -> dict[str, dict[str, Any]]:
        """Return the record of each agent that has been built and is a `Policy`."""
        built = {key[0]: stage.agent for key, stage in self._stages.items()}
        bare = {
            k: one.policy if isinstance(one, FlatteningPolicy) else one for k, one in built.items()
        }
        return {label: one.training for label, one in bare.items() if isinstance(one, Policy)}

    def constraint_names(self) -> list[str]:
        """Return the kinds of constraint of the environment, once a pairing has been built."""
        return list(next(iter(self._recorders.values())).host.problem.constraint_names)

    def check_start(self, cases: Sequence[Case]) -> None:
        """Warm a pairing up, and refuse it if its shield can begin none of these cases."""
        for case in cases:
            try:
                return self._for(case)._warm_up(case)
            except UncertifiedStartError:
                if case == cases[-1]:
                    raise

    def run(self, cases: Iterable[Case]) -> list[Outcome]:
        return [self._for(case)._run(case) for case in cases]

    def close(self) -> None:
        for recorder in self._recorders.values():
            recorder.close()
        if self._references is not None:
            self._references.close()

    def _for(self, case: Case) -> "Runner":
        """A score's references have a runner of their own, out of reach of the user's options."""
        if case.agent in self.settings.agents:
            return self
        self._references = self._references or Runner(self.settings.of_references())
        return self._references

    def _run(self, case: Case) -> Outcome:
        settings = self.settings
        if case[:2] not in self._warm:
            with contextlib.suppress(Exception):  # the episode meets it again, and reports it
                self._warm_up(case)
        stage, early = self.build(case), case.seed in settings.seeds[:DRAWN_EPISODES]
        drawn = early and case.disturbance_scale == settings.scale and not is_marked(case.agent)
        with self._libraries.limit(limits=1):
            return run_episode(settings.entry.name, stage, case, drawn)

    def _first_stage(self, case: Case) -> Stage:
        """A learned agent sees the shield's state if, and only if, it was trained to."""
        if not is_learned(self.settings.agents[case.agent].agent):
            asked = bool(self.settings.shield(case.shield).options.get("observe_state"))
            return self._stage(case, self._recorder(case, asked))
        try:
            return self._stage(case, self._recorder(case, False))
        except MisfitError as misfit:
            try:
                return self._stage(case, self._recorder(case, True))
            except InputError:
                raise misfit from None

    def _stage(self, case: Case, recorder: Recorder) -> Stage:
        contestant = self.settings.agents[case.agent]
        env = apply_wrappers(recorder, [*self.settings.wrappers, *contestant.wrappers])
        stack.check_five_values(env, "A comparison or a clip")
        shown = recorder.env if env is recorder else env
        return Stage(env, recorder, build_agent(contestant.agent, shown, unmarked(case.agent)))

    def _recorder(self, case: Case, observe_state: bool) -> Recorder:
        settings, key = self.settings, (case.shield, case.disturbance_scale, observe_state)
        if key not in self._recorders:
            choice, keywords = settings.shield(case.shield), dict(settings.keywords)
            if observe_state or "observe_state" in choice.options:
                choice = replace(choice, options={**choice.options, "observe_state": observe_state})
            if case.disturbance_scale != settings.scale:
                keywords["disturbance_scale"] = case.disturbance_scale
            stopwatch = Stopwatch(make_bare(settings.entry, keywords))
            self._recorders[key] = Recorder(choice.apply(stopwatch, settings.identify), stopwatch)
        return self._recorders[key]

    def _warm_up(self, case: Case) -> None:
        """Take one step, so that compilation is not timed, and what can never work shows."""
        env, recorder, agent = self.build(case)
        self._warm.add(case[:2])
        with self._libraries.limit(limits=1), seeded_globals(case.seed):
            recorder.begin(new_tracer(recorder.env))
            observation, _ = env.reset(seed=case.seed)
            if isinstance(agent, FunctionAgent):
                agent.predict(observation)
            elif self.settings.agents[case.agent].built_in:
                with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                    agent.predict(observation, episode_start=True)
            env.step(_idle_action(env.action_space))
        self._libraries = ThreadpoolController()  # the agent may have loaded more


def _idle_action(space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Box):
        return np.zeros(space.shape, space.dtype).clip(space.low, space.high)
    space = copy.deepcopy(space)
    space.seed(0)
    return space.sample()
