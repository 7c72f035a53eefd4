"""Training an agent behind a shield, and counting what happens meanwhile."""

import json
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shieldgym import factory, registry
from shieldgym.errors import check_choice, check_integer
from shieldgym.evaluation import provenance
from shieldgym.evaluation.progress import PREPARING, progress_bars
from shieldgym.files import PathLike, prepare_folder, write_atomically
from shieldgym.learners.policy import FILE_NAME, FORMAT_VERSION, Policy

RECORD_NAME = "train.json"
_RECENT = 100


class Tally:
    """Counts over every step of training, and the outcome of the latest episodes."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(
            ("steps", "episodes", "violations", "interventions", "uncertified_steps"), 0
        )
        self._recent: deque[tuple[bool, float]] = deque(maxlen=_RECENT)

    def add(self, infos: list[dict[str, Any]]) -> None:
        counts = self.counts
        counts["steps"] += len(infos)
        for info in infos:
            counts["violations"] += info["cost"] > 0
            counts["interventions"] += info.get("intervened", False)
            counts["uncertified_steps"] += not info.get("certified", True)
            if "episode" in info:
                counts["episodes"] += 1
                self._recent.append((info["is_success"], info["episode"]["r"]))

    def recent(self) -> dict[str, float | None]:
        """Return the success rate and mean return of the latest episodes, without penalties."""
        means = [sum(column) / len(column) for column in zip(*self._recent, strict=True)]
        return dict(zip(("recent_success", "recent_return"), means or (None, None), strict=True))


def train(
    env_id: str,
    algo: str = "ppo",
    shield: str | None = "default",
    *,
    steps: int = 1_000_000,
    out: PathLike | None = None,
    seed: int = 0,
    num_envs: int = 64,
    shield_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Policy:
    """Train an agent. Its `training` attribute counts the violations on the way.

    Args:
        shield: A name, "none", or "default" for the first that the environment lists.
        steps: How many steps to train for. It is rounded up to whole rollouts.
        out: A folder for `policy.npz` and `train.json`. If training is interrupted, they hold
            the policy as it was then.
        **keywords: Passed to `shieldgym.make_vec`.
    """
    if shield == "default":
        shield = registry.ENVIRONMENTS[registry.environment_name(env_id)].shields[0]
    check_choice("algorithm", algo, registry.ALGORITHMS)
    steps = check_integer("steps", steps, low=1)
    seed = check_integer("seed", seed, low=0, high=2**32 - 1)
    envs = factory.make_sb3(env_id, num_envs, shield, shield_options=shield_options, **keywords)
    settings = {
        "env": registry.environment_name(env_id),
        "algo": algo,
        "shield": shield or factory.NO_SHIELD,
        "shield_options": provenance.plain(shield_options or {}),
        "keywords": provenance.environment_settings(envs.native, keywords),
        "seed": seed,
        "num_envs": envs.num_envs,
        "requested_steps": steps,
    }
    folder = None if out is None else prepare_folder(out, (FILE_NAME, RECORD_NAME), overwrite)
    learner, tally = registry.load(registry.ALGORITHMS[algo])(envs, seed), Tally()

    started, complete = time.perf_counter(), False
    try:
        with progress_bars(progress) as bars:
            bar = bars.add_task(PREPARING, total=steps)

            def on_step(infos: list[dict[str, Any]]) -> None:
                tally.add(infos)
                success, done = tally.recent()["recent_success"] or 0, tally.counts["steps"]
                text = f"{algo}: {success:4.0%} success, {tally.counts['violations']} violations"
                bars.update(bar, description=text, completed=min(done, steps))

            learner.learn(steps, on_step)
        complete = True
    finally:
        envs.close()
        policy = learner.policy()
        policy.training = {
            **settings,
            **tally.counts,
            **tally.recent(),
            "complete": complete,
            "seconds": time.perf_counter() - started,
            "versions": provenance.versions(),
        }
        if folder is not None and tally.counts["steps"]:
            _save(policy, folder)
    return policy


def _save(policy: Policy, folder: Path) -> None:
    policy.save(folder / FILE_NAME)
    record = {"format_version": FORMAT_VERSION, **policy.training}
    write_atomically(folder / RECORD_NAME, json.dumps(record, indent=2) + "\n")
