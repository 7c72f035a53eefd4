"""Helper processes for a batch of solves.

Half of a solve is Python and small arrays, which threads would take in turns. A helper starts
without running the user's script again, serves later batches too, and ends when it has long been
idle or its parent is gone. Whatever a helper fails to do, the caller's own process does, so errors
are raised there.
"""

import contextlib
import functools
import math
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

START_SECONDS = 1.0
"""About what a helper spends on starting. n helpers are worth n² times as much work."""

_IDLE_SECONDS, _REVIEW_SECONDS = 300.0, 0.05
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class HelperError(Exception):
    """A call could not be sent, or failed, or its helper has died."""


def default_jobs() -> int:
    """Return the cores that this process may use, or 1 if it is itself a worker of some pool."""
    from joblib.externals import loky

    process = multiprocessing.current_process()
    return 1 if process.daemon or process.name.startswith("LokyProcess") else loky.cpu_count()


class Helper:
    """A process that runs one call at a time."""

    def __init__(self) -> None:
        from joblib.externals.loky.backend import get_context

        self._connection, theirs = multiprocessing.Pipe()
        self.process = get_context("loky").Process(
            target=_serve, args=(theirs,), daemon=True, env=_ONE_THREAD
        )
        self.process.start()
        theirs.close()
        self._started = False

    def ready(self, seconds: float | None = None) -> bool:
        """Wait at most so long for it to have started."""
        with _as_helper_error():
            self._started = self._started or (
                self._connection.poll(seconds) and self._connection.recv()
            )
        return self._started

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        with _as_helper_error():
            self.ready()
            self._connection.send((function, arguments))

    def receive(self) -> Any:
        with _as_helper_error():
            (result,) = self._connection.recv()
        return result

    def stop(self) -> None:
        self.process.terminate()
        self.process.join()


class _Pool:
    """The helpers that no batch is using, and how many seconds of batches there have been."""

    def __init__(self) -> None:
        self.idle, self.worked = deque[Helper](), 0.0


@functools.cache
def _pool(process: int) -> _Pool:
    """A forked child must not use its parent's."""
    return _Pool()


class Crew:
    """The helpers of one batch. If that is cut short they are stopped, being still at work."""

    def __init__(self) -> None:
        self.helpers, self._pool = list[Helper](), _pool(os.getpid())

    def hire(self, most: int, done: float = 0.0, ahead: float = 0.0) -> list[Helper]:
        """Grow to at most this many, and return the additions.

        Idle helpers are free. New ones are started as far as the seconds of work justify: those
        `done` since the last call, those of earlier batches, and those `ahead`.
        """
        before = len(self.helpers)
        while len(self.helpers) < most and (helper := _next(self._pool.idle)):
            if helper.process.is_alive():
                self.helpers.append(helper)
            else:  # the work that it was started for is long past
                self._pool.worked = 0.0
        self._pool.worked += done
        justified = math.sqrt((self._pool.worked + ahead) / START_SECONDS)
        with contextlib.suppress(OSError):  # the system allows no more processes
            while len(self.helpers) + 1 <= min(most, justified):
                if multiprocessing.current_process().daemon:  # which may have no children
                    break
                self.helpers.append(Helper())
        return self.helpers[before:]

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self._pool.idle.extendleft(reversed(self.helpers))
        else:
            for helper in self.helpers:
                helper.stop()


def share(function: Callable[[_Item], _Result], items: Sequence[_Item], jobs: int) -> list[_Result]:
    """Map a function over some items. This process works too, and never waits for one to start."""
    waiting, returned = deque(range(len(items))), deque[int]()
    results, feeders = dict[int, _Result](), list[threading.Thread]()

    def feed(helper: Helper) -> None:
        while waiting and helper.process.is_alive():
            index = None
            try:
                if helper.ready(0.01) and (index := _next(waiting)) is not None:
                    helper.send(function, items[index])
                    results[index] = helper.receive()
            except HelperError:
                if index is None:
                    return
                returned.append(index)

    def recruit(done: float) -> None:
        quickest = min(seconds[1:], default=0.0)  # the first also loads code, and tells nothing
        most = min(jobs - 1, len(crew.helpers) + len(waiting))
        for helper in crew.hire(most, done, quickest * len(waiting)):
            feeders.append(threading.Thread(target=feed, args=(helper,), daemon=True))
            feeders[-1].start()

    def review() -> None:
        """A thread does this, so that helpers can start during one long call."""
        last, stopping = time.perf_counter(), False
        while not stopping:
            stopping, now = finished.wait(_REVIEW_SECONDS), time.perf_counter()
            recruit(now - last)
            last = now

    seconds, finished = list[float](), threading.Event()
    with Crew() as crew:
        recruit(0.0)
        (reviewer := threading.Thread(target=review, daemon=True)).start()
        try:
            while (index := _next(returned or waiting)) is not None:
                began = time.perf_counter()
                results[index] = function(items[index])
                seconds.append(time.perf_counter() - began)
        finally:
            waiting.clear()
            finished.set()
            reviewer.join()
        for feeder in feeders:
            feeder.join()
    return [results[k] if k in results else function(item) for k, item in enumerate(items)]


def _next(queue: deque[_Item]) -> _Item | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


@contextlib.contextmanager
def _as_helper_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise HelperError from error


def _serve(connection: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    with contextlib.suppress(EOFError, OSError):  # the parent is gone
        connection.send(True)
        while connection.poll(_IDLE_SECONDS):
            try:
                function, arguments = connection.recv()
                connection.send((function(*arguments),))
            except Exception:  # noqa: BLE001 (the parent repeats the call, and raises it there)
                connection.send(())
