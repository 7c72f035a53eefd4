"""Workers of a Dask cluster."""

import concurrent.futures
import math
import os
import time
from typing import Any

from shieldgym.errors import ClusterError, InputError, import_extra
from shieldgym.evaluation.comparison.episode import Case, Outcome
from shieldgym.evaluation.workers.dispatch import WorkerDiedError

CONNECT_SECONDS = 20.0
_CENSUS_SECONDS = 1.0


class ClusterPool:
    """Uses whichever workers the scheduler has, and waits while it has none.

    Args:
        scheduler: Its address or file, or a `distributed.Client` or cluster, which stays open.
    """

    def __init__(self, packed: bytes, scheduler: Any) -> None:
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
        self._futures: dict[str, Any] = {}
        self._workers: list[str] = []
        self._counted = -math.inf

    def workers(self) -> list[str]:
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            if self._client.status != "running":
                raise _lost()
            try:
                self._workers, self._counted = list(self._client.nthreads()), time.monotonic()
            except OSError as error:
                raise _lost() from error
        return self._workers

    def submit(self, worker: str, cases: list[Case]) -> Any:
        # Sent as code, so that the scheduler needs no shieldgym, and a worker without it says so.
        def episodes(packed: bytes, rows: list[list[Any]]) -> Any:
            from shieldgym.evaluation.comparison.episode import Case
            from shieldgym.evaluation.workers.worker import work

            return work(packed, [Case(*row) for row in rows])

        if self._client.status != "running":
            raise _lost()
        self._futures[worker] = self._client.submit(
            episodes,
            self._packed,
            [list(case) for case in cases],
            pure=False,
            workers=[worker],
            allow_other_workers=True,
        )
        return self._futures[worker]

    def collect(self, worker: str, future: Any) -> list[Outcome]:
        del self._futures[worker]
        try:
            return future.result()
        except self._dask.KilledWorker as error:
            raise WorkerDiedError from error
        except ImportError as error:
            raise InputError(f"A worker lacks a package: {error}. Install it there.") from error
        except (concurrent.futures.CancelledError, OSError) as error:
            raise _lost() from error

    def close(self) -> None:
        if self._owned:
            self._client.close()
        elif self._client.status == "running":
            self._client.cancel([*self._futures.values(), self._packed])


def _lost() -> ClusterError:
    return ClusterError(
        "The Dask scheduler is gone. With a folder for the results, the same command resumes."
    )
