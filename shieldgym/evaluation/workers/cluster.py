"""Workers of a Dask cluster."""

import concurrent.futures
import contextlib
import inspect
import logging
import math
import os
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from shieldgym.errors import ClusterError, InputError, import_extra
from shieldgym.evaluation.workers.dispatch import EPISODES, WorkerDiedError

CONNECT_SECONDS = 20.0
NOTICE_SECONDS, PATIENCE_SECONDS = 5.0, 60.0
"""How long a run is without workers before it says so, and before it stops if it has had some."""
_CENSUS_SECONDS = 1.0
_RESUME = "With a folder for the results, the same command resumes."


class Worker(NamedTuple):
    """One process. Another that takes over its address has another scratch folder."""

    address: str
    folder: str


class ClusterPool:
    """Uses whichever workers the scheduler has.

    Each batch is tied to one process. Left to itself, Dask would take an episode that kills its
    process from one worker to the next, and the `Dispatcher` would then try it again.

    Args:
        scheduler: Its address or file, or a `distributed.Client` or cluster, which stays open.
        function: The "module:attribute" that a worker calls with `packed` and a batch.
    """

    def __init__(self, packed: bytes, scheduler: Any, function: str = EPISODES) -> None:
        self._function = function
        self._dask = dask = import_extra("distributed", "cluster")
        self._owned = not isinstance(scheduler, dask.Client)
        is_file = isinstance(scheduler, str | os.PathLike) and os.path.isfile(scheduler)
        where = {"scheduler_file": os.fspath(scheduler)} if is_file else {"address": scheduler}
        try:
            self._client = (
                dask.Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
                if self._owned
                else scheduler
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
        # A task's result, unlike scattered data, outlives the worker that holds it.
        self._packed = self._client.submit(bytes, packed, pure=False)
        self._running: dict[Worker, tuple[Any, concurrent.futures.Future[Any]]] = {}
        self._workers: list[Worker] = []
        self._counted, self._staffed = -math.inf, time.monotonic()
        self._had_workers = self._told = False

    def workers(self) -> list[Worker]:
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            present = self._census()
            self._workers = [one for one, status in present.items() if status == "running"]
            self._counted = time.monotonic()
            for worker in self._running.keys() - present.keys():
                _settle(self._running[worker][1].set_result, None)
            self._check_staffed(bool(present))
        return self._workers

    def submit(self, worker: Worker, batch: Sequence[Sequence[Any]]) -> Any:
        # Sent as code, so that the scheduler needs no shieldgym, and a worker without it says so.
        def work(packed: bytes, folder: str, rows: list[list[Any]]) -> Any:
            from distributed import get_worker

            from shieldgym.imports import load

            is_successor = get_worker().local_directory != folder
            return None if is_successor else load(function)(packed, rows)

        if self._client.status != "running":
            raise _lost()
        rows, future = [list(row) for row in batch], concurrent.futures.Future[Any]()
        function = self._function
        task = self._client.submit(
            work, self._packed, worker.folder, rows, pure=False, workers=[worker.address]
        )
        self._running[worker] = task, future
        threading.Thread(target=_fetch, args=(task, future), daemon=True).start()
        return future

    def collect(self, worker: Worker, future: Any) -> list[Any]:
        task, outcomes = self._running.pop(worker)[0], None
        try:
            with contextlib.suppress(self._dask.KilledWorker):
                outcomes = future.result()
            if outcomes is None:
                self._counted = -math.inf
                task.cancel()
                raise WorkerDiedError
        except ImportError as error:
            raise InputError(f"A worker lacks a package: {error}. Install it there.") from error
        except (concurrent.futures.CancelledError, OSError) as error:
            raise _lost() from error
        return outcomes

    def close(self) -> None:
        if self._owned:
            self._client.close()
        elif self._client.status == "running":
            self._client.cancel([*(task for task, _ in self._running.values()), self._packed])

    def _census(self) -> dict[Worker, str]:
        """Return the status of each worker."""
        if self._client.status != "running":
            raise _lost()
        ask = self._client.scheduler_info  # of which some versions list five workers by default
        everyone = {"n_workers": -1} if "n_workers" in inspect.signature(ask).parameters else {}
        return {
            Worker(address, one["local_directory"]): one.get("status", "running")
            for address, one in ask(**everyone).get("workers", {}).items()
        }

    def _check_staffed(self, staffed: bool) -> None:
        """A cluster object that asks a queue for its workers may well wait long for the next."""
        if staffed:
            self._staffed, self._had_workers, self._told = time.monotonic(), True, False
            return
        cluster, waited = self._client.cluster, time.monotonic() - self._staffed
        queued = cluster is not None and not isinstance(cluster, self._dask.LocalCluster)
        gives_up = self._had_workers and not queued
        if gives_up and waited > PATIENCE_SECONDS:
            raise ClusterError(
                f"The Dask cluster has no workers left, and none has joined in "
                f"{PATIENCE_SECONDS:g} s. Start some. {_RESUME}"
            )
        if waited > NOTICE_SECONDS and not self._told:
            self._told = True
            logging.getLogger("shieldgym").warning(
                "The Dask cluster has no workers %s. Waiting %s.",
                "left" if self._had_workers else "yet",
                f"up to {PATIENCE_SECONDS:g} s for one" if gives_up else "until one joins",
            )


def _fetch(task: Any, future: concurrent.futures.Future[Any]) -> None:
    """Wait on a thread, since a result whose worker dies with it never comes."""
    try:
        _settle(future.set_result, task.result())
    except BaseException as error:  # noqa: BLE001 (`collect` raises it)
        _settle(future.set_exception, error)


def _settle(setter: Any, value: Any) -> None:
    with contextlib.suppress(concurrent.futures.InvalidStateError):  # the first word counts
        setter(value)


def _lost() -> ClusterError:
    return ClusterError(f"The Dask scheduler is gone. {_RESUME}")
