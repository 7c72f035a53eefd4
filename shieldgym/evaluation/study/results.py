"""What a study's folder holds, read back."""

import csv
import fnmatch
import functools
import io
import os
from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import InputError, check_choice
from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.comparison.episode_table import COLUMNS, REDRAWN, as_text
from shieldgym.evaluation.comparison.stored import EPISODES, LATEX, MARKDOWN, REPORT
from shieldgym.evaluation.report import export
from shieldgym.evaluation.report.tables import Table
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.evaluation.study import rows, store, tables
from shieldgym.evaluation.study.store import METHOD, Contents, Index, Run, TaskIndex
from shieldgym.files import PathLike, write_atomically
from shieldgym.learners.policy import Policy

__all__ = ["StudyResults", "load_study"]

_COLUMNS = ("task", "role", "method", "training_seed", *COLUMNS[:-1], REDRAWN, COLUMNS[-1])
_FIELDS = [one.name for one in fields(Episode)]
_Labels = Iterable[str] | None


class StudyResults:
    """What `study` returns. Printing it gives the tables.

    Attributes:
        folder: Where it is stored.
        failures: A sentence on each training and episode that failed in the call that made it.
    """

    def __init__(self, contents: Contents) -> None:
        self.folder, self.failures = contents.folder, list[str]()
        self._contents, self._index = contents, contents.index
        self._policies = contents.policies

    @property
    def complete(self) -> bool:
        """Whether every episode that the study asks for has run."""
        return all(len(task.outcomes) == len(task.index.runs) for task in self._tasks)

    @property
    def episodes(self) -> list[Row]:
        """The rows of episodes.csv. A controller's `method` and `training_seed` are None."""
        found = []
        for task in self._index.tasks:
            for run in task.runs:
                method = run.agent if run.role == METHOD else None
                head = {"task": task.label, "method": method, **asdict(run)}
                for outcome in self._contents.outcomes(task, run):
                    row = head | {key: getattr(outcome.episode, key) for key in _FIELDS}
                    row |= {"return": outcome.episode.return_}
                    found.append({key: row[key] for key in _COLUMNS})
        return found

    def policy(self, task: str, method: str, training_seed: int) -> Policy:
        """Return a trained policy, whose `training` holds its record and its learning curve."""
        check_choice("task", task, indices := {one.label: one for one in self._index.tasks})
        runs = [run for run in indices[task].runs if run.role == METHOD]
        check_choice("method", method, dict.fromkeys(run.agent for run in runs))
        for run in runs:
            wanted = (run.agent, run.training_seed) == (method, training_seed)
            if wanted and run.training in self._policies:
                return self._policies[run.training]
        raise InputError(f"{method} has not been trained on {task} with seed {training_seed!r}.")

    def summary(self) -> list[Row]:
        """Return a dictionary for each task, agent and shield, in the order of the rankings."""
        return [dict(row) for task in self._tasks for row in task.rows]

    def training(self) -> list[Row]:
        """Return a dictionary on the trainings of each task and method."""
        return [dict(row) for task in self._tasks for row in task.training_rows]

    def across_tasks(self) -> list[Row]:
        """Return one for each agent and shield that has scores on all tasks that have any."""
        return [dict(row) for row in self._across]

    def remaining(self, tasks: _Labels = None, agents: _Labels = None) -> list[Row]:
        """Count the `trainings` and `episodes` that each task and agent still needs."""
        found: dict[tuple[str, str], Row] = {}
        seen: set[Any] = set()
        for task, runs in chosen(self._index, tasks, agents):
            for run in runs:
                start = {"task": task.label, "agent": run.agent, "trainings": 0, "episodes": 0}
                row = found.setdefault((task.label, run.agent), start)
                episodes = {(run.path, seed) for seed in self._contents.missing(task, run)} - seen
                untrained = run.role == METHOD and run.training not in self._policies
                row["trainings"] += untrained and run.training not in seen
                row["episodes"] += len(episodes)
                seen |= {run.training, *episodes}
        return [row for row in found.values() if row["trainings"] or row["episodes"]]

    def to_markdown(self) -> str:
        return "\n".join(
            f"## {_escaped(one.title)}\n\n{_escaped(one.text)}\n\n{export.markdown(one.tables)}"
            for one in self._sections
        )

    def to_latex(self) -> str:
        """Return a `tabular` for each table. They need the package booktabs."""
        return export.latex(self._titled())

    def write_report(self) -> None:
        """Write the report, the tables and episodes.csv anew, without running anything."""
        with claimed(self.folder, store.FILE_NAMES, overwrite=True):
            write_outputs(self)

    def __repr__(self) -> str:
        return export.text(self._titled())

    def _titled(self) -> list[Table]:
        return [
            table._replace(title=f"{one.title}: {table.title}".replace("^^", "^ ^"))
            for one in self._sections
            for table in one.tables
        ]

    @functools.cached_property
    def _tasks(self) -> list[rows.TaskResults]:
        found = []
        for task in self._index.tasks:
            records: dict[str, Any] = {}
            for run in task.runs:
                if policy := self._policies.get(run.training):
                    records.setdefault(run.agent, {})[run.training_seed] = policy.training
            outcomes = {run: self._contents.outcomes(task, run) for run in task.runs}
            whole = {run: one for run, one in outcomes.items() if len(one) == task.episodes}
            found.append(rows.TaskResults(task, whole, records))
        return found

    @functools.cached_property
    def _across(self) -> list[Row]:
        return rows.across(rows.scored(self._tasks))

    @functools.cached_property
    def _sections(self) -> list[tables.Section]:
        sections = [tables.task_section(task) for task in self._tasks]
        if self._across and len(self._across[0]["tasks"]) > 1:
            sections.insert(0, tables.across_section(self._tasks, self._across))
        return sections


def load_study(folder: PathLike) -> StudyResults:
    """Open a study's folder, even one that was killed or is still running."""
    path = Path(os.path.abspath(folder))
    return StudyResults(Contents(path, store.read_index(path)))


def write_outputs(results: StudyResults) -> None:
    """Write what `write_report` does, in a folder that the caller has claimed."""
    from shieldgym.evaluation.study.page import render_page

    table, folder = io.StringIO(), results.folder
    lines = (map(as_text, row.values()) for row in results.episodes)
    csv.writer(table, lineterminator="\n").writerows([_COLUMNS, *lines])
    write_atomically(folder / EPISODES, table.getvalue())
    write_atomically(folder / MARKDOWN, results.to_markdown())
    write_atomically(folder / LATEX, results.to_latex())
    page = render_page(results._index, results._sections, results.complete)
    write_atomically(folder / REPORT, page)


def chosen(index: Index, tasks: _Labels, agents: _Labels) -> list[tuple[TaskIndex, list[Run]]]:
    """Return the runs that labels or patterns select, and refuse one that selects nothing."""
    labels = _matching("task", tasks, [task.label for task in index.tasks])
    kept = [task for task in index.tasks if task.label in labels]
    names = _matching("agent", agents, [run.agent for task in kept for run in task.runs])
    return [(task, [run for run in task.runs if run.agent in names]) for task in kept]


def _matching(kind: str, patterns: _Labels, labels: list[str]) -> set[str]:
    if patterns is None:
        return set(labels)
    found = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = [pattern] if pattern in labels else fnmatch.filter(labels, str(pattern))
        if not matches:
            check_choice(kind, pattern, dict.fromkeys(labels))
        found.update(matches)
    return found


def _escaped(text: str) -> str:
    return export._MARKDOWN.sub(r"\\\g<0>", text)
