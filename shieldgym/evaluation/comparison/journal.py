"""A comparison's folder while it runs: episodes are appended as they finish, and it can resume."""

import contextlib
import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from shieldgym.claims import check_free
from shieldgym.errors import InputError
from shieldgym.evaluation.comparison import episode_table
from shieldgym.evaluation.comparison.episode import Outcome
from shieldgym.evaluation.comparison.fingerprint import is_unchanged
from shieldgym.evaluation.results import (
    EPISODES,
    FAILURES,
    FILE_NAMES,
    RUN,
    SIZE_LIMIT,
    TRACES,
    Results,
    load_results,
    read_appended,
)
from shieldgym.files import read_bytes, write_atomically

_SYNC_SECONDS = 5.0
_START_AGAIN = "Choose another folder, or pass --overwrite (overwrite=True in Python)"


def take_over(folder: Path, results: Results, insist: bool) -> None:
    """Add the folder's episodes to `results`, or refuse a folder that holds anything else.

    With `insist`, agents and packages may have changed, more episodes may be asked for, and those
    that failed are left to run again.
    """
    if not (folder / RUN).exists():
        check_free(folder, FILE_NAMES)
        return
    try:
        earlier = load_results(folder)
    except InputError as error:
        raise InputError(f"{folder} cannot be resumed. {error} {_START_AGAIN}.") from error
    if not earlier.episodes:
        return
    wanted, doubts = dict(results.settings), []
    if wanted["episodes"] > earlier.settings["episodes"]:
        doubts.append(f"episodes was {earlier.settings['episodes']}, and is {wanted['episodes']}")
        wanted["episodes"] = earlier.settings["episodes"]
    if change := next(_changes(earlier.settings, wanted), None):
        raise InputError(f"{folder} holds a run with other settings: {change}. {_START_AGAIN}.")
    if len(earlier.episodes) > earlier.planned:
        raise InputError(f"{folder / EPISODES} has rows of another run. {_START_AGAIN}.")
    doubts += _changes(earlier.versions, results.versions)
    for label, digest in results.fingerprints.items():
        if not is_unchanged(earlier.fingerprints.get(label), digest):
            doubts.append(f"{label} {'may have' if digest is None else 'has'} changed")
    if doubts and not insist:
        raise InputError(
            f"{folder} holds a run with other settings: {'; '.join(doubts)}. {_START_AGAIN}. "
            "To keep its episodes and go on, pass --resume (resume=True)."
        )
    _keep_added_columns(folder / EPISODES)
    results.unreported = earlier.unreported
    again = {one.case for one in earlier.episodes if insist and one.failure}
    results.episodes = [one for one in earlier.episodes if one.case not in again]
    results.traces = [
        one
        for one in earlier.traces
        if (one["agent"], one["shield"], results.scale, one["seed"]) not in again
    ]


@contextlib.contextmanager
def recording(folder: Path, results: Results) -> Iterator[Callable[[Outcome], None]]:
    """Yield a function that appends the newest episode, and save all however the run ends."""
    # In this order, a kill at any moment leaves a folder that opens, with no stale report.
    if results.episodes:
        results.write_run(folder, running=True)
    kept = (RUN, EPISODES, TRACES, FAILURES) if results.episodes else (RUN,)
    for name in set(FILE_NAMES).difference(kept):
        _discard(folder / name)
    results.write_run(folder, running=True)
    results.write_episodes(folder)
    synced, unreported, redraws = time.monotonic(), results.unreported, results.has_redraws

    def record(outcome: Outcome) -> None:
        nonlocal synced, unreported, redraws
        episode = outcome.episode
        if episode.redrawn_starts and not redraws:  # the table gains a column
            redraws = True
            write_atomically(folder / EPISODES, episode_table.table(results.episodes[:-1], redraws))
            results.write_run(folder, running=True)
        if unreported != results.unreported:
            unreported = results.unreported
            results.write_run(folder, running=True)
        if outcome.trace is not None:
            _append(folder / TRACES, json.dumps(outcome.trace) + "\n", sync=True)
        if episode.failure:
            _append(folder / FAILURES, f"{episode.case}\n{outcome.traceback or episode.failure}\n")
        if due := time.monotonic() - synced > _SYNC_SECONDS:
            synced = time.monotonic()
        _append(folder / EPISODES, episode_table.lines([episode], redraws), sync=due)

    try:
        yield record
    finally:
        if results.episodes:
            results.sort()
            results.write(folder)


def _keep_added_columns(table: Path) -> None:
    """The table is about to be written anew, which would lose what a user has added to it."""
    if added := episode_table.added_columns(read_appended(table)[0]):
        content = read_bytes(table, SIZE_LIMIT)
        copy = table.with_stem(f"{table.stem}-edited-{hashlib.sha256(content).hexdigest()[:8]}")
        write_atomically(copy, content)
        warnings.warn(f"{table} had the added columns {added}. It is kept as {copy}.", stacklevel=2)


def _discard(path: Path) -> None:
    """Delete a file that will be written anew. The log may not be, so it must be ours."""
    try:
        if path.name == FAILURES:
            with open(path, "rb") as log:
                if not b"Case(agent=".startswith(log.read(11)):
                    return
        path.unlink()
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"Cannot replace {path}: {error.strerror}.") from error


def _append(path: Path, text: str, sync: bool = False) -> None:
    try:
        with open(path, "ab") as file:
            file.write(text.encode(errors="replace"))
            if sync:
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        was, now = old.get(key), new.get(key)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _changes(was, now)
        elif json.dumps(was) != json.dumps(now) and was != now:
            yield f"{key} was {was!r:.80}, and is {now!r:.80}"
