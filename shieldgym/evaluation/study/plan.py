"""Checking a study against its environments, and naming each run by all that decides it."""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from shieldgym import registry
from shieldgym.errors import InputError, ShieldGymError
from shieldgym.evaluation.comparison.agents import Contestant
from shieldgym.evaluation.comparison.episode import Case, one_line
from shieldgym.evaluation.comparison.fingerprint import fingerprint, fingerprints_of_setup
from shieldgym.evaluation.comparison.overlap import overlaps
from shieldgym.evaluation.comparison.references import INFORMED, REFERENCES, marked
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.evaluation.study.file import (
    ALL,
    Part,
    Study,
    Task,
    check_labels,
    folder_name,
    within,
)
from shieldgym.evaluation.study.store import (
    CONTROLLER,
    METHOD,
    REFERENCE,
    Run,
    TaskIndex,
    digest,
    stored_paths,
    weights_of,
)
from shieldgym.evaluation.training.run import train
from shieldgym.factory.adapters import is_privileged
from shieldgym.factory.agents import MisfitError, WrappedAgent, build_agent
from shieldgym.factory.environments import choose_wrappers
from shieldgym.factory.shields import ShieldChoice, choose_shield
from shieldgym.imports import import_users_module, load
from shieldgym.learners.policy import Policy
from shieldgym.registry import NO_SHIELD, Environment

_LONGEST_NAME = 40
_DEFAULT = "default"
_SHAPING = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)


@dataclass
class TaskPlan:
    """A task that can run.

    Attributes:
        settings: Those of a comparison of all its agents. A method has an untrained policy there.
        trainings: The arguments of `train` for each method, all but the seed.
        unknowns: The parts of the user's that have no digest, so that a change would go unseen.
    """

    index: TaskIndex
    settings: Settings
    trainings: dict[str, dict[str, Any]] = field(default_factory=dict)
    unknowns: list[str] = field(default_factory=list)

    def case(self, run: Run, seed: int) -> Case:
        """Name an episode of a run as `settings` does."""
        if run.role == REFERENCE:
            return Case(marked(run.agent), marked(run.shield), self.settings.scale, seed)
        return Case(run.agent, run.shield, self.settings.scale, seed)


def plan(study: Study, folder: Path) -> list[TaskPlan]:
    """Build every learner and every pairing once, so that whatever cannot be built is refused."""
    for module in study.imports:
        import_users_module(module, f"the module {module}")
    places, plans = _Places(folder), []
    for task in study.tasks:
        with checking(f"task {task.label}"):
            plans.append(_Planner(task, study.training_seeds, places).finish())
    return plans


@contextlib.contextmanager
def checking(place: str) -> Iterator[None]:
    """An option of the wrong name or type makes a constructor raise one of Python's own errors."""
    with within(place):
        try:
            yield
        except ShieldGymError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{type(error).__name__}: {error}") from error


class _Places:
    """Finds what has a digest wherever it lies, so that a new label costs no work."""

    def __init__(self, folder: Path) -> None:
        self._known = {
            path.stem.rpartition("-")[2]: path.relative_to(folder).as_posix()
            for path in stored_paths(folder)
        }

    def __call__(self, key: str, parent: str, *labels: str, suffix: str = "") -> str:
        names = "/".join(folder_name(label)[:_LONGEST_NAME] for label in labels)
        names = re.sub(r"[^ -~]", "_", names)  # systems spell other letters in different ways
        path = self._known.get(key, "")
        if not path.startswith(f"{parent}/"):
            path = self._known[key] = f"{parent}/{names}-{key}{suffix}"
        return path


