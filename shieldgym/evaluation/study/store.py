"""A study's folder. What is stored there is named by a digest of all that decides it.

So an edited study finds what still holds, passes over the rest, and deletes nothing.
"""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.episode import Episode, Outcome
from shieldgym.evaluation.comparison.fingerprint import fingerprint
from shieldgym.evaluation.comparison.stored import (
    EPISODES,
    FAILURES,
    LATEX,
    MARKDOWN,
    REPORT,
    SIZE_LIMIT,
    read_lines,
)
from shieldgym.evaluation.training.folder import RECORD_NAME, RECORD_VERSION
from shieldgym.files import read_bytes, read_json, write_atomically
from shieldgym.learners.policy import FILE_NAME, Policy, load_policy

FORMAT_VERSION = 1
INDEX = "study.json"
OUTPUTS = (EPISODES, MARKDOWN, LATEX, REPORT)
FILE_NAMES = (INDEX, *OUTPUTS, FAILURES)
METHOD, CONTROLLER, REFERENCE = "method", "controller", "reference"
_NAMES = ("env", "agent", "shield")  # labels may change, so the index alone holds them
_SYNC_SECONDS = 5.0


@dataclass(frozen=True)
class Run:
    """One agent behind one shield, on a task's episodes.

    Attributes:
        role: `METHOD`, `CONTROLLER`, or `REFERENCE` for the two ends of the score.
        shield_group: What the shield is called across tasks, such as "default".
        path: The file of its episodes, within the study's folder. A method's lies by its policy.
    """

    role: str
    agent: str
    shield: str
    shield_kind: str
    shield_group: str
    path: str
    training_seed: int | None = None
    privileged: bool = False

    @property
    def training(self) -> str:
        """The folder of a method's policy."""
        return self.path.rpartition("/")[0]


@dataclass(frozen=True)
class TaskIndex:
    """What a task consists of.

    Attributes:
        keywords: Those of the evaluation, with the scenario written out in full.
        own: Whether it is a user's environment, which need not report cost or success.
        score_range: The returns that score 0 and 1, if the file gives them.
        alerts: Like `notes`, sentences for its table. These put its figures in doubt.
    """

    label: str
    env: str
    keywords: dict[str, Any]
    own: bool
    first_seed: int
    episodes: int
    runs: list[Run]
    score_range: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)

    @property
    def seeds(self) -> range:
        return range(self.first_seed, self.first_seed + self.episodes)


@dataclass(frozen=True)
class Index:
    """study.json: the study as it was last run, with each set of package versions that worked."""

    title: str
    tasks: list[TaskIndex]
    versions: list[dict[str, str]]

    def text(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1) + "\n"


def read_index(folder: Path) -> Index:
    found = read_json(folder / INDEX, FORMAT_VERSION, SIZE_LIMIT)
    try:
        tasks = [
            _typed(TaskIndex(**task | {"runs": [_typed(Run(**run)) for run in task["runs"]]}))
            for task in found["tasks"]
        ]
        return _typed(Index(found["title"], tasks, [dict(one) for one in found["versions"]]))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder / INDEX} is damaged: {error}. Delete it and run the study again, which "
            "keeps its policies and episodes."
        ) from error


