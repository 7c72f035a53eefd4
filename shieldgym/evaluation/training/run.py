"""Training an agent behind a shield, and counting what happens meanwhile."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from shieldgym import factory, registry
from shieldgym.errors import check_choice, check_integer, import_extra
from shieldgym.evaluation import provenance
from shieldgym.evaluation.progress import PREPARING, progress_bars
from shieldgym.evaluation.training.folder import LOGS_NAME, TrainingFolder
from shieldgym.evaluation.training.tally import Tally
from shieldgym.files import PathLike
from shieldgym.learners.policy import Policy
from shieldgym.learners.rl.tuning import tuned

CHECKPOINT_SECONDS = 30.0


def train(
    env_id: str,
    algo: str = "ppo",
    shield: str | None = "default",
    *,
    steps: int | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    num_envs: int | None = None,
    tuning: Mapping[str, Any] | None = None,
    shield_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Policy:
    """Train an agent. Its `training` attribute counts the violations on the way.

    Args:
        algo: "ppo", "sac", or one of the unshielded baselines "ppo-penalty" and "ppo-lagrangian".
        shield: A name, or "none". The default is the environment's first, and none for a baseline.
        steps: How many steps to train for, rounded up to whole rollouts. With `num_envs`, it is
            tuned for each environment.
        out: A folder for the policy, a checkpoint every 30 s and TensorBoard's logs. A run that
            was stopped goes on from there when it is started again with the same settings.
        tuning: Other settings of `shieldgym.learners.rl.tuning.Tuning`, by name.
        **keywords: Passed to `shieldgym.make_vec`.
    """
    name = registry.environment_name(env_id)
    check_choice("algorithm", algo, registry.ALGORITHMS)
    seed = check_integer("seed", seed, low=0, high=2**32 - 1)
    sizes = {key: x for key, x in (("steps", steps), ("num_envs", num_envs)) if x is not None}
    chosen = tuned(name, algo, {**(tuning or {}), **sizes})
    import_extra("stable_baselines3", "rl")
    learner_class = registry.load(registry.ALGORITHMS[algo])
    if shield == "default":
        shield = registry.ENVIRONMENTS[name].shields[0] if learner_class.shielded else None
    if chosen.episode_steps is not None:
        keywords.setdefault("max_episode_steps", chosen.episode_steps)
    envs = factory.make_sb3(
        name, chosen.num_envs, shield, shield_options=shield_options, **keywords
    )
    layout = envs.native.unwrapped.problem.observation_layout
    columns, others = (
        chosen.columns(layout, envs.observation_space.shape[0]),
        dataclasses.asdict(chosen),
    )
    settings = {
        "env": name,
        "algo": algo,
        "shield": shield or factory.NO_SHIELD,
        "shield_options": provenance.plain(shield_options or {}),
        "keywords": provenance.environment_settings(envs.native, keywords),
        "seed": seed,
        "num_envs": int(others.pop("num_envs")),
        "requested_steps": int(others.pop("steps")),
        "tuning": provenance.plain(others),
    }
    try:
        folder = None if out is None else TrainingFolder(out, settings, overwrite)
        return _Run(learner_class(envs, seed, chosen, columns), settings, folder).finish(progress)
    finally:
        envs.close()


class _Run:
    def __init__(
        self, learner: Any, settings: dict[str, Any], folder: TrainingFolder | None
    ) -> None:
        self._learner, self._settings, self._folder = learner, settings, folder
        earlier: dict[str, Any] = {}
        if folder is not None:
            if folder.checkpoint is not None:
                learner.restore(folder.checkpoint["state"])
                earlier = folder.checkpoint["record"]
            learner.log_to(folder.path / LOGS_NAME)
        self._tally = Tally(settings["requested_steps"], earlier)
        self._saved, self._first = time.perf_counter(), self._tally.counts["steps"]
        self._started = self._saved - earlier.get("seconds", 0.0)

    def finish(self, progress: bool) -> Policy:
        tally, total, complete = self._tally, self._settings["requested_steps"], False
        try:
            with progress_bars(progress) as bars:
                bar = bars.add_task(PREPARING, total=total, completed=self._first)

                def on_step(infos: list[dict[str, Any]]) -> None:
                    text = self._count(infos)
                    bars.update(bar, description=text, completed=min(tally.counts["steps"], total))

                self._learner.learn(on_step)
            complete = True
        finally:
            policy = self._save(complete)
        return policy

    def _count(self, infos: list[dict[str, Any]]) -> str:
        """Take in one step of the batch, and word the progress."""
        counts = self._tally.counts
        self._tally.add(infos)
        for name in ("violations", "interventions", "uncertified_steps"):
            self._learner.model.logger.record(f"safety/{name}", counts[name])
        if self._folder is not None and time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
            self._save(complete=False)
        success = self._tally.recent()["recent_success"] or 0
        return (
            f"{self._settings['algo']}: {success:4.0%} success, {counts['violations']} violations"
        )

    def _save(self, complete: bool) -> Policy:
        policy, self._saved = self._learner.policy(), time.perf_counter()
        policy.training = {
            **self._settings,
            **self._tally.record(),
            "complete": complete,
            "seconds": self._saved - self._started,
            "versions": provenance.versions(),
        }
        if self._folder is not None and self._tally.counts["steps"] > self._first:
            self._folder.save(policy, self._learner.state())
        return policy