class _Planner:
    def __init__(self, task: Task, training_seeds: list[int], places: _Places) -> None:
        self._task, self._training_seeds, self._places = task, training_seeds, places
        self._entry = entry = registry.environment(task.env)
        keywords, own = dict(task.keywords), entry.make_batch is None
        if task.held_out and not own:
            keywords["held_out"] = True
        everyone = any(part.source == ALL for part in task.controllers)
        self._usual = usual = _settings(entry, keywords, task.seeds, None if everyone else "random")
        index = TaskIndex(
            task.label,
            entry.name,
            usual.described_keywords,
            own,
            task.seeds[0],
            len(task.seeds),
            runs=[],
            score_range=[] if isinstance(task.score, bool) else list(task.score),
            notes=[f"{name} is left out: {why}." for name, why in usual.left_out.items()],
        )
        with checking("shields"):
            shields, self._groups = _shields(task.shields, entry)
        self._plan = TaskPlan(index, replace(usual, agents={}, shields=shields))
        setup = self._known(fingerprints_of_setup(entry, {}, [], usual.keywords))
        described = usual.described_keywords
        self._world = digest(entry.name, described, _files_in(described), usual.identify, setup)

    def finish(self) -> TaskPlan:
        task, index, settings = self._task, self._plan.index, self._plan.settings
        controllers, shields = self._controllers(), list(settings.shields)
        check_labels("method or controller", [*task.methods, *(str(x.label) for x in controllers)])
        with contextlib.closing(Runner(settings)) as self._runner:
            settings.agents[probe := marked("")] = self._opened("random")
            for shield in shields:
                with checking(f"shield {shield}"), contextlib.suppress(MisfitError):
                    self._runner.build(Case(probe, shield, settings.scale, 0))
            del settings.agents[probe]
            for label, method in task.methods.items():
                with checking(f"method {label}"):
                    self._add_method(label, method, shields)
            for part in controllers:
                with checking(f"controller {part.label}"):
                    self._add_controller(part, shields)
            if task.score is True:
                self._add_references()
            # A method's record lacks its seeds so far, which lie far from any that people test on.
            records = {
                label: {**record, "seed": None} if label in task.methods else record
                for label, record in self._runner.training_records().items()
            }
        for texts in overlaps(settings, records).values():
            index.alerts.extend(text.replace(" in a new comparison", "") for text in texts.values())
        return self._plan

    def _controllers(self) -> list[Part]:
        """Spell out "all", which leaves a label to whoever else has it."""
        given = self._task.controllers
        taken = {INFORMED, *self._task.methods, *(part.label for part in given)}
        own = [Part(name, name, {}) for name in self._usual.agents if name not in taken]
        return [one for part in given for one in (own if part.source == ALL else [part])]

    def _add_method(self, label: str, method: Mapping[str, Any], shields: list[str]) -> None:
        arguments = dict(method)
        keywords = {**self._task.keywords, **arguments.pop("keywords")}
        if isinstance(scenario := keywords.get("scenario"), str) and os.path.isfile(scenario):
            read = _settings(self._entry, {"scenario": scenario}, range(1), "random")
            keywords |= read.keywords  # so that workers need not see the file
        wrappers = choose_wrappers(arguments.pop("evaluation_wrappers", None))
        if "evaluation_wrappers" not in method:
            wrappers = [x for x in choose_wrappers(method.get("wrappers")) if not _shapes_reward(x)]
        shield = choose_shield(method.get("shield"), self._entry)
        if not shield.is_built_in and method["shield"] != _DEFAULT:
            arguments["shield"] = shield  # whose name a worker may not know
        self._plan.trainings[label] = arguments = {**arguments, **keywords}
        untrained = train(self._entry.name, **arguments, progress=False, dry_run=True)
        record = untrained.training
        self._known(record["fingerprints"])
        self._plan.settings.agents[label] = Contestant(untrained, tuple(wrappers))
        fitting, outside = self._fitting(label, shields), self._wrappers(label)
        for seed in self._training_seeds:
            key = digest({**record, "seed": seed}, _files_in(record["keywords"]))
            home = self._places(key, "methods", self._task.label, label, f"seed-{seed}")
            for shield_label in fitting:
                name = digest(key, outside, self._world, self._shield(shield_label))
                path = self._places(name, home, shield_label, suffix=".jsonl")
                self._add(METHOD, label, shield_label, path, training_seed=seed)

    def _add_controller(self, part: Part, shields: list[str]) -> None:
        label, contestant = str(part.label), self._opened(WrappedAgent(part.source, part.wrappers))
        self._plan.settings.agents[label] = contestant
        if part.options:
            factory = functools.partial(_with_options, contestant.agent, label, part.options)
            self._plan.settings.agents[label] = contestant._replace(agent=factory)
        try:
            fitting = self._fitting(label, shields)
        except MisfitError as error:
            if part in self._task.controllers:
                raise
            self._plan.index.notes.append(f"{label} is left out: {_first_sentence(error)}.")
            return
        for shield in fitting:
            self._add_fixed(CONTROLLER, label, shield, contestant, part.options)

    def _add_references(self) -> None:
        entry, settings = self._entry, self._plan.settings
        if missing := [name for name in REFERENCES if name not in entry.agents]:
            self._plan.index.notes.append(
                f"There are no scores, since {entry.name} has no {' and no '.join(missing)} agent. "
                "A task can state its own scale, as score = [low, high]."
            )
            return
        default = choose_shield(_DEFAULT, entry)
        settings.shields[shield := marked(default.name)] = default
        for name in REFERENCES:
            settings.agents[marked(name)] = contestant = self._opened(name)
            with checking(f"the score's reference {name}"):
                self._add_fixed(REFERENCE, marked(name), shield, contestant, {})

    def _add_fixed(
        self, role: str, label: str, shield: str, opened: Contestant, options: Mapping[str, Any]
    ) -> None:
        """Add an agent that is not trained here. A policy goes by its weights, not by its name."""
        built = self._runner.build(Case(label, shield, self._usual.scale, 0)).agent
        agent: list[Any] = []
        if not isinstance(built, Policy):
            own = {} if opened.built_in else {one_line(label): fingerprint(opened.agent)}
            agent += self._known(own).values() or [opened.name]
        if isinstance(policy := getattr(built, "policy", built), Policy):
            agent.append(weights_of(policy))
        key = digest(agent, options, self._wrappers(label), self._world, self._shield(shield))
        path = self._places(key, "controllers", self._task.label, label, shield, suffix=".jsonl")
        privileged = is_privileged(built) or is_privileged(load(opened.agent))
        self._add(role, label, shield, path, privileged=privileged)

    def _add(self, role: str, label: str, shield: str, path: str, **details: Any) -> None:
        kind, name = self._runner.shield_kinds()[shield], one_line(shield)
        group = self._groups.get(shield, name)
        self._plan.index.runs.append(Run(role, one_line(label), name, kind, group, path, **details))

    def _opened(self, agent: Any) -> Contestant:
        settings = _settings(self._entry, self._usual.keywords, self._task.seeds, [agent])
        (contestant,) = settings.agents.values()
        return contestant

    def _fitting(self, label: str, shields: list[str]) -> list[str]:
        """Return the shields that an agent can run behind. One that observes its own has one."""
        misfits = {}
        for shield in shields:
            try:
                self._runner.build(Case(label, shield, self._usual.scale, 0))
            except MisfitError as error:
                misfits[shield] = error
        if len(misfits) == len(shields):
            raise misfits[shields[0]]
        if misfits:
            self._plan.index.notes.append(
                f"{label} observes its shield, so it has no row for {', '.join(misfits)}."
            )
        return [shield for shield in shields if shield not in misfits]

    def _shield(self, label: str) -> Any:
        choice = self._plan.settings.shields[label]
        own = {} if choice.is_built_in else {choice.name: fingerprint(choice.source)}
        return choice.name, choice.options, self._known(own)

    def _wrappers(self, label: str) -> Any:
        wrappers = self._plan.settings.agents[label].wrappers
        return [self._known({"a wrapper": fingerprint(one)}) for one in wrappers]

    def _known(self, digests: Mapping[str, str | None]) -> Mapping[str, str | None]:
        self._plan.unknowns.extend(what for what, found in digests.items() if found is None)
        return digests


