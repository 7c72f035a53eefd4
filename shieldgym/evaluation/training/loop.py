"""A training run from its first step to its last: progress, callback, log and checkpoints."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from shieldgym.evaluation import provenance
from shieldgym.evaluation.training.batch import Batch
from shieldgym.evaluation.training.folder import LOGGED, LOGS_NAME, TrainingFolder
from shieldgym.evaluation.training.tally import Tally
from shieldgym.learners.policy import Policy
from shieldgym.learners.rl.seeds import seed_blocks
from shieldgym.learners.rl.steps import Step, TrainingEpisode
from shieldgym.progress import PREPARING, progress_bars
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import Shielding

CHECKPOINT_SECONDS, _SHOWN_SECONDS = 30.0, 0.5
Callback = Callable[[TrainingEpisode], object]


class _StoppedError(Exception):
    """The callback has asked for no more."""


class Run:
    """Runs a learner, from the folder's checkpoint if there is one."""

    def __init__(
        self,
        learner: Any,
        batch: Batch,
        settings: dict[str, Any],
        folder: TrainingFolder | None,
        callback: Callback | None,
    ) -> None:
        self._learner, self._batch, self._settings = learner, batch, settings
        self._folder, self._callback = folder, callback
        stacks = stack.shielded_stacks(batch.native)
        self._shields = [one for env in stacks if (one := stack.find(env, Shielding))]
        earlier: dict[str, Any] = {}
        if folder is not None:
            if folder.checkpoint is not None:
                learner.restore(folder.checkpoint["state"])
                earlier = folder.checkpoint["record"]
                _warn_of_changes(earlier.get("fingerprints", {}), settings["fingerprints"])
            learner.log_to(folder.path / LOGS_NAME)
        self._first_seeds = [*(block.start for block in seed_blocks(earlier)), learner.first_seed]
        self._tally = Tally(
            settings["requested_steps"], earlier, batch.num_envs, self._multiplier()
        )
        self._redrawn = self._tally.counts["redrawn_starts"]
        self._had_cost = earlier.get("has_cost", bool(earlier))
        self._first = batch.steps = self._tally.counts["steps"]
        self._saved, self._unsaved = time.perf_counter(), list[TrainingEpisode]()
        self._started = self._saved - earlier.get("seconds", 0.0)

    def finish(self, progress: bool) -> Policy:
        tally, total, complete = self._tally, self._settings["requested_steps"], False
        try:
            with progress_bars(progress) as bars, contextlib.suppress(_StoppedError):
                bar, shown = bars.add_task(PREPARING, total=total, completed=self._first), 0.0

                def on_step(step: Step) -> None:
                    nonlocal shown
                    self._count(step)
                    done = min(tally.counts["steps"], total)
                    if (now := time.perf_counter()) > shown + _SHOWN_SECONDS or done == total:
                        bars.update(bar, description=self._news(), completed=done)
                        shown = now

                self._learner.learn(on_step)
                complete = True
        finally:
            policy = self._save(complete)
        return policy

    def _multiplier(self) -> float | None:
        return None if self._learner.multiplier is None else self._learner.multiplier.value

    def _count(self, step: Step) -> None:
        tally, log = self._tally, self._learner.model.logger
        tally.multiplier = self._multiplier()
        tally.add(step)
        for name in LOGGED:
            log.record(f"safety/{name}", tally.counts[name])
        if tally.multiplier is not None:
            log.record("safety/multiplier", tally.multiplier)
        episodes = [one._replace(multiplier=tally.multiplier) for one in step.episodes]
        if self._folder is not None:
            self._unsaved += episodes
            if time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
                self._save(complete=False)
        answers = [self._callback(one) for one in episodes] if self._callback else []
        if any(one is False or one is np.False_ for one in answers):
            raise _StoppedError

    def _news(self) -> str:
        recent = self._tally.recent()
        success, mean = recent["recent_success"], recent["recent_return"] or 0
        score = f"return {mean:.4g}" if success is None else f"{success:4.0%} success"
        violations = f", {self._tally.counts['violations']} violations" * self._has_cost()
        return f"{self._settings['algo']}: {score}{violations}"

    def _has_cost(self) -> bool:
        return self._batch.has_cost or self._had_cost

    def _save(self, complete: bool) -> Policy:
        policy, self._saved = policy_of(self._learner, self._batch), time.perf_counter()
        redrawn = sum(one.redrawn_starts for one in self._shields)
        self._tally.counts["redrawn_starts"] = self._redrawn + redrawn
        policy.training = {
            **self._settings,
            **self._tally.record(),
            "first_seeds": self._first_seeds,
            "has_cost": self._has_cost(),
            "complete": complete,
            "seconds": self._saved - self._started,
            "versions": provenance.versions(),
        }
        if self._folder is not None and self._tally.counts["steps"] > self._first:
            self._folder.save(policy, self._learner.state(), self._unsaved)
            self._unsaved = []
        return policy


def policy_of(learner: Any, batch: Batch) -> Policy:
    """Return the learner's present policy, with actions in the environment's own units."""
    units: dict[str, Any] = {"action_range": batch.action_range, "first_choice": batch.first_choice}
    return dataclasses.replace(learner.policy(), **units)


def _warn_of_changes(old: Mapping[str, str | None], new: Mapping[str, str | None]) -> None:
    if changed := [what for what, digest in old.items() if new.get(what) != digest]:
        warnings.warn(
            f"Training goes on from its checkpoint, although {' and '.join(changed)} changed. To "
            "start again, choose another folder, or pass --overwrite.",
            stacklevel=4,
        )
