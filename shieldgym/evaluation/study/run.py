"""Doing whatever a study's folder still lacks."""

import contextlib
import os
import sys
import warnings
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import FailedEpisodeWarning, InputError, TrainingOverlapWarning
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.episode import Case, Outcome
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Execution
from shieldgym.evaluation.comparison.stored import FAILURES, MOST_EPISODES
from shieldgym.evaluation.study import store, trainer
from shieldgym.evaluation.study.file import read_study, within
from shieldgym.evaluation.study.plan import TaskPlan, checking, plan
from shieldgym.evaluation.study.results import StudyResults, chosen, write_outputs
from shieldgym.evaluation.study.store import (
    FILE_NAMES,
    INDEX,
    METHOD,
    Contents,
    Index,
    Journal,
    Run,
)
from shieldgym.evaluation.workers.dispatch import Dispatcher, open_pool
from shieldgym.evaluation.workers.worker import pack
from shieldgym.files import PathLike, write_atomically
from shieldgym.progress import progress_bars

_TRIED_STARTS = 3
_Work = list[tuple[TaskPlan, list[Run]]]


def study(
    file: PathLike,
    out: PathLike,
    *,
    tasks: Iterable[str] | None = None,
    agents: Iterable[str] | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    resume: bool = False,
    dry_run: bool = False,
    report_only: bool = False,
    progress: bool = True,
) -> StudyResults:
    """Train a file's methods on its tasks, compare them with its controllers, and write a report.

    Only what the folder lacks is done, so the same call goes on after a kill or an edit. A training
    or an episode that fails is logged, and tried again by the next call.

    Args:
        file: The study, in TOML. Its folder is the working directory while it runs.
        out: A folder for the policies, the episodes and the report.
        tasks: Run only the tasks with these labels now. A * stands for any text.
        agents: The same for methods and controllers.
        jobs: How many processes train and run episodes. The result is the same for any number.
        scheduler: In place of `jobs`, a Dask scheduler's address or file, or a `Client` or cluster.
        resume: Go on although the folder was begun with other versions of the packages.
        dry_run: Check the file, and return what the folder holds of it. Nothing is written.
        report_only: Write the report from what the folder holds, and run nothing.
        progress: Show what is being done.
    """
    if isinstance(scheduler, str | os.PathLike) and os.path.isfile(scheduler):
        scheduler = os.path.abspath(scheduler)
    folder, parsed = Path(os.path.abspath(out)), read_study(Path(file))
    execution = Execution(folder, jobs, scheduler, resume, False, progress)
    with contextlib.ExitStack() as stack:
        _check_folder(folder)
        stack.enter_context(contextlib.chdir(Path(file).absolute().parent))
        with within(file):
            plans = plan(parsed, folder)
            _check_size(plans)
        index = Index(parsed.title, [one.index for one in plans], [])
        selected = {task.label: runs for task, runs in chosen(index, tasks, agents)}
        if not dry_run:
            stack.enter_context(claimed(folder, FILE_NAMES, overwrite=True))
        if (folder / INDEX).exists():
            index.versions.extend(store.read_index(folder).versions)
        held, work = Contents(folder, index), []
        for one in () if report_only else plans:
            wanted = selected.get(one.index.label, ())
            if runs := [run for run in wanted if held.missing(one.index, run)]:
                work.append((one, runs))
        if work and not (resume or held.is_empty):
            _check_unchanged(held, plans)
        if dry_run:
            return StudyResults(held)
        with within(file):
            _warm_up(work, execution)
        if work and provenance.versions() not in index.versions:
            index.versions.append(provenance.versions())
        for name in store.OUTPUTS:  # so that a kill leaves no report of other settings
            (folder / name).unlink(missing_ok=True)
        write_atomically(folder / INDEX, index.text())
        try:
            failures = _work(work, held, execution)
        finally:
            write_outputs(results := StudyResults(Contents(folder, index)))
    results.failures = failures
    if failures:
        warnings.warn(
            f"{len(failures)} training(s) or episode(s) failed. The tracebacks are in "
            f"{folder / FAILURES}. The first is {failures[0]}",
            FailedEpisodeWarning,
            stacklevel=2,
        )
    return results


def _check_folder(folder: Path) -> None:
    if (folder / INDEX).exists() or store.stored_paths(folder):
        return
    if taken := [name for name in FILE_NAMES if (folder / name).exists()]:
        raise InputError(f"{folder} holds {', '.join(taken)}, and no study. Choose another folder.")


def _check_size(plans: list[TaskPlan]) -> None:
    if (count := sum(len(x.index.runs) * x.index.episodes for x in plans)) > MOST_EPISODES:
        raise InputError(
            f"The study comes to {count:,} episodes; the limit is {MOST_EPISODES:,}. Split it."
        )


def _check_unchanged(held: Contents, plans: list[TaskPlan]) -> None:
    """Refuse to mix results across a change that their digests do not cover."""
    doubts = [f"{what} may have changed" for one in plans for what in one.unknowns]
    known, now = held.index.versions, provenance.versions()
    if known and now not in known:
        then = known[-1]
        changed = [name for name in {**then, **now} if then.get(name) != now.get(name)]
        doubts += [f"{name} was {then.get(name)}, and is {now.get(name)}" for name in changed]
    if doubts:
        raise InputError(
            f"{held.folder} holds earlier work, and {'; '.join(dict.fromkeys(doubts))}. Choose "
            "another folder, or keep that work and go on with --resume (resume=True in Python)."
        )


