"""Running a study's trainings, here or in workers, which send the policy back and write nothing.

`train` goes on from a checkpoint in new episodes, and so ends with other weights than an unbroken
run. A study must not depend on when it was stopped, so it keeps no checkpoints.
"""

import contextlib
import os
import pickle
import traceback
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.episode import one_line
from shieldgym.evaluation.comparison.settings import Execution
from shieldgym.evaluation.training.run import train
from shieldgym.evaluation.workers import worker
from shieldgym.evaluation.workers.dispatch import one_by_one, open_pool
from shieldgym.factory.registration import adopt
from shieldgym.imports import search_too
from shieldgym.learners.policy import Policy
from shieldgym.registry import Environment

_CRASH = "Its process died twice. It may have run out of memory."


class Training(NamedTuple):
    """A policy to train: what messages call it, and the arguments of `train`."""

    title: str
    entry: Environment
    arguments: dict[str, Any]


class Failure(NamedTuple):
    cause: str
    traceback: str


def pack(trainings: Mapping[str, Training]) -> bytes:
    parts = {
        name: (worker.dump_environment(one.entry), worker.dump(one.arguments, one.title))
        for name, one in trainings.items()
    }
    return pickle.dumps((provenance.versions(), os.getcwd(), parts))


def train_all(
    trainings: Mapping[str, Training], execution: Execution
) -> Generator[tuple[str, Policy | Failure], None, None]:
    """Yield each training's name and outcome, as it ends."""
    if not (execution.uses_workers and trainings):
        for name, one in trainings.items():
            yield name, _attempt(one.entry, one.arguments, execution.progress)
        return
    pool = open_pool(pack(trainings), execution.jobs, execution.scheduler, f"{__name__}:work")
    with contextlib.closing(pool):
        for (name,), outcome in one_by_one(pool, [(name,) for name in trainings]):
            yield name, Failure(_CRASH, _CRASH) if outcome is None else outcome


def work(packed: bytes, rows: Iterable[Sequence[str]]) -> list[Policy | Failure]:
    versions, folder, parts = pickle.loads(packed)
    worker.check_versions(versions, also=("torch", "stable-baselines3"))
    outcomes = []
    with worker.TURN:
        search_too(folder)
        for (name,) in rows:
            adopt(entry := worker.undump(parts[name][0], "the environment"))
            outcomes.append(_attempt(entry, worker.undump(parts[name][1], "a method"), False))
    return outcomes


def _attempt(entry: Environment, arguments: Mapping[str, Any], shown: bool) -> Policy | Failure:
    """Linear algebra gets one thread, since their number changes rounding."""
    try:
        with threadpool_limits(1):
            policy = train(entry.name, **arguments, progress=shown)
        if not all(np.isfinite(one).all() for one in (policy.mean, policy.scale, *policy.weights)):
            raise ArithmeticError("Training diverged: the policy is not finite.")
    except (Exception, SystemExit) as error:  # noqa: BLE001 (the other trainings go on)
        return Failure(one_line(f"{type(error).__name__}: {error}")[:300], traceback.format_exc())
    return policy
