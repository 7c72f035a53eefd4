"""A comparison's folder while it runs: episodes are appended as they finish, and it can resume."""

import contextlib
import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from shieldgym.claims import check_free
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison import constraint_log, episode_table
from shieldgym.evaluation.comparison.episode import Outcome
from shieldgym.evaluation.comparison.fingerprint import is_unchanged
from shieldgym.evaluation.comparison.references import is_marked
from shieldgym.evaluation.comparison.settings import Begun
from shieldgym.evaluation.comparison.stored import (
    CONSTRAINTS,
    EPISODES,
    FAILURES,
    FILE_NAMES,
    REFERENCE_EPISODES,
    RUN,
    SIZE_LIMIT,
    TRACES,
    read_appended,
)
from shieldgym.evaluation.results import FORMAT_VERSION, Results, load_results
from shieldgym.files import read_bytes, read_json, write_atomically

_SYNC_SECONDS = 5.0
_START_AGAIN = "Choose another folder, or pass --overwrite (overwrite=True in Python)"


def begun(folder: Path) -> Begun | None:
    """Read the choices of the run that a folder holds. `take_over` reports a damaged one."""
    try:
        run = read_json(folder / RUN, FORMAT_VERSION, SIZE_LIMIT)
        if not run.get("rows") and len(read_appended(folder / EPISODES)[0].splitlines()) < 2:
            return None  # it has no episode, so it binds nobody
        settings, scored = run["settings"], (run.get("scoring") or {}).get("shown") is True
        return Begun(list(settings["agents"]), scored)
    except (InputError, AttributeError, KeyError, TypeError):
        return None


def take_over(folder: Path, results: Results, insist: bool, options: Options | None = None) -> None:
    """Add the folder's episodes to `results`, or refuse a folder that holds anything else.

    With `insist`, agents and packages may have changed, more episodes may be asked for, and those
    that failed are left to run again. The environment's `options` tell what the record of an
    earlier release leaves out.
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
    earlier.settings["keywords"] = provenance.completed(earlier.settings["keywords"], options)
    wanted, doubts = dict(results.settings), []
    if wanted["episodes"] > earlier.settings["episodes"]:
        doubts.append(f"episodes was {earlier.settings['episodes']}, and is {wanted['episodes']}")
        wanted["episodes"] = earlier.settings["episodes"]
    if change := next(_changes(earlier.settings, wanted), None):
        raise InputError(f"{folder} holds a run with other settings: {change}. {_START_AGAIN}.")
    if len(earlier.episodes) > earlier.planned:
        raise InputError(f"{folder / EPISODES} has rows of another run. {_START_AGAIN}.")
    doubts += _changes(earlier.versions, results.versions)
    doubts += _changed_parts(earlier.fingerprints, results.fingerprints)
    if earlier.scoring and results.scoring and earlier.references:
        if earlier.scoring.shield != results.scoring.shield:
            raise InputError(
                f"{folder} was scored behind {earlier.scoring.shield}, and the default shield is "
                f"now {results.scoring.shield}. {_START_AGAIN}."
            )
        doubts += _changed_parts(earlier.scoring.fingerprints, results.scoring.fingerprints)
    if doubts and not insist:
        raise InputError(
            f"{folder} holds a run with other settings: {'; '.join(doubts)}. {_START_AGAIN}. "
            "To keep its episodes and go on, pass --resume (resume=True)."
        )
    _keep_added_columns(folder / EPISODES)
    results.unreported, results.altered = earlier.unreported, earlier.altered
    if earlier.scoring and earlier.references:
        _keep_added_columns(folder / REFERENCE_EPISODES)
        results.scoring = results.scoring or replace(earlier.scoring, shown=False)
        retried = insist and results.scoring.shown
        results.references = [one for one in earlier.references if not (retried and one.failure)]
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
    kept = [RUN, EPISODES, TRACES, FAILURES, CONSTRAINTS] if results.episodes else [RUN]
    kept += [REFERENCE_EPISODES] * bool(results.references)
    for name in set(FILE_NAMES).difference(kept):
        _discard(folder / name)
    results.write_run(folder, running=True)
    results.write_episodes(folder)

    def flags() -> tuple[list[str], int]:
        return results.unreported, len(results.altered)

    synced, noted, redraws = time.monotonic(), flags(), results.has_redraws

    def record(outcome: Outcome) -> None:
        nonlocal synced, noted, redraws
        apart = is_marked(outcome.episode.agent)
        episode = (results.references if apart else results.episodes)[-1]
        if episode.redrawn_starts and not (redraws or apart):  # the table gains a column
            redraws = True
            write_atomically(folder / EPISODES, episode_table.table(results.episodes[:-1], redraws))
            results.write_run(folder, running=True)
        if noted != flags():
            noted = flags()
            results.write_run(folder, running=True)
        if outcome.trace is not None:
            _append(folder / TRACES, json.dumps(outcome.trace) + "\n", sync=True)
        if episode.failure:
            heading = f"{episode.case}" + ", as a reference" * apart
            _append(folder / FAILURES, f"{heading}\n{outcome.traceback or episode.failure}\n")
        if due := time.monotonic() - synced > _SYNC_SECONDS:
            synced = time.monotonic()
        if counts := constraint_log.lines([episode]):
            _append(folder / CONSTRAINTS, counts, sync=due)
        table = folder / (REFERENCE_EPISODES if apart else EPISODES)
        _append(table, episode_table.lines([episode], redraws or apart), sync=due)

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


def _changed_parts(old: Mapping[str, str | None], new: Mapping[str, str | None]) -> Iterator[str]:
    for label, digest in new.items():
        if not is_unchanged(old.get(label), digest):
            yield f"{label} {'may have' if digest is None else 'has'} changed"


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        was, now = old.get(key), new.get(key)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _changes(was, now)
        elif json.dumps(was) != json.dumps(now) and was != now:
            yield f"{key} was {was!r:.80}, and is {now!r:.80}"
