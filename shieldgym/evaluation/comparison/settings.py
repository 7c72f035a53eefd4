"""The arguments of a comparison, checked, in a form that any process can run from."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import gymnasium as gym

from shieldgym import registry
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.options import Options
from shieldgym.errors import InputError, check_flag, check_integer, check_number
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.agents import (
    Contestant,
    contestants,
    distinct_labels,
    misfit,
    registered,
)
from shieldgym.evaluation.comparison.references import INFORMED, REFERENCES, Scoring, marked
from shieldgym.factory.agents import agent_names
from shieldgym.factory.environments import choose_wrappers, make_bare
from shieldgym.factory.shields import ShieldChoice, choose_shield, is_pair
from shieldgym.files import PathLike
from shieldgym.imports import load, name_of
from shieldgym.registry import NO_SHIELD, Environment
from shieldgym.wrappers import stack


class Begun(NamedTuple):
    """What the run in a folder chose, where a call may leave the choice open."""

    agents: list[Any]
    scored: bool


@dataclass(frozen=True)
class Settings:
    """What decides the episodes. `compare` explains the arguments that they come from.

    Attributes:
        shields: Each label's shield, with its own options and without `shield_options`.
        shields_given: Whether they were asked for, so that every agent must fit them all.
        described_keywords: All of the environment's keywords, in JSON values.
        options: The same as a plant holds them, with the scenario resolved. None without a plant.
        left_out: Why each of the environment's own agents that does not fit is not run.
        scoring: None if there are no scores.
        references: The references that are not rows, by their `marked` names.
    """

    entry: Environment
    agents: dict[str, Contestant]
    shields: dict[str, ShieldChoice]
    shields_given: bool
    shield_options: dict[str, Any]
    wrappers: list[Any]
    identify: bool
    seeds: range
    sweep: list[float]
    keywords: dict[str, Any]
    described_keywords: dict[str, Any]
    options: Options | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    scoring: Scoring | None = None
    references: dict[str, Contestant] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        env_id: str,
        agents: Any,
        shields: Any,
        *,
        episodes: int,
        seed: int,
        sweep: Iterable[float],
        identify: bool,
        shield_options: Mapping[str, Any] | None,
        wrappers: Iterable[Any],
        keywords: Mapping[str, Any],
        score: bool | None = False,
        begun: Begun | None = None,
    ) -> "Settings":
        """Resolve the arguments, or refuse them before anything has run.

        What they leave open is taken from the run that the folder has `begun`, if there is one.
        """
        score = None if score is None else check_flag("score", score)
        entry = registry.environment(env_id)
        count, first = (
            check_integer("episodes", episodes, low=1),
            check_integer("seed", seed, low=0),
        )
        if isinstance(sweep, str) or not isinstance(sweep, Iterable):
            raise InputError(f"sweep must be a list of scales, such as [1, 2, 4], not {sweep!r}.")
        scales = sorted({check_number("Each scale of sweep", scale, low=0) for scale in sweep})
        if scales and keywords.get("disturbance") == "none":
            raise InputError('A sweep scales the disturbance, so that cannot be "none".')
        if keywords.get("max_episode_steps") == -1:
            raise InputError("This needs episodes that end: max_episode_steps cannot be -1.")
        chosen = _labelled_shields(shields, entry)
        world = _look_at(entry, keywords, scales)
        left_out: dict[str, str] = {}
        if agents is None:
            informed = INFORMED in begun.agents if begun else world.timed or score is True
            opened, left_out = _own_agents(entry, world.observed, informed)
        else:
            opened = contestants(agents, entry, world.observed)
        settings = cls(
            entry=entry,
            agents=opened,
            shields=chosen,
            shields_given=shields is not None,
            shield_options=dict(ShieldChoice().with_options(shield_options).options),
            wrappers=choose_wrappers(wrappers),
            identify=identify,
            seeds=range(first, first + count),
            sweep=scales,
            keywords=world.keywords,
            described_keywords=world.described,
            options=world.options,
            left_out=left_out,
        )
        if score and (missing := [name for name in REFERENCES if name not in entry.agents]):
            raise InputError(
                f"A score runs from the agent naive to the agent informed, and {entry.name} has no "
                f"{' and no '.join(missing)}. Leave out score, or give your own environment both "
                "in the agents of shieldgym.register."
            )
        if score is False or not set(REFERENCES) <= set(entry.agents):
            return settings
        always = bool(score or world.timed or (begun and begun.scored))
        return settings._scored(always, world.observed)

    @property
    def scale(self) -> float:
        """The `disturbance_scale` of everything but the sweep."""
        return float(self.described_keywords.get("disturbance_scale", 1.0))

    def shield(self, label: str) -> ShieldChoice:
        """Return a shield with its own options, and with those for every shield."""
        choice = self.shields[label]
        return choice if choice.source is None else choice.with_options(self.shield_options)

    def of_references(self) -> "Settings":
        """Return what the references run under: the same episodes, and defaults for the rest."""
        shield = choose_shield("default", self.entry)
        plain: dict[str, Any] = {"shield_options": {}, "wrappers": [], "identify": True}
        return replace(self, agents=self.references, shields={shield.name: shield}, **plain)

    def _scored(self, always: bool, observed: gym.Space) -> "Settings":
        """Find the references among the rows by what they are, whatever their labels say."""
        default = choose_shield("default", self.entry)
        rows: dict[str, list[str]] = {}
        shields = [label for label in self.shields if _is_plain(self.shield(label), default)]
        own = {name: registered(name, self.entry, observed) for name in REFERENCES if always}
        for label, one in self.agents.items():
            if one.name in REFERENCES and shields and self.identify and not self.wrappers:
                own.setdefault(one.name, registered(one.name, self.entry, observed))
                if len(one.wrappers) == len(own[one.name].wrappers):
                    rows.setdefault(one.name, [label, shields[0]])
        apart = [name for name in REFERENCES if name not in rows]
        if apart and not always:
            return self
        references = {marked(name): own[name] for name in apart}
        return replace(self, scoring=Scoring(default.name, rows), references=references)

    def record(self, pairings: list[tuple[str, str]], kinds: Mapping[str, str]) -> dict[str, Any]:
        """Return them in JSON values. What only a user's own parts need is left out if empty."""
        optional = {
            "own_environment": self.entry.make_batch is None,
            "own_shields": {
                label: {"shield": one.name, "options": one.options, "kind": kinds[label]}
                for label, one in self.shields.items()
                if label != one.name or one.options or not one.is_built_in
            },
            "left_out": self.left_out,
            "wrappers": [name_of(wrapper) for wrapper in self.wrappers],
            "agent_wrappers": {
                label: [name_of(wrapper) for wrapper in one.wrappers]
                for label, one in self.agents.items()
                if one.wrappers
            },
        }
        return provenance.plain(
            {
                "env": self.entry.name,
                "agents": list(self.agents),
                "shields": list(self.shields),
                "pairings": pairings,
                "episodes": len(self.seeds),
                "seed": self.seeds[0],
                "sweep": self.sweep,
                "identify": self.identify,
                "shield_options": self.shield_options,
                "keywords": self.described_keywords,
                **{key: value for key, value in optional.items() if value},
            }
        )


