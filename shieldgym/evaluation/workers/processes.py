"""Workers on this machine. Loky starts them without running the user's script again."""

import contextlib
import os
import signal
import threading
from collections.abc import Sequence
from multiprocessing import Pipe
from typing import Any

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from shieldgym.evaluation.workers.dispatch import EPISODES, WorkerDiedError
from shieldgym.imports import load

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_packed = b""


class ProcessPool:
    """Each worker has an executor of its own, so that a crash costs the others nothing."""

    def __init__(self, packed: bytes, jobs: int, function: str = EPISODES) -> None:
        self._packed, self._jobs, self._function = packed, jobs, function
        self._executors: dict[int, Any] = {}
        self._lifeline, self._held = Pipe(duplex=False)

    def workers(self) -> range:
        return range(self._jobs)

    def submit(self, worker: int, batch: Sequence[Sequence[Any]]) -> Any:
        if worker not in self._executors:
            self._executors[worker] = ProcessPoolExecutor(
                1,
                initializer=_begin,
                initargs=(self._packed, self._lifeline, os.getpid()),
                env=_ONE_THREAD,
            )
        try:
            return self._executors[worker].submit(_work, self._function, batch)
        except BrokenProcessPool:  # it died between two batches
            self._executors.pop(worker).shutdown()
            return self.submit(worker, batch)

    def collect(self, worker: int, future: Any) -> list[Any]:
        try:
            return future.result()
        except BrokenProcessPool as error:
            self._executors.pop(worker).shutdown()
            raise WorkerDiedError from error

    def close(self) -> None:
        for executor in self._executors.values():
            executor.shutdown(kill_workers=True)
        self._lifeline.close()
        self._held.close()


def _begin(packed: bytes, lifeline: Any, parent: int) -> None:
    global _packed
    _packed = packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with, args=(lifeline, parent), daemon=True).start()


def _end_with(lifeline: Any, parent: int) -> None:
    """A parent that is killed cannot stop its workers, but every system then closes its pipes.

    A fork of the parent would hold the pipe open. Wherever there are forks, an orphan's parent id
    changes, which on Windows it does not.
    """
    with contextlib.suppress(OSError):  # how Windows reports the closed pipe
        while not lifeline.poll(0.5) and os.getppid() == parent:
            pass
    os._exit(1)


def _work(function: str, batch: Sequence[Sequence[Any]]) -> list[Any]:
    return load(function)(_packed, batch)
