"""Running agents with and without shields, on the same episodes."""

import contextlib
import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from rich.progress import Progress

from shieldgym import factory, registry
from shieldgym.errors import FailedEpisodeWarning, InputError, check_integer, check_number
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison import agents as entrants
from shieldgym.evaluation.comparison import journal
from shieldgym.evaluation.comparison.episode import Case, Outcome, one_line
from shieldgym.evaluation.comparison.fingerprint import fingerprint
from shieldgym.evaluation.comparison.runner import Recipe, Runner
from shieldgym.evaluation.comparison.trace import DRAWN_EPISODES
from shieldgym.evaluation.progress import PREPARING, progress_bars
from shieldgym.evaluation.results import FAILURES, MOST_EPISODES, Results
from shieldgym.evaluation.workers.dispatch import Dispatcher, Pool
from shieldgym.evaluation.workers.worker import pack
from shieldgym.files import PathLike
from shieldgym.learners.policy import Policy

_TRIED_STARTS = 3


def compare(
    env_id: str,
    agents: Any = None,
    shields: Iterable[str | None] | None = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    sweep: Iterable[float] = (),
    out: PathLike | None = None,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Results:
    """Run every agent behind every shield, on the seeds from `seed` to `seed + episodes − 1`.

    An error in an episode marks its row as failed, and the run goes on.

    Args:
        agents: A list, or a mapping from labels. Each is a name, a folder that `train` wrote, a
            Stable-Baselines3 .zip, "module:callable", an object with Stable-Baselines3's
            `predict`, or a function that makes one from an environment. By default, all the
            environment's own.
        shields: Names, with "none" for no shield. By default "none" and the certified ones.
        sweep: Further values of `disturbance_scale` at which to run everything again.
        out: A folder for the episodes, written as they finish, and for the report. If it holds
            a run with the same settings, only the missing episodes run.
        jobs: How many processes run episodes. The episodes are the same for any number.
        scheduler: In place of `jobs`, a Dask scheduler's address or file, or a `Client` or cluster.
        resume: Keep the folder's episodes even if an agent or a package seems to have changed,
            or if it was begun with fewer `episodes`. Those that failed run again.
        overwrite: Discard what the folder holds.
        **keywords: Passed to the environment.
    """
    name = registry.environment_name(env_id)
    episodes, seed = check_integer("episodes", episodes, low=1), check_integer("seed", seed, low=0)
    if check_integer("jobs", jobs, low=1) > 1 and scheduler is not None:
        raise InputError("Give jobs or a scheduler, not both: a cluster has its own workers.")
    if resume and (overwrite or out is None):
        raise InputError("resume needs the folder of the run as out, and excludes overwrite.")
    if isinstance(sweep, str) or not isinstance(sweep, Iterable):
        raise InputError(f"sweep must be a list of scales, such as [1, 2, 4], not {sweep!r}.")
    scales = sorted({check_number("Each scale of sweep", scale, low=0) for scale in sweep})
    chosen, seeds = _shield_names(name, shields), range(seed, seed + episodes)
    recipe, described = _recipe(name, agents, identify, shield_options, keywords, seeds)
    if scales and recipe.keywords.get("disturbance") == "none":
        raise InputError('A sweep scales the disturbance, so that cannot be "none".')
    fingerprints = _fingerprints(recipe)
    packed = pack(recipe) if jobs > 1 or scheduler is not None else None

    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(contextlib.closing(Runner(recipe)))
        settings = {
            "env": name,
            "agents": list(recipe.agents),
            "shields": chosen,
            "pairings": _pairings(runner, chosen, optional=shields is None),
            "episodes": episodes,
            "seed": seed,
            "sweep": scales,
            "identify": identify,
            "shield_options": provenance.plain(recipe.shield_options),
            "keywords": described,
        }
        training = {k: one.training for k, one in recipe.agents.items() if isinstance(one, Policy)}
        stored = json.loads(json.dumps(provenance.plain([settings, training])))
        results = Results(stored[0], provenance.versions(), stored[1], fingerprints=fingerprints)
        _check_length(len(settings["pairings"]) * len(results.scales) * episodes)
        folder = None if out is None else stack.enter_context(journal.claimed(out))
        if folder is not None and not overwrite:
            journal.take_over(folder, results, insist=resume)
        pool = None
        if not results.complete:
            if packed is not None:
                pool = stack.enter_context(contextlib.closing(_pool(packed, jobs, scheduler)))
            _prepare(runner, results, seeds, progress)
        record = None if folder is None else stack.enter_context(journal.recording(folder, results))
        with progress_bars(progress) as bars:
            _run(runner, pool, results, seeds, record, bars)
    results.sort()
    if failed := [one for one in results.episodes if one.failure]:
        log = "" if folder is None else f" The tracebacks are in {folder / FAILURES}."
        warnings.warn(
            f"{len(failed)} of {len(results.episodes)} episodes failed.{log} The first is "
            f"{failed[0].agent} with seed {failed[0].seed}, in {failed[0].failure}",
            FailedEpisodeWarning,
            stacklevel=2,
        )
    return results


def _check_length(episodes: int) -> None:
    if episodes > MOST_EPISODES:
        raise InputError(
            f"All pairings and scales come to {episodes:,} episodes; the limit is "
            f"{MOST_EPISODES:,}. Split the run by agent, or by seed."
        )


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


def _recipe(
    name: str,
    agents: Any,
    identify: bool,
    options: Mapping[str, Any] | None,
    keywords: dict[str, Any],
    seeds: range,
) -> tuple[Recipe, dict[str, Any]]:
    """Return what workers need, and the environment's settings in JSON values."""
    if keywords.get("max_episode_steps") == -1:
        raise InputError("compare needs episodes that end: max_episode_steps cannot be -1.")
    given = entrants.labelled(entrants.default_agents(name) if agents is None else agents, name)
    labelled = {one_line(label): agent for label, agent in given.items()}
    if "" in labelled or len(labelled) < len(given):
        raise InputError(f"Labels must not be blank, or differ only in blanks: {list(given)}.")
    env: Any
    with factory.make(name, identify=False, **keywords) as env:
        described, shape = (
            provenance.environment_settings(env, keywords),
            env.observation_space.shape,
        )
        scenario = keywords.get("scenario")
        if isinstance(scenario, str | os.PathLike) and os.path.isfile(scenario):
            keywords = {**keywords, "scenario": env.unwrapped.plant.scenario}  # read it once
    sizes = {label: entrants.observation_size(agent) for label, agent in labelled.items()}
    observing = {label: (size,) != shape for label, size in sizes.items() if size is not None}
    scale, drawn = float(described["disturbance_scale"]), seeds[:DRAWN_EPISODES]
    recipe = Recipe(
        name, labelled, identify, dict(options or {}), keywords, scale, drawn, observing
    )
    return recipe, described


def _fingerprints(recipe: Recipe) -> dict[str, str | None]:
    found = {label: fingerprint(agent) for label, agent in recipe.agents.items()}
    if callable(disturbance := recipe.keywords.get("disturbance")):
        found["the disturbance function"] = fingerprint(disturbance)
    return found


def _pairings(runner: Runner, shields: list[str], optional: bool) -> list[tuple[str, str]]:
    """Build each pairing. If `optional`, an agent that observes a shield skips the others."""
    pairings, recipe = [], runner.recipe
    for label in recipe.agents:
        refusals = []
        for shield in shields:
            try:
                runner.build(Case(label, shield, recipe.scale, 0))
                pairings.append((label, shield))
            except InputError as error:
                refusals.append(error)
        excused = optional and recipe.observing.get(label) and len(refusals) < len(shields)
        if refusals and not excused:
            raise refusals[0]
    return pairings


def _pool(packed: bytes, jobs: int, scheduler: Any) -> Pool:
    if scheduler is None:
        return registry.load("shieldgym.evaluation.workers.processes:ProcessPool")(packed, jobs)
    return registry.load("shieldgym.evaluation.workers.cluster:ClusterPool")(packed, scheduler)


def _prepare(runner: Runner, results: Results, seeds: range, shown: bool) -> None:
    """Compile once for all workers, and refuse a shield that cannot start, before any writing."""
    with progress_bars(shown) as bars:
        bar = bars.add_task(PREPARING, total=len(results.settings["pairings"]))
        for agent, shield in results.settings["pairings"]:
            cases = [Case(agent, shield, results.scale, seed) for seed in seeds[:_TRIED_STARTS]]
            runner.check_start(cases)
            bars.advance(bar)
        bars.remove_task(bar)


def _rounds(results: Results, seeds: range) -> Iterator[list[Case]]:
    """Go seed by seed, so that a run that is cut short still compares like with like."""
    done = {one.case for one in results.episodes}
    kinds = list(itertools.product(results.settings["pairings"], results.scales))
    for seed in seeds:
        cases = (Case(agent, shield, scale, seed) for (agent, shield), scale in kinds)
        if missing := [case for case in cases if case not in done]:
            yield missing


def _run(
    runner: Runner,
    pool: Pool | None,
    results: Results,
    seeds: range,
    record: Callable[[Outcome], None] | None,
    bars: Progress,
) -> None:
    kept = len(results.episodes)
    title = f"Episodes ({kept:,} kept from before)" if kept else "Episodes"
    bar, rounds = (
        bars.add_task(title, total=results.planned, completed=kept),
        _rounds(results, seeds),
    )

    def show_workers(count: int) -> None:
        bars.update(bar, description=title if count else "Waiting for the cluster's workers")

    outcomes: Iterator[Outcome]
    if pool is None:
        outcomes = (runner.run([case])[0] for cases in rounds for case in cases)
    else:
        outcomes = Dispatcher(pool, runner.recipe.env, rounds).run(show_workers)
    for outcome in outcomes:
        if outcome.trace is not None:
            results.traces.append(json.loads(json.dumps(outcome.trace)))
        results.episodes.append(outcome.episode)
        if record is not None:
            record(outcome)
        bars.advance(bar)