@dataclass(frozen=True)
class Execution:
    """Where the episodes run, and where they are kept. `compare` explains the fields."""

    out: PathLike | None
    jobs: int
    scheduler: Any
    resume: bool
    overwrite: bool
    progress: bool

    def __post_init__(self) -> None:
        if check_integer("jobs", self.jobs, low=1) > 1 and self.scheduler is not None:
            raise InputError("Give jobs or a scheduler, not both: a cluster has its own workers.")
        if self.resume and (self.overwrite or self.out is None):
            raise InputError("resume needs the folder of the run as out, and excludes overwrite.")

    @property
    def uses_workers(self) -> bool:
        return self.jobs > 1 or self.scheduler is not None


def _labelled_shields(shields: Any, entry: Environment) -> dict[str, ShieldChoice]:
    if shields is None:
        shields = [NO_SHIELD, *entry.shields]
    if isinstance(shields, Mapping):
        pairs = [(str(label), choose_shield(one, entry)) for label, one in shields.items()]
    else:
        one_alone = (
            isinstance(shields, str) or is_pair(shields) or not isinstance(shields, Iterable)
        )
        pairs = []
        for given in [shields] if one_alone else shields:
            choice = choose_shield(given, entry)
            repeated = isinstance(given, str | None) and choice.name in dict(pairs)
            pairs += [] if repeated else [(_label(choice), choice)]
    if not pairs:
        fitting = ", ".join([NO_SHIELD, *entry.all_shields])
        raise InputError(f"Give at least one shield. Choose from: {fitting}.")
    labelled = distinct_labels(pairs)
    if labelled.get(NO_SHIELD, ShieldChoice()).source is not None:
        raise InputError(f"The label {NO_SHIELD!r} means no shield. Give this one another.")
    return labelled


def _label(choice: ShieldChoice) -> str:
    options = ", ".join(f"{key}={x}" for key, x in provenance.plain(choice.options).items())
    return f"{choice.name} ({options})" if options else choice.name


def _is_plain(choice: ShieldChoice, default: ShieldChoice) -> bool:
    """Say whether a shield is the default one, without options."""
    same = choice.name == default.name and load(choice.source) is load(default.source)
    return same and not choice.options


def _own_agents(
    entry: Environment, observed: gym.Space, informed: bool
) -> tuple[dict[str, Contestant], dict[str, str]]:
    """Open the agents that run by default, and say why any policy among them cannot."""
    names = [one for one in agent_names(entry) if informed or one != INFORMED]
    opened = contestants(names, entry, observed)
    left_out = {label: why for label, one in opened.items() if (why := misfit(one, observed))}
    return {label: one for label, one in opened.items() if label not in left_out}, left_out


class _World(NamedTuple):
    """The environment's keywords in the three forms of `Settings`, and what they lead to."""

    keywords: dict[str, Any]
    described: dict[str, Any]
    options: Options | None
    observed: gym.Space
    timed: bool


def _look_at(entry: Environment, keywords: Mapping[str, Any], scales: list[float]) -> _World:
    """Read a scenario's file once and for all, and describe the environment."""
    given = dict(keywords)
    with make_bare(entry, given) as env:
        described, host = provenance.environment_settings(env, given), stack.host_of(env, "compare")
        options, observed = provenance.resolved_options(env), env.observation_space
        timed = isinstance(host, PlantOwner) and host.plant.step_limit is not None
    scenario = given.get("scenario")
    if options is not None and isinstance(scenario, str | os.PathLike) and os.path.isfile(scenario):
        given["scenario"] = options.scenario
    if scales:  # so that an environment without that keyword is refused now
        make_bare(entry, {**given, "disturbance_scale": scales[-1]}).close()
    return _World(given, described, options, observed, timed)