def _warm_up(work: _Work, execution: Execution) -> None:
    """Compile once for all workers, and refuse a pairing that cannot start or cannot be sent."""
    with progress_bars(execution.progress and bool(work), transient=True) as bars:
        for one, runs in bars.track(work, description="Preparing"):
            with checking(f"task {one.index.label}"):
                if execution.uses_workers:
                    pack(one.settings)
                with contextlib.closing(Runner(one.settings)) as runner:
                    for run in {one.case(run, 0): run for run in runs}.values():
                        seeds = one.index.seeds[:_TRIED_STARTS]
                        with checking(f"{run.role} {run.agent}, shield {run.shield}"):
                            runner.check_start([one.case(run, seed) for seed in seeds])
    for one, _ in work:
        for alert in one.index.alerts:
            warnings.warn(f"{one.index.label}: {alert}", TrainingOverlapWarning, stacklevel=3)


def _work(work: _Work, held: Contents, execution: Execution) -> list[str]:
    """Train, then evaluate, and return a sentence on each failure."""
    journal, failures = Journal(held.folder), []
    if trainings := _trainings(work, held):
        failures = _train(trainings, held.folder, journal, execution)
        held = Contents(held.folder, held.index)
    for one, runs in work:
        with contextlib.closing(_evaluate(one, runs, held, execution)) as outcomes:
            for run, outcome in outcomes:
                if cause := outcome.episode.failure:
                    what = f"{_title(one, run)}, shield {run.shield}, seed {outcome.episode.seed}"
                    journal.log(what, outcome.traceback or cause)
                    failures.append(f"{what}, in {cause}")
                journal.add(run.path, outcome, held.weights.get(run.training))
    return failures


def _train(
    trainings: dict[str, trainer.Training], folder: Path, journal: Journal, execution: Execution
) -> list[str]:
    def say(text: str) -> None:
        if execution.progress:
            print(text, file=sys.stderr, flush=True)

    failures = []
    say(f"Trainings to do: {len(trainings)}")
    with contextlib.closing(trainer.train_all(trainings, execution)) as ended:
        for count, (name, outcome) in enumerate(ended, 1):
            title = trainings[name].title
            if isinstance(outcome, trainer.Failure):
                journal.log(title, outcome.traceback)
                failures.append(f"{title}: {outcome.cause}")
                news = f"failed. {outcome.cause}"
            else:
                store.save_policy(folder / name, outcome)
                news = f"took {outcome.training['seconds']:.0f} s."
            say(f"Training {count} of {len(trainings)} ({title}) {news}")
    return failures


def _trainings(work: _Work, held: Contents) -> dict[str, trainer.Training]:
    """Go seed by seed, so that a study that is cut short still compares like with like."""
    missing = [
        (one, run)
        for one, runs in work
        for run in runs
        if run.role == METHOD and run.training not in held.policies
    ]
    return {
        run.training: trainer.Training(
            _title(one, run),
            one.settings.entry,
            {**one.trainings[run.agent], "seed": run.training_seed},
        )
        for one, run in sorted(missing, key=lambda pair: pair[1].training_seed or 0)
    }


def _evaluate(
    task: TaskPlan, runs: list[Run], held: Contents, execution: Execution
) -> Generator[tuple[Run, Outcome], None, None]:
    """Run a task's missing episodes as one comparison, whose agents share each layout's plans."""
    agents, owners, rounds = {}, {}, dict[int, list[Case]]()
    for run in {run.path: run for run in reversed(runs)}.values():  # a reference may be a row too
        case = task.case(run, 0)
        contestant = task.settings.agents[case.agent]
        if run.role == METHOD:
            if run.training not in held.policies:
                continue
            case = case._replace(agent=f"{run.agent}\t{run.training_seed}")
            contestant = contestant._replace(agent=held.policies[run.training])
        agents[case.agent], owners[case[:2]] = contestant, run
        for seed in held.missing(task.index, run):
            rounds.setdefault(seed, []).insert(0, case._replace(seed=seed))
    if not rounds:
        return
    settings = replace(task.settings, agents=agents, seeds=range(0))  # so that none is drawn
    ordered = (rounds[seed] for seed in sorted(rounds))
    with contextlib.ExitStack() as stack:
        bars = stack.enter_context(progress_bars(execution.progress))
        bar = bars.add_task(task.index.label, total=sum(map(len, rounds.values())))
        outcomes: Iterator[Outcome]
        if execution.uses_workers:
            pool = open_pool(pack(settings), execution.jobs, execution.scheduler)
            stack.callback(pool.close)
            outcomes = Dispatcher(pool, settings.entry.name, ordered).run(lambda count: None)
        else:
            runner = stack.enter_context(contextlib.closing(Runner(settings)))
            outcomes = (runner.run([case])[0] for cases in ordered for case in cases)
        for outcome in outcomes:
            yield owners[outcome.episode.case[:2]], outcome
            bars.advance(bar)


def _title(task: TaskPlan, run: Run) -> str:
    seed = f", training seed {run.training_seed}" * (run.role == METHOD)
    return f"{run.agent} on {task.index.label}{seed}"