def stored_paths(folder: Path) -> list[Path]:
    """List the trainings' folders and the episodes' files, of this study or of its past forms."""
    patterns = ("methods/*/*/seed-*", "methods/*/*/*/*.jsonl", "controllers/*/*/*.jsonl")
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def digest(*parts: Any) -> str:
    text = json.dumps(provenance.plain(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def weights_of(policy: Policy) -> str:
    return digest(fingerprint(policy), policy.squashed, policy.action_range, policy.first_choice)


def save_policy(folder: Path, policy: Policy) -> None:
    """The policy comes last, since a training counts as done once that is there."""
    _make(folder)
    text = json.dumps({"format_version": RECORD_VERSION, **policy.training}, indent=2)
    write_atomically(folder / RECORD_NAME, text + "\n")
    policy.save(folder / FILE_NAME)


def _read_policy(folder: Path) -> Policy | None:
    with _advice("train it again"):
        return load_policy(folder) if (folder / FILE_NAME).exists() else None


def _read_outcomes(path: Path, weights: str | None) -> dict[int, Outcome]:
    """Return the latest outcome of each seed. A method's count only if they are its policy's."""
    found = {}

    def take(line: Any) -> None:
        row = dict(line["episode"])
        for key in ("violated", "intervened_for"):
            row[key] = tuple((name, count) for name, count in row[key])
        episode = _typed(Episode("", "", "", **row))
        if line["weights"] == weights:
            reported = frozenset(line["reported"])
            found[episode.seed] = Outcome(episode, reported=reported, altered=line["altered"])

    with _advice("run its episodes again"):
        read_lines(path, take)
    return found


class Contents:
    """What a folder holds of a study.

    Attributes:
        policies: Those that have been trained, by their folders.
        weights: The digest of each.
    """

    def __init__(self, folder: Path, index: Index) -> None:
        self.folder, self.index = folder, index
        runs = [run for task in index.tasks for run in task.runs]
        homes = {run.training for run in runs if run.role == METHOD}
        self.policies = {home: one for home in homes if (one := _read_policy(folder / home))}
        self.weights = {home: weights_of(policy) for home, policy in self.policies.items()}
        self._stored = {
            run.path: _read_outcomes(folder / run.path, self.weights.get(run.training))
            for run in runs
        }

    @property
    def is_empty(self) -> bool:
        return not (self.policies or any(self._stored.values()))

    def missing(self, task: TaskIndex, run: Run) -> list[int]:
        """Return the seeds whose episodes have not run, or have failed."""
        stored = self._stored[run.path]
        return [seed for seed in task.seeds if seed not in stored or stored[seed].episode.failure]

    def outcomes(self, task: TaskIndex, run: Run) -> list[Outcome]:
        stored = self._stored[run.path]
        found = (stored[seed] for seed in task.seeds if seed in stored)
        names: dict[str, Any] = {"env": task.env, "agent": run.agent, "shield": run.shield}
        return [one._replace(episode=replace(one.episode, **names)) for one in found]


class Journal:
    """Appends episodes and failures to a folder that has been claimed."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._synced = folder, dict[str, float]()

    def add(self, name: str, outcome: Outcome, weights: str | None) -> None:
        row = {key: x for key, x in asdict(outcome.episode).items() if key not in _NAMES}
        flags = {"reported": sorted(outcome.reported), "altered": bool(outcome.altered)}
        if name not in self._synced:
            _mend(self._folder / name)
        self._append(name, json.dumps({"episode": row, **flags, "weights": weights}) + "\n")

    def log(self, what: str, details: str) -> None:
        self._append(FAILURES, f"{what}\n{details.rstrip()}\n\n")

    def _append(self, name: str, text: str) -> None:
        path, now = self._folder / name, time.monotonic()
        try:
            with open(path, "ab") as file:
                file.write(text.encode(errors="replace"))
                if now - self._synced.setdefault(name, now) > _SYNC_SECONDS:
                    self._synced[name] = now
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _mend(path: Path) -> None:
    """Make a file ready to be appended to. A kill may have cut its last line short."""
    _make(path.parent)
    content = read_bytes(path, SIZE_LIMIT) if path.exists() else b""
    if content and not (content.startswith(b"{") and content.endswith(b"\n")):
        lines: list[Any] = []
        read_lines(path, lines.append)
        write_atomically(path, "".join(json.dumps(line) + "\n" for line in lines))


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from error


def _typed(record: Any) -> Any:
    """Refuse a dataclass that was read with a value of another type than its field's."""
    for one in fields(record):
        kind: Any = one.type
        if not isinstance(getattr(record, one.name), getattr(kind, "__origin__", kind)):
            raise TypeError(f"{one.name} is {getattr(record, one.name)!r:.80}")
    return record


@contextlib.contextmanager
def _advice(remedy: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} If you delete that file, the study will {remedy}.") from error
