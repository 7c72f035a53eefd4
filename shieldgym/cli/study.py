"""`shieldgym study`."""

import warnings
from pathlib import Path

import shieldgym
from shieldgym.errors import FailedEpisodeWarning, ShieldGymError


def study(
    file: Path,
    /,
    out: Path | None = None,
    tasks: list[str] | None = None,
    agents: list[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
    dry_run: bool = False,
    report_only: bool = False,
) -> None:
    """Train a file's methods on its tasks, compare them with controllers, and write a report.

    Args:
        file: The study, in TOML.
        out: A folder for the policies, the episodes and the report. By default, runs/ and the
            file's name. Only what it lacks is done, so the same command goes on after a kill or
            an edit.
        tasks: Run only the tasks with these labels now. A * stands for any text.
        agents: The same for methods and controllers.
        jobs: How many processes train and run episodes.
        scheduler: The address or the file of a Dask scheduler, whose workers then do so.
        resume: Go on although the folder was begun with other versions of the packages.
        dry_run: Check the file and list the work that is left, without doing any.
        report_only: Write the report from what the folder holds, and run nothing.
    """
    from shieldgym.evaluation.statistics.summary import lay_out

    out = out or Path("runs", file.stem)
    with warnings.catch_warnings(action="ignore", category=FailedEpisodeWarning):
        results = shieldgym.study(
            file,
            out,
            tasks=tasks,
            agents=agents,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            dry_run=dry_run,
            report_only=report_only,
        )
    if dry_run:
        rows, keys = results.remaining(tasks, agents), ("trainings", "episodes")
        cells = [[row["task"], row["agent"], *(f"{row[key]:,}" for key in keys)] for row in rows]
        cells.append(["In all", "", *(f"{sum(row[key] for row in rows):,}" for key in keys)])
        headings = [("", "Task"), ("", "Agent"), ("Trainings", "to do"), ("Episodes", "to do")]
        print(lay_out(headings, cells))
        return
    print(f"\n{results}\n\nThe report is {out / 'report.html'}")
    if results.failures:
        raise ShieldGymError(
            f"{len(results.failures)} training(s) or episode(s) failed, and the rest is saved. The "
            f"tracebacks are in {out / 'failures.log'}. The first is {results.failures[0]}"
        )
