"""Running agents with and without shields, on the same episodes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym import factory, registry
from shieldgym.errors import InputError, check_integer
from shieldgym.evaluation import entrants, provenance
from shieldgym.evaluation.episode import Stopwatch, run_episode
from shieldgym.evaluation.progress import PREPARING, progress_bars
from shieldgym.evaluation.results import FILE_NAMES, Results
from shieldgym.files import PathLike, prepare_folder
from shieldgym.learners.policy import Policy

DRAWN_EPISODES = 3


class _Pairing(NamedTuple):
    names: tuple[str, str, str]
    env: gym.Env
    stopwatch: Stopwatch
    agent: Any
    built_in: bool


def compare(
    env_id: str,
    agents: Any = None,
    shields: Iterable[str | None] | None = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    out: PathLike | None = None,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Results:
    """Run every agent behind every shield, on the seeds from `seed` to `seed + episodes − 1`.

    Args:
        agents: A list, or a mapping from labels. Each is a name, a folder that `train` wrote, an
            object with Stable-Baselines3's `predict`, or a function that makes one from an
            environment. By default, all the environment's own.
        shields: Names, with "none" for no shield. By default "none" and all that fit.
        out: A folder for episodes.csv, run.json and report.html. If the run is interrupted, they
            hold the episodes that finished.
        **keywords: Passed to the environment.
    """
    name = registry.environment_name(env_id)
    entry = registry.ENVIRONMENTS[name]
    episodes, seed = check_integer("episodes", episodes, low=1), check_integer("seed", seed, low=0)
    if keywords.get("max_episode_steps") == -1:
        raise InputError("compare needs episodes that end: max_episode_steps cannot be -1.")
    labelled = entrants.labelled(list(entry.agents) if agents is None else agents, name)
    chosen = _shield_names(name, shields)
    pairings = [
        _pair(name, label, agent, shield, identify, dict(shield_options or {}), keywords)
        for label, agent in labelled.items()
        for shield in chosen
    ]
    settings = {
        "env": name,
        "agents": list(labelled),
        "shields": chosen,
        "episodes": episodes,
        "seed": seed,
        "identify": identify,
        "shield_options": provenance.plain(shield_options or {}),
        "keywords": provenance.environment_settings(pairings[0].env, keywords),
    }
    training = {label: one.training for label, one in labelled.items() if isinstance(one, Policy)}
    results = Results(settings, provenance.versions(), training)
    folder = None if out is None else prepare_folder(out, FILE_NAMES, overwrite)
    try:
        _run(pairings, range(seed, seed + episodes), results, progress)
    finally:
        for pairing in pairings:
            pairing.env.close()
        if folder is not None and results.episodes:
            results.save(folder, overwrite=True)
    return results


def _shield_names(name: str, shields: Iterable[str | None] | None) -> list[str]:
    fitting = [factory.NO_SHIELD, *registry.ENVIRONMENTS[name].shields]
    if shields is None:
        return fitting
    given = [shields] if isinstance(shields, str) else list(shields)
    if not given:
        raise InputError(f"Give at least one shield. Choose from: {', '.join(fitting)}.")
    for shield in given:
        factory.check_shield(name, shield)
    return list(dict.fromkeys(shield or factory.NO_SHIELD for shield in given))


def _pair(
    name: str,
    label: str,
    agent: Any,
    shield: str,
    identify: bool,
    options: dict[str, Any],
    keywords: Mapping[str, Any],
) -> _Pairing:
    stopwatch = Stopwatch(factory.make(name, identify=False, **keywords))
    needed = entrants.observation_size(agent)
    if shield == factory.NO_SHIELD:
        options = {}
    elif needed is not None:
        options["observe_state"] = (needed,) != stopwatch.observation_space.shape
    env = factory.wrap(stopwatch, shield, identify, options)
    if needed is not None and (needed,) != env.observation_space.shape:
        raise InputError(
            f"{label} takes observations of size {needed}, and {name} with shield {shield!r} gives "
            f"{env.observation_space.shape[0]}. An agent that was trained with observe_state "
            "runs only behind its shield, on its own environment."
        )
    built = entrants.build(agent, env)
    return _Pairing((name, label, shield), env, stopwatch, built, isinstance(agent, str))


def _run(pairings: list[_Pairing], seeds: range, results: Results, shown: bool) -> None:
    with progress_bars(shown) as bars:
        preparing = bars.add_task(PREPARING, total=len(pairings))
        for pairing in pairings:
            _warm_up(pairing, seeds[0])
            bars.advance(preparing)
        bars.remove_task(preparing)
        for pairing in pairings:
            bar = bars.add_task(", ".join(pairing.names[1:]), total=len(seeds))
            for seed in seeds:
                episode, trace = run_episode(
                    pairing.env, pairing.stopwatch, pairing.agent, pairing.names, seed
                )
                results.episodes.append(episode)
                if seed in seeds[:DRAWN_EPISODES]:
                    results.traces.append(trace)
                bars.advance(bar)


def _warm_up(pairing: _Pairing, seed: int) -> None:
    """Take one step, so that compilation is not timed."""
    observation, _ = pairing.env.reset(seed=seed)
    if pairing.built_in:
        pairing.agent.predict(observation, episode_start=True)
    pairing.env.step(np.zeros(pairing.env.action_space.shape or ()))
