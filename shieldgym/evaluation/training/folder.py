"""A training run's folder: its policy, its record, its episodes and its checkpoint."""

import contextlib
import csv
import io
import json
import os
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.envs.options import Options
from shieldgym.errors import InputError, import_extra
from shieldgym.evaluation import provenance
from shieldgym.files import (
    PathLike,
    check_format,
    parse_json,
    read_weights,
    write_atomically,
)
from shieldgym.learners.policy import FILE_NAME, Policy
from shieldgym.learners.rl.steps import TrainingEpisode
from shieldgym.learners.rl.tuning import PLAIN, Tuning

RECORD_NAME, CHECKPOINT_NAME, LOGS_NAME = "train.json", "checkpoint.pt", "tensorboard"
EPISODES_NAME = "train.csv"
RECORD_VERSION, CHECKPOINT_VERSION = 1, 2
"""Checkpoint format 2 added the recipe, with its settings and its state."""
LOGGED = ("violations", "interventions", "uncertified_steps")


@contextlib.contextmanager
def opened(
    path: PathLike, settings: Mapping[str, Any], overwrite: bool, options: Options | None = None
) -> Iterator["TrainingFolder"]:
    """Keep a folder for a run with these `settings`, and refuse one that holds another."""
    names = CHECKPOINT_NAME, FILE_NAME, RECORD_NAME, EPISODES_NAME
    resumes = Path(path, CHECKPOINT_NAME).exists()
    with claimed(path, names, overwrite or resumes, json.dumps(settings)) as folder:
        yield TrainingFolder(folder, settings, overwrite, options)


def stored_recipe(path: PathLike) -> str | None:
    """Return the recipe of the run that a folder's checkpoint holds, if there is one."""
    path = Path(path, CHECKPOINT_NAME)
    return _read_checkpoint(path)["record"]["recipe"] if path.exists() else None


class TrainingFolder:
    """A folder that has been claimed for a run.

    Args:
        options: The environment's, which tell what an earlier release's record leaves out.

    Attributes:
        checkpoint: The `record` and the learner's `state` to go on from, if there are any.
    """

    def __init__(
        self,
        path: Path,
        settings: Mapping[str, Any],
        overwrite: bool,
        options: Options | None = None,
    ) -> None:
        self._torch: Any = import_extra("torch", "rl")
        self.path = path
        self.checkpoint: dict[str, Any] | None = None
        self._outdated = [CHECKPOINT_NAME, RECORD_NAME, EPISODES_NAME] if overwrite else []
        if overwrite:
            _delete(_own_logs(path / LOGS_NAME))
        if overwrite or not (path / CHECKPOINT_NAME).exists():
            return
        self.checkpoint = _read_checkpoint(path / CHECKPOINT_NAME)
        record, advice = self.checkpoint["record"], "Choose another folder, or pass --overwrite"
        record["keywords"] = provenance.completed(record.get("keywords"), options)
        for name, value in json.loads(json.dumps(settings)).items():
            if name != "requested_steps" and record.get(name) != value:
                raise InputError(
                    f"{self.path} already holds a run with other settings: "
                    f"{_difference(name, record.get(name), value)}. {advice}."
                )
        # The last rollout passes the steps that were asked for before it is learned from.
        done = record["steps"] if record["complete"] else record["requested_steps"] - 1
        if min(done, record["steps"]) >= settings["requested_steps"]:
            raise InputError(
                f"{self.path} already holds this run, with {record['steps']:,} steps. {advice}, or "
                "ask for more steps to go on."
            )

    def save(
        self, policy: Policy, state: dict[str, Any], episodes: Sequence[TrainingEpisode]
    ) -> None:
        """Save the run, and log the episodes that have ended since it was last saved.

        A run that is killed before the checkpoint is in place writes the policy and the record
        again. The episodes follow the checkpoint, so that none is logged twice.
        """
        policy.save(self.path / FILE_NAME)
        _delete(self.path / name for name in self._outdated)  # they are another policy's
        self._outdated = []
        text = json.dumps({"format_version": RECORD_VERSION, **policy.training}, indent=2)
        write_atomically(self.path / RECORD_NAME, text + "\n")
        content = io.BytesIO()
        checkpoint = {"format_version": CHECKPOINT_VERSION, "record": text, "state": state}
        self._torch.save(checkpoint, content)
        write_atomically(self.path / CHECKPOINT_NAME, content.getvalue())
        _append(self.path / EPISODES_NAME, episodes)


def _append(path: Path, episodes: Sequence[TrainingEpisode]) -> None:
    """Add whole rows, or none."""
    rows: list[Any] = [[int(x) if isinstance(x, bool) else x for x in one] for one in episodes]
    size, text = path.stat().st_size if path.exists() else 0, io.StringIO()
    header = [] if size else [[name.rstrip("_") for name in TrainingEpisode._fields]]
    csv.writer(text, lineterminator="\n").writerows(header + rows)
    try:
        with open(path, "a", encoding="utf-8", newline="") as file:
            file.write(text.getvalue())
    except OSError as error:
        with contextlib.suppress(OSError):
            os.truncate(path, size)
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        found = read_weights(path)
        check_format(path, found["format_version"], CHECKPOINT_VERSION)
        record = {"recipe": PLAIN, **parse_json(found["record"])}
        if found["format_version"] == 1:
            added = provenance.plain(Tuning())
            del added["steps"], added["num_envs"]
            record["tuning"] = {**added, **record["tuning"]}
        return {"record": record, "state": found["state"]}
    except InputError:
        raise
    except (
        OSError,
        RuntimeError,
        EOFError,
        LookupError,
        MemoryError,
        TypeError,
        ValueError,
        pickle.PickleError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or no checkpoint. Pass --overwrite to start again."
        ) from error


def _own_logs(folder: Path) -> Iterator[Path]:
    """Find the event files that `train` wrote, by their tags. A link leads to other runs' too."""
    tags = [f"safety/{name}".encode() for name in LOGGED]
    for path in () if folder.is_symlink() else folder.glob("events.out.tfevents.*"):
        with contextlib.suppress(OSError):
            with open(path, "rb") as file:
                opening = file.read(2**16)
            if all(tag in opening for tag in tags):
                yield path


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"Cannot delete {path}: {error.strerror}.") from error


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in {**old, **new} if old.get(key, ...) != new.get(key, ...))
        return _difference(key, old.get(key), new.get(key))
    return f"its {name} is {old!r}, not {new!r}"