def _settings(
    entry: Environment, keywords: Mapping[str, Any], seeds: range, agents: Any
) -> Settings:
    given = dict(keywords)
    return Settings.checked(
        entry.name,
        agents,
        [NO_SHIELD],
        episodes=len(seeds),
        seed=seeds[0],
        sweep=(),
        identify=given.pop("identify", True),
        shield_options=None,
        wrappers=(),
        keywords=given,
    )


def _shields(
    parts: list[Part], entry: Environment
) -> tuple[dict[str, ShieldChoice], dict[str, str]]:
    """Return the shields by label, and what "default" is called here."""
    pairs: list[tuple[str, ShieldChoice]] = []
    groups, plain = {}, set()
    for part in parts:
        for source in [NO_SHIELD, *entry.all_shields] if part.source == ALL else [part.source]:
            choice = choose_shield(source, entry).with_options(part.options)
            if part.label is None and source == _DEFAULT and choice.source is not None:
                groups[choice.name] = _DEFAULT
            if part.label is not None or choice.name not in plain:
                pairs.append((part.label or choice.name, choice))
            if part.label is None:
                plain.add(choice.name)
    check_labels("shield", [label for label, _ in pairs])
    if dict(pairs).get(NO_SHIELD, ShieldChoice()).source is not None:
        raise InputError(f"The label {NO_SHIELD!r} means no shield. Give this one another.")
    return dict(pairs), groups


def _with_options(agent: Any, label: str, options: Mapping[str, Any], env: Any) -> Any:
    return build_agent(agent, env, label, options)


def _shapes_reward(wrapper: Any) -> bool:
    return isinstance(found := load(wrapper), type) and issubclass(found, _SHAPING)


def _first_sentence(error: Exception) -> str:
    return str(error).partition(". ")[0].rstrip(".")


def _files_in(value: Any) -> list[str]:
    """Digest the files that settings name, such as a height map."""
    if isinstance(value, dict | list):
        items = [value[key] for key in sorted(value)] if isinstance(value, dict) else value
        return [found for item in items for found in _files_in(item)]
    if isinstance(value, str) and Path(value).suffix and os.path.isfile(value):
        with contextlib.suppress(OSError), open(value, "rb") as file:
            return [hashlib.file_digest(file, "sha256").hexdigest()]
    return []
