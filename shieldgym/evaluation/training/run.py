"""Training an agent behind a shield, and counting what happens meanwhile."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Container, Iterable, Mapping
from typing import Any

import gymnasium

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_integer, import_extra
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.fingerprint import fingerprints_of_setup
from shieldgym.evaluation.training.folder import LOGGED, LOGS_NAME, TrainingFolder, opened
from shieldgym.evaluation.training.tally import Tally
from shieldgym.factory.environments import choose_wrappers, make_sb3
from shieldgym.factory.shields import choose_shield
from shieldgym.files import PathLike
from shieldgym.imports import load, name_of
from shieldgym.learners.policy import Policy
from shieldgym.learners.rl.seeds import seed_blocks
from shieldgym.learners.rl.tuning import Tuning, tuned
from shieldgym.progress import PREPARING, progress_bars
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.described_batch import DescribedBatch
from shieldgym.wrappers.shielded import Shielding

CHECKPOINT_SECONDS = 30.0


def train(
    env_id: str,
    algo: str = "ppo",
    shield: Any = "default",
    *,
    steps: int | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    num_envs: int | None = None,
    tuning: Mapping[str, Any] | None = None,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
    overwrite: bool = False,
    progress: bool = True,
    dry_run: bool = False,
    **keywords: Any,
) -> Policy:
    """Train an agent. Its `training` attribute counts the violations on the way.

    Args:
        env_id: A registered environment, with a `Box` or a `Discrete` action space.
        algo: "ppo", "sac", or one of the unshielded baselines "ppo-penalty" and "ppo-lagrangian".
        shield: Any that `make` takes. The default is the environment's first certified one, and
            none for a baseline.
        steps: How many steps to train for, rounded up to whole rollouts. With `num_envs`, it is
            tuned for each environment.
        out: A folder for the policy, a checkpoint every 30 s and TensorBoard's logs. A run that
            was stopped goes on from there when it is started again with the same settings.
        tuning: Other settings of `shieldgym.learners.rl.tuning.Tuning`, by name.
        wrappers: Gymnasium wrappers to put outside the shield, as for `make_vec`.
        dry_run: Only check the arguments. The policy is untrained, and its `training` holds the
            settings with every default filled in. Nothing is written.
        **keywords: Passed to `shieldgym.make_vec`.

    Returns:
        The policy, whose actions are in the environment's own units.
    """
    entry, outside = registry.environment(env_id), choose_wrappers(wrappers)
    check_choice("algorithm", algo, registry.ALGORITHMS)
    seed = check_integer("seed", seed, low=0, high=2**32 - 1)
    sizes = {key: x for key, x in (("steps", steps), ("num_envs", num_envs)) if x is not None}
    chosen = tuned(entry.name, algo, {**(tuning or {}), **sizes})
    import_extra("stable_baselines3", "rl")
    from shieldgym.wrappers.sb3 import Standardised

    learner_class = load(registry.ALGORITHMS[algo])
    if shield == "default" and not learner_class.shielded:
        shield = None
    choice = choose_shield(shield, entry).with_options(shield_options)
    own_shields = {} if choice.is_built_in else {choice.name: choice}
    digests = fingerprints_of_setup(entry, own_shields, outside, keywords)
    chosen = _for_scenario(chosen, entry, keywords, given=tuning or {})
    if chosen.episode_steps is not None:
        keywords.setdefault("max_episode_steps", chosen.episode_steps)
    envs = make_sb3(entry.name, chosen.num_envs, choice, wrappers=outside, **keywords)
    with contextlib.ExitStack() as held:
        held.callback(envs.close)
        standard, single = Standardised(envs), stack.shielded_stack(envs.native)
        if standard.first_choice is not None and not learner_class.takes_choices:
            raise InputError(
                f"{algo} needs continuous actions, and {entry.name} has discrete ones. Use ppo."
            )
        chosen, columns = _inputs(chosen, single, envs, given="inputs" in (tuning or {}))
        others = dataclasses.asdict(chosen)
        settings = {
            "env": entry.name,
            "algo": algo,
            "shield": choice.name,
            "shield_options": provenance.plain(choice.options),
            "wrappers": [name_of(wrapper) for wrapper in outside] or None,
            "keywords": provenance.environment_settings(single, keywords),
            "seed": seed,
            "num_envs": int(others.pop("num_envs")),
            "requested_steps": int(others.pop("steps")),
            "tuning": provenance.plain(others),
        }
        folder, options = None, provenance.resolved_options(single)
        if out is not None and not dry_run:
            folder = held.enter_context(opened(out, settings, overwrite, options))
        shielding = stack.find(single, Shielding)
        settings |= {
            "has_proof": shielding is not None and shielding.shield.has_proof,
            "input_wrappers": stack.input_wrappers(envs.native),
            "fingerprints": digests,
        }
        actions = {"action_range": standard.action_range, "first_choice": standard.first_choice}
        learner = learner_class(standard, seed, chosen, columns)
        if dry_run:
            return dataclasses.replace(learner.policy(), **actions, training=settings)
        policy = _Run(learner, settings, actions, folder, envs.native).finish(progress)
        _warn_of_withdrawal(policy.training, entry.system and entry.system.horizon)
        return policy


def _for_scenario(
    tuning: Tuning, entry: registry.Environment, keywords: Mapping[str, Any], given: Container[str]
) -> Tuning:
    """Let the network see what a scenario adds to the observation, and use all of its time."""
    if entry.make_batch is None or "scenario" not in keywords:
        return tuning
    plant, usual = (
        load(entry.make_env)(**one).plant for one in ({"scenario": keywords["scenario"]}, {})
    )
    if tuning.inputs is not None and "inputs" not in given:
        layout, known = plant.problem.observation_layout, usual.problem.observation_layout
        added = [name for name in layout if name not in known]
        tuning = dataclasses.replace(tuning, inputs=(*tuning.inputs, *added))
    if plant.step_limit is not None and "episode_steps" not in given:
        tuning = dataclasses.replace(tuning, episode_steps=None)
    return tuning


def _inputs(tuning: Tuning, env: Any, envs: Any, given: bool) -> tuple[Tuning, list[int]]:
    """Find the columns that the network sees. Past a wrapper that moves them, it sees them all."""
    host = stack.host_of(env, "train")
    inner = stack.single_spaces(stack.find(env, Shielding) or host)[0]
    moved = inner.shape != envs.observation_space.shape
    if moved and not given:
        tuning = dataclasses.replace(tuning, inputs=None)
    layout = {} if moved else host.problem.observation_layout
    return tuning, tuning.columns(layout, gymnasium.spaces.flatdim(envs.observation_space))


class _Run:
    def __init__(
        self,
        learner: Any,
        settings: dict[str, Any],
        actions: dict[str, Any],
        folder: TrainingFolder | None,
        envs: Any,
    ) -> None:
        self._learner, self._settings, self._folder = learner, settings, folder
        stacks = stack.shielded_stacks(envs)
        self._actions, self._host = actions, stack.host_of(stacks[0], "train")
        self._shields = [one for env in stacks if (one := stack.find(env, Shielding))]
        earlier: dict[str, Any] = {}
        if folder is not None:
            if folder.checkpoint is not None:
                learner.restore(folder.checkpoint["state"])
                earlier = folder.checkpoint["record"]
                _warn_of_changes(earlier.get("fingerprints", {}), settings["fingerprints"])
            learner.log_to(folder.path / LOGS_NAME)
        self._first_seeds = [*(block.start for block in seed_blocks(earlier)), learner.first_seed]
        self._tally = Tally(settings["requested_steps"], earlier)
        self._redrawn = self._tally.counts["redrawn_starts"]
        self._had_cost = earlier.get("has_cost", bool(earlier))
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
        for name in LOGGED:
            self._learner.model.logger.record(f"safety/{name}", counts[name])
        if self._folder is not None and time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
            self._save(complete=False)
        recent = self._tally.recent()
        success, mean = recent["recent_success"], recent["recent_return"] or 0
        score = f"return {mean:.4g}" if success is None else f"{success:4.0%} success"
        violations = f", {counts['violations']} violations" * self._has_cost()
        return f"{self._settings['algo']}: {score}{violations}"

    def _has_cost(self) -> bool:
        """Say whether violations are measured at all. A user's environment need not report them."""
        silent = isinstance(self._host, Described | DescribedBatch) and not self._host.has_cost
        return not silent or self._had_cost or self._tally.counts["violations"] > 0

    def _save(self, complete: bool) -> Policy:
        policy, self._saved = (
            dataclasses.replace(self._learner.policy(), **self._actions),
            time.perf_counter(),
        )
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
            self._folder.save(policy, self._learner.state())
        return policy


def _warn_of_withdrawal(record: Mapping[str, Any], horizon: int | None) -> None:
    if record["has_proof"] and record["uncertified_steps"]:
        late = f"episodes went on beyond the System's horizon of {horizon} steps, or "
        warnings.warn(
            f"{record['shield']} withdrew its guarantee on {record['uncertified_steps']:,} of "
            f"{record['steps']:,} steps, because {late * bool(horizon)}the environment did not "
            "keep to the shield's assumptions. If you described it with a System, test that with "
            "shieldgym.check_model.",
            stacklevel=3,
        )


def _warn_of_changes(old: Mapping[str, str | None], new: Mapping[str, str | None]) -> None:
    if changed := [what for what, digest in old.items() if new.get(what) != digest]:
        warnings.warn(
            f"Training goes on from its checkpoint, although {' and '.join(changed)} changed. To "
            "start again, choose another folder, or pass --overwrite.",
            stacklevel=4,
        )
