"""Sharing episodes or trainings among workers that may come, go and crash."""

import queue
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from shieldgym.evaluation.comparison.episode import Case, Episode, Outcome
from shieldgym.imports import load

BATCH_SECONDS = 0.2
"""Quick episodes travel together for about this long, so that messages cost little."""

EPISODES = "shieldgym.evaluation.workers.worker:work"
"""What a pool's workers call by default, with the packed settings and a batch."""

_CRASH = "process: it died twice while it ran this episode"
_Row = TypeVar("_Row", bound=tuple[Any, ...])


class WorkerDiedError(Exception):
    """The process that ran a batch is gone."""


class Pool(Protocol):
    """Processes that each call one function, on batches of rows of plain values."""

    def workers(self) -> Sequence[Hashable]:
        """Name those that can take work now."""

    def submit(self, worker: Any, batch: Sequence[Sequence[Any]]) -> Any:
        """Start a batch, and return a future with `add_done_callback`."""

    def collect(self, worker: Any, future: Any) -> list[Any]:
        """Return a finished batch's outcomes, or raise `WorkerDiedError`."""

    def close(self) -> None: ...


def open_pool(packed: bytes, jobs: int, scheduler: Any, function: str = EPISODES) -> Pool:
    """Return a cluster's workers if there is a scheduler, or else `jobs` processes."""
    if scheduler is None:
        return load("shieldgym.evaluation.workers.processes:ProcessPool")(packed, jobs, function)
    return load("shieldgym.evaluation.workers.cluster:ClusterPool")(packed, scheduler, function)


def one_by_one(pool: Pool, rows: Iterable[_Row]) -> Iterator[tuple[_Row, Any]]:
    """Run long jobs, one to a worker. The outcome of one that kills its process twice is None."""
    waiting, running, suspects = deque(rows), dict[Hashable, _Row](), set[_Row]()
    finished: queue.SimpleQueue[tuple[Hashable, Any]] = queue.SimpleQueue()
    while waiting or running:
        for worker in pool.workers():
            if waiting and worker not in running:
                running[worker] = waiting.popleft()
                future = pool.submit(worker, [running[worker]])
                future.add_done_callback(lambda done, worker=worker: finished.put((worker, done)))
        try:
            worker, future = finished.get(timeout=1.0)
        except queue.Empty:
            continue
        row = running.pop(worker)
        try:
            (outcome,) = pool.collect(worker, future)
        except WorkerDiedError:
            if row not in suspects:
                suspects.add(row)
                waiting.appendleft(row)
                continue
            outcome = None
        yield row, outcome


class Dispatcher:
    """Gives each worker one seed's cases at a time, since pairings share a layout's plans.

    Args:
        env: The environment's name, for the row of an episode that kills its process.
        rounds: The cases, a list for each seed.
    """

    def __init__(self, pool: Pool, env: str, rounds: Iterator[list[Case]]) -> None:
        self._pool, self._env, self._rounds = pool, env, rounds
        self._ahead = next(rounds, None)
        self._waiting: dict[Hashable, deque[Case]] = {}
        self._running: dict[Hashable, list[Case]] = {}
        self._finished: queue.SimpleQueue[tuple[Hashable, Any]] = queue.SimpleQueue()
        self._seconds: dict[tuple[Any, ...], float] = {}
        self._suspects: set[Case] = set()

    def run(self, show_workers: Callable[[int], None]) -> Iterator[Outcome]:
        """Yield outcomes as they arrive."""
        while self._ahead or self._running or any(self._waiting.values()):
            workers = self._pool.workers()
            show_workers(len(workers))
            for worker in workers:
                if worker not in self._running:
                    self._start(worker)
            try:
                worker, future = self._finished.get(timeout=1.0)
            except queue.Empty:
                continue
            yield from self._collect(worker, future)

    def _start(self, worker: Hashable) -> None:
        batch: list[Case] = []
        own, seconds = self._waiting.setdefault(worker, deque()), 0.0
        while seconds < BATCH_SECONDS and (own or self._refill(own)):
            alone = own[0] in self._suspects
            cost = BATCH_SECONDS if alone else self._seconds.get(own[0][:3], BATCH_SECONDS)
            if batch and cost >= BATCH_SECONDS:
                break
            batch.append(own.popleft())
            seconds += cost
        if batch:
            self._running[worker] = batch
            future = self._pool.submit(worker, batch)
            future.add_done_callback(lambda done: self._finished.put((worker, done)))

    def _refill(self, own: deque[Case]) -> bool:
        """Take the next seed, or at the end a case that waits for another worker."""
        if self._ahead:
            own.extend(self._ahead)
            self._ahead = next(self._rounds, None)
        elif longest := max(self._waiting.values(), key=len):
            own.append(longest.pop())
        return bool(own)

    def _collect(self, worker: Hashable, future: Any) -> list[Outcome]:
        batch = self._running.pop(worker)
        try:
            outcomes = self._pool.collect(worker, future)
        except WorkerDiedError:
            if batch[0] in self._suspects:
                return [Outcome(Episode(self._env, **batch[0]._asdict(), failure=_CRASH))]
            self._suspects.update(batch)
            self._waiting[worker].extendleft(reversed(batch))
            return []
        self._seconds.update((one.episode.case[:3], one.seconds) for one in outcomes)
        return outcomes
