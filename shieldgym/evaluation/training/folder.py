"""A training run's folder: its policy, its record, and the checkpoint that it resumes from."""

import io
import json
import pickle
import shutil
from collections.abc import Mapping
from typing import Any

from shieldgym.errors import InputError, import_extra
from shieldgym.files import (
    PathLike,
    check_format,
    parse_json,
    prepare_folder,
    read_weights,
    write_atomically,
)
from shieldgym.learners.policy import FILE_NAME, Policy

RECORD_NAME, CHECKPOINT_NAME, LOGS_NAME = "train.json", "checkpoint.pt", "tensorboard"
RECORD_VERSION = CHECKPOINT_VERSION = 1


class TrainingFolder:
    """Opens a folder for a run with these `settings`, and refuses one that holds another.

    Attributes:
        checkpoint: The `record` and the learner's `state` to go on from, if there are any.
    """

    def __init__(self, path: PathLike, settings: Mapping[str, Any], overwrite: bool) -> None:
        self._torch: Any = import_extra("torch", "rl")
        self.path = prepare_folder(path, (), overwrite)
        self.checkpoint: dict[str, Any] | None = None
        if overwrite or not (self.path / CHECKPOINT_NAME).exists():
            prepare_folder(path, (FILE_NAME, RECORD_NAME), overwrite)
            if overwrite:
                shutil.rmtree(self.path / LOGS_NAME, ignore_errors=True)
            return
        self.checkpoint = self._read_checkpoint()
        record, advice = self.checkpoint["record"], "Choose another folder, or pass --overwrite"
        for name, value in json.loads(json.dumps(settings)).items():
            if name != "requested_steps" and record.get(name) != value:
                raise InputError(
                    f"{self.path} already holds a run with other settings: "
                    f"{_difference(name, record.get(name), value)}. {advice}."
                )
        if record["steps"] >= settings["requested_steps"]:
            raise InputError(
                f"{self.path} already holds this run, with {record['steps']:,} steps. {advice}, or "
                "ask for more steps to go on."
            )

    def save(self, policy: Policy, state: dict[str, Any]) -> None:
        """The checkpoint comes last, so a run that is killed here writes the others again."""
        policy.save(self.path / FILE_NAME)
        text = json.dumps({"format_version": RECORD_VERSION, **policy.training}, indent=2)
        write_atomically(self.path / RECORD_NAME, text + "\n")
        content = io.BytesIO()
        checkpoint = {"format_version": CHECKPOINT_VERSION, "record": text, "state": state}
        self._torch.save(checkpoint, content)
        write_atomically(self.path / CHECKPOINT_NAME, content.getvalue())

    def _read_checkpoint(self) -> dict[str, Any]:
        path = self.path / CHECKPOINT_NAME
        try:
            found = read_weights(path)
            check_format(path, found["format_version"], CHECKPOINT_VERSION)
            return {"record": parse_json(found["record"]), "state": found["state"]}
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


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in {**old, **new} if old.get(key, ...) != new.get(key, ...))
        return _difference(key, old.get(key), new.get(key))
    return f"its {name} is {old!r}, not {new!r}"
