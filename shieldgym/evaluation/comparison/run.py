"""Running agents with and without shields, on the same episodes."""

import contextlib
import itertools
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import FailedEpisodeWarning, InputError, TrainingOverlapWarning
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison import journal
from shieldgym.evaluation.comparison.episode import Case, Outcome, one_line
from shieldgym.evaluation.comparison.fingerprint import fingerprints, fingerprints_of_references
from shieldgym.evaluation.comparison.overlap import overlaps
from shieldgym.evaluation.comparison.references import marked
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Execution, Settings
from shieldgym.evaluation.comparison.stored import FAILURES, FILE_NAMES, MOST_EPISODES
from shieldgym.evaluation.results import Results
from shieldgym.evaluation.workers.dispatch import Dispatcher, Pool, open_pool
from shieldgym.evaluation.workers.worker import pack
from shieldgym.files import PathLike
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
    score: bool | None = None,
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
            "module:attribute", or a `WrappedAgent`. By default, the environment's own: without
            `informed` unless the scenario has a time limit or `score` is True, and without a policy
            whose observations do not fit the scenario.
        shields: A list, or a mapping from labels, of any that `make` takes. By default "none" and
            the certified ones.
        episodes: How many episodes each pairing of an agent and a shield runs.
        seed: The first episode's seed.
        sweep: Further values of `disturbance_scale` at which to run everything again.
        score: Scale returns from the agent `naive` (0) to `informed` (1), and run those two if they
            are not among the rows. By default, if the scenario has a time limit or both are rows.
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
        **keywords: Passed to the environment. If its layouts come from a pool, `held_out=True`
            tests on layouts that training does not use.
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
        score=score,
        begun=None if out is None or overwrite else journal.begun(Path(out)),
    )
    # Both come before anything runs, since an agent may change as it acts.
    digests, packed = fingerprints(settings), pack(settings) if execution.uses_workers else None
    scoring = settings.scoring and replace(
        settings.scoring, fingerprints=fingerprints_of_references(settings)
    )
    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(contextlib.closing(Runner(settings)))
        results = _empty_results(runner, digests)
        results.scoring, folder = scoring, None
        if out is not None:
            folder = stack.enter_context(claimed(out, FILE_NAMES, overwrite=True))
            if not overwrite:
                journal.take_over(folder, results, insist=resume, options=settings.options)
        pool = None
        if not results.complete:
            if packed is not None:
                pool = stack.enter_context(contextlib.closing(open_pool(packed, jobs, scheduler)))
            _prepare(runner, results, progress, needs_score=bool(score))
        _give_notice(results, progress)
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
    results.privileged, results.constraint_names = runner.privileged(), runner.constraint_names()
    results.overlaps = overlaps(settings, runner.training_records())
    if entry.make_batch is None:
        results.unreported = ["is_success"] if entry.system else ["cost", "is_success"]
    if results.planned > MOST_EPISODES:
        raise InputError(
            f"All pairings and scales come to {results.planned:,} episodes; the limit is "
            f"{MOST_EPISODES:,}. Split the run by agent, or by seed."
        )
    return results


def _give_notice(results: Results, shown: bool) -> None:
    """Speak before the episodes run, so that a long comparison can still be stopped."""
    for notice in results.notices if shown else ():
        print(notice, file=sys.stderr)
    for texts in results.overlaps.values():
        warnings.warn(" ".join(texts.values()), TrainingOverlapWarning, stacklevel=3)


def _prepare(runner: Runner, results: Results, shown: bool, needs_score: bool) -> None:
    """Compile once for all workers, and refuse a shield that cannot start, before any writing."""
    seeds, scoring = runner.settings.seeds[:_TRIED_STARTS], results.scoring

    def check(agent: str, shield: str) -> None:
        runner.check_start([Case(agent, shield, results.scale, seed) for seed in seeds])

    with progress_bars(shown) as bars:
        bar = bars.add_task(PREPARING, total=len(results.settings["pairings"]))
        for agent, shield in results.settings["pairings"]:
            check(agent, shield)
            bars.advance(bar)
        for name in scoring.apart if scoring else ():
            assert scoring is not None
            try:
                check(*scoring.pairing(name))
            except Exception as error:  # a score that nobody asked for must not stop the run
                if needs_score:
                    raise
                cause = one_line(f"{type(error).__name__}: {error}").rstrip(".")
                scoring.refusal = f"the reference {name} cannot run ({cause})"
                break
        bars.remove_task(bar)


def _rounds(results: Results, seeds: range) -> Iterator[list[Case]]:
    """Go seed by seed, so that a run that is cut short still compares like with like."""
    done = {one.case for one in results.episodes}
    done |= {one.case._replace(agent=marked(one.agent)) for one in results.references}
    kinds = list(itertools.product(results.settings["pairings"], results.scales))
    if (scoring := results.scoring) is not None:
        kinds += [(scoring.pairing(name), results.scale) for name in scoring.apart]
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
    total = results.planned + results.missing_references
    title = f"Episodes ({kept:,} kept from before)" if kept else "Episodes"
    with progress_bars(shown) as bars:
        bar = bars.add_task(title, total=total, completed=kept)

        def show_workers(count: int) -> None:
            bars.update(bar, description=title if count else "Waiting for the cluster's workers")

        outcomes: Iterator[Outcome]
        if pool is None:
            outcomes = (runner.run([case])[0] for cases in rounds for case in cases)
        else:
            outcomes = Dispatcher(pool, runner.settings.entry.name, rounds).run(show_workers)
        for outcome in outcomes:
            results.add(outcome)
            if record is not None:
                record(outcome)
            bars.advance(bar)


def _warn_of_failures(results: Results, folder: Path | None) -> None:
    episodes = list(results.episodes)
    if results.scoring is not None and results.scoring.apart:
        episodes += [replace(one, agent=f"the reference {one.agent}") for one in results.references]
    if failed := [one for one in episodes if one.failure]:
        log = "" if folder is None else f" The tracebacks are in {folder / FAILURES}."
        warnings.warn(
            f"{len(failed)} of {len(episodes)} episodes failed.{log} The first is "
            f"{failed[0].agent} with seed {failed[0].seed}, in {failed[0].failure}",
            FailedEpisodeWarning,
            stacklevel=3,
        )
