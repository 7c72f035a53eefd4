"""Running agents with and without shields, on the same episodes."""

import contextlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import FailedEpisodeWarning, InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison import journal
from shieldgym.evaluation.comparison.episode import Case, Outcome
from shieldgym.evaluation.comparison.fingerprint import fingerprints
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Execution, Settings
from shieldgym.evaluation.results import FAILURES, FILE_NAMES, MOST_EPISODES, Results
from shieldgym.evaluation.workers.dispatch import Dispatcher, Pool
from shieldgym.evaluation.workers.worker import pack
from shieldgym.files import PathLike
from shieldgym.imports import load
from shieldgym.learners.policy import Policy
from shieldgym.progress import PREPARING, progress_bars

_TRIED_STARTS = 3


def compare(
    env_id: str,
    agents: Any = None,
    shields: Any = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    sweep: Iterable[float] = (),
    out: PathLike | None = None,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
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
        env_id: A name from `shieldgym list`, or "module:Name" to import a module that registers it.
        agents: A list, or a mapping from labels. Each is a name, a folder that `train` wrote, a
            Stable-Baselines3 .zip, an object with Stable-Baselines3's `predict`, a torch module, a
            function of an observation, a function that makes one of those from an environment, a
            "module:attribute", or a `WrappedAgent`. By default, all the environment's own.
        shields: A list, or a mapping from labels, of any that `make` takes. By default "none" and
            the certified ones.
        episodes: How many episodes each pairing of an agent and a shield runs.
        seed: The first episode's seed.
        sweep: Further values of `disturbance_scale` at which to run everything again.
        out: A folder for the episodes, written as they finish, and for the report. If it holds
            a run with the same settings, only the missing episodes run.
        identify: Add `SetMembership` if the environment has unknown parameters.
        shield_options: Keywords for every shield. A shield's own options outrank them.
        wrappers: Gymnasium wrappers to put outside the shield, made anew for each episode.
        jobs: How many processes run episodes. The episodes are the same for any number.
        scheduler: In place of `jobs`, a Dask scheduler's address or file, or a `Client` or cluster.
        resume: Keep the folder's episodes even if an agent or a package seems to have changed,
            or if it was begun with fewer `episodes`. Those that failed run again.
        overwrite: Discard what the folder holds.
        progress: Show progress bars.
        **keywords: Passed to the environment.
    """
    execution = Execution(out, jobs, scheduler, resume, overwrite, progress)
    settings = Settings.checked(
        env_id,
        agents,
        shields,
        episodes=episodes,
        seed=seed,
        sweep=sweep,
        identify=identify,
        shield_options=shield_options,
        wrappers=wrappers,
        keywords=keywords,
    )
    # Both come before anything runs, since an agent may change as it acts.
    digests, packed = fingerprints(settings), pack(settings) if execution.uses_workers else None
    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(contextlib.closing(Runner(settings)))
        results = _empty_results(runner, digests)
        folder = None
        if out is not None:
            folder = stack.enter_context(claimed(out, FILE_NAMES, overwrite=True))
            if not overwrite:
                journal.take_over(folder, results, insist=resume)
        pool = None
        if not results.complete:
            if packed is not None:
                pool = stack.enter_context(contextlib.closing(_pool(packed, execution)))
            _prepare(runner, results, progress)
        record = None if folder is None else stack.enter_context(journal.recording(folder, results))
        _run(runner, pool, results, record, progress)
    results.sort()
    _warn_of_failures(results, folder)
    return results


def _empty_results(runner: Runner, digests: dict[str, str | None]) -> Results:
    """Build every pairing, and describe the run that they make."""
    settings, entry = runner.settings, runner.settings.entry
    record = settings.record(runner.pairings(), runner.shield_kinds())
    agents = {label: one.agent for label, one in settings.agents.items()}
    training = {label: one.training for label, one in agents.items() if isinstance(one, Policy)}
    record, training = json.loads(json.dumps([record, provenance.plain(training)]))
    results = Results(record, provenance.versions(), training, fingerprints=digests)
    if entry.make_batch is None:
        results.unreported = ["is_success"] if entry.system else ["cost", "is_success"]
    if results.planned > MOST_EPISODES:
        raise InputError(
            f"All pairings and scales come to {results.planned:,} episodes; the limit is "
            f"{MOST_EPISODES:,}. Split the run by agent, or by seed."
        )
    return results


def _pool(packed: bytes, execution: Execution) -> Pool:
    if execution.scheduler is None:
        return load("shieldgym.evaluation.workers.processes:ProcessPool")(packed, execution.jobs)
    return load("shieldgym.evaluation.workers.cluster:ClusterPool")(packed, execution.scheduler)


def _prepare(runner: Runner, results: Results, shown: bool) -> None:
    """Compile once for all workers, and refuse a shield that cannot start, before any writing."""
    seeds = runner.settings.seeds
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
    record: Callable[[Outcome], None] | None,
    shown: bool,
) -> None:
    """Run the episodes that `results` lacks, here or in the pool, and add each as it finishes."""
    kept, rounds = len(results.episodes), _rounds(results, runner.settings.seeds)
    title = f"Episodes ({kept:,} kept from before)" if kept else "Episodes"
    with progress_bars(shown) as bars:
        bar = bars.add_task(title, total=results.planned, completed=kept)

        def show_workers(count: int) -> None:
            bars.update(bar, description=title if count else "Waiting for the cluster's workers")

        outcomes: Iterator[Outcome]
        if pool is None:
            outcomes = (runner.run([case])[0] for cases in rounds for case in cases)
        else:
            outcomes = Dispatcher(pool, runner.settings.entry.name, rounds).run(show_workers)
        for outcome in outcomes:
            if outcome.trace is not None:
                results.traces.append(json.loads(json.dumps(outcome.trace)))
            results.episodes.append(outcome.episode)
            results.unreported = [key for key in results.unreported if key not in outcome.reported]
            if record is not None:
                record(outcome)
            bars.advance(bar)


def _warn_of_failures(results: Results, folder: Path | None) -> None:
    if failed := [one for one in results.episodes if one.failure]:
        log = "" if folder is None else f" The tracebacks are in {folder / FAILURES}."
        warnings.warn(
            f"{len(failed)} of {len(results.episodes)} episodes failed.{log} The first is "
            f"{failed[0].agent} with seed {failed[0].seed}, in {failed[0].failure}",
            FailedEpisodeWarning,
            stacklevel=3,
        )
